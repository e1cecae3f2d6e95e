"""Long-format records as numbers: what every layout of the data is turned into first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column, show_number
from gformula.data.layouts.column_values import ColumnValues, Packed, pack
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of, listing
from gformula.numerics.arrays import Array, last_rows


def group_key(name: str) -> str:
    """Where a cluster or stratum is kept, as the same column may be a covariate too."""
    return f"{name} (as a group)"


@dataclass(frozen=True, eq=False)
class Records:
    person_word: str
    time_word: str
    ids: Array
    person: Array
    time: Array
    columns: dict[str, Column]
    values: ColumnValues
    origin: Array  # each record's row in the source
    locate: Callable[[int], str]
    end: float | None = None  # of the last interval, where the layout gives it
    people_in_file: int = 0  # before anyone was left out
    people_without_entry: int = 0  # of those, where entry is a first record
    account: dict[str, pd.DataFrame] = field(default_factory=dict)  # of the dated tables
    exits: Array | None = None  # when each person's dated follow-up ends
    visit_gap: float = 0.0  # the median time between a person's dated measurements

    def take(self, rows: Array) -> "Records":
        return replace(
            self,
            person=self.person[rows],
            time=self.time[rows],
            values=self.values.take(rows),
            origin=self.origin[rows],
        )

    def sorted(self) -> "Records":
        person, time = self.person, self.time
        is_later = (person[1:] == person[:-1]) & (time[1:] >= time[:-1])
        if (is_later | (person[1:] > person[:-1])).all():
            return self
        return self.take(np.lexsort((time, person)))

    def intervals(self) -> tuple[Array, Array]:
        """The times that occur, in order, and each row's place among them."""
        times = np.sort(pd.unique(self.time))
        return times, np.searchsorted(times, self.time)

    def of_people(self, kept: Array) -> "Records":
        """Only the flagged people, numbered afresh."""
        records = self.take(np.flatnonzero(kept[self.person]))
        return replace(
            records,
            ids=self.ids[kept],
            person=(np.cumsum(kept) - 1)[records.person],
            exits=None if self.exits is None else self.exits[kept],
        )

    def anyone(self, rows: Array) -> Array:
        """Which people have one of the flagged rows."""
        return np.bincount(self.person[rows], minlength=len(self.ids)) > 0

    @property
    def is_last(self) -> Array:
        """Which rows are a person's last. The records must be sorted."""
        return last_rows(self.person)

    def first_place(self, rows: Array) -> str:
        """Where the first flagged row is. It names nobody, so a saved warning may quote it."""
        return self.locate(self.origin[rows].min())

    def who(self, row: int) -> str:
        return f"{self.person_word} {self.ids[self.person[row]]}"

    def when(self, row: int) -> str:
        return f"{self.time_word} {show_number(self.time[row])}"

    def shown(self, name: str, row: int) -> str:
        value = self.values[name][row]
        return "blank" if np.isnan(value) else self.columns[name].label_of(value)

    def fault(self, flagged: Array, problem: Callable[[int], str], fix: str) -> InputError:
        """Describe the flagged row that comes first in the source."""
        rows = np.flatnonzero(flagged)
        row = int(rows[self.origin[rows].argmin()])
        more = f" ({count_of(len(rows), 'such row')})" if len(rows) > 1 else ""
        return InputError(
            f"{self.locate(self.origin[row])}: {self.who(row)} {problem(row)}{more}. {fix}"
        )

    def per_person(self, name: str) -> tuple[Array, Array]:
        """Each person's first recorded value, and the rows that disagree with it."""
        values = self.values[name]
        known = ~np.isnan(values)
        follows_a_value = np.append(False, known[:-1] & (self.person[1:] == self.person[:-1]))
        candidates = np.flatnonzero(known & ~follows_a_value)
        people, first = np.unique(self.person[candidates], return_index=True)
        chosen = np.full(len(self.ids), np.nan)
        chosen[people] = values[candidates[first]]
        return chosen, known & (values != chosen[self.person])

    def first_known_later(self, name: str, when: Array) -> bool:
        """Whether anyone's first value of this column comes after their first record."""
        known = np.where(np.isnan(self.values[name]), np.nan, when)
        first = pd.DataFrame({"record": when, "value": known}).groupby(self.person).min()
        return bool((first["value"] > first["record"]).any())

    def to_frame(self) -> pd.DataFrame:
        columns = {name: self.columns[name].decode(values) for name, values in self.values.items()}
        return pd.DataFrame(
            {self.person_word: self.ids[self.person], self.time_word: self.time, **columns}
        )


