"""Warns where people's records begin too late to show what came before their entry."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gformula.data.columns import show_number
from gformula.data.hints import hinted
from gformula.data.layouts.grid import DAYS, Grid
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable
from gformula.data.records.histories import RecordHistory
from gformula.data.records.linking import Linked
from gformula.errors import InputError, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

FEWEST, NEARLY_ALL = 20, 0.98  # people with no record before a date, for it to mark a beginning
SLACK = 0.05  # of a look-back
NOTABLE_SHARE = 0.01
LONGEST_WASHOUT, BEYOND_CHANCE = 365.0, 4.0  # days; standard errors


@dataclass(frozen=True)
class Beginning:
    """A column with the day on which each person's records begin."""

    column: str
    days: Array  # for everyone who is linked


def find_beginning(
    linked: Linked, tables: Sequence[RawTable], person: str, grid: Grid, are_dates: bool
) -> Beginning | None:
    """The latest date, such as that of registration, before which hardly anyone has a record."""
    candidates = [
        Beginning(name, history.first_day(np.arange(len(linked.ids))))
        for name, history in linked.dates.items()
        if not history.definition.codes and name != grid.entry
    ]
    for table in tables:
        candidates += _date_columns(linked, replace(table, messages=[]), person, grid, are_dates)
    found = []
    for candidate in candidates:
        known = ~np.isnan(candidate.days + linked.first_recorded)
        is_first = candidate.days[known] <= linked.first_recorded[known]
        is_a_birth = candidate.column in grid.ages.values() or hinted("birth", [candidate.column])
        if known.sum() >= FEWEST and is_first.mean() >= NEARLY_ALL and not is_a_birth:
            found.append(candidate)
    return max(found, key=lambda one: float(np.nanmedian(one.days)), default=None)


def _date_columns(
    linked: Linked, table: RawTable, person: str, grid: Grid, are_dates: bool
) -> Iterator[Beginning]:
    codes, ids = table.identifiers(person)
    people = linked.positions(ids)[codes]
    # Any number might pass for a day, so there only a name can tell.
    names = table.names if are_dates else hinted("beginning", table.names)
    for name in (name for name in names if name and name != grid.date):
        with suppress(InputError):
            if holds_dates(cells := table.cells(name)) == are_dates:
                days = np.full(len(linked.ids) + 1, np.nan)
                read = read_days([cells], table.reading.date_format, DAYS[grid.recorded_in])
                np.fmin.at(days, people, read[0][0])
                yield Beginning(name, days[:-1])


@dataclass(frozen=True)
class LookBack:
    grid: Grid
    are_dates: bool
    beginning: Beginning | None
    people: Array  # those in the analysis, among the linked
    entry: Array  # for each of them, a day
    first_row: Array  # likewise. It is earlier where there are intervals of history

    def warnings(self, history: RecordHistory) -> Iterator[Message]:
        """A blank `last` is imputed, but an `ever` or a `count` passes for a true zero."""
        definition = history.definition
        if not len(history.rows):
            return
        if definition.name == self.grid.entry and definition.codes:
            yield from self._earlier_users(history)
        if not definition.within_days or definition.take == "last":
            return
        known_for, marker = self._known_for(history, self.first_row)
        short = known_for < definition.within_days * (1 - SLACK)
        if short.any():
            needed = definition.within_days + float(np.max(self.entry - self.first_row))
            yield message(
                "short_look_back" if short.mean() > NOTABLE_SHARE else "dated_records",
                f"{definition.name} looks back {definition.within_days:g} days, which for "
                f"{count_of(int(short.sum()), 'person', 'people')} is to before {marker}. What "
                f"they had then counts as absent. {self._advice(history, needed)}",
                about=definition.name,
            )

    def _earlier_users(self, history: RecordHistory) -> Iterator[Message]:
        """Their next refills crowd the first months of the records, as new users' would not."""
        if len(gaps := history.gaps()) < FEWEST:
            return
        washout = min(float(np.ceil(np.quantile(gaps, 0.95))), LONGEST_WASHOUT)
        known_for, marker = self._known_for(history, self.entry)
        early, later = (int((known_for // washout == period).sum()) for period in (0, 1))
        if early > 2 * later and early - later > BEYOND_CHANCE * np.sqrt(early + later):
            yield message(
                "short_look_back",
                f"Entry is the first record of {self.grid.entry}, but for "
                f"{count_of(early, 'person', 'people')} that is within {washout:g} days of when "
                f"{marker}, against {later:,} in as many days after. Many of them will not be new "
                f"users. {self._advice(history, LONGEST_WASHOUT)}",
                about=self.grid.entry,
            )

    def _table_begins(self, history: RecordHistory) -> float:
        return float(np.nanmin(history.selected.first_days))

    def _known_for(self, history: RecordHistory, days: Array) -> tuple[Array, str]:
        """For how long before these days people's records run, and what marks their beginning."""
        begins = np.full(len(days), self._table_begins(history))
        if self.beginning is None:
            return days - begins, f"{history.selected.label} begins"
        begins = np.fmax(begins, self.beginning.days[self.people])
        return days - begins, f"their records begin (at {self.beginning.column})"

    def _advice(self, history: RecordHistory, days: float) -> str:
        entry, beginning = self.grid.entry, self.beginning
        if not entry or entry == self.grid.date or (beginning and beginning.column == entry):
            return "Begin follow-up later, with 'time_zero', or shorten 'within_days'."
        unit = 1.0 if self.are_dates else DAYS[self.grid.recorded_in]
        begins, conditions = self._table_begins(history), []
        if beginning:
            conditions.append(f"{_term(entry)} - {_term(beginning.column)} >= {days / unit:.6g}")
        if (self.entry - begins < days * (1 - SLACK)).any():
            earliest = show_number((begins + days) / unit)
            if self.are_dates:
                earliest = f"'{np.datetime64(int(np.ceil(begins + days)), 'D')}'"
            conditions.append(f"{_term(entry)} >= {earliest}")
        condition = json.dumps(" and ".join(conditions), ensure_ascii=False)
        return f"Add {condition} to 'eligible' in [data]."


def _term(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"
