"""Gives a column of [records] for any person on any day, from the records dated then or earlier."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.readers.metadata import Metadata
from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of
from gformula.intake.column_values import unpack
from gformula.intake.long import read_column
from gformula.intake.records.selecting import Selected
from gformula.intake.timeline import Timeline
from gformula.messages import Message, message
from gformula.numerics.arrays import Array, take_or_blank
from gformula.spec.records import Definition

TIE = 0.5 / 86_400  # half a second, in days


class DatedColumn:
    """One table under [records], with its selected records linked to the cohort's people.

    `person` has the person of each selected record, and -1 for anybody else's. `records` is the
    timeline of those that count, in days. `on` is where each `take` has its meaning.
    """

    def __init__(
        self,
        definition: Definition,
        selected: Selected,
        person: Array,
        heeds_time_of_day: bool,
        messages: list[Message],
    ) -> None:
        self.definition, self.selected, self.messages = definition, selected, messages
        known, undated = person >= 0, (person >= 0) & np.isnan(selected.day)
        self.unplaced = {"unknown_people": ~known, "undated": undated}  # by selected record
        self.undated = int(undated.sum())
        day = np.where(known, selected.day + selected.hour * heeds_time_of_day, np.nan)
        if self.undated:
            day[undated] = self._day_of_undated(undated)
        self.records = Timeline.of(person, day, TIE, selected.hour)
        self.is_used = ~np.isnan(day)  # by selected record
        self.column = Column(definition.name)
        # By selected record: for "last" its value, and for "supply" when that runs out.
        self.values = np.full(len(day), np.nan)
        if definition.take == "supply":
            self.values[self.records.entries] = self._covered_until()

    def _refuse(self, flagged: Array, problem: str, fix: str) -> None:
        """Raise an error about the first of the flagged records, and count them."""
        count = count_of(int(flagged.sum()), "such record")
        place = self.selected.first_place(flagged)
        raise InputError(f"{place}: {problem} ({count} for {self.definition.name}). {fix}")

    def _note(self, text: str) -> None:
        self.messages.append(message("dated_records", f"For {self.definition.name}, {text}"))

    def _day_of_undated(self, undated: Array) -> float:
        """Give the day of records without a date, as the user has said: none, or before all."""
        definition = self.definition
        if not definition.undated:
            fix = 'To count them and go on without them, set undated = "skip" in '
            fix += definition.place
            if definition.take in ("ever", "count") and not definition.within_days:
                fix += '; if they date from before anyone\'s entry, undated = "earlier"'
            self._refuse(undated, f"there is no {definition.date}", f"{fix}.")
        fate = "are not used" if definition.undated == "skip" else "count from before entry"
        self._note(f"{count_of(self.undated, 'record')} without a date {fate} (see 'undated').")
        return np.nan if definition.undated == "skip" else -np.inf

    def _covered_until(self) -> Array:
        """Give, after each record in order, the first day without cover if no other follows."""
        day, person = self.records.times, self.records.people
        supply = self._supplies()[self.records.entries]
        if self.definition.stockpile:
            so_far = pd.Series(supply).groupby(person).cumsum().to_numpy()
            ends = so_far + pd.Series(day - (so_far - supply)).groupby(person).cummax().to_numpy()
        else:
            ends = pd.Series(day + supply).groupby(person).cummax().to_numpy()
        return np.asarray(ends + self.definition.gap_days)

    def _supplies(self) -> Array:
        """Give the days that each selected record covers, with `days_if_unknown` for bad ones."""
        definition, supply = self.definition, self.selected.supply
        if supply is None:
            return np.full(len(self.is_used), float(definition.days or 0))
        is_negative = supply < (1 - TIE if definition.stop else 0)
        negative = f"before {definition.date}" if definition.stop else "negative"
        fix = (
            f"Set 'days_if_unknown' in {definition.place} to the days that such a record covers, "
            "such as the usual supply, or 0."
        )
        problems = Problems()
        for fault, flags in (("blank", np.isnan(supply)), (negative, is_negative)):
            problem = f"{definition.stop or definition.days} is {fault}"
            if not (count := int((flags & self.is_used).sum())):
                continue
            if definition.days_if_unknown is None:
                with problems.collect():
                    self._refuse(flags & self.is_used, problem, fix)
            else:
                found = f"{problem} in {count_of(count, 'record')}"
                self._note(f"{found}, where the supply is taken from 'days_if_unknown'.")
        problems.raise_any()
        return np.where(np.isnan(supply) | is_negative, definition.days_if_unknown or 0.0, supply)

    def read_values(self, request: Request) -> None:
        """Read the values for take = "last". How they are coded depends on the column's use."""
        definition, table, name = self.definition, self.selected.rows, self.definition.name
        if table is None or not self.is_used.any():
            return
        missing = table.missing_codes(name) or table.missing_codes(str(definition.value))
        table = replace(
            table,
            frame=table.frame[self.is_used].set_axis([name], axis=1),
            metadata={name: table.metadata.get(table.names[0], Metadata())},
            reading=replace(table.reading, missing=missing),
            messages=self.messages,
        )
        self.column, stored = read_column(table, name, request)
        self.values[self.is_used] = unpack(stored)
        if blank := int(np.isnan(self.values[self.is_used]).sum()):
            found = f"{count_of(blank, 'record')} with a blank {definition.value}"
            self._note(f"{found} give no value.")

        def refuse(flagged: Array, fix: str) -> None:
            problem = f"someone has two different values of {definition.value} on one day"
            self._refuse(flagged, problem, f"{fix} in {definition.place}.")

        rule = definition.same_day
        self.values, days = self.valued.one_a_day(self.values, self.column, rule, refuse)
        if days:
            found = f"there are several values on {count_of(days, 'day')}"
            self._note(f"{found}, where the {rule} is used.")

    @property
    def valued(self) -> Timeline:
        """The records that have a value."""
        return self.records.only(~np.isnan(self.values))

    def on(self, people: Array, days: Array) -> Array:
        """Give the column's value for each of these people, on their day."""
        take, since = self.definition.take, days - (self.definition.within_days or np.inf)
        if take == "supply":
            return 1.0 * (days + TIE < self.last_value(people, days))
        if take == "last":
            return self.last_value(people, days, since)
        count = self.records.count(people, days, since)
        return np.asarray(count if take == "count" else count > 0, dtype=float)

    def last_value(self, people: Array, by: Array, after: Array | None = None) -> Array:
        """Give the value of each person's last record that has one, within these days."""
        return take_or_blank(self.values, self.valued.last(people, by, after))

    def first_day(self, people: Array, since: Array | float = -np.inf) -> Array:
        """Give the day of each person's first record on or after a day, and NaN without one."""
        return self.first_day_after(people, self.records.just_before(since))

    def first_day_after(self, people: Array, days: Array) -> Array:
        """Give the day of each person's first record after a day, and NaN without one."""
        return self.records.time_of(self.records.first(people, days))

    def last_change(self, people: Array, days: Array) -> Array:
        """Give the last day by then on which each person's value changed. NaN if it never did.

        It can change only with a record, or as a supply or a window runs out.
        """
        moments = [self.records.times]
        if self.definition.take == "supply":
            moments.append(self.values[self.records.entries])
        elif window := self.definition.within_days:
            moments.append(self.records.times + window)
        person, day = np.tile(self.records.people, len(moments)), np.concatenate(moments)
        values = np.nan_to_num(self.on(person, day), nan=-np.inf)
        at_first = -np.inf if self.definition.take == "last" else 0.0
        possible = Timeline.of(person, day, TIE, np.zeros(len(day)))
        return possible.last_change(values, at_first, people, days)
