"""Outcomes that are measured in those who come through an interval: a number, or a 0 or 1."""

from collections.abc import Callable

import numpy as np

from gformula.numerics.arrays import Array
from gformula.outcomes.base import FOLLOWED, OutcomeKind, Tally


class Measured(OutcomeKind):
    """An outcome that is a column of values, which may be missing and are then imputed."""

    ends_follow_up = False

    @property
    def at_every_time(self) -> bool:
        return self.repeated

    def response(self, endings: Array, values: Callable[[], Array]) -> Array:
        return np.where(endings == FOLLOWED, values(), 0.0)

    def ended(self, response: Array) -> Array:
        return np.zeros_like(response)

    def total(self, parts: Array) -> Array:
        return parts


class Binary(Measured):
    """A measured 0 or 1, whose mean is a risk."""

    name = "binary"
    further_measures = ("nnt",)

    def information(self, tally: Tally) -> Array:
        return np.asarray(np.minimum(tally.events, tally.people - tally.events))  # the rarer value

    def revealed(self, tally: Tally, last: int) -> list[Array]:
        return [tally.people, tally.events, tally.people - tally.events]


class Continuous(Measured):
    """A measured number."""

    name = "continuous"
    family = "normal"
    measure = "mean"
    coefficient = "difference"
    better = None

    regression = "linear"
    summary = "mean"
    counted = "outcomes"

    def information(self, tally: Tally) -> Array:
        return tally.people

    def revealed(self, tally: Tally, last: int) -> list[Array]:
        return [tally.people]

    def happened(self, response: Array) -> Array:
        return np.zeros(response.shape, dtype=bool)

    def limits(self, values: Callable[[], Array]) -> tuple[float, float]:
        low, high = float(np.nanmin(values())), float(np.nanmax(values()))
        return low, high if high > low else low + 1
