"""The columns of dates that [visits] names, as times on the grid's scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from gformula.data.columns import Column
from gformula.data.layouts.column_values import ColumnValues
from gformula.data.layouts.grid import DAYS, Grid, date_of
from gformula.data.layouts.records import Records
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days, time_of_day
from gformula.data.records.linking import Linked
from gformula.errors import InputError, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

ONE_EACH = "A person has only one, so correct whichever is wrong."
Finder = Callable[[str], tuple[Cells, Array]]  # a column, and its row for each record


class RecordClock:
    def __init__(
        self,
        records: Records,
        grid: Grid,
        find: Finder,
        date_format: str | None,
        linked: Linked | None,
        messages: list[Message],
    ) -> None:
        self.records, self.grid, self.find = records, grid, find
        self.first_records = linked.dates if linked else {}
        self.people = linked.positions(records.ids) if linked else np.zeros(0, dtype=np.intp)
        names = [grid.date, grid.stop, grid.entry, grid.origin, *grid.exits]
        names += [
            *grid.event_dates.values(),
            *map(date_of, grid.starts.values()),
            *grid.ages.values(),
        ]
        found = {
            str(name): find(str(name)) for name in names if name and name not in self.first_records
        }
        columns = [cells for cells, _ in found.values()]
        parsed, self.are_dates = read_days(columns, date_format, DAYS[grid.recorded_in])
        self.days = {
            name: values[rows]
            for (name, (_, rows)), values in zip(found.items(), parsed, strict=True)
        }
        if linked:
            known = [name for name, days in self.days.items() if not np.isnan(days).all()]
            self.are_dates = linked.are_dates(self.are_dates if known else None, [*known, ""][0])
        for name in (name for name in self.first_records if name in names):
            self.days[name] = self.first_records[name].first_day(self.people)[records.person]
        # Of each record, to put a day's records in order.
        self.hour = np.zeros(len(records.person))
        if self.are_dates and grid.heeds_time_of_day:
            self._add_times_of_day(found, messages)
        elif self.are_dates and grid.date:
            self.hour = np.nan_to_num(time_of_day(found[grid.date][0])[found[grid.date][1]])
        if grid.stop and grid.stop_included:
            self.days[grid.stop] += 1.0 if self.are_dates else DAYS[grid.recorded_in]
        entry = self._entry(messages)
        self.entry_day = entry
        for name in (name for name in self.first_records if name in grid.exits):
            # Someone whose records all come before entry had left by then.
            later = self.first_records[name].first_day(self.people, entry)[records.person]
            self.days[name] = np.where(np.isnan(later), self.days[name], later)
        self.origin = self._origin() if grid.late_entry else entry
        self.entry = self._in_units(entry - self.origin)

    def _add_times_of_day(
        self, found: dict[str, tuple[Cells, Array]], messages: list[Message]
    ) -> None:
        lacking = []
        for name, (cells, rows) in found.items():
            shares = np.nan_to_num(time_of_day(cells)[rows])
            self.days[name] = self.days[name] + shares
            is_a_birth = name in (*self.grid.ages.values(), str(self.grid.origin))
            if not (
                shares.any()
                or is_a_birth
                or np.isnan(self.days[name]).all()
                or len(cells.series) == 1
            ):
                lacking.append(name)
        if lacking:
            messages.append(
                message(
                    "no_time_of_day",
                    f"The intervals divide days, but {listing(lacking)} has no time of day, and so "
                    "counts as midnight. Give the times, or use 'limits' of whole days.",
                )
            )

    def _entry(self, messages: list[Message]) -> Array:
        grid, people = self.grid, len(self.records.ids)
        if grid.entry and grid.entry != grid.date:
            return self._required(grid.entry)
        if grid.date and (grid.entry or self.are_dates or grid.late_entry):
            entry = self.earliest(self.days[grid.date])
            fix = "Date one, or name the column with each person's 'entry' in [visits]."
            self.refuse(np.isnan(entry), f"has no record with a {grid.date}", fix)
            messages.append(
                message(
                    "follow_up",
                    "Each person joins at their first record."
                    if grid.late_entry
                    else "Time counts from each person's first record.",
                )
            )
            return entry
        if self.are_dates or grid.late_entry:
            raise InputError(
                "[visits] needs 'entry', the column that says when each person joined."
            )
        return np.zeros(people)

    def _origin(self) -> Array:
        if self.grid.origin:
            return self._required(str(self.grid.origin))
        if self.are_dates:
            raise InputError(
                "with late entry, [visits] needs 'origin': the column of dates from which time "
                "counts, such as birth or diagnosis, or one date for everyone."
            )
        return np.zeros(len(self.records.ids))

    def _required(self, name: str) -> Array:
        days = self.per_person(name, self.days[name])
        self.refuse(np.isnan(days), f"has no {name}", "Everyone needs one.")
        return days

    def refuse(self, people: Array, problem: str, fix: str) -> None:
        if people.any():
            raise self.records.fault(people[self.records.person], lambda _: problem, fix)

    def per_person(self, name: str, values: Array, fix: str = ONE_EACH) -> Array:
        records = replace(
            self.records, columns={name: Column(name)}, values=ColumnValues({name: values})
        )
        chosen, differing = records.per_person(name)
        if differing.any():
            raise records.fault(differing, lambda _: f"has a second {name}", fix)
        return chosen

    def earliest(self, values: Array) -> Array:
        """Of each person's records. NaN where all are blank."""
        least = np.full(len(self.records.ids), np.nan)
        np.fmin.at(least, self.records.person, values)
        return least

    def latest(self, values: Array) -> Array:
        return -self.earliest(-values)

    def _in_units(self, days: Array) -> Array:
        return np.round(days / DAYS[self.grid.unit], 9)

    def of_records(self, name: str) -> Array:
        return self._in_units(self.days[name] - self.origin[self.records.person])

    def first_record(
        self, name: str, counts: Literal["always", "from entry", "after entry"]
    ) -> Array:
        """When each person's first record that counts is dated, in a column of [records]."""
        history = self.first_records[name]
        if counts == "after entry":
            days = history.first_day_after(self.people, self.entry_day)
        else:
            days = history.first_day(self.people, -np.inf if counts == "always" else self.entry_day)
        return self._in_units(days - self.origin)

    def of_people(self, name: str) -> Array:
        return self._in_units(self.per_person(name, self.days[name]) - self.origin)
