"""Draws of the missing values, given the observed ones."""

import numpy as np

from gformula.imputation.normal.conditioning import condition_on, conditioning_for, fill_means
from gformula.imputation.normal.patterns import ROWS_AT_ONCE, Patterns, copy_observed
from gformula.models.algebra import cholesky
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


def draw_missing(
    z: Array,
    patterns: Patterns,
    precision: Array,
    limits: Array,
    rng: np.random.Generator,
    wanted: int,
) -> None:
    """Fill the NaNs of the first `wanted` variables in place, clipped to their `limits`."""
    noise = rng.standard_normal(_count_missing(patterns.starts, patterns.missing))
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
    given, used = conditioning_for(precision), 0
    precision, absent, covariance, means = given
    chunk = np.zeros((ROWS_AT_ONCE, len(precision)))
    for index in range(len(missing)):
        count = needed = 0
        for variable in range(len(z)):
            count += missing[index, variable]
            needed += missing[index, variable] and variable < wanted
        if not needed:
            used += count * (starts[index + 1] - starts[index])
            continue
        condition_on(missing[index], precision, absent, covariance)
        lower = cholesky(covariance[:needed, :needed].copy())
        for start in range(starts[index], starts[index + 1], ROWS_AT_ONCE):
            observations = order[start : min(start + ROWS_AT_ONCE, starts[index + 1])]
            copy_observed(z, missing[index], observations, chunk)
            for row, observation in enumerate(observations):
                fill_means(given, count, chunk, row)
                for a in range(needed):
                    drawn, variable = means[a], absent[a]
                    for b in range(a + 1):
                        drawn += lower[a, b] * noise[used + b]
                    z[variable, observation] = min(
                        max(drawn, limits[variable, 0]), limits[variable, 1]
                    )
                used += count
