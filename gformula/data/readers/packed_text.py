"""Handles packed columns of text, which keep each distinct cell once and each row's place in them.

They are Arrow's dictionaries. Most columns of a long table repeat a few cells, so this saves
memory, and each distinct cell need be interpreted only once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gformula.numerics.arrays import Array, index_type

PLAIN = pa.large_string()
PACKED = pa.dictionary(pa.int32(), PLAIN)
MOSTLY_DISTINCT = 0.95  # among a few hundred cells, as for ids and unrounded numbers


def storage_for(sample: Sequence[str]) -> pa.DataType:
    """Choose from a column's first cells whether to pack it."""
    filled = [cell for cell in sample if cell.lower() not in ("", "na", ".")]
    return PLAIN if len(set(filled)) > MOSTLY_DISTINCT * len(filled) else PACKED


def for_each_cell(column: pa.ChunkedArray, function: Callable[[pa.Array], pa.Array]) -> Array:
    """Apply an Arrow function of text to each row of a column, which may be packed."""
    if column.type == PLAIN:
        return np.asarray(function(column))
    return np.concatenate([function(part.dictionary).take(part.indices) for part in column.chunks])


def _narrowed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Give a packed column one list of distinct cells, and places of no more bytes than needed."""
    if column.type == PLAIN or not len(column):
        return column
    column = column.unify_dictionaries()
    places = pa.from_numpy_dtype(index_type(len(column.chunk(0).dictionary)))
    return column.cast(pa.dictionary(places, PLAIN))


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert a table of text to pandas, without unpacking it."""
    narrow = pa.table(list(map(_narrowed, table.columns)), table.column_names)
    return narrow.to_pandas(types_mapper=_dtype_for)


def is_packed(series: pd.Series) -> bool:
    """Say whether a column is one of Arrow's dictionaries."""
    return bool(pa.types.is_dictionary(getattr(series.dtype, "pyarrow_dtype", pa.null())))


def unpacked(series: pd.Series) -> pd.Series:
    """Return a packed column as an ordinary one, and any other as it is."""
    if not is_packed(series):
        return series
    cells = pa.array(series).cast(series.dtype.pyarrow_dtype.value_type)
    return cells.to_pandas(types_mapper=_dtype_for).set_axis(series.index).rename(series.name)


def distinct_in(series: pd.Series) -> tuple[Array, pd.Series]:
    """Return each row's place among a column's distinct cells, and those cells as they appear."""
    if not is_packed(series) or series.hasnans:
        places, distinct = pd.factorize(unpacked(series), use_na_sentinel=False)
        return places, pd.Series(distinct)
    packed = pa.table({"cells": series})[0].combine_chunks()
    places, present = pd.factorize(np.asarray(packed.indices))  # it may list cells that no row has
    return places, packed.dictionary.take(present).to_pandas(types_mapper=_dtype_for)


def _dtype_for(kind: pa.DataType) -> Any:
    return pd.StringDtype("pyarrow") if kind == PLAIN else pd.ArrowDtype(kind)
