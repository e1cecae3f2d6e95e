"""EM for a multivariate normal model, and draws of the missing values from it.

The data `z` have one row per variable, NaN for missing, and a first row of ones. The parameters
are the moments E[z z'], whose inverse holds every regression that EM and the draws need.
"""

from typing import NamedTuple

import numpy as np

from gformula.arrays import Array, compiled
from gformula.errors import FitError
from gformula.lanes import LANES, load, repeated, rounded_up, store, summed
from gformula.models.algebra import cholesky, invert
from gformula.models.products import mirror
from gformula.noise import standard_normals

TOLERANCE = 1e-4  # the largest change in a standardised moment, as in Amelia
MAX_ITERATIONS = 2000
STRIP = 2 * LANES  # matrices are padded with zeros to a multiple of this
ROWS_AT_ONCE = 64  # so that they stay in the fastest cache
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
def _add_product(left: Array, right: Array, depth: int, row: int, width: int, total: Array) -> None:
    """Add four rows of `left[:, :depth] @ right[:depth, :width]`, from `row` on."""
    for column in range(0, width, STRIP):
        other = column + LANES
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = repeated(0.0)
        for k in range(depth):
            u, v = load(right, (k, column)), load(right, (k, other))
            a, b = repeated(left[row, k]), repeated(left[row + 1, k])
            c, d = repeated(left[row + 2, k]), repeated(left[row + 3, k])
            a0, a1, b0, b1 = a0 + a * u, a1 + a * v, b0 + b * u, b1 + b * v
            c0, c1, d0, d1 = c0 + c * u, c1 + c * v, d0 + d * u, d1 + d * v
        for place, lanes in enumerate((a0, a1, b0, b1, c0, c1, d0, d1)):
            at = row + place // 2, column + LANES * (place % 2)
            store(total, at, load(total, at) + lanes)


@compiled
def _pattern_products(
    z: Array, weights: Array, order: Array, starts: Array, missing: Array
) -> Array:
    """One cross-product matrix per pattern, zero where the pattern is missing."""
    count, variables = missing.shape
    width = rounded_up(variables, STRIP)
    products = np.zeros((count, width, width))
    block, weighted = np.zeros((ROWS_AT_ONCE, width)), np.zeros((ROWS_AT_ONCE, width))
    rows = np.empty(ROWS_AT_ONCE, np.uintp)
    for index in range(count):
        position, product = starts[index], products[index]
        while position < starts[index + 1]:
            size = 0
            while size < ROWS_AT_ONCE and position < starts[index + 1]:
                rows[size] = order[position]
                size += weights[rows[size]] > 0
                position += 1
            for variable in range(variables):
                is_missing = missing[index, variable]
                for row in range(size):
                    block[row, variable] = 0.0 if is_missing else z[variable, rows[row]]
            for row in range(size):
                weight = repeated(weights[rows[row]])
                for column in range(0, width, LANES):
                    store(weighted, (row, column), weight * load(block, (row, column)))
            for variable in range(0, variables, 4):
                _add_product(weighted.T, block, size, variable, variable + 4, product)
        mirror(product)
    return products


@compiled
def _condition(precision: Array, missing: Array, absent: Array, swept: Array) -> int:
    """Sweep the missing variables' rows of the padded precision matrix, and return their number.

    Row a of `swept` then belongs to variable absent[a]: minus its coefficients on the observed
    variables, and its conditional covariances in the places of the missing ones.
    """
    columns, count = range(0, len(precision), LANES), 0
    for variable in range(len(missing)):
        if missing[variable]:
            absent[count] = variable
            for column in columns:
                store(swept, (count, column), load(precision, (variable, column)))
            count += 1
    for a in range(count):
        scale = 1 / swept[a, absent[a]]
        for column in columns:
            store(swept, (a, column), load(swept, (a, column)) * repeated(scale))
        for b in range(count):
            if b != a:
                factor = swept[b, absent[a]]
                for column in columns:
                    taken = repeated(factor) * load(swept, (a, column))
                    store(swept, (b, column), load(swept, (b, column)) - taken)
                swept[b, absent[a]] = -factor * scale
        swept[a, absent[a]] = scale
    return count


@compiled
def _padded(square: Array) -> Array:
    width = rounded_up(len(square), STRIP)
    padded = np.zeros((width, width))
    for i in range(len(square)):
        for j in range(len(square)):
            padded[i, j] = square[i, j]
    return padded


@compiled
def _expected_products(products: Array, missing: Array, precision: Array) -> Array:
    """What the missing values add to the cross-products, in expectation."""
    variables, precision = len(precision), _padded(precision)
    half = np.zeros_like(precision)  # the result is this plus its transpose
    absent, swept, filled = np.empty(variables, np.intp), np.zeros_like(half), np.zeros_like(half)
    columns = range(0, len(precision), LANES)
    for index in range(len(products)):
        product = products[index]
        if not product[0, 0] > 0:
            continue
        count = _condition(precision, missing[index], absent, swept)
        for a in range(0, count, 4):
            _add_product(swept, product, variables, a, len(precision), filled)
        for a in range(count):
            for column in columns:
                at = absent[a], column
                store(half, at, load(half, at) - load(filled, (a, column)))
            for b in range(a + 1):
                lanes = repeated(0.0)
                for column in columns:
                    lanes += load(filled, (a, column)) * load(swept, (b, column))
                total = product[0, 0] * swept[a, absent[b]] + summed(lanes)
                half[absent[a], absent[b]] += total / 2 if a == b else total
        for a in range(rounded_up(count, 4)):
            for column in columns:
                store(filled, (a, column), repeated(0.0))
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
    variables, precision, used = len(precision), _padded(precision), 0
    absent, swept = np.empty(variables, np.intp), np.empty_like(precision)
    for index in range(len(missing)):
        rows = order[starts[index] : starts[index + 1]]
        count = needed = 0
        for variable in range(variables):
            count += missing[index, variable]
            needed += missing[index, variable] and variable < wanted
        if not needed:
            used += count * len(rows)
            continue
        _condition(precision, missing[index], absent, swept)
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
