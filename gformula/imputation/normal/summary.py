"""What EM needs of the data, gathered once for all its iterations."""

from typing import NamedTuple

import numpy as np

from gformula.imputation.normal.padded import ROWS_AT_ONCE, STRIP, add_product, add_row, set_row
from gformula.imputation.normal.patterns import copy_observed
from gformula.imputation.taking import take_into
from gformula.models.products import mirror
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.numerics.lanes import rounded_up

NO_PRODUCT = -1


class Summary(NamedTuple):
    """A common pattern is a matrix of cross-products. A rare one keeps its few observations, which
    are less work. Both are padded, and have zeros for what is missing."""

    sizes: Array  # each pattern's total weight
    product_of: Array  # by pattern, its place among the products, or NO_PRODUCT
    products: Array
    starts: Array  # where each pattern begins among the rows, then the end
    rows: Array
    weights: Array  # of the rows
    total: Array  # the cross-products of all observations


@compiled
def summarise(z: Array, weights: Array, order: Array, starts: Array, missing: Array) -> Summary:
    count, variables = missing.shape
    order, starts, sizes = _with_weight(weights, order, starts)
    product_of, row_starts, common = np.full(count, NO_PRODUCT), np.zeros(count + 1, np.intp), 0
    for index in range(count):
        size = starts[index + 1] - starts[index]
        if 2 * size >= variables or not missing[index].any():  # EM starts at the complete cases
            product_of[index], common, size = common, common + 1, 0
        row_starts[index + 1] = row_starts[index] + size
    width = rounded_up(variables, STRIP)
    products, total = np.zeros((common, width, width)), np.zeros((width, width))
    rows, row_weights = np.zeros((row_starts[-1], width)), np.empty(row_starts[-1])
    chunk, weighted = np.zeros((ROWS_AT_ONCE, width)), np.empty((ROWS_AT_ONCE, width))
    chunk_weights = np.empty(ROWS_AT_ONCE)
    for index in range(count):
        observations, first = order[starts[index] : starts[index + 1]], row_starts[index]
        if product_of[index] == NO_PRODUCT:
            copy_observed(z, missing[index], observations, rows[first:])
            take_into(weights, observations, 0, row_weights[first:])
            continue
        product = products[product_of[index]]
        for start in range(0, len(observations), ROWS_AT_ONCE):
            some = observations[start : start + ROWS_AT_ONCE]
            copy_observed(z, missing[index], some, chunk)
            take_into(weights, some, 0, chunk_weights)
            _add_rows(chunk, chunk_weights[: len(some)], variables, weighted, product)
        mirror(product)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        rare_weights = row_weights[start : start + ROWS_AT_ONCE]
        _add_rows(rows[start:], rare_weights, variables, weighted, total)
    mirror(total)
    for product in products:
        for i in range(variables):
            add_row(total, i, 1.0, product, i, width)
    return Summary(sizes, product_of, products, row_starts, rows, row_weights, total)


@compiled
def _with_weight(weights: Array, order: Array, starts: Array) -> tuple[Array, Array, Array]:
    """The order and starts without those left out of a bootstrap sample, and patterns' weights."""
    kept, kept_starts, size = np.empty(len(order), np.intp), np.zeros_like(starts), 0
    totals = np.zeros(len(starts) - 1)
    for index in range(len(totals)):
        total = 0.0
        for observation in order[starts[index] : starts[index + 1]]:
            kept[size], weight = observation, weights[np.uintp(observation)]
            size, total = size + (weight > 0), total + weight
        kept_starts[index + 1], totals[index] = size, total
    return kept, kept_starts, totals


@compiled
def _add_rows(rows: Array, weights: Array, variables: int, weighted: Array, product: Array) -> None:
    """Add the lower triangle of the cross-products of as many rows as have `weights`."""
    for row in range(len(weights)):
        set_row(weighted, row, weights[row], rows, row, rows.shape[1])
    for variable in range(0, variables, 4):
        add_product(weighted.T, rows, len(weights), variable, variable + 4, product)
