"""The numbers of long records, in a fraction of the memory where they repeat."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.numerics.arrays import Array, index_type, repeats_often


class Packed(NamedTuple):
    """Stands for `distinct[places]`."""

    distinct: Array
    places: Array


def pack(values: Array, places: Array | slice = slice(None)) -> Packed | Array:
    """`values[places]`, in the smallest form that is exact."""
    if not isinstance(places, slice):
        return Packed(values, places.astype(index_type(len(values))))
    bits = values[places].view(np.int64)  # in which a blank is a number, and -0 is not 0
    if not repeats_often(bits):
        return values[places]
    codes, distinct = pd.factorize(bits)
    return pack(distinct.view(np.float64), codes)


class ColumnValues(MutableMapping[str, Array]):
    """Each column's numbers, by name. Looking one up may unpack it, so it cannot be written to."""

    def __init__(self, stored: Mapping[str, Packed | Array]) -> None:
        self.stored = dict(stored)

    def __getitem__(self, name: str) -> Array:
        column = self.stored[name]
        values = column.distinct[column.places] if isinstance(column, Packed) else column.view()
        values.flags.writeable = False
        return values

    def __setitem__(self, name: str, values: Array) -> None:
        self.stored[name] = pack(np.asarray(values, np.float64))

    def __delitem__(self, name: str) -> None:
        del self.stored[name]

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)

    def __or__(self, other: "ColumnValues") -> "ColumnValues":
        return ColumnValues(self.stored | other.stored)

    def copy(self) -> "ColumnValues":
        return ColumnValues(self.stored)

    def take(self, rows: Array) -> "ColumnValues":
        def taken(column: Packed | Array) -> Packed | Array:
            if isinstance(column, Packed):
                return Packed(column.distinct, column.places[rows])
            return np.asarray(column[rows])

        return ColumnValues({name: taken(column) for name, column in self.stored.items()})
