"""Reads each dated table once, and keeps the records that each definition selects."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days, time_of_day
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import RawTable, id_texts
from gformula.errors import InputError, Problems
from gformula.intake.records.codes import (
    CodedColumn,
    ListedCode,
    code_lists,
    match_codes,
    searched_columns,
)
from gformula.messages import Message
from gformula.numerics.arrays import Array, take_or_blank
from gformula.spec.records import Definition


@dataclass(frozen=True, eq=False)
class Selected:
    """The records of a table that match some codes. Days are NaN where they are blank."""

    label: str
    read: int  # how many the table has
    are_dates: bool | None  # and not numbers. None where all are blank
    ids: Array  # the table's distinct ones, as text
    first_days: Array  # for each of those, its first record of any kind
    holder: Array  # per selected record, as are the next four: its place in `ids`, or -1
    day: Array
    hour: Array  # as a share of the day
    supply: Array | None  # in days
    rows: RawTable | None  # their one column that is still needed. None where nothing is selected
    listed: list[ListedCode]
    messages: list[Message]

    @property
    def begins(self) -> float:
        """The day of the table's first record of any kind."""
        return float(np.nanmin(self.first_days))

    def first_place(self, records: Array) -> str:
        """Say where the first of some selected records is, given as flags or as positions."""
        assert self.rows
        return self.rows.place(int(np.arange(len(self.day))[records].min()))


class DatedTables:
    """The records that have been selected so far.

    It lasts for a run, which loads the cohort several times.
    """

    def __init__(self) -> None:
        self._selected: dict[Hashable, Selected] = {}

    def select(
        self, definitions: Sequence[Definition], cohort: RawTable, day_unit: float
    ) -> dict[str, Selected]:
        """Give each definition's records, reading only the tables that it has not read for them.

        `day_unit` is the days in one unit of a date that is a number.
        """

        def key(definition: Definition) -> Hashable:
            settings = (definition.columns, definition.codes, cohort.reading, day_unit)
            origin = _origin(definition) or cohort.label
            return definition.name, origin, definition.sheet, repr(settings)

        wanted = [definition for definition in definitions if key(definition) not in self._selected]
        problems = Problems()
        for of_file in _grouped(wanted, _origin):
            opened = cohort if _origin(of_file[0]) in (None, cohort.path) else None
            for of_table in _grouped(of_file, lambda definition: definition.sheet):
                with problems.collect():
                    lists = _code_lists(of_table)
                    opened = _open(of_table, lists, opened, cohort)
                    selector = _Selector(opened, day_unit)
                    for definition in of_table:
                        with problems.collect(definition.place):
                            selected = selector.select(definition, lists[definition.name])
                            self._selected[key(definition)] = selected
        problems.raise_any()
        return {definition.name: self._selected[key(definition)] for definition in definitions}


def _origin(definition: Definition) -> Hashable:
    """Identify a definition's file or frame. None is the cohort's own."""
    if isinstance(definition.file, Path):
        return definition.file.resolve()
    return None if definition.file is None else id(definition.file)


def _grouped(
    definitions: Iterable[Definition], key: Callable[[Definition], Hashable]
) -> list[list[Definition]]:
    groups: dict[Hashable, list[Definition]] = {}
    for definition in definitions:
        groups.setdefault(key(definition), []).append(definition)
    return list(groups.values())


def _code_lists(definitions: Sequence[Definition]) -> dict[str, dict[str, tuple[str, ...]]]:
    """Read the code lists of these definitions, reporting all their faults at once."""
    problems, lists = Problems(), {}
    for definition in definitions:
        with problems.collect(definition.place):
            lists[definition.name] = code_lists(definition)
    problems.raise_any()
    return lists


