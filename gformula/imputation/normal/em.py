"""Expectation-maximisation."""

from typing import NamedTuple

import numpy as np

from gformula.errors import FitError
from gformula.imputation.normal.conditioning import (
    Conditioning,
    add_row,
    condition_on,
    conditioning_for,
    dot_rows,
    fill_means,
)
from gformula.imputation.normal.patterns import Patterns
from gformula.imputation.normal.summary import NO_PRODUCT, Summary, summarise
from gformula.models.algebra import cholesky, invert
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

TOLERANCE = 1e-4  # the largest change in a standardised moment, as in Amelia
MAX_ITERATIONS = 2000
RIDGE = 1e-8  # gives a constant or collinear variable, such as "died" with no deaths, no effect


class NormalModel(NamedTuple):
    moments: Array
    precision: Array
    observed: Array  # each variable's total weight where it is observed
    iterations: int


def fit_normal(
    z: Array,
    weights: Array,
    patterns: Patterns,
    most: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> NormalModel:
    normal = NormalModel(*_iterate(z, weights, *patterns, tolerance, most))
    if not normal.iterations or not normal.precision[0, 0] > 0:
        raise FitError(
            f"EM did not converge in {most} iterations. Too little is observed: leave out the "
            "variables with most gaps, raise 'iterations', or use chained equations"
        )
    return normal


@compiled
def _iterate(
    z: Array,
    weights: Array,
    order: Array,
    starts: Array,
    missing: Array,
    tolerance: float,
    most: int,
) -> tuple[Array, Array, Array, int]:
    summary, variables = summarise(z, weights, order, starts, missing), len(z)
    seen, moments = np.zeros(variables), np.zeros((variables, variables))
    for index, size in enumerate(summary.sizes):
        for i in range(variables):
            seen[i] += 0.0 if missing[index, i] else size
        if size >= 3 * variables and not missing[index].any():  # start at the complete cases
            for i in range(variables):
                for j in range(variables):
                    moments[i, j] = summary.products[summary.product_of[index], i, j] / size
    diagonal = RIDGE if moments[0, 0] else 1.0
    for i in range(variables):
        moments[i, i] += diagonal
    precision = invert(cholesky(moments))
    for iteration in range(1, most + 1):
        half, change = _expected_products(summary, missing, precision), 0.0
        for i in range(variables):
            for j in range(variables):
                updated = (summary.total[i, j] + half[i, j] + half[j, i]) / summary.total[0, 0]
                updated += RIDGE if i == j and i else 0.0
                change = max(change, abs(updated - moments[i, j]))
                moments[i, j] = updated
        precision = invert(cholesky(moments))
        if change < tolerance:
            return moments, precision, seen, iteration
    return moments, precision, seen, 0


@compiled
def _expected_products(summary: Summary, missing: Array, precision: Array) -> Array:
    """What the missing values add to the cross-products, in expectation, is this plus its
    transpose."""
    given = conditioning_for(precision)
    precision, absent, covariance, _ = given
    half, slopes, filled = np.zeros_like(precision), precision.copy(), precision.copy()
    for index, size in enumerate(summary.sizes):
        count = condition_on(missing[index], precision, absent, covariance) if size > 0 else 0
        if not count:
            continue
        for a in range(count):
            for b in range(a + 1):
                _add_between(half, absent, a, b, size * covariance[a, b])
        if summary.product_of[index] == NO_PRODUCT:
            for row in range(summary.starts[index], summary.starts[index + 1]):
                _add_observation(given, count, summary.rows, row, summary.weights[row], half)
        else:
            product = summary.products[summary.product_of[index]]
            _add_pattern(given, count, product, slopes, filled, half)
    return half


@compiled
def _add_observation(
    given: Conditioning, count: int, rows: Array, row: int, weight: float, half: Array
) -> None:
    """The products of its missing values' means, with its other values and with each other."""
    fill_means(given, count, rows, row)
    _, absent, _, means = given
    for a in range(count):
        weighted = weight * means[a]
        add_row(half, absent[a], weighted, rows, row, len(half))
        for b in range(a + 1):
            _add_between(half, absent, a, b, weighted * means[b])


@compiled
def _add_pattern(
    given: Conditioning, count: int, product: Array, slopes: Array, filled: Array, half: Array
) -> None:
    """The same for all of a pattern's observations. `slopes` and `filled` are room to work in."""
    precision, absent, covariance, _ = given
    width = len(half)
    for a in range(count):
        slopes[a] = 0.0
        for b in range(count):
            add_row(slopes, a, -covariance[a, b], precision, absent[b], width)
    np.dot(slopes[:count], product, filled[:count])
    for a in range(count):
        add_row(half, absent[a], 1.0, filled, a, width)
        for b in range(a + 1):
            _add_between(half, absent, a, b, dot_rows(filled, a, slopes, b))


@compiled
def _add_between(half: Array, absent: Array, a: int, b: int, product: float) -> None:
    """Of two missing variables. The transpose will count the diagonal again."""
    half[np.uintp(absent[a]), np.uintp(absent[b])] += product / 2 if a == b else product
