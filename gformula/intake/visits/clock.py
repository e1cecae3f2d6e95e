"""Reads the columns of dates that [visits] names, as times on the grid's scale."""

import numpy as np
import pandas as pd

from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days, time_of_day
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request
from gformula.errors import InputError, listing
from gformula.intake.long import match_people
from gformula.intake.records.linking import Linked
from gformula.intake.rows import Rows
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS, Grid, is_one_date

ONE_EACH = "A person has only one, so correct whichever is wrong."


class Clock:
    """Every date that [visits] names, and each person's entry and origin.

    A date may be a column of either table, a first record under [records], or one date for
    everyone. `days` holds each, row by row, on the data's own scale. Times count from the person's
    origin, in the grid's unit.
    """

    def __init__(
        self,
        rows: Rows,
        grid: Grid,
        request: Request,
        source: RawTable,
        second: RawTable | None,
        linked: Linked | None,
    ) -> None:
        self.rows, self.grid, self.request = rows, grid, request
        self.source, self.second, self.linked = source, second, linked
        self.first_records = linked.dates if linked else {}
        self.people = linked.positions(rows.ids) if linked else np.zeros(0, dtype=np.intp)
        dated = [given.date for given in (*grid.dated_events.values(), *grid.dated_starts.values())]
        named = [grid.date, grid.stop, grid.entry, grid.origin, *grid.exits, *dated]
        names = [str(name) for name in (*named, *grid.ages.values()) if name]
        self.hour = np.zeros(len(rows.person))  # of each row, to put those of one day in order
        self.days: dict[str, Array] = {}
        self._read([name for name in names if name not in self.first_records])
        for name in self.first_records.keys() & names:
            self.days[name] = self.first_records[name].first_day(self.people)[rows.person]
        if grid.stop and grid.stop_included:
            self.days[grid.stop] += self.one_day
        self.entry_day = self._entry_day()
        for name in self.first_records.keys() & grid.exits:
            # Someone whose records all come before entry had left by then.
            later = self.first_records[name].first_day(self.people, self.entry_day)[rows.person]
            self.days[name] = np.where(np.isnan(later), self.days[name], later)
        self.origin = self._origin() if grid.late_entry else self.entry_day
        self.entry = self.since_origin(self.entry_day)

    @property
    def one_day(self) -> float:
        """The days in one step of the data's dates. Numbers may be in another unit."""
        return 1.0 if self.are_dates else DAYS[self.grid.recorded_in]

    def find(self, name: str) -> tuple[Cells, Array]:
        """Find a column in either table, and each row's place in it. One date has one cell."""
        source, second, size = self.source, self.second, len(self.rows.person)
        if second and second.matches(name) and not source.matches(name):
            return second.cells(name), match_people(self.rows, second, self.request)
        if name in (str(given) for given in self.grid.exits if isinstance(given, float)):
            one = pd.Series([float(name)])
        elif not source.matches(name) and is_one_date(name):
            one = pd.to_datetime(pd.Series([name]), errors="coerce")
        elif self.linked and name in self.linked.columns:
            fix = f'Set take = "date" in [records.{name}].'
            raise InputError(f"[visits] uses {name} as a date. {fix}")
        else:
            return source.cells(name), np.arange(size)
        return Cells(name, one, source.place), np.zeros(size, dtype=np.intp)

    def _read(self, names: list[str]) -> None:
        """Read these columns together, as they share one format, with any times of day."""
        grid, found = self.grid, {name: self.find(name) for name in names}
        columns = [cells for cells, _ in found.values()]
        date_format = self.source.reading.date_format
        parsed, self.are_dates = read_days(columns, date_format, DAYS[grid.recorded_in])
        self.days |= {name: days[found[name][1]] for name, days in zip(found, parsed, strict=True)}
        known = [name for name, days in self.days.items() if not np.isnan(days).all()]
        if self.linked:
            own = {self.are_dates: known[0]} if known else {}
            self.are_dates = self.linked.are_dates(own)

        def hours(name: str) -> Array:
            cells, places = found[name]
            return np.nan_to_num(time_of_day(cells)[places])

        if self.are_dates and grid.heeds_time_of_day:
            lacking, births = [], (*grid.ages.values(), str(grid.origin))
            for name in known:
                self.days[name] += (shares := hours(name))
                if not (shares.any() or name in births or len(found[name][0].series) == 1):
                    lacking.append(name)
            if lacking:
                self.rows.note(
                    "no_time_of_day",
                    f"The intervals divide days, but {listing(lacking)} has no time of day, and so "
                    "counts as midnight. Give the times, or use 'limits' of whole days.",
                )
        elif self.are_dates and grid.date:
            self.hour = hours(grid.date)

    def _entry_day(self) -> Array:
        """Give each person's day of entry: the one named, that of their first record, or 0."""
        grid, rows = self.grid, self.rows
        if grid.entry and grid.entry != grid.date:
            return self._required(grid.entry)
        if not (grid.entry or self.are_dates or grid.late_entry):
            return np.zeros(len(rows.ids))
        if not grid.date:
            raise InputError(
                "[visits] needs 'entry', the column that says when each person joined."
            )
        entry = rows.least(self.days[grid.date])
        fix = "Date one, or name the column with each person's 'entry' in [visits]."
        rows.refuse_people(np.isnan(entry), f"has no record with a {grid.date}", fix)
        if grid.late_entry:
            rows.note("follow_up", "Each person joins at their first record.")
        else:
            rows.note("follow_up", "Time counts from each person's first record.")
        return entry

    def _origin(self) -> Array:
        """Give the day from which each person's time counts, where people enter late."""
        if self.grid.origin:
            return self._required(str(self.grid.origin))
        if self.are_dates:
            raise InputError(
                "with late entry, [visits] needs 'origin': the column of dates from which time "
                "counts, such as birth or diagnosis, or one date for everyone."
            )
        return np.zeros(len(self.rows.ids))

    def _required(self, name: str) -> Array:
        """Give each person's one day in a column that nobody may lack."""
        days = self.one_each(name, self.days[name])
        self.rows.refuse_people(np.isnan(days), f"has no {name}", "Everyone needs one.")
        return days

    def one_each(self, name: str, values: Array, fix: str = ONE_EACH) -> Array:
        """Give each person's one value among their rows' values, and refuse a second."""
        chosen, differing = self.rows.per_person(values)
        self.rows.refuse(differing, f"has a second {name}", fix)
        return chosen

    def since_origin(self, days: Array, people: Array | slice = slice(None)) -> Array:
        """Turn days into times, by default one for each person. Rounding makes a tie a tie."""
        return np.asarray((days - self.origin[people]) / DAYS[self.grid.unit]).round(9)

    def of_rows(self, name: str) -> Array:
        """Give each row's time in a column of dates."""
        return self.since_origin(self.days[name], self.rows.person)

    def of_people(self, name: str) -> Array:
        """Give each person's one time in a column of dates."""
        return self.since_origin(self.one_each(name, self.days[name]))