def _open(
    definitions: Sequence[Definition],
    lists: dict[str, dict[str, tuple[str, ...]]],
    same_file: RawTable | None,
    cohort: RawTable,
) -> RawTable:
    """Open the table that these definitions share, with only the columns that they read.

    `same_file` is another table from its file, if one is open.
    """
    first = definitions[0]
    keys = [key for of_one in definitions for key in (*of_one.columns, *lists[of_one.name])]
    reading = replace(
        cohort.reading,
        sheet=first.sheet,
        place=first.place,
        is_wanted=lambda name: any(searched_columns([name], key) for key in keys),
    )
    try:
        if first.file is None and first.sheet is None:
            return replace(cohort, messages=[])
        if same_file and same_file.open_sibling:
            table = same_file.open_sibling(reading)
        elif first.file is None and cohort.path is None:
            raise InputError("the cohort came from no file, so 'file' must give this table.")
        else:
            table = open_table(cohort.path if first.file is None else first.file, reading)
    except InputError as error:
        raise InputError(f"{first.place}: {error}") from None
    label = table.label if table.path else f"the data frame of {first.name}"
    return replace(table, label=first.sheet or label)


class _Selector:
    """Selects records from one table.

    It reads each column once, by its distinct values, as a table may have many millions of records.
    """

    def __init__(self, table: RawTable, day_unit: float) -> None:
        self.table, self.day_unit = table, day_unit
        self.coded: dict[str, CodedColumn] = {}
        self.holders, self.days = cache(self._holders), cache(self._days)
        self.first_days = cache(self._first_days)

    def select(self, definition: Definition, lists: dict[str, tuple[str, ...]]) -> Selected:
        """Keep the records that match a definition's code lists."""
        table = self.table
        positions = {name: table.position(name) for name in definition.columns}
        holder, ids = self.holders(definition.id)
        matches = match_codes(table, lists, self.coded, definition, holder)
        rows = np.flatnonzero(matches.flags)
        day, hour, are_dates = self.days(definition.date, definition.stop)
        supply = None
        if definition.stop:
            supply = self.days(definition.stop, definition.date)[0][rows] - day[rows] + 1
        days = definition.days if isinstance(definition.days, str) else None
        column = table.frame.iloc[:, [positions[definition.value or days or definition.date]]]
        kept = replace(table, frame=column.take(rows), open_sibling=None) if len(rows) else None
        if days:
            supply = _lengths(kept.cells(days)) if kept else np.zeros(0)
        return Selected(
            label=table.label,
            read=len(table.frame),
            are_dates=are_dates,
            ids=ids,
            first_days=self.first_days(definition.id, definition.date, definition.stop),
            holder=holder[rows],
            day=day[rows],
            hour=hour[rows],
            supply=supply,
            rows=kept,
            listed=matches.listed,
            messages=[*table.messages, *matches.messages],
        )

    def _holders(self, name: str) -> tuple[Array, Array]:
        """Give each record's place among the distinct ids, or -1, and those ids."""
        places, distinct = self.table.distinct_cells(name)
        codes, ids = id_texts(replace(distinct, missing=()))
        return codes.astype(np.int32)[places], ids

    def _days(self, name: str, beside: str | None) -> tuple[Array, Array, bool | None]:
        """Give each record's day and hour, and whether they are dates.

        A column that stands `beside` this one shares its format.
        """
        found = [self.table.distinct_cells(column) for column in filter(None, (name, beside))]
        places, distinct = found[0]
        days, are_dates = read_days(
            [cells for _, cells in found], self.table.reading.date_format, self.day_unit
        )
        hour = np.zeros(len(distinct.series), dtype=np.float32)
        if are_dates and not distinct.counted:
            hour[:] = np.nan_to_num(time_of_day(distinct))
        kind = None if np.isnan(days[0]).all() else are_dates
        return days[0][places], hour[places], kind

    def _first_days(self, person: str, date: str, beside: str | None) -> Array:
        """Give the day of each id's first record of any kind."""
        holder, ids = self.holders(person)
        first = np.full(len(ids) + 1, np.nan)  # the last is for records without an id
        np.fmin.at(first, holder, self.days(date, beside)[0])
        return first[:-1]


def _lengths(cells: Cells) -> Array:
    """Read a column of supplies as numbers of days."""
    places, distinct = cells.distinct()
    if distinct.counted and distinct.counted.since is None:
        return take_or_blank(read_days([distinct], None)[0][0], places)
    column, values = distinct.encode()
    if column.is_text:
        raise distinct.fault(~np.isnan(values), "A supply must be a number of days.")
    return take_or_blank(values, places)
