"""Which dated record supplies a column's value on each row of the grid."""

import copy
from collections.abc import Sequence
from functools import reduce

import numpy as np

from gformula.data.layouts.at_risk import GridRows
from gformula.data.layouts.follow_up import FollowUp
from gformula.data.layouts.grid import Grid
from gformula.data.layouts.records import Records
from gformula.errors import count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import NO_ROW, Array, take_or_blank

TIE = 1e-9


class Measurements:
    """Each method returns one record for each row of the grid, or NO_ROW."""

    def __init__(
        self,
        records: Records,
        follow_up: FollowUp,
        grid: Grid,
        rows: GridRows,
        messages: list[Message],
    ) -> None:
        self.records, self.grid, self.rows, self.time = records, grid, rows, follow_up.visits
        limits, person = grid.edges, records.person
        self.starts, self.ends = limits[rows.interval], limits[rows.interval + 1]
        self.known_by = self.starts  # the last moment at which a record counts for each row
        self.at_entry = rows.interval == np.maximum(rows.first, grid.history)[rows.person]
        self.entry = np.maximum(follow_up.entry, grid.begins)[rows.person]
        earliest = np.minimum(follow_up.entry, limits[rows.first]) - grid.window_before_entry
        early = (self.time < earliest[person] - TIE) & (not grid.values_hold)
        late = self.time > follow_up.exit[person]
        end = self.ends[rows.is_last][person]
        beyond = ~late & ((self.time > end) if grid.looks_back else (self.time >= end))
        for flags, reason in (
            (early, "before entry (see 'before_entry')"),
            (late, "after the event or exit"),
            (beyond, "after the last interval"),
        ):
            if flags.any():
                messages.append(
                    message(
                        "data_not_used",
                        f"Not used: {count_of(int(flags.sum()), 'record')} dated {reason}.",
                    )
                )
        order = np.lexsort((follow_up.hours, follow_up.stops, self.time, person))
        self.usable = order[~(early | late | beyond | np.isnan(self.time))[order]]
        self.stops = follow_up.stops

    def until(self, times: Array) -> "Measurements":
        """Without the records after these times, on the rows that have one."""
        earlier = copy.copy(self)
        earlier.known_by = np.fmin(self.known_by, times)
        return earlier

    def since_last_row(self, times: Array) -> Array:
        """Those of the rows' times that fall within the interval before, and otherwise NaN."""
        rows = self.rows
        within = (times > self.grid.edges[rows.interval - 1] + TIE) & (times <= self.starts + TIE)
        return np.where(within & (rows.interval > rows.first[rows.person]), times, np.nan)

    def last_change(self, name: str) -> Array:
        """For each row, when the column last took a new value. A first record of 0 is none."""
        found = self._with_value(name)
        values, person = self.records.values[name][found], self.records.person[found]
        before = np.where(person == np.roll(person, 1), np.roll(values, 1), 0.0)
        return self.time_of(self._neighbour(found[values != before], self.starts))

    def usual_gap(self, names: Sequence[str]) -> float:
        """The median time between a person's records of any of these columns; 0 if none has two."""
        recorded = [~np.isnan(self.records.values[name][self.usable]) for name in names]
        found = self.usable[np.any(recorded, axis=0)] if names else self.usable[:0]
        gaps = np.diff(self.time[found])[np.diff(self.records.person[found]) == 0]
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0

    def time_of(self, source: Array) -> Array:
        return take_or_blank(self.time, source)

    def _with_value(self, name: str) -> Array:
        return np.asarray(self.usable[~np.isnan(self.records.values[name][self.usable])])

    def _neighbour(self, candidates: Array, times: Array, after: bool = False) -> Array:
        """The person's last candidate at or before each row's time, or their first after it."""
        person = self.records.person
        # Complex numbers sort by one part and then the other.
        keys = person[candidates] + 1j * self.time[candidates]
        position = np.searchsorted(keys, self.rows.person + 1j * (times + TIE))
        source = take_or_blank(candidates, position if after else position - 1, NO_ROW)
        return np.where(person[source] == self.rows.person, source, NO_ROW)

    def latest(self, name: str, within: Array | float, by: Array | None = None) -> Array:
        """The last value by the interval's start, if it is recent enough then, or at `by`."""
        source = self._neighbour(self._with_value(name), self.known_by)
        age = (self.starts if by is None else by) - self.time_of(source)
        return np.where(age <= within + TIE, source, NO_ROW)

    def new_at_start(self, name: str) -> Array:
        """The last value since the previous interval began."""
        lengths = np.diff(self.grid.edges)[np.maximum(self.rows.interval - 1, 0)]
        is_first = self.rows.interval == self.rows.first[self.rows.person]
        window = np.where(
            is_first, np.maximum(lengths, self.grid.window_before_entry), lengths - 3 * TIE
        )
        return self.latest(name, window)

    def soon_after_entry(self, name: str, within: float) -> Array:
        """On each person's first row of follow-up, their first value after it began."""
        source = self._neighbour(self._with_value(name), self.starts, after=True)
        return np.where(
            self.at_entry & (self.time_of(source) <= self.entry + within + TIE), source, NO_ROW
        )

    def holding(self, at_end: bool = False) -> Array:
        """The start/stop row in force as the interval starts, or just before it ends."""
        moments = self.ends - 3 * TIE if at_end else self.known_by
        source = self._neighbour(self.usable, moments)
        if self.grid.gaps != "followed":
            return source
        is_resumed = self._neighbour(self.usable, moments, after=True) != NO_ROW
        in_a_gap = is_resumed & (take_or_blank(self.stops, source) <= moments + TIE)
        return np.where(in_a_gap, NO_ROW, source)

    def by_end(self, name: str) -> Array:
        """The last value after the interval's start, up to and including its end."""
        source = self._neighbour(self._with_value(name), self.ends)
        return np.where(self.time_of(source) > self.starts + TIE, source, NO_ROW)

    @property
    def targets(self) -> Array:
        return self.starts if self.grid.nearest == "start" else (self.starts + self.ends) / 2

    def nearest(self, name: str) -> Array:
        """The value within the interval that is nearest its target: the earlier of two."""
        found = self._with_value(name)
        person, interval = (
            self.records.person[found],
            np.searchsorted(self.grid.edges, self.time[found], side="right") - 1,
        )
        row = self.rows.offset[person] + np.maximum(interval - self.rows.first[person], 0)
        order = np.lexsort((np.round(np.abs(self.time[found] - self.targets[row]), 8), row))
        filled, best = np.unique(row[order], return_index=True)
        source = np.full(len(self.starts), NO_ROW)
        source[filled] = found[order][best]
        return source


def first_found(*sources: Array) -> Array:
    """On each row, the record from the first of these that has one."""
    return reduce(lambda found, other: np.where(found != NO_ROW, found, other), sources)
