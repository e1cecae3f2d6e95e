"""Fills the grid's columns from the tables under [records]."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import MEASURED, Request, entry_outcome_column
from gformula.errors import InputError
from gformula.intake.long import read_column
from gformula.intake.records.dated_column import TIE
from gformula.intake.records.linking import Linked
from gformula.intake.visits.at_risk import AtRisk
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS


class RecordFilling:
    """The grid's columns, as they are taken from the dated tables one by one.

    A row that starts on some day knows the records dated then or earlier, and no others.
    """

    def __init__(self, linked: Linked, request: Request, at_risk: AtRisk) -> None:
        self.linked, self.request, self.at_risk = linked, request, at_risk
        self.follow_up, self.grid, self.person = at_risk.follow_up, at_risk.grid, at_risk.person
        self.people = linked.positions(self.follow_up.rows.ids)  # their numbers among the linked
        self.time_zero = self.follow_up.days(at_risk.starts[at_risk.at_entry])  # each person's day
        self.columns: dict[str, Column] = {}
        self.values: dict[str, Array] = {}
        asked = {name.removesuffix(MEASURED) for name in request.names} | set(request.names)
        asked -= {*request.events, *self.grid.starts}
        self.names = [name for name in linked.columns if name in asked]
        # What is not under [[variables]] has one value, as any baseline column does.
        listed = {*request.varying, *request.auxiliary, request.outcome} - set(request.unlisted)
        listed |= {name.removesuffix(MEASURED) for name in listed} - set(request.baseline)
        valued = [name for name in self.names if name not in linked.dates]
        self.varying = [name for name in valued if name in listed]
        self.fixed = [name for name in valued if name not in listed]

    def _days(self, times: Array) -> Array:
        """Turn a time for each row into a day on the records' own scale."""
        return self.follow_up.days(times, self.person)

    def usual_gap(self) -> float:
        """Give the median time between the tests or refills of the column that has them least."""
        columns = [self.linked.columns[n] for n in self.varying if n in self.request.varying]
        gaps = [c.records.usual_gap() for c in columns if c.definition.take in ("last", "supply")]
        return max(gaps, default=0.0) / DAYS[self.grid.unit]

    def last_change(self, name: str) -> Array:
        """Give the time at which each row's value was taken up, if it differs from the last's."""
        dated, people = self.linked.columns[name], self.people[self.person]
        days, changed = self._days(self.at_risk.starts), np.full(len(people), np.nan)
        values = dated.on(people, days)
        rows = values != np.roll(values, 1)
        changed[rows] = dated.last_change(people[rows], days[rows])
        return np.asarray((changed - self.follow_up.origin[self.person]) / DAYS[self.grid.unit])

    def add(self, name: str, known_by: Array) -> None:
        """Fill a column. `known_by` is the last time at which a record counts for each row."""
        if name == self.request.outcome:
            self._add_outcome(name)
        elif name in self.linked.dates:
            self._add_date(name)
        else:
            self._add_values(name, self._days(known_by))

    def _add_values(self, name: str, by: Array) -> None:
        """Give a column's value on each row's day, or at time zero if it is fixed."""
        dated, people = self.linked.columns[name], self.people[self.person]
        if name in self.fixed:
            self.values[name] = dated.on(self.people, self.time_zero)[self.person]
        else:
            self.values[name] = dated.on(people, by)
        if dated.definition.take == "count":
            table = RawTable(pd.DataFrame({name: np.unique(self.values[name])}))
            self.columns[name] = read_column(table, name, self.request)[0]
        elif dated.definition.take == "last":
            self.columns[name] = dated.column
            since = np.where(self.at_risk.is_first, -np.inf, np.roll(by, 1))
            is_new = ~np.isnan(dated.last_value(people, by, since) + self.values[name])
            self.values[name + MEASURED] = 1.0 * is_new

    def _add_date(self, name: str) -> None:
        """Give the date of a first record, if it has come by time zero and so reveals no future."""
        if name in self.request.varying:
            raise InputError(
                f"{name} is a date, which does not change over time. For whether it has passed, "
                f'set take = "ever" in [records.{name}].'
            )
        first = self.linked.dates[name].first_day(self.people)
        first = np.where(first <= self.time_zero + TIE, first, np.nan)
        self.columns[name] = Column(name, is_date=self.follow_up.are_dates)
        self.values[name] = (first / self.follow_up.one_day)[self.person]

    def _add_outcome(self, name: str) -> None:
        """Give each interval its last value after its start and up to its end, as for visits."""
        dated, at_risk = self.linked.columns[name], self.at_risk
        if dated.definition.take != "last":
            raise InputError(
                f'as a measured outcome, {name} needs take = "last" in [records.{name}]. For an '
                "event, use take = \"date\" and a survival outcome, and list it under 'events' in "
                "[visits]."
            )
        ends = self._days(np.minimum(at_risk.ends, self.follow_up.exit[self.person]))
        after = np.fmax(self._days(at_risk.starts), ends - (dated.definition.within_days or np.inf))
        self.columns[name] = dated.column
        self.values[name] = dated.last_value(self.people[self.person], ends, after)
        if not np.isnan(at_entry := dated.on(self.people, self.time_zero)).all():
            baseline = entry_outcome_column(name)
            self.columns[baseline] = replace(dated.column, name=baseline)
            self.values[baseline] = at_entry[self.person]
