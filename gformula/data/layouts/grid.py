"""The intervals that dated records are put on."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gformula.data.readers.metadata import DAYS_IN
from gformula.numerics.arrays import Array

DAYS = {unit: DAYS_IN[unit] for unit in ("days", "weeks", "months", "years")}


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The settings of [visits], and the two of [data] that bear on them."""

    date: str | None
    stop: str | None
    limits: tuple[float, ...]
    unit: str
    recorded_in: str
    times: tuple[float, ...] | None
    entry: str | None
    origin: str | datetime.date | None
    exit: str | float | datetime.date | None
    status: str | None
    events: Mapping[str, str | float]
    starts: Mapping[str, str]
    ages: Mapping[str, str]
    carry_forward: float
    before_entry: float | None
    after_entry: float
    after_entry_is_given: bool  # so that even 0 is the user's own choice
    nearest: str
    censoring: str
    late_entry: bool
    time_zero: float | None

    @property
    def edges(self) -> Array:
        """The limits, rounded as the records' times are, so that a tie is a tie."""
        return np.round(self.limits, 9)

    @property
    def labels(self) -> tuple[float, ...]:
        """The time by which formulas know each interval."""
        return self.times or self.limits[:-1]

    @property
    def history(self) -> int:
        """The number of intervals before time zero."""
        return 0 if self.time_zero is None else self.labels.index(self.time_zero)

    @property
    def begins(self) -> float:
        """The limit at which follow-up does."""
        return float(self.edges[self.history])

    @property
    def values_hold(self) -> bool:
        """Whether a row's values last until the next row, rather than being measured on a day."""
        return bool(self.stop or not self.date)

    @property
    def looks_back(self) -> bool:
        """Whether measurements come from before an interval, and a measured outcome at its end."""
        return self.values_hold or self.nearest == "before"

    @property
    def window_before_entry(self) -> float:
        if self.before_entry is not None:
            return self.before_entry
        return max(self.limits[1] - self.limits[0], self.carry_forward) if self.looks_back else 0.0


def is_one_date(given: object) -> bool:
    """Whether a setting is a date or a number for everyone, and not the name of a column."""
    return given is not None and (
        not isinstance(given, str) or bool(re.fullmatch(r"\d{4}-\d\d-\d\d", given))
    )
