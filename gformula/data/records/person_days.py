"""People's days in order, to look up what had happened by any other day."""

import numpy as np

from gformula.numerics.arrays import NO_ROW, Array

SECONDS = 86_400  # in a day. Days are compared in whole seconds, so that a tie is a tie


class PersonDays:
    """Positions are among the sorted days. `order` gives each one's place as it was given."""

    def __init__(self, person: Array, day: Array, tie_break: Array | None = None) -> None:
        finite = day[np.isfinite(day)]
        self._range = (finite.min() - 1, finite.max() + 1) if len(finite) else (0.0, 1.0)
        self._span = int((self._range[1] - self._range[0]) * SECONDS) + 2
        keys = self._keys(person, day)
        has_ties = tie_break is not None and tie_break.any()
        self.order = (
            np.lexsort((np.asarray(tie_break), keys)) if has_ties else keys.argsort(kind="stable")
        )
        self.keys, self.person, self.day = keys[self.order], person[self.order], day[self.order]

    def _keys(self, person: Array, day: Array | float) -> Array:
        seconds = np.rint((np.clip(day, *self._range) - self._range[0]) * SECONDS)
        return np.asarray(person.astype(np.int64) * self._span + seconds.astype(np.int64))

    def up_to(self, people: Array, days: Array) -> Array:
        """The position after each person's last on or before their day."""
        return np.searchsorted(self.keys, self._keys(people, days), "right")

    def before(self, people: Array, days: Array | float) -> Array:
        """The position after their last before it."""
        return np.searchsorted(self.keys, self._keys(people, days), "left")

    def own(self, people: Array, positions: Array) -> Array:
        """These positions, or NO_ROW where one is somebody else's."""
        if not len(self.person):
            return np.full(len(people), NO_ROW)
        inside = np.clip(positions, 0, len(self.person) - 1)
        return np.where((inside == positions) & (self.person[inside] == people), inside, NO_ROW)

    def last_by(self, people: Array, days: Array) -> Array:
        return self.own(people, self.up_to(people, days) - 1)
