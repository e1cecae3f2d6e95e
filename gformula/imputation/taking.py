"""Copies chosen values into an array that already exists, for use within compiled loops."""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


@compiled
def count_in_place(rows: Array, size: int) -> int:
    """How many of the rows can be read in bulk: those that exist, if none has moved."""
    moved = 0
    for place in range(len(rows)):
        moved += rows[place] != place
    return 0 if moved else min(size, len(rows))


@compiled
def take_into(values: Array, rows: Array, in_bulk: int, taken: Array) -> None:
    """`values[rows]`, blank beyond their end. The first `in_bulk` rows must be 0, 1, 2..."""
    for place in range(in_bulk):
        taken[place] = values[place]
    rest = taken[in_bulk:]
    for place, row in enumerate(rows[in_bulk:]):
        rest[place] = values[np.uintp(row)] if row < len(values) else np.nan
