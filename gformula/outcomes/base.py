"""What every kind of outcome says of itself, and the arithmetic that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gformula.numerics.arrays import Array

# How a row ends. FOLLOWED: the outcome is known, and no event happened.
FOLLOWED, EVENT, COMPETING, CENSORED = range(4)


class Tally(NamedTuple):
    """Counts of a strategy's followers, by time and subgroup, with everyone first.

    Events that end follow-up are counted from the start.
    """

    people: Array  # whose outcome by then is known
    events: Array
    competing: Array
    began: Array  # by subgroup alone: those who followed the strategy in any interval


@dataclass(frozen=True)
class OutcomeKind(ABC):
    """A kind of outcome: its response, who stays at risk, how intervals add up, and its words."""

    repeated: bool = False  # it is measured in every interval, and not only in the last

    name: ClassVar[str]  # its `type` in [outcome]
    # It is read as the way that a person's last row ends, and not as a column of values. Each floor
    # resolves this once: see `Request.events`, `Plan.events` and `View.endings`.
    ends_follow_up: ClassVar[bool]
    family: ClassVar[str] = "binary"  # of its model
    measure: ClassVar[str] = "risk"  # what is estimated under each strategy
    further_measures: ClassVar[tuple[str, ...]] = ()  # those of `measures` that it allows
    coefficient: ClassVar[str] = "odds_ratio"  # how a term of its model is reported
    better: ClassVar[str | None] = "lower"  # which way it should go, unless the user says
    starts_from: ClassVar[float | None] = None  # its curve's value at time zero, if that is known

    regression: ClassVar[str] = "logistic"  # as in "by logistic regression"
    summary: ClassVar[str] = "risk of"  # as in "the risk of death"
    preposition: ClassVar[str] = "at"  # as in "at month 36"
    unadjusted: ClassVar[str] = "means"  # as in "we took weighted means"
    counted: ClassVar[str] = "events"  # what `information` counts
    note_on_times: ClassVar[str] = ""  # how to read the times of its estimates
    note_on_coefficients: ClassVar[str] = ""  # how to read those of a model that pools all times

    @property
    @abstractmethod
    def at_every_time(self) -> bool:
        """Whether it can be estimated in each interval, and not only in the last."""

    @abstractmethod
    def response(self, endings: Array, values: Callable[[], Array]) -> Array:
        """Give the response of each row of one time, and 0 where it is unknown.

        `values` reads the outcome's column, if it has one.
        """

    @abstractmethod
    def ended(self, response: Array) -> Array:
        """Give the share whom the outcome takes out of the risk set, for this mean response."""

    @abstractmethod
    def total(self, parts: Array) -> Array:
        """Give the outcome at each time, from each interval's part of it along the first axis."""

    @abstractmethod
    def information(self, tally: Tally) -> Array:
        """Count what an estimate's precision rests on, by time and subgroup."""

    @abstractmethod
    def revealed(self, tally: Tally, last: int) -> list[Array]:
        """Count the groups of people whose sizes an estimate gives away, by time and subgroup.

        The first is everyone whom it describes. `last` is the last reported time.
        """

    def happened(self, response: Array) -> Array:
        """Flag the responses that count as an event."""
        return np.asarray(response == 1)

    def limits(self, values: Callable[[], Array]) -> tuple[float, float]:
        """Give the least and the greatest response. `values` reads the outcome's column."""
        return 0.0, 1.0

    def pooled(self, times: int) -> str:
        """Give any word that goes before `regression`, for a model of this many times."""
        return ""

    def due(self, times: int) -> range:
        """Give the positions, among this many times, at which the outcome arises."""
        return range(0 if self.at_every_time else times - 1, times)

    def curves(self, response: Array, competing: Array) -> tuple[Array, Array]:
        """Turn each interval's means into the outcome, and the competing event's risk, over time.

        Both means are among those at risk, with time along the first axis. For an event this is
        the Aalen-Johansen estimate. It is undefined from the first mean that is, unless nobody
        was left by then to have an event.
        """
        after = np.cumprod(np.fmin(1 - self.ended(response) - competing, 1.0), axis=0)
        at_risk = np.concatenate([np.ones_like(after[:1]), after[:-1]])
        parts = np.where(at_risk > 0, at_risk * np.array([response, competing]), 0.0)
        return self.total(parts[0]), self.total(parts[1])

    def standard_errors(self, curve: Array, response: Array, variances: Array) -> Array:
        """Give a curve's standard errors, from each interval's mean response and its variance.

        For an event this is Greenwood's formula.
        """
        relative = self.total(variances / (1 - self.ended(response)) ** 2)
        return np.asarray((1 - self.ended(curve)) * np.sqrt(relative))
