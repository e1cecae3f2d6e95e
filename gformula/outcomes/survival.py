"""An event that ends follow-up, such as death."""

from collections.abc import Callable

import numpy as np

from gformula.numerics.arrays import Array
from gformula.outcomes.base import EVENT, OutcomeKind, Tally


class Survival(OutcomeKind):
    """An event that may happen in any interval, but only once, so that its risk accumulates."""

    name = "survival"
    ends_follow_up = True
    further_measures = ("rmst", "nnt", "hazard_ratio")
    starts_from = 0.0

    preposition = "by"
    unadjusted = "Aalen\N{EN DASH}Johansen estimates"
    note_on_times = (
        "In the estimates, a risk at 'time' is the risk by the end of that interval, "
        "'interval_end'."
    )
    note_on_coefficients = (
        "The odds are of an event within an interval. Where that is rare, these are hazard ratios."
    )

    @property
    def at_every_time(self) -> bool:
        return True

    def response(self, endings: Array, values: Callable[[], Array]) -> Array:
        return np.asarray(endings == EVENT, dtype=float)

    def ended(self, response: Array) -> Array:
        return response

    def total(self, parts: Array) -> Array:
        return parts.cumsum(axis=0)

    def information(self, tally: Tally) -> Array:
        return tally.events

    def revealed(self, tally: Tally, last: int) -> list[Array]:
        # At every time, a risk describes all who began.
        events, competing = tally.events[last], tally.competing[last]
        groups = tally.began, events, competing, tally.began - events - competing
        return [np.broadcast_to(counts, tally.people.shape) for counts in groups]

    def pooled(self, times: int) -> str:
        return "pooled " if times > 1 else ""
