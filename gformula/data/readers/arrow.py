"""Reads Parquet files, and the tables of Arrow and polars."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gformula.data.readers.metadata import Metadata
from gformula.data.readers.raw_table import RawTable, Reading, numbered
from gformula.errors import InputError

UNDERSTOOD = ("pandas.", "arrow.uuid", "arrow.bool8", "arrow.json")  # extension types


def read_parquet(path: Path, reading: Reading) -> RawTable:
    """Read the wanted columns of a Parquet file."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        wanted = [names[position] for position in reading.wanted(names)]
        frame, metadata = from_arrow(file.read(wanted if reading.is_wanted else None))
    unread = sorted(set(names).difference(wanted))
    return replace(numbered(frame, path, reading, metadata, []), unread=unread)


def release_arrow_memory() -> None:
    """Hand back the memory that Arrow has freed, which it would otherwise keep from NumPy."""
    pa.default_memory_pool().release_unused()


def is_table(data: Any) -> bool:
    """Say whether this is a table of pandas, Arrow or polars."""
    is_arrow = hasattr(data, "__arrow_c_stream__") and hasattr(data, "columns")
    return is_arrow or isinstance(data, pd.DataFrame)


def arrow_table(data: Any) -> pa.Table | None:
    """Return the data as an Arrow table, if they are a table of any library but pandas."""
    if type(data).__name__ == "LazyFrame":
        raise InputError("the data are a lazy frame. Call its collect(), and pass the result.")
    if isinstance(data, pd.DataFrame | pd.Series) or not is_table(data):
        return None
    return pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data)


def as_pandas(data: Any) -> Any:
    """Convert a polars or Arrow table to a pandas frame. Anything else is returned as it is."""
    if (table := arrow_table(data)) is None:
        return data
    frame, metadata = from_arrow(table)
    for name, unusable in metadata.items():
        raise InputError(f"{name} {unusable.refusal} Or drop that column.")
    return frame


def from_arrow(table: pa.Table) -> tuple[pd.DataFrame, dict[str, Metadata]]:
    """Convert an Arrow table to pandas. A column that cannot be is refused only if it is used."""
    columns, metadata = [], {}
    for field, column in zip(table.schema, table.columns, strict=True):
        try:
            series = _converted(field, column)
        except (pa.ArrowException, TypeError, ValueError, KeyError, OverflowError):
            series = pd.Series(np.full(len(table), np.nan))
            metadata[field.name] = Metadata(
                refusal=f"has the type {_extension(field)[0] or field.type}, which cannot be "
                "used. Convert it to numbers, text or dates."
            )
        if not field.name.startswith("__index_level_"):
            columns.append(series.rename(field.name))
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"]:  # pandas stores a range without its values
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == len(table) and index["name"] not in table.column_names:
                columns.insert(0, pd.Series(values, name=index["name"]))
    return pd.concat(columns, axis=1) if columns else pd.DataFrame(), metadata


def _extension(field: pa.Field) -> tuple[str, bytes]:
    """Return the name and the details of a type that a library has added to Arrow's own."""
    stated = field.metadata or {}
    name = getattr(field.type, "extension_name", stated.get(b"ARROW:extension:name", b"").decode())
    return name, stated.get(b"ARROW:extension:metadata", b"")


def _converted(field: pa.Field, column: pa.ChunkedArray) -> pd.Series:
    """Convert one column without losing digits, or raise TypeError if its type is unknown."""
    kind, (extension, details) = field.type, _extension(field)
    is_known = not extension or extension.startswith(UNDERSTOOD) or b"haven_labelled" in details
    if pa.types.is_nested(kind) or not is_known:
        raise TypeError(kind)
    if extension == "pandas.period" and details:
        return _periods(column, details)
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string()).cast(pa.float64())  # a direct cast is not the nearest
    elif pa.types.is_dictionary(kind):
        values = pa.string() if kind.value_type == pa.string_view() else kind.value_type
        column = column.cast(pa.dictionary(pa.int32(), values, kind.ordered))
    elif pa.types.is_integer(kind) and kind.bit_width == 64 and column.null_count:
        dtype = pd.Int64Dtype() if pa.types.is_signed_integer(kind) else pd.UInt64Dtype()
        return column.to_pandas(types_mapper=lambda _: dtype)  # floats would lose digits
    series = column.to_pandas(date_as_object=False)
    if pa.types.is_boolean(kind) and column.null_count:
        return series.astype("boolean")
    return series


def _periods(column: pa.ChunkedArray, details: bytes) -> pd.Series:
    """Restore pandas' periods, which Arrow knows only once this process has written one."""
    ordinals = column.fill_null(np.iinfo(np.int64).min).to_numpy()
    return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=json.loads(details)["freq"]))
