"""A multivariate normal model of incomplete data: its fit by EM, and draws from it.

The data `z` have one row per variable, NaN for missing, and a first row of ones. The parameters
are the moments E[z z'], whose inverse, the precision, holds every regression that is needed.
"""

from typing import NamedTuple

import numpy as np

from gformula.errors import FitError
from gformula.models.algebra import add_scaled, cholesky, invert
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

TOLERANCE = 1e-4  # the largest change in a standardised moment, as in Amelia
MAX_ITERATIONS = 2000
RIDGE = 1e-8  # gives a constant or collinear variable, such as "died" with no deaths, no effect


class Patterns(NamedTuple):
    """Observations grouped by which variables they lack."""

    order: Array  # the observations, pattern by pattern
    starts: Array  # where each pattern begins in `order`, then the end
    missing: Array  # (patterns, variables)


class NormalModel(NamedTuple):
    """The result of EM."""

    moments: Array
    precision: Array
    observed: Array  # each variable's total weight where it is observed
    iterations: int


def find_patterns(z: Array) -> Patterns:
    """Group the observations by their missing variables, in the order that patterns first occur."""
    order, starts = _grouped(z)
    return Patterns(order, starts, np.isnan(z.take(order[starts[:-1]], axis=1)).T.copy())


@compiled
def _grouped(z: Array) -> tuple[Array, Array]:
    """Return `order` and `starts`. Each variable with blanks splits the patterns so far in two."""
    pattern, count = np.zeros(z.shape[1], np.intp), 1
    for values in z:
        if np.isnan(values.sum()):
            numbers, count = np.full(2 * count, -1), 0
            for row in range(len(values)):
                half = np.uintp(2 * pattern[row] + np.isnan(values[row]))
                if numbers[half] < 0:
                    numbers[half] = count
                    count += 1
                pattern[row] = numbers[half]
    starts = np.zeros(count + 1, np.intp)
    for number, size in enumerate(np.bincount(pattern)):
        starts[number + 1] = starts[number] + size
    order, free = np.empty_like(pattern), starts.copy()
    for row, group in enumerate(pattern):
        order[free[group]] = row
        free[group] += 1
    return order, starts


