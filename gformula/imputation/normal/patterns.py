"""Observations grouped by which variables they lack."""

from typing import NamedTuple

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

ROWS_AT_ONCE = 128  # so that they stay in the fastest cache


class Patterns(NamedTuple):
    order: Array  # the observations, pattern by pattern
    starts: Array  # where each pattern begins in `order`, then the end
    missing: Array  # (patterns, variables)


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
def copy_observed(z: Array, missing: Array, observations: Array, rows: Array) -> None:
    """Observations of one pattern as the first `rows`, with zero for what is `missing`."""
    for variable in range(len(missing)):
        is_missing = missing[variable]
        for row in range(len(observations)):
            rows[row, variable] = 0.0 if is_missing else z[variable, np.uintp(observations[row])]
