"""Who is at risk at each time. Nothing else knows how a time's rows are arranged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gformula.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Who has a row at each time: everyone from their `first` to their `last`, as positions.

    People are sorted by decreasing `last`. Where all enter together, those at risk are therefore
    the first few, and the methods below return slices rather than copies: do not write to them.
    """

    first: Array
    last: Array
    times: int

    @cached_property
    def enter_together(self) -> bool:
        """Whether everyone has a row at the first time."""
        return not self.first.any()

    @cached_property
    def _members(self) -> list[Array]:
        """The people at each time, and then at the time after the last, when nobody is left."""
        everyone = np.arange(len(self.last))
        not_gone = np.searchsorted(-self.last, -np.arange(self.times + 1), side="right").tolist()
        if self.enter_together:
            return [everyone[:size] for size in not_gone]
        return [np.flatnonzero(self.first[:size] <= time) for time, size in enumerate(not_gone)]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of rows at each time."""
        return [len(members) for members in self._members[:-1]]

    def people(self, time: int) -> Array:
        """Give the person of each row at this time."""
        return self._members[time]

    def select(self, time: int, per_person: Array) -> Array:
        """Turn one value per person, on the last axis, into one per row at this time."""
        members = self._members[time]
        if self.enter_together:
            return per_person[..., : len(members)]
        return per_person.take(members, axis=-1)

    def align(self, values: Array, source: int, to: int, blank: float = np.nan) -> Array:
        """Turn one value per row at time `source` into one per row at `to`, person by person.

        Whoever has no row at `source` gets `blank`.
        """
        size = len(self._members[to])
        if self.enter_together and size <= values.shape[-1]:
            return values[..., :size]
        aligned = np.empty((*values.shape[:-1], size), values.dtype)
        if self.enter_together:
            aligned[..., : values.shape[-1]] = values
            aligned[..., values.shape[-1] :] = blank
        else:
            aligned[...] = blank
            aligned[..., self.also_at(to, source)] = values[..., self.also_at(source, to)]
        return aligned

    def also_at(self, time: int, other: int) -> Array:
        """Flag the rows at `time` of those who have a row at the `other` time too."""
        if other > time:
            return self.select(time, self.last) >= other
        return self.select(time, self.first) <= other

    def staying(self, time: int) -> Array:
        """Flag the rows at this time that are followed by another."""
        return self._staying[time]

    @cached_property
    def _staying(self) -> list[Array]:
        return [self.also_at(time, time + 1) for time in range(self.times)]

    def entering(self, time: int) -> Array:
        """Flag the rows at this time that are someone's first."""
        return np.asarray(self.select(time, self.first) == time)

    def with_past(self, time: int, lookback: float) -> Array:
        """Flag the rows that are not too soon after a late entry to look this many times back."""
        first = self.select(time, self.first)
        return np.asarray((first == 0) | (first + lookback <= time))

    def since(self, time: int) -> "RiskSets":
        """Leave out the times before this one, which must be nobody's last."""
        return RiskSets(np.maximum(self.first - time, 0), self.last - time, self.times - time)

    def row_people(self) -> Array:
        """Give the person of every row, time by time."""
        return np.concatenate(self._members)

    def row_times(self) -> Array:
        """Give the position of every row's time, time by time."""
        return np.repeat(np.arange(self.times), self.sizes)

    def row_of(self, people: Array, times: Array) -> Array:
        """Find where these people's rows at these times lie among all rows."""
        if self.enter_together:
            return np.asarray(np.cumsum([0, *self.sizes]).take(times) + people)
        size = len(self.last)
        rows = self.row_times() * size + self.row_people()
        return np.asarray(np.searchsorted(rows, times * size + people))

    def rows_at_first(self, people: Array) -> Array:
        """Find these people among the rows of the first time, where each must have one."""
        return people if self.enter_together else np.searchsorted(self._members[0], people)

    def split(self, per_row: Array) -> list[Array]:
        """Turn one value per row, on the last axis, into an array for each time."""
        return np.split(per_row, np.cumsum(self.sizes[:-1]), axis=-1)

    def take(self, people: Array) -> tuple["RiskSets", list[Array]]:
        """Give a sample's risk sets, and for each time the rows that it is made of."""
        sample = RiskSets(self.first[people], self.last[people], self.times)
        rows = [sample.select(time, people) for time in range(self.times)]
        if not self.enter_together:
            rows = [np.searchsorted(self.people(time), drawn) for time, drawn in enumerate(rows)]
        return sample, rows
