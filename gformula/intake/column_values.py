"""Keeps the numbers of long rows in a fraction of the memory, where they repeat."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gformula.numerics.arrays import Array, index_type, repeats_often


@dataclass(frozen=True, eq=False)
class Packed:
    """A column as its distinct values, and each row's place among them."""

    distinct: Array
    places: Array

    def __getitem__(self, rows: Array) -> "Packed":
        return Packed(self.distinct, self.places[rows])


Stored = Packed | Array


def pack(values: Array, places: Array | slice = slice(None)) -> Stored:
    """Store `values[places]` in the smallest form that is exact."""
    if not isinstance(places, slice):
        return Packed(values, places.astype(index_type(len(values))))
    bits = values[places].view(np.int64)  # in which a blank is a number, and -0 is not 0
    if not repeats_often(bits):
        return values[places]
    codes, distinct = pd.factorize(bits)
    return pack(distinct.view(np.float64), codes)


def unpack(column: Stored) -> Array:
    """Give a stored column's numbers. They may be a copy, so they cannot be written to."""
    values = column.distinct[column.places] if isinstance(column, Packed) else column.view()
    values.flags.writeable = False
    return values


class ColumnValues:
    """Each column's numbers by name, packed where that pays."""

    def __init__(self, stored: Mapping[str, Stored]) -> None:
        self.stored = dict(stored)

    def __getitem__(self, name: str) -> Array:
        return unpack(self.stored[name])

    def __setitem__(self, name: str, values: Array) -> None:
        self.stored[name] = pack(np.asarray(values, np.float64))

    def __or__(self, other: "ColumnValues") -> "ColumnValues":
        return ColumnValues(self.stored | other.stored)

    def copy(self) -> "ColumnValues":
        """Make a copy whose columns can be replaced. It shares their numbers."""
        return ColumnValues(self.stored)

    def take(self, rows: Array) -> "ColumnValues":
        """Keep the flagged rows, or those at these positions, without unpacking any column."""
        return ColumnValues({name: column[rows] for name, column in self.stored.items()})