def encode_columns(
    source: RawTable, names: Sequence[str], request: Request, problems: Problems
) -> tuple[dict[str, Column], ColumnValues]:
    columns = {}
    values: dict[str, Packed | Array] = {}
    for name in names:
        purpose = request.used_by.get(name, "") if not source.matches(name) else ""
        with problems.collect(purpose):
            places, cells = source.cells_to_interpret(name)
            # Stata's months stay the numbers that it stores.
            may_be_dates = name in request.may_be_dates and not cells.counted
            if may_be_dates and holds_dates(source.cells(name)):
                values[name] = pack(read_days([cells], source.reading.date_format)[0][0], places)
                columns[name] = Column(name, is_date=True)
                continue
            declared = name in request.factors
            column, numbers = cells.encode(
                declared or name in request.in_factor, request.orders.get(name, ())
            )
            values[name] = pack(numbers, places)
            if name in request.numeric and not column.is_text:
                column = Column(name, below=column.below, above=column.above)
            elif not (declared or column.labels or cells.series.dtype == "category"):
                column = replace(column, is_quantity=column.is_factor)
            columns[name] = column
    for name in request.groups:
        if source.matches(name):
            with problems.collect():
                places, cells = source.cells_to_interpret(name)
                known = np.asarray(cells.text().is_valid())[places]
                table = source if known.all() else source.with_frame(source.frame[known])
                numbers = np.full(len(known), np.nan)
                numbers[known], texts = table.identifiers(name)
                values[group_key(name)] = pack(numbers)
                levels = tuple(map(float, range(len(texts))))
                columns[group_key(name)] = Column(
                    name, "factor", levels, tuple(texts), is_text=True
                )
    return columns, ColumnValues(values)


def read_people(source: RawTable, id_column: str | None) -> tuple[Array, Array]:
    if id_column:
        return source.identifiers(id_column)
    return np.arange(len(source.frame)), np.asarray(source.frame.index, dtype=str)


def _read_times(source: RawTable, name: str) -> Array:
    places, cells = source.cells_to_interpret(name)
    column, time = cells.encode()
    if (unusable := np.isnan(time) | column.is_text).any():
        fix = "Every row needs a time that is a number. For dated records, use [visits]."
        raise cells.fault(unusable, fix)
    return time[places]


def long_records(source: RawTable, request: Request, names: Sequence[str]) -> Records:
    """Records from a table that has one row per person and time."""
    problems = Problems()
    time = np.zeros(len(source.frame))
    with problems.collect():
        person, ids = read_people(source, request.id)
    if request.time:
        with problems.collect():
            time = _read_times(source, request.time)
    columns, values = encode_columns(source, names, request, problems)
    problems.raise_any()
    return Records(
        person_word=request.id or "the person in row",
        time_word=request.time or "time",
        ids=ids,
        person=person,
        time=time,
        columns=columns,
        values=values,
        origin=np.arange(len(time), dtype=np.int32),
        locate=source.place,
    )


def add_baseline(
    records: Records, source: RawTable, request: Request, names: Sequence[str]
) -> Records:
    """Join a table that has one row per person."""
    extra = long_records(source, replace(request, time=None), names)
    repeats = pd.Series(extra.person).duplicated().to_numpy()
    if repeats.any():
        raise extra.fault(
            repeats,
            lambda _: "has a second row",
            "This table is for what never changes. Put repeated records in the main file.",
        )
    rows = match_people(records.ids, extra, source)
    joined = extra.values.take(rows[records.person])
    return replace(records, columns=extra.columns | records.columns, values=joined | records.values)


def match_people(ids: Array, extra: Records, source: RawTable) -> Array:
    """For each of `ids`, its row in a table with one row per person."""
    rows: Array = pd.Index(extra.ids[extra.person]).get_indexer(ids)
    if (rows < 0).any():
        raise InputError(
            f"{source.label} has no row for {extra.person_word} {listing(ids[rows < 0], 3)}. Add "
            "one, blank if need be, and write ids alike in both files, leading zeros included."
        )
    if len(extra.person) > len(ids):
        absent = np.setdiff1d(extra.ids, ids)
        raise InputError(
            f"{source.label} has {extra.person_word} {listing(absent, 3)}, with no follow-up "
            "rows. Give them a first row, blank if need be. If they are not in the cohort, "
            "'eligible' can then leave them out, and the flow diagram counts them."
        )
    return rows


def value_fault(records: Records, name: str, flagged: Array, fix: str) -> InputError:
    label = records.columns[name].name
    return records.fault(
        flagged, lambda row: f"has {label} = {records.shown(name, row)} at {records.when(row)}", fix
    )
