"""The columns of [records] on the rows of a grid."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.layouts.follow_up import FollowUp
from gformula.data.layouts.grid import DAYS, MEASURED
from gformula.data.layouts.measurements import Measurements
from gformula.data.layouts.records import encode_columns
from gformula.data.readers.raw_table import RawTable
from gformula.data.records.account import account_notes, account_tables
from gformula.data.records.histories import TIE
from gformula.data.records.linking import Linked
from gformula.data.records.look_back import Beginning, LookBack
from gformula.data.request import Request, entry_outcome_column
from gformula.errors import InputError, Problems
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import joined


class RecordRequest(NamedTuple):
    linked: Linked
    request: Request
    beginning: Beginning | None  # of people's records


class RecordFilling:
    """A row that starts on some day knows the records dated then or earlier, and no others."""

    def __init__(self, dated: RecordRequest, follow_up: FollowUp, found: Measurements) -> None:
        linked, request, self.beginning = dated
        self.linked, self.request, self.follow_up, self.found = linked, request, follow_up, found
        self.grid, self.person = found.grid, found.rows.person
        self.people = linked.positions(found.records.ids)
        self.unit, self.origins = DAYS[self.grid.unit], follow_up.origin[self.person]
        self.columns: dict[str, Column] = {}
        self.values: dict[str, Array] = {}
        made = {*request.events, *self.grid.starts}
        asked = {name.removesuffix(MEASURED) for name in request.names} | set(request.names)
        self.names = [name for name in linked.histories if name in asked - made]
        # What is not under [[variables]] has one value, as any baseline column does.
        listed = {*request.varying, *request.auxiliary, request.outcome} - set(request.unlisted)
        listed |= {name.removesuffix(MEASURED) for name in listed} - set(request.baseline)
        self.fixed = [
            name for name in self.names if name not in listed and name not in linked.dates
        ]

    def _days(self, times: Array) -> Array:
        """The rows' times as days on the records' own scale."""
        return np.asarray(self.origins + times * self.unit)

    def _on(self, name: str, times: Array) -> Array:
        return self.linked.histories[name].on(self.people[self.person], self._days(times))

    @property
    def _time_zero(self) -> Array:
        """Each person's day."""
        return np.asarray(self._days(self.found.starts)[self.found.at_entry])

    def changes_over_time(self, name: str) -> bool:
        return name in self.names and name not in (*self.fixed, *self.linked.dates)

    def usual_gap(self) -> float:
        """The median time between the tests, or the refills, of the column that has them least."""
        gaps = [
            history.gaps()
            for name, history in self.linked.histories.items()
            if name in self.request.varying
            and self.changes_over_time(name)
            and history.definition.take in ("last", "supply")
        ]
        return max((float(np.median(days)) for days in gaps if len(days)), default=0.0) / self.unit

    def last_change(self, name: str) -> Array:
        """When each row's value was taken up, where it differs from that of the row before."""
        values, times = self._on(name, self.found.starts), np.full(len(self.person), np.nan)
        rows = np.flatnonzero(values != np.roll(values, 1))
        days = self.linked.histories[name].last_change(
            self.people[self.person[rows]], self._days(self.found.starts)[rows]
        )
        times[rows] = (days - self.origins[rows]) / self.unit
        return times

    def add(self, name: str, known_by: Array) -> None:
        """`known_by` is the last time at which a record counts for each row."""
        history, people = self.linked.histories[name], self.people[self.person]
        take = history.definition.take
        if name == self.request.outcome:
            self._add_outcome(name)
            return
        if take == "date":
            self._add_date(name)
            return
        if name in self.fixed:
            values = history.on(self.people, self._time_zero)[self.person]
        else:
            values = self._on(name, known_by)
        self.values[name] = values
        if take == "count":
            table = RawTable(pd.DataFrame({name: np.unique(values)}))
            request = replace(self.request, groups=())
            self.columns |= encode_columns(table, [name], request, Problems())[0]
        elif take == "last":
            self.columns[name] = history.column
            by = self._days(known_by)
            since = np.where(np.diff(self.person, prepend=-1) == 0, np.roll(by, 1), -np.inf)
            is_new = ~np.isnan(history.last_value(people, since, by) + values)
            self.values[name + MEASURED] = 1.0 * is_new

    def _add_date(self, name: str) -> None:
        """It is blank until it has happened, or it would reveal the future."""
        if name in self.request.varying:
            raise InputError(
                f"{name} is a date, which does not change over time. For whether it has passed, "
                f'set take = "ever" in [records.{name}].'
            )
        first = self.linked.dates[name].first_day(self.people)
        first = np.where(first <= self._time_zero + TIE, first, np.nan)
        self.columns[name] = Column(name, is_date=self.follow_up.are_dates)
        unit = 1.0 if self.follow_up.are_dates else DAYS[self.grid.recorded_in]
        self.values[name] = (first / unit)[self.person]

    def _add_outcome(self, name: str) -> None:
        """As for visits: the last value after the interval's start, up to its end."""
        history, found = self.linked.histories[name], self.found
        if history.definition.take != "last":
            raise InputError(
                f'as a measured outcome, {name} needs take = "last" in [records.{name}]. For an '
                "event, use take = \"date\" and a survival outcome, and list it under 'events' in "
                "[visits]."
            )
        ends = self._days(np.minimum(found.ends, self.follow_up.exit[self.person]))
        after = np.maximum(
            self._days(found.starts), ends - (history.definition.within_days or np.inf)
        )
        self.columns[name] = history.column
        self.values[name] = history.last_value(self.people[self.person], after, ends)
        if not np.isnan(at_entry := history.on(self.people, self._time_zero)).all():
            baseline = entry_outcome_column(name)
            self.columns[baseline] = replace(history.column, name=baseline)
            self.values[baseline] = at_entry[self.person]

    def account(self, messages: list[Message]) -> dict[str, pd.DataFrame]:
        follow_up, rows = self.follow_up, self.found.rows
        end = follow_up.origin + self.unit * np.minimum(follow_up.exit, self.grid.edges[-1])
        tables = account_tables(self.linked, self.people, self._time_zero, end)
        messages += [*account_notes(tables["records"]), *self._of_the_fixed()]
        look_back = LookBack(
            self.grid,
            follow_up.are_dates,
            self.beginning,
            self.people,
            entry=follow_up.origin + self.unit * follow_up.entry,
            first_row=self._days(self.found.starts)[rows.offset],
        )
        for history in self.linked.histories.values():
            messages += look_back.warnings(history)
        return tables

    def _of_the_fixed(self) -> Iterator[Message]:
        if self.fixed and len(self.grid.labels) > 1:
            yield message(
                "dated_records",
                f"Not under [[variables]], and so kept as at time zero: {joined(self.fixed)}.",
            )
