"""The normal distribution of what a pattern lacks, given the rest."""

from typing import NamedTuple

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


class Conditioning(NamedTuple):
    """Room to work in, for one pattern after another. Its variable a is `absent[a]`."""

    precision: Array  # of all variables
    absent: Array
    covariance: Array
    means: Array


@compiled
def conditioning_for(precision: Array) -> Conditioning:
    size = len(precision)
    return Conditioning(precision, np.empty(size, np.intp), np.zeros((size, size)), np.zeros(size))


@compiled
def condition_on(missing: Array, precision: Array, absent: Array, covariance: Array) -> int:
    """List the missing variables, invert their part of the precision, and return their number."""
    count = 0
    for variable in range(len(missing)):
        absent[count] = variable
        count += missing[variable]
    for a in range(count):
        for b in range(count):
            covariance[a, b] = precision[absent[a], absent[b]]
    for a in range(count):  # Gauss and Jordan's elimination, in place
        scale = 1 / covariance[a, a]
        for b in range(count):
            covariance[a, b] *= scale
        for b in range(count):
            if b != a:
                factor = -covariance[b, a]
                add_row(covariance, b, factor, covariance, a, count)
                covariance[b, a] = factor * scale
        covariance[a, a] = scale
    return count


@compiled
def fill_means(given: Conditioning, count: int, rows: Array, row: int) -> None:
    """For one observation, which has zeros in place of the `count` missing values."""
    precision, absent, covariance, means = given
    for a in range(count):
        means[a] = 0.0
    for a in range(count):
        slope = -dot_rows(precision, absent[a], rows, row)
        for b in range(count):
            means[b] += slope * covariance[a, b]


@compiled
def dot_rows(left: Array, i: int, right: Array, j: int) -> float:
    """Return `left[i] @ right[j]`."""
    total = 0.0
    for column in range(left.shape[1]):
        total += left[i, column] * right[j, column]
    return total


@compiled
def add_row(target: Array, i: int, factor: float, source: Array, j: int, width: int) -> None:
    """Add `factor * source[j, :width]` to `target[i, :width]`."""
    for column in range(width):
        target[i, column] += factor * source[j, column]
