"""The normal distribution of what a pattern lacks, given the rest."""

from typing import NamedTuple

import numpy as np

from gformula.imputation.normal.padded import add_row, clear_row, dot_rows, padded, set_row
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled, inlined
from gformula.numerics.lanes import LANES, rounded_up


class Conditioning(NamedTuple):
    """Room to work in, for one pattern after another. Its variable a is `absent[a]`."""

    precision: Array  # padded, of all variables
    absent: Array
    covariance: Array
    means: Array  # in its first row


@compiled
def conditioning_for(precision: Array) -> Conditioning:
    wider = padded(precision)
    means = np.zeros((1, len(wider)))
    return Conditioning(wider, np.empty(len(wider), np.intp), np.zeros_like(wider), means)


@inlined
def condition_on(missing: Array, precision: Array, absent: Array, covariance: Array) -> int:
    """List the missing variables, invert their part of the precision, and return their number."""
    count = 0
    for variable in range(len(missing)):
        absent[count] = variable
        count += missing[variable]
    width = rounded_up(count, LANES)
    for a in range(count):
        for b in range(width):
            covariance[a, b] = precision[absent[a], absent[b]] if b < count else 0.0
    for a in range(count):  # Gauss and Jordan's elimination, in place
        scale = 1 / covariance[a, a]
        set_row(covariance, a, scale, covariance, a, width)
        for b in range(count):
            if b != a:
                factor = -covariance[b, a]
                add_row(covariance, b, factor, covariance, a, width)
                covariance[b, a] = factor * scale
        covariance[a, a] = scale
    return count


@inlined
def fill_means(given: Conditioning, count: int, rows: Array, row: int) -> None:
    """For one observation, which has zeros in place of the `count` missing values."""
    precision, absent, covariance, means = given
    clear_row(means, 0)
    for a in range(count):
        slope = -dot_rows(precision, absent[a], rows, row)
        add_row(means, 0, slope, covariance, a, count)
