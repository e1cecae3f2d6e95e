"""Columns of text that keep each distinct cell once, and for each row only its place among them.

Most columns of a long table repeat a few cells, so this takes a tenth of the memory, and each
distinct cell need be interpreted only once.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from gformula.numerics.arrays import WORTH_PACKING, Array, index_type

TEXT = pd.StringDtype("pyarrow")


def packed_table(batches: Iterable[pa.RecordBatch], names: list[str]) -> pa.Table:
    """Batches of text without nulls, as one table. The first shows which columns repeat."""
    chunks: dict[str, list[pa.Array]] = {name: [] for name in names}
    plain = set()
    for batch in filter(len, batches):
        for name, earlier in chunks.items():
            chunk = batch[name]
            if name not in plain:
                packed = chunk.dictionary_encode()
                if earlier or len(packed.dictionary) <= WORTH_PACKING * len(chunk):
                    chunk = _packed(np.asarray(packed.indices), packed.dictionary)
                else:
                    plain.add(name)
            earlier.append(chunk)
    return pa.table({name: _joined(chunks.pop(name)) for name in names})


def _packed(places: Array, distinct: pa.Array) -> pa.DictionaryArray:
    narrow = places.astype(index_type(len(distinct)), copy=False)
    return pa.DictionaryArray.from_arrays(narrow, distinct, safe=False)


def _joined(chunks: list[pa.Array]) -> pa.ChunkedArray:
    if not chunks or not pa.types.is_dictionary(chunks[0].type):
        return pa.chunked_array(chunks, pa.large_string())
    shared = pa.concat_arrays([chunk.dictionary for chunk in chunks]).dictionary_encode()
    edges = np.cumsum([len(chunk.dictionary) for chunk in chunks[:-1]], dtype=np.intp)
    renumbered = np.split(np.asarray(shared.indices, index_type(len(shared.dictionary))), edges)
    places = [new[np.asarray(chunk.indices)] for new, chunk in zip(renumbered, chunks, strict=True)]
    return pa.chunked_array([_packed(np.concatenate(places), shared.dictionary)])


def for_each_cell(column: pa.ChunkedArray, function: Callable[[pa.Array], pa.Array]) -> Array:
    """An Arrow function of text, for each row of a column that may be packed."""
    if pa.types.is_dictionary(column.type):
        packed = column.combine_chunks()
        found: Array = np.asarray(function(packed.dictionary))[np.asarray(packed.indices)]
        return found
    return np.concatenate([np.asarray(function(chunk)) for chunk in column.chunks or [column]])


def as_frame(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(
        types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_dictionary(kind) else TEXT
    )


def _coded_type(series: pd.Series) -> pa.DataType | None:
    """That of the values, if the column is one of Arrow's dictionaries."""
    kind = getattr(series.dtype, "pyarrow_dtype", pa.null())
    return kind.value_type if pa.types.is_dictionary(kind) else None


def is_packed(series: pd.Series) -> bool:
    return bool(_coded_type(series) == pa.large_string())


def unpacked(series: pd.Series) -> pd.Series:
    """A packed column as ordinary text, and any other as it is."""
    if not is_packed(series):
        return series
    text = pd.arrays.ArrowStringArray(pa.array(series).cast(pa.large_string()))
    return pd.Series(text, series.index, name=series.name, copy=False)


def distinct_in(series: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's place among the distinct cells, and those in the order in which they appear."""
    if not is_packed(series):
        if (kind := _coded_type(series)) is not None:  # pandas would list values that no row has
            series = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(series).cast(kind)))
        places, distinct = pd.factorize(series, use_na_sentinel=False)
        return places, pd.Series(distinct)
    packed = pa.array(series)
    packed = packed.combine_chunks() if isinstance(packed, pa.ChunkedArray) else packed
    if packed.null_count:
        return distinct_in(unpacked(series))
    places, present = pd.factorize(np.asarray(packed.indices))
    return places, pd.Series(pd.arrays.ArrowStringArray(packed.dictionary.take(present)))
