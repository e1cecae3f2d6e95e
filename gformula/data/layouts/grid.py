"""The intervals that dated records are put on."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gformula.data.readers.metadata import DAYS_IN
from gformula.numerics.arrays import Array

DAYS = {unit: DAYS_IN[unit] for unit in ("hours", "days", "weeks", "months", "years")}
MEASURED = "_measured"  # ends the name of the column that says whether a value is new


class Indicated(NamedTuple):
    """A time, and a column that says whether anything happened then."""

    date: str
    status: str
    codes: tuple[str | float, ...]  # none stands for 1


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The settings of [visits], and the two of [data] that bear on them."""

    date: str | None
    stop: str | None
    stop_included: bool
    gaps: str | None
    limits: tuple[float, ...]
    unit: str
    recorded_in: str
    times: tuple[float, ...] | None
    entry: str | None
    origin: str | datetime.date | None
    exits: tuple[str | float | datetime.date, ...]
    status: str | None
    events: Mapping[str, str | float | tuple[str | float, ...] | Indicated]
    tied_events: str | None
    starts: Mapping[str, str | Indicated]
    ages: Mapping[str, str]
    carry_forward: float
    same_day: str | None
    before_entry: float | None
    after_entry: float
    after_entry_is_given: bool  # so that even 0 is the user's own choice
    nearest: str
    censoring: str
    late_entry: bool
    time_zero: float | None

    @property
    def end_in_words(self) -> str:
        """The columns that say when follow-up ends."""
        return " or ".join(map(str, self.exits)) or str(self.stop or "exit")

    @property
    def event_dates(self) -> dict[str, str]:
        """The column of each event that has its own."""
        return {} if self.status else {name: date_of(given) for name, given in self.events.items()}

    @property
    def future_columns(self) -> dict[str, str]:
        """Those that say how follow-up goes on, and what each reveals."""
        found = dict.fromkeys(
            map(str, filter(None, (*self.exits, self.stop))), "when follow-up will end"
        )
        found |= {self.status: "how follow-up will end"} if self.status else {}
        found |= {date: f"when {event} will happen" for event, date in self.event_dates.items()}
        found |= {date_of(given): f"when {name} will begin" for name, given in self.starts.items()}
        for name, given in (*self.events.items(), *self.starts.items()):
            if isinstance(given, Indicated) and given.status != name:
                found[given.status] = f"whether {name} will happen"
        return found

    @property
    def heeds_time_of_day(self) -> bool:
        """Otherwise a record belongs to its calendar day."""
        is_in_parts_of_days = self.unit == "days" and any(limit % 1 for limit in self.limits)
        shortest = np.diff(self.limits).min() * DAYS[self.unit]
        return self.unit == "hours" or shortest < 1 - 1e-9 or (is_in_parts_of_days and shortest < 7)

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


def date_of(given: object) -> str:
    """The column of dates in an entry of `events` or `starts`."""
    return given.date if isinstance(given, Indicated) else str(given)


def is_one_date(given: object) -> bool:
    """Whether a setting is a date or a number for everyone, and not the name of a column."""
    return given is not None and (
        not isinstance(given, str) or bool(re.fullmatch(r"\d{4}-\d\d-\d\d", given))
    )
