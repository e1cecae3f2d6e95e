"""EM for a multivariate normal model, and draws of the missing values from it.

The data `z` have one row per variable, NaN for missing, and a first row of ones. The parameters
are the moments E[z z'], whose inverse holds every regression that EM and the draws need.
"""

from typing import NamedTuple

import numpy as np

from gformula.arrays import Array, compiled
from gformula.errors import FitError
from gformula.models.algebra import BLOCK, accumulate, cholesky, invert, mirror
from gformula.noise import standard_normals

TOLERANCE = 1e-4  # the largest change in a standardised moment, as in Amelia
MAX_ITERATIONS = 2000
FEW_ROWS = 8  # too few to fill a vector instruction
RIDGE = 1e-8  # gives a constant or collinear variable, such as "died" with no deaths, no effect


class Patterns(NamedTuple):
    order: Array  # the observations, pattern by pattern
    starts: Array  # where each pattern begins in `order`, then the end
    missing: Array  # (patterns, variables)


class NormalModel(NamedTuple):
    moments: Array
    precision: Array
    observed: Array  # each variable's total weight where it is observed
    iterations: int


def find_patterns(z: Array) -> Patterns:
    return Patterns(*_find_patterns(z))


@compiled
def _find_patterns(z: Array) -> tuple[Array, Array, Array]:
    variables, size = z.shape
    pattern, count = np.zeros(size, np.intp), 1
    for variable in range(variables):
        values, blanks = z[variable], 0
        for row in range(size):
            blanks += values[row] != values[row]
        if blanks:  # split every pattern in two, and number the halves that occur
            numbers, count = np.full(2 * count, -1), 0
            for row in range(size):
                half = 2 * pattern[row] + (values[row] != values[row])
                if numbers[half] < 0:
                    numbers[half] = count
                    count += 1
                pattern[row] = numbers[half]
    ends = np.zeros(count + 1, np.intp)
    for row in range(size):
        ends[pattern[row] + 1] += 1
    for index in range(count):
        ends[index + 1] += ends[index]
    starts, order = ends.copy(), np.empty(size, np.intp)
    for row in range(size):
        order[ends[pattern[row]]] = row
        ends[pattern[row]] += 1
    missing = np.empty((count, variables), np.bool_)
    for index in range(count):
        for variable in range(variables):
            missing[index, variable] = np.isnan(z[variable, order[starts[index]]])
    return order, starts, missing


@compiled
def _pattern_products(
    z: Array, weights: Array, order: Array, starts: Array, missing: Array
) -> Array:
    """One cross-product matrix per pattern, zero where the pattern is missing."""
    count, variables = missing.shape
    products = np.zeros((count, variables, variables))
    block, unused = np.empty((variables, BLOCK)), np.zeros(variables)
    single = np.empty(variables)
    rows, block_weights = np.empty(BLOCK, np.uintp), np.empty(BLOCK)
    for index in range(count):
        position, product = starts[index], products[index]
        while position < starts[index + 1]:
            size = 0
            while size < BLOCK and position < starts[index + 1]:
                rows[size], block_weights[size] = order[position], weights[order[position]]
                size += block_weights[size] > 0
                position += 1
            for variable in range(variables):
                if missing[index, variable]:
                    for row in range(size):
                        block[variable, row] = 0.0
                else:
                    for row in range(size):
                        block[variable, row] = z[variable, rows[row]]
            if size >= FEW_ROWS:
                accumulate(block, 0, block_weights[:size], block_weights[:size], product, unused)
                continue
            for row in range(size):
                for i in range(variables):
                    single[i] = block[i, row]
                for i in range(variables):
                    weighted = block_weights[row] * single[i]
                    for j in range(i + 1):
                        product[i, j] += weighted * single[j]
        mirror(product)
    return products


@compiled
def _condition(precision: Array, missing: Array, absent: Array, swept: Array) -> int:
    """Sweep the missing variables' rows of the precision matrix, and return their number.

    Row a of `swept` then belongs to variable absent[a]: minus its coefficients on the observed
    variables, and its conditional covariances in the places of the missing ones.
    """
    variables, count = len(precision), 0
    for variable in range(variables):
        if missing[variable]:
            absent[count] = variable
            for other in range(variables):
                swept[count, other] = precision[variable, other]
            count += 1
    for a in range(count):
        scale = 1 / swept[a, absent[a]]
        swept[a, absent[a]] = 1.0
        for other in range(variables):
            swept[a, other] *= scale
        for b in range(count):
            if b != a:
                factor = swept[b, absent[a]]
                swept[b, absent[a]] = 0.0
                for other in range(variables):
                    swept[b, other] -= factor * swept[a, other]
    return count