def fit_normal(
    z: Array,
    weights: Array,
    patterns: Patterns,
    most: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> NormalModel:
    """Fit the model by at most `most` iterations of EM, from the complete cases if they suffice."""
    missing, variables = patterns.missing, len(z)
    rows, starts, sizes = _condensed(z, weights, patterns)
    moments = np.eye(variables)
    for index in np.flatnonzero(~missing.any(axis=1) & (sizes >= 3 * variables)):
        complete = rows[starts[index] : starts[index + 1]]
        moments = complete.T @ complete / sizes[index] + RIDGE * np.eye(variables)
    precision = invert(cholesky(moments))
    for iteration in range(1, most + 1):
        precision, change = _iterate(rows, starts, sizes, missing, moments, precision)
        if change < tolerance and precision[0, 0] > 0:
            return NormalModel(moments, precision, sizes @ ~missing, iteration)
    raise FitError(
        f"EM did not converge in {most} iterations. Too little is observed: leave out the "
        "variables with most gaps, raise 'iterations', or use chained equations"
    )


@compiled
def _condensed(z: Array, weights: Array, patterns: Patterns) -> tuple[Array, Array, Array]:
    """Replace each pattern's observations by a few rows with the same weighted cross-products.

    EM fills blanks in linearly, so it needs nothing else. A common pattern's rows are the Cholesky
    factor of its cross-products. Returns the rows, with zeros for blanks, where each pattern's
    begin, and each pattern's total weight.
    """
    order, edges, missing = patterns
    rows, drawn = np.empty((min(len(order), missing.size), len(z))), np.empty_like(order)
    starts, sizes = np.zeros(len(edges), np.intp), np.zeros(len(missing))
    for index in range(len(missing)):
        count = 0
        for observation in order[edges[index] : edges[index + 1]]:
            drawn[count] = observation
            count += weights[observation] > 0
        block, roots = np.zeros((len(z), count)), np.sqrt(weights[drawn[:count]])
        for variable in range(len(z)):
            for place in range(0 if missing[index, variable] else count):
                block[variable, place] = roots[place] * z[variable, np.uintp(drawn[place])]
        if count > len(z):
            block, count = cholesky(np.dot(block, block.T)), len(z)
        sizes[index] = np.dot(roots, roots)
        starts[index + 1] = starts[index] + count
        for row in range(count):
            for variable in range(len(z)):
                rows[starts[index] + row, variable] = block[variable, row]
    return rows[: starts[-1]], starts, sizes


@compiled
def _iterate(
    rows: Array, starts: Array, sizes: Array, missing: Array, moments: Array, precision: Array
) -> tuple[Array, float]:
    """Take one step of EM, renewing `moments`. Returns their inverse, and their largest change.

    Each blank is filled with its conditional mean, and the spread about that mean is added.
    """
    filled, spread = rows.copy(), np.zeros(precision.shape)
    for index in range(len(missing)):
        if not sizes[index] > 0:
            continue
        absent, covariance, slopes = _conditional(missing[index], precision)
        for a, variable in enumerate(absent):
            for b, other in enumerate(absent):
                spread[variable, other] += sizes[index] * covariance[a, b]
            for row in range(starts[index], starts[index + 1]):
                mean = 0.0
                for known in range(len(precision)):
                    mean += slopes[a, known] * rows[row, known]
                filled[row, variable] = mean
    products, total, change = np.dot(filled.T, filled), sizes.sum(), 0.0
    for i in range(len(moments)):
        for j in range(len(moments)):
            updated = (products[i, j] + spread[i, j]) / total + (RIDGE if i == j and i else 0.0)
            change, moments[i, j] = max(change, abs(updated - moments[i, j])), updated
    return invert(cholesky(moments)), change


@compiled
def _conditional(missing: Array, precision: Array) -> tuple[Array, Array, Array]:
    """Regress the missing variables on the others.

    Returns their positions, their residual covariance, and their slopes on all variables. Those on
    the missing ones mean nothing, and must meet zeros.
    """
    absent = np.nonzero(missing)[0]
    count = len(absent)
    covariance, slopes = np.empty((count, count)), np.zeros((count, len(precision)))
    for a in range(count):
        for b in range(count):
            covariance[a, b] = precision[absent[a], absent[b]]
    for a in range(count):  # invert it in place, by Gauss and Jordan's elimination
        scale, covariance[a, a] = 1 / covariance[a, a], 1.0
        for c in range(count):
            covariance[a, c] *= scale
        for b in range(count):
            if b != a:
                factor, covariance[b, a] = covariance[b, a], 0.0
                for c in range(count):
                    covariance[b, c] -= factor * covariance[a, c]
    for a in range(count):
        for b in range(count):
            add_scaled(slopes[a], -covariance[a, b], precision[absent[b]])
    return absent, covariance, slopes


def draw_missing(
    z: Array,
    patterns: Patterns,
    precision: Array,
    limits: Array,
    rng: np.random.Generator,
    wanted: int,
) -> None:
    """Draw the blanks of the first `wanted` variables in place, clipped to their `limits`."""
    noise = rng.standard_normal(np.diff(patterns.starts) @ patterns.missing.sum(axis=1))
    _draw(z, patterns, precision, limits, noise, wanted)


@compiled
def _draw(
    z: Array, patterns: Patterns, precision: Array, limits: Array, noise: Array, wanted: int
) -> None:
    """Do the drawing. Every blank uses up one number of the noise, whether it is wanted or not."""
    used, known = 0, np.empty(len(z))
    for index, missing in enumerate(patterns.missing):
        observations = patterns.order[patterns.starts[index] : patterns.starts[index + 1]]
        needed = np.count_nonzero(missing[:wanted])
        if not needed:
            used += int(np.count_nonzero(missing)) * len(observations)
            continue
        absent, covariance, slopes = _conditional(missing, precision)
        lower = cholesky(covariance)
        for observation in observations:
            for variable in range(len(z)):
                known[variable] = 0.0 if missing[variable] else z[variable, observation]
            for a, variable in enumerate(absent[:needed]):
                drawn = 0.0
                for other in range(len(z)):
                    drawn += slopes[a, other] * known[other]
                for b in range(a + 1):
                    drawn += lower[a, b] * noise[used + b]
                z[variable, observation] = min(max(drawn, limits[variable, 0]), limits[variable, 1])
            used += len(absent)
