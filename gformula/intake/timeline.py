"""The one engine for "the value as of a day", which serves visits and dated records alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.numerics.arrays import NO_ROW, Array, take_or_blank


def _keys(person: Array, time: Array | float) -> Array:
    """Pair people with times as complex numbers, which sort by one part and then the other."""
    keys = person.astype(complex)
    keys.imag = time
    return keys


@dataclass(frozen=True, eq=False)
class Timeline:
    """Dated entries in order of person and time, in which to look up anyone at any time.

    An entry is known by its position in the arrays that were given. Each look-up takes people and
    a time for each, and gives an entry for each, or NO_ROW. A lag or a window needs no look-up of
    its own: ask at an earlier time.
    """

    time: Array  # by entry, as is the next
    hour: Array  # the time of day, which puts the entries of one time in order
    entries: Array  # those that count, in order
    keys: Array  # of those
    tie: float  # times closer than this are one

    @classmethod
    def of(cls, person: Array, time: Array, tie: float, hour: Array, *then: Array) -> "Timeline":
        """Put entries in order, leaving out those without a time.

        Those of one time are ordered by any further arrays, then by `hour`, and then as given.
        """
        keys = _keys(person, time)
        order = np.lexsort((*filter(np.any, (hour, *then)), keys))
        order = order[~np.isnan(time[order])]
        return cls(time, hour, order, keys[order], tie)

    @property
    def people(self) -> Array:
        """The person of each of `entries`."""
        return self.keys.real.astype(np.intp)

    @property
    def times(self) -> Array:
        """The time of each of `entries`."""
        return self.keys.imag

    def only(self, flags: Array) -> "Timeline":
        """Keep the flagged entries."""
        kept = flags[self.entries]
        return replace(self, entries=self.entries[kept], keys=self.keys[kept])

    def time_of(self, entries: Array) -> Array:
        """Give the time of each entry, and NaN for NO_ROW."""
        return take_or_blank(self.time, entries)

    def _after(self, people: Array, times: Array | float) -> Array:
        """Give the place in `entries` that follows each person's last by their time."""
        return np.searchsorted(self.keys, _keys(people, times + self.tie))

    def _own(self, people: Array, places: Array) -> Array:
        """Give the entries at these places, and NO_ROW where one is somebody else's."""
        is_own = take_or_blank(self.keys.real, places) == people
        return np.where(is_own, take_or_blank(self.entries, places, NO_ROW), NO_ROW)

    def last(self, people: Array, by: Array, after: Array | None = None) -> Array:
        """Find each person's last entry at or before a time, if it comes `after` another."""
        found = self._own(people, self._after(people, by) - 1)
        if after is None:
            return found
        return np.where(self.time_of(found) > after + self.tie, found, NO_ROW)

    def first(self, people: Array, after: Array | float) -> Array:
        """Find each person's first entry after a time."""
        return self._own(people, self._after(people, after))

    def just_before(self, times: Array | float) -> Array:
        """Give bounds that make `after` include these times themselves."""
        return np.asarray(times - 2 * self.tie)

    def count(self, people: Array, by: Array, after: Array) -> Array:
        """Count each person's entries after one time, up to and including another."""
        return np.asarray(self._after(people, by) - self._after(people, after))

    def gaps(self) -> Array:
        """Give the time from each of a person's entries to their next at a later time."""
        gaps = np.diff(self.times)[np.diff(self.people) == 0]
        return np.asarray(gaps[gaps > 0])

    def usual_gap(self) -> float:
        """Give the median of the `gaps`, or 0 where nobody has two times."""
        return float(np.median(gaps)) if len(gaps := self.gaps()) else 0.0

    def last_change(self, values: Array, at_first: float, people: Array, by: Array) -> Array:
        """Give the last time by then at which each person's value changed. NaN if it never did.

        `values` has one for each entry, and `at_first` is everyone's before their first.
        """
        in_order, is_new = values[self.entries], np.zeros(len(values), dtype=bool)
        is_first = np.diff(self.people, prepend=-1) != 0
        is_new[self.entries] = in_order != np.where(is_first, at_first, np.roll(in_order, 1))
        return self.time_of(self.only(is_new).last(people, by))

    @cached_property
    def _sharing(self) -> pd.Series:
        """The number of its moment, for each entry that shares its person, time and hour."""
        hour = self.hour[self.entries]
        is_new = (np.diff(self.keys, prepend=-1) != 0) | (np.diff(hour, prepend=-1) != 0)
        moment = np.cumsum(is_new)
        return pd.Series(moment, self.entries)[np.bincount(moment)[moment] > 1]

    def one_a_day(
        self, values: Array, column: Column, rule: str | None, refuse: Callable[[Array, str], None]
    ) -> tuple[Array, int]:
        """Settle the differing values that no time puts in order, and count the days with such.

        `rule` is the user's `same_day`. If that does not settle them, `refuse` is called with the
        flagged entries and the advice.
        """
        entries, moment = self._sharing.index.to_numpy(), self._sharing.to_numpy()
        by_moment = pd.Series(values[entries]).groupby(moment)
        differs = (by_moment.transform("max") > by_moment.transform("min")).to_numpy()
        if not differs.any():
            return values, 0
        if not rule or (column.levels and rule == "mean"):
            choices = '"first" or "last"' if column.levels else '"mean", "first" or "last"'
            flagged = np.isin(np.arange(len(values)), entries[differs])
            refuse(flagged, f"Say which counts: set same_day = {choices}")
        settled = values.copy()
        settled[entries[differs]] = by_moment.transform(rule)[differs]
        return settled, len(np.unique(moment[differs]))
