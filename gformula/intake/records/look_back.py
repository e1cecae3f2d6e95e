"""Warns where people's records begin too late to show what came before their entry."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.data.columns import show_number
from gformula.data.hints import hinted
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable
from gformula.errors import InputError, count_of
from gformula.expressions.syntax import name_key
from gformula.intake.records.dated_column import DatedColumn
from gformula.intake.records.filling import RecordFilling
from gformula.intake.records.linking import Linked
from gformula.intake.rows import people_in
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS, Grid

FEWEST, NEARLY_ALL = 20, 0.98  # people with no record before a date, for it to mark a beginning
SLACK = 0.05  # of a look-back
NOTABLE_SHARE = 0.01
LONGEST_WASHOUT, BEYOND_CHANCE = 365.0, 4.0  # days; standard errors


class Beginning(NamedTuple):
    """A column with the day on which each person's records begin."""

    column: str
    days: Array  # for everyone who is linked


def find_beginning(
    linked: Linked, tables: Sequence[RawTable], person: str, grid: Grid, are_dates: bool
) -> Beginning | None:
    """Find the latest date, such as registration, before which hardly anyone has a record."""
    candidates = [
        Beginning(name, dated.first_day(np.arange(len(linked.ids))))
        for name, dated in linked.dates.items()
        if not dated.definition.codes and name != grid.entry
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
    """Yield each person's earliest day in every column that could mark a beginning."""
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


class LookBack:
    """Compares how far back each column of [records] looks with how far back the records go."""

    def __init__(self, filled: RecordFilling, second: RawTable | None) -> None:
        self.follow_up = follow_up = filled.follow_up
        self.grid, self.people, self.note = filled.grid, filled.people, follow_up.rows.note
        tables, person = [filled.linked.cohort, *filter(None, [second])], str(filled.request.id)
        self.beginning = find_beginning(
            filled.linked, tables, person, self.grid, follow_up.are_dates
        )
        # Each person's days. The first row is before entry where there are intervals of history.
        self.entry = follow_up.days(follow_up.entry)
        self.first_row = follow_up.days(self.grid.edges[filled.at_risk.first])

    def check(self, dated: DatedColumn) -> None:
        """Warn where a column's window reaches back to before people's records begin.

        A blank "last" is imputed, but an "ever" or a "count" would pass for a true zero.
        """
        definition = dated.definition
        if not dated.is_used.any():
            return
        if definition.name == self.grid.entry and definition.codes:
            self._check_new_users(dated)
        if not definition.within_days or definition.take == "last":
            return
        known_for, marker = self._known_for(dated, self.first_row)
        if (short := known_for < definition.within_days * (1 - SLACK)).any():
            needed = definition.within_days + float(np.max(self.entry - self.first_row))
            self.note(
                "short_look_back" if short.mean() > NOTABLE_SHARE else "dated_records",
                f"{definition.name} looks back {definition.within_days:g} days, which for "
                f"{people_in(short)} is to before {marker}. What they had then counts as absent. "
                f"{self._advice(dated, needed)}",
                about=definition.name,
            )

    def _check_new_users(self, dated: DatedColumn) -> None:
        """Warn where many first records seem to be the refills of earlier users.

        Those crowd the first months of the records, as new users' would not.
        """
        if len(gaps := dated.records.gaps()) < FEWEST:
            return
        washout = min(float(np.ceil(np.quantile(gaps, 0.95))), LONGEST_WASHOUT)
        known_for, marker = self._known_for(dated, self.entry)
        early, later = (int((known_for // washout == period).sum()) for period in (0, 1))
        if early > 2 * later and early - later > BEYOND_CHANCE * np.sqrt(early + later):
            self.note(
                "short_look_back",
                f"Entry is the first record of {self.grid.entry}, but for "
                f"{count_of(early, 'person', 'people')} that is within {washout:g} days of when "
                f"{marker}, against {later:,} in as many days after. Many of them will not be new "
                f"users. {self._advice(dated, LONGEST_WASHOUT)}",
                about=self.grid.entry,
            )

    def _known_for(self, dated: DatedColumn, days: Array) -> tuple[Array, str]:
        """Give how long before these days people's records begin, and words for that beginning."""
        if self.beginning is None:
            return days - dated.selected.begins, f"{dated.selected.label} begins"
        begins = np.fmax(dated.selected.begins, self.beginning.days[self.people])
        return days - begins, f"their records begin (at {self.beginning.column})"

    def _advice(self, dated: DatedColumn, days: float) -> str:
        """Give the condition for `eligible` that leaves everyone with this many days of records."""
        entry, beginning = self.grid.entry, self.beginning
        if not entry or entry == self.grid.date or (beginning and beginning.column == entry):
            return "Begin follow-up later, with 'time_zero', or shorten 'within_days'."
        unit, begins, conditions = self.follow_up.one_day, dated.selected.begins, []
        if beginning:
            lead = f"{name_key(entry)} - {name_key(beginning.column)}"
            conditions.append(f"{lead} >= {days / unit:.6g}")
        if (self.entry - begins < days * (1 - SLACK)).any():
            earliest = show_number((begins + days) / unit)
            if self.follow_up.are_dates:
                earliest = f"'{np.datetime64(int(np.ceil(begins + days)), 'D')}'"
            conditions.append(f"{name_key(entry)} >= {earliest}")
        condition = json.dumps(" and ".join(conditions), ensure_ascii=False)
        return f"Add {condition} to 'eligible' in [data]."
