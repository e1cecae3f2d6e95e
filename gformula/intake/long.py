"""Reads a long table as rows of numbers, and joins a table of baseline values to them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request
from gformula.errors import InputError, Problems, listing
from gformula.intake.column_values import ColumnValues, Stored, pack
from gformula.intake.rows import Rows, group_key
from gformula.numerics.arrays import Array


def long_rows(source: RawTable, request: Request, names: Sequence[str]) -> Rows:
    """Read the named columns, and any clusters and strata, of a table with a row for each time."""
    problems, time = Problems(), np.zeros(len(source.frame))
    columns, values = {}, {}
    with problems.collect():
        person, ids = read_people(source, request.id)
    if request.time:
        with problems.collect():
            time = _read_times(source, request.time)
    for name in names:
        with problems.collect("" if source.matches(name) else request.used_by.get(name, "")):
            columns[name], values[name] = read_column(source, name, request)
    for name in filter(source.matches, request.groups):
        with problems.collect():
            columns[group_key(name)], values[group_key(name)] = _read_groups(source, name)
    problems.raise_any()
    return Rows(
        person_word=request.id or "the person in row",
        time_word=request.time or "time",
        ids=ids,
        person=person,
        time=time,
        columns=columns,
        values=ColumnValues(values),
        origin=np.arange(len(time), dtype=np.int32),
        locate=source.place,
        messages=source.messages,
    )


def read_people(source: RawTable, id_column: str | None) -> tuple[Array, Array]:
    """Give the number of each row's person, and their ids. Without an id, each row is a person."""
    if id_column:
        return source.identifiers(id_column)
    return np.arange(len(source.frame)), np.asarray(source.frame.index, dtype=str)


def read_column(source: RawTable, name: str, request: Request) -> tuple[Column, Stored]:
    """Read a column as dates, levels or amounts, according to how the analysis uses it."""
    places, cells = source.cells_to_interpret(name)
    # Stata's months stay the numbers that it stores.
    if name in request.may_be_dates and not cells.counted and holds_dates(source.cells(name)):
        days = read_days([cells], source.reading.date_format)[0][0]
        return Column(name, is_date=True), pack(days, places)
    declared, order = name in request.factors, request.orders.get(name, ())
    column, numbers = cells.encode(declared or name in request.in_factor, order)
    if name in request.numeric and not column.is_text:
        column = Column(name, below=column.below, above=column.above)
    elif not (declared or column.labels or cells.series.dtype == "category"):
        column = replace(column, is_quantity=column.is_factor)
    return column, pack(numbers, places)


def _read_groups(source: RawTable, name: str) -> tuple[Column, Stored]:
    """Read clusters or strata as ids are read, but leave a blank for a later check to name."""
    places, cells = source.cells_to_interpret(name)
    known = np.asarray(cells.text().is_valid())[places]
    table = source if known.all() else source.with_frame(source.frame[known])
    numbers = np.full(len(known), np.nan)
    numbers[known], texts = table.identifiers(name)
    levels = tuple(map(float, range(len(texts))))
    return Column(name, "factor", levels, tuple(texts), is_text=True), pack(numbers)


def _read_times(source: RawTable, name: str) -> Array:
    """Read the column of times, which must have a number on every row."""
    places, cells = source.cells_to_interpret(name)
    column, time = cells.encode()
    if (unusable := np.isnan(time) | column.is_text).any():
        fix = "Every row needs a time that is a number. For dated records, use [visits]."
        raise cells.fault(unusable, fix)
    return time[places]


def add_baseline(rows: Rows, source: RawTable, request: Request, names: Sequence[str]) -> Rows:
    """Join the named columns of a table that has one row per person."""
    extra = long_rows(source, replace(request, time=None), names)
    extra.refuse_repeats(
        "This table is for what never changes. Put repeated records in the main file."
    )
    joined = extra.values.take(match_people(rows, source, request))
    return replace(rows, columns=extra.columns | rows.columns, values=joined | rows.values)


def match_people(rows: Rows, source: RawTable, request: Request) -> Array:
    """Find each row's person in a table with one row per person, which must have no others."""
    person, ids = read_people(source, request.id)
    places: Array = pd.Index(ids[person]).get_indexer(rows.ids)
    if (places < 0).any():
        raise InputError(
            f"{source.label} has no row for {rows.person_word} {listing(rows.ids[places < 0], 3)}. "
            "Add one, blank if need be, and write ids alike in both files, leading zeros included."
        )
    if len(ids) > len(rows.ids):
        raise InputError(
            f"{source.label} has {rows.person_word} {listing(np.setdiff1d(ids, rows.ids), 3)}, "
            "with no follow-up rows. Give them a first row, blank if need be. If they are not in "
            "the cohort, 'eligible' can then leave them out, and the flow diagram counts them."
        )
    return places[rows.person]
