"""Small matrices, padded with zeros so that each row is a whole number of lanes."""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled, inlined
from gformula.numerics.lanes import LANES, load, repeated, rounded_up, store, summed

STRIP = 2 * LANES  # a padded width is a multiple of this
ROWS_AT_ONCE = 64  # so that they stay in the fastest cache


@compiled
def padded(square: Array) -> Array:
    width = rounded_up(len(square), STRIP)
    wider = np.zeros((width, width))
    for i in range(len(square)):
        for j in range(len(square)):
            wider[i, j] = square[i, j]
    return wider


@inlined
def dot_rows(left: Array, i: int, right: Array, j: int) -> float:
    total = repeated(0.0)
    for column in range(0, left.shape[1], LANES):
        total += load(left, (i, column)) * load(right, (j, column))
    return summed(total)


@inlined
def clear_row(target: Array, i: int) -> None:
    for column in range(0, target.shape[1], LANES):
        store(target, (i, column), repeated(0.0))


@inlined
def set_row(target: Array, i: int, factor: float, source: Array, j: int, width: int) -> None:
    for column in range(0, width, LANES):
        store(target, (i, column), repeated(factor) * load(source, (j, column)))


@inlined
def add_row(target: Array, i: int, factor: float, source: Array, j: int, width: int) -> None:
    for column in range(0, width, LANES):
        added = repeated(factor) * load(source, (j, column))
        store(target, (i, column), load(target, (i, column)) + added)


@inlined
def add_product(left: Array, right: Array, depth: int, row: int, width: int, total: Array) -> None:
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
