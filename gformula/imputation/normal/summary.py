"""What EM needs of the data, gathered once for all its iterations."""

from typing import NamedTuple

import numpy as np

from gformula.imputation.normal.patterns import ROWS_AT_ONCE, copy_observed
from gformula.imputation.taking import take_into
from gformula.models.algebra import add_scaled
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

NO_PRODUCT = -1


class Summary(NamedTuple):
    """A common pattern is a matrix of cross-products. A rare one keeps its few observations, which
    are less work. Both have zeros for what is missing."""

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
    products = np.zeros((common, variables, variables))
    rows, row_weights = np.zeros((row_starts[-1], variables)), np.empty(row_starts[-1])
    chunk, chunk_weights = np.empty((ROWS_AT_ONCE, variables)), np.empty(ROWS_AT_ONCE)
    for index in range(count):
        observations, first = order[starts[index] : starts[index + 1]], row_starts[index]
        if product_of[index] == NO_PRODUCT:
            copy_observed(z, missing[index], observations, rows[first:])
            take_into(weights, observations, 0, row_weights[first:])
            continue
        for start in range(0, len(observations), ROWS_AT_ONCE):
            some = observations[start : start + ROWS_AT_ONCE]
            copy_observed(z, missing[index], some, chunk)
            take_into(weights, some, 0, chunk_weights)
            _add_products(chunk[: len(some)], chunk_weights, products[product_of[index]])
    total = np.zeros((variables, variables))
    _add_products(rows, row_weights, total)
    for product in products:
        add_scaled(total.ravel(), 1.0, product.ravel())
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
def _add_products(rows: Array, weights: Array, total: Array) -> None:
    """Add the weighted cross-products of the rows to the total."""
    weighted = np.empty(rows.shape)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            weighted[row, column] = weights[row] * rows[row, column]
    add_scaled(total.ravel(), 1.0, np.dot(weighted.T, rows, np.zeros(total.shape)).ravel())
