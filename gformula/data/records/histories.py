"""A column's value for any person on any day, from the records dated then or earlier."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.layouts.records import encode_columns
from gformula.data.readers.metadata import Metadata
from gformula.data.records.definition import Definition
from gformula.data.records.person_days import SECONDS, PersonDays
from gformula.data.records.selecting import Selected
from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import NO_ROW, Array, take_or_blank

TIE = 0.5 / SECONDS


class RecordHistory:
    """The selected records of the cohort's people. `person` is -1 for those of anybody else."""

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
        self.of_unknown_people, self.undated = int((~known).sum()), int(undated.sum())
        self._settle_undated(undated)
        kept = np.flatnonzero(known if definition.undated == "earlier" else known & ~undated)
        day = np.where(undated, -np.inf, selected.day + selected.hour * heeds_time_of_day)
        self.days = PersonDays(person[kept], day[kept], selected.hour[kept])
        self.rows = kept[self.days.order]  # among the selected
        self.column = Column(definition.name)
        # For `last`, the records that have a value, and those values.
        self.valued, self.values = self.days, np.zeros(0)
        self.covered_until = self._covered_until() if definition.take == "supply" else np.zeros(0)

    def _fault(self, rows: Array, problem: str, fix: str) -> InputError:
        assert self.selected.rows
        return InputError(
            f"{self.selected.rows.place(int(rows.min()))}: {problem} "
            f"({count_of(len(rows), 'such record')} for {self.definition.name}). {fix}"
        )

    def _note(self, text: str) -> None:
        self.messages.append(message("dated_records", f"For {self.definition.name}, {text}"))

    def _settle_undated(self, undated: Array) -> None:
        definition = self.definition
        if not undated.any():
            return
        if not definition.undated:
            fix = (
                f'To count them and go on without them, set undated = "skip" in {definition.place}'
            )
            if definition.take in ("ever", "count") and not definition.within_days:
                fix += '; if they date from before anyone\'s entry, undated = "earlier"'
            raise self._fault(np.flatnonzero(undated), f"there is no {definition.date}", f"{fix}.")
        fate = "are not used" if definition.undated == "skip" else "count from before entry"
        self._note(f"{count_of(self.undated, 'record')} without a date {fate} (see 'undated').")

    def _covered_until(self) -> Array:
        """After each record, the first day that is no longer covered if no other follows."""
        definition, day, person = self.definition, self.days.day, self.days.person
        supply = self._supplies()
        if definition.stockpile:
            so_far = pd.Series(supply).groupby(person).cumsum().to_numpy()
            ends = so_far + pd.Series(day - (so_far - supply)).groupby(person).cummax().to_numpy()
        else:
            ends = pd.Series(day + supply).groupby(person).cummax().to_numpy()
        return np.asarray(ends + definition.gap_days)

    def _supplies(self) -> Array:
        definition, given = self.definition, self.selected.supply
        if given is None:
            return np.full(len(self.rows), float(definition.days or 0))
        supply, column = given[self.rows], definition.stop or definition.days
        is_negative = supply < (1 - TIE if definition.stop else 0)
        faults = {
            f"{column} is blank": np.isnan(supply),
            f"{column} is {f'before {definition.date}' if definition.stop else 'negative'}": (
                is_negative
            ),
        }
        problems = Problems()
        for problem, flags in ((words, flags) for words, flags in faults.items() if flags.any()):
            if definition.days_if_unknown is None:
                fix = (
                    f"Set 'days_if_unknown' in {definition.place} to the days that such a record "
                    "covers, such as the usual supply, or 0."
                )
                problems.add(str(self._fault(self.rows[flags], problem, fix)))
                continue
            self._note(
                f"{problem} in {count_of(int(flags.sum()), 'record')}, where the supply is taken "
                "from 'days_if_unknown'."
            )
        problems.raise_any()
        return np.where(np.isnan(supply) | is_negative, definition.days_if_unknown or 0.0, supply)

    def read_values(self, request: Request) -> None:
        """For `last`. How they are coded depends on the column's use."""
        definition, table, name = self.definition, self.selected.rows, self.definition.name
        if table is None or not len(self.rows):
            return
        position, problems = table.position(str(definition.value)), Problems()
        in_file_order = np.argsort(self.rows)
        reading = table.reading
        if isinstance(reading.missing, dict):
            codes = table.missing_codes(name) or table.missing_codes(str(definition.value))
            reading = replace(reading, missing=codes)
        table = replace(
            table,
            frame=table.frame.iloc[:, [position]]
            .take(self.rows[in_file_order])
            .set_axis([name], axis=1),
            metadata={name: table.metadata.get(table.names[position], Metadata())},
            reading=reading,
            messages=self.messages,
        )
        columns, encoded = encode_columns(table, [name], replace(request, groups=()), problems)
        problems.raise_any()
        self.column, values = columns[name], np.empty(len(self.rows))
        values[in_file_order] = encoded[name]
        if blank := int(np.isnan(values).sum()):
            self._note(
                f"{count_of(blank, 'record')} with a blank {definition.value} give no value."
            )
        kept = np.flatnonzero(~np.isnan(values))
        self.valued = PersonDays(self.days.person[kept], self.days.day[kept])
        self.values = self._one_a_day(values[kept], self.rows[kept])

    def _one_a_day(self, values: Array, rows: Array) -> Array:
        definition, hour = self.definition, self.selected.hour[rows]
        is_new = (np.diff(self.valued.keys, prepend=-1) != 0) | (np.diff(hour, prepend=-1) != 0)
        firsts, moment = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        differs = np.bincount(moment, values != values[firsts][moment]) > 0
        if not differs.any():
            return values
        if not definition.same_day or (self.column.levels and definition.same_day == "mean"):
            choices = '"first" or "last"' if self.column.levels else '"mean", "first" or "last"'
            raise self._fault(
                rows[differs[moment]],
                f"someone has two different values of {definition.value} on one day",
                f"Say which counts: set same_day = {choices} in {definition.place}.",
            )
        days = count_of(int(differs.sum()), "day")
        self._note(f"there are several values on {days}, where the {definition.same_day} is used.")
        if definition.same_day == "mean":
            means = np.bincount(moment, values) / np.bincount(moment)
            return np.where(differs[moment], means[moment], values)
        return values if definition.same_day == "last" else values[firsts][moment]

    def on(self, people: Array, days: Array) -> Array:
        """The column's values."""
        take, window = self.definition.take, self.definition.within_days
        if take == "supply":
            last = self.days.last_by(people, days)
            return 1.0 * (days + TIE < take_or_blank(self.covered_until, last, -np.inf))
        if take == "last":
            return self.last_value(people, days - (window or np.inf), days)
        earlier = (
            self.days.up_to(people, days - window) if window else self.days.before(people, -np.inf)
        )
        count = self.days.up_to(people, days) - earlier
        return np.asarray(count if take == "count" else count > 0, dtype=float)

    def last_value(self, people: Array, after: Array, by: Array) -> Array:
        last = self.valued.last_by(people, by)
        is_recent = take_or_blank(self.valued.day, last) > after + TIE
        return take_or_blank(self.values, np.where(is_recent, last, NO_ROW))

    def gaps(self) -> Array:
        """The days from each of a person's records to their next on a later day."""
        gaps = np.diff(self.days.day)[np.diff(self.days.person) == 0]
        return np.asarray(gaps[gaps > 0])

    def first_day(self, people: Array, since: Array | float = -np.inf) -> Array:
        """Of each person's records on or after a day. NaN for those without one."""
        return take_or_blank(self.days.day, self.days.own(people, self.days.before(people, since)))

    def first_day_after(self, people: Array, days: Array) -> Array:
        return take_or_blank(self.days.day, self.days.own(people, self.days.up_to(people, days)))

    def last_change(self, people: Array, days: Array) -> Array:
        """The last day by then on which the column took another value. NaN if it never did."""
        person, moments = self.days.person, [self.days.day]
        if self.definition.take == "supply":
            moments.append(self.covered_until)
        elif window := self.definition.within_days:
            moments.append(self.days.day + window)
        possible = PersonDays(np.tile(person, len(moments)), np.concatenate(moments))
        values = np.nan_to_num(self.on(possible.person, possible.day), nan=-np.inf)
        blank = -np.inf if self.definition.take == "last" else 0.0
        is_first = np.diff(possible.person, prepend=-1) != 0
        changed = values != np.where(is_first, blank, np.roll(values, 1))
        changes = PersonDays(possible.person[changed], possible.day[changed])
        return take_or_blank(changes.day, changes.last_by(people, days))