@compiled
def _expected_products(products: Array, missing: Array, precision: Array) -> Array:
    """What the missing values add to the cross-products, in expectation."""
    variables = len(precision)
    half = np.zeros((variables, variables))  # the result is this plus its transpose
    absent, swept = np.empty(variables, np.intp), np.empty((variables, variables))
    filled = np.empty((variables, variables))
    for index in range(len(products)):
        product = products[index]
        if product[0, 0] > 0:
            count = _condition(precision, missing[index], absent, swept)
            if count:
                np.dot(swept[:count], product, filled[:count])
            for a in range(count):
                row = np.uintp(absent[a])
                for i in range(variables):
                    half[row, i] -= filled[a, i]
                for b in range(a + 1):
                    total = product[0, 0] * swept[a, absent[b]]
                    for j in range(variables):
                        total += filled[a, j] * swept[b, j]
                    half[row, absent[b]] += total / 2 if a == b else total
    return half


@compiled
def _iterate(
    products: Array, missing: Array, tolerance: float, most: int
) -> tuple[Array, Array, Array, int]:
    count, variables = missing.shape
    observed, moments = np.zeros((variables, variables)), np.zeros((variables, variables))
    seen = np.zeros(variables)
    for index in range(count):
        blanks = 0
        for i in range(variables):
            blanks += missing[index, i]
            seen[i] += 0.0 if missing[index, i] else products[index, 0, 0]
            for j in range(variables):
                observed[i, j] += products[index, i, j]
        if not blanks and products[index, 0, 0] >= 3 * variables:  # start at the complete cases
            for i in range(variables):
                for j in range(variables):
                    moments[i, j] = products[index, i, j] / products[index, 0, 0]
    diagonal = RIDGE if moments[0, 0] else 1.0
    for i in range(variables):
        moments[i, i] += diagonal
    precision = invert(cholesky(moments))
    for iteration in range(1, most + 1):
        half, change = _expected_products(products, missing, precision), 0.0
        for i in range(variables):
            for j in range(variables):
                updated = (observed[i, j] + half[i, j] + half[j, i]) / observed[0, 0]
                updated += RIDGE if i == j and i else 0.0
                change = max(change, abs(updated - moments[i, j]))
                moments[i, j] = updated
        precision = invert(cholesky(moments))
        if change < tolerance:
            return moments, precision, seen, iteration
    return moments, precision, seen, 0


def fit_normal(
    z: Array,
    weights: Array,
    patterns: Patterns,
    most: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> NormalModel:
    products = _pattern_products(z, weights, *patterns)
    normal = NormalModel(*_iterate(products, patterns.missing, tolerance, most))
    if not normal.iterations or not normal.precision[0, 0] > 0:
        raise FitError(
            f"EM did not converge in {most} iterations. Too little is observed: leave out the "
            "variables with most gaps, raise 'iterations', or use chained equations"
        )
    return normal


def draw_missing(
    z: Array,
    patterns: Patterns,
    precision: Array,
    limits: Array,
    rng: np.random.Generator,
    wanted: int,
) -> None:
    """Fill the NaNs of the first `wanted` variables in place, clipped to their `limits`."""
    noise = standard_normals(rng, _count_missing(patterns.starts, patterns.missing))
    _draw(z, *patterns, precision, limits, noise, wanted)


@compiled
def _count_missing(starts: Array, missing: Array) -> int:
    total = 0
    for index in range(len(missing)):
        for flag in missing[index]:
            total += flag * (starts[index + 1] - starts[index])
    return total


@compiled
def _draw(
    z: Array,
    order: Array,
    starts: Array,
    missing: Array,
    precision: Array,
    limits: Array,
    noise: Array,
    wanted: int,
) -> None:
    variables, used = len(precision), 0
    absent, swept = np.empty(variables, np.intp), np.empty((variables, variables))
    for index in range(len(missing)):
        rows = order[starts[index] : starts[index + 1]]
        count, needed = _condition(precision, missing[index], absent, swept), 0
        while needed < count and absent[needed] < wanted:
            needed += 1
        covariance = np.empty((needed, needed))
        for a in range(needed):
            for b in range(needed):
                covariance[a, b] = swept[a, absent[b]]
        lower, drawn = cholesky(covariance), np.empty(len(rows))
        for a in range(needed):
            for row in range(len(rows)):
                drawn[row] = 0.0
                for b in range(a + 1):
                    drawn[row] += lower[a, b] * noise[used + row * count + b]
            for variable in range(variables):
                if not missing[index, variable]:
                    slope, known = swept[a, variable], z[variable]
                    for row in range(len(rows)):
                        drawn[row] -= slope * known[np.uintp(rows[row])]
            low, high = limits[absent[a], 0], limits[absent[a], 1]
            for row in range(len(rows)):
                z[absent[a], np.uintp(rows[row])] = min(max(drawn[row], low), high)
        used += count * len(rows)
