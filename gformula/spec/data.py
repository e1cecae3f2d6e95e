"""The tables [data] and [visits], which say where the data are and how they are laid out."""

import datetime
import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from gformula.data.columns import show_number
from gformula.data.readers.metadata import DAYS_IN
from gformula.errors import InputError, listing, suggest
from gformula.numerics.arrays import Array
from gformula.spec.base import Settings, Several
from gformula.spec.settings import Finite

Unit = Literal["hours", "days", "weeks", "months", "years"]
Exit = str | Annotated[float, Field(gt=0, allow_inf_nan=False)] | datetime.date
DAYS: dict[str, float] = {unit: DAYS_IN[unit] for unit in get_args(Unit)}


class Dated(NamedTuple):
    """The column that says when something happened, and any that says whether it did."""

    date: str
    status: str | None = None
    codes: tuple[str | float, ...] = ()  # of the status. None stands for 1

    @classmethod
    def of(cls, name: str, given: Any) -> "Dated":
        """Read an entry of `events` or `starts`: a column, or a table of a date and a status."""
        if not isinstance(given, dict):
            return cls(str(given))
        date, status, code = given.get("date"), given.get("status"), given.get("code", ())
        codes = tuple(code) if isinstance(code, list | tuple) else (code,)
        is_valid = isinstance(date, str) and isinstance(status, str)
        is_valid &= all(isinstance(one, str | int | float) for one in codes)
        if given.keys() - {"date", "status", "code"} or not is_valid:
            shape = '{ date = "COLUMN", status = "COLUMN" }'
            raise InputError(f"write {name} as {shape}, with a code if it is not 1.")
        return cls(str(date), status, codes)


def is_one_date(given: object) -> bool:
    """Tell whether a setting is one date or number for everyone, and not the name of a column."""
    return not isinstance(given, str) or bool(re.fullmatch(r"\d{4}-\d\d-\d\d", given))


class Visits(Settings):
    """How dated records become a grid: visits, start/stop rows, or one row per person.

    Dates may also be numbers.
    """

    date: str | None = None
    """The column with each record's date. Without it, there is one row per person."""
    stop: str | None = None
    """For start/stop rows, the column with each row's end. Its values hold from `date` until
    then."""
    stop_included: bool = False
    """A row covers its `stop` day too, so the next starts a day later."""
    gaps: Literal["followed", "lost"] | None = None
    """Between start/stop rows that do not join up, people are still "followed", with their values
    unknown; or they are "lost" at their first gap."""
    limits: Several[Finite] = Field(min_length=2)
    """The limits of the intervals, counted from entry, or with `late_entry` from the origin."""
    unit: Unit = "days"
    """Of `limits` and the other lengths of time: "hours", "days", "weeks", "months" or "years"."""
    recorded_in: Unit = "days"
    """The unit of dates that are numbers. It is also the default for `unit`."""
    times: Several[Finite] | None = None
    """The time by which formulas know each interval. By default its start."""
    entry: str | None = None
    """The column with the date of entry. Without it, numbers count from 0 and dates from each
    person's first record. With `late_entry`, people join at this date or else at their first
    record."""
    origin: str | datetime.date | None = None
    """With `late_entry`, the column from which time counts, such as the date of birth; or one date
    for everyone. Numbers need none."""
    exit: Exit | tuple[Exit, ...] | None = None
    """The column with the last date on which an event would have been recorded, or one date for
    everyone; or a list, of which the latest counts. Without it, follow-up ends at the last
    record."""
    status: str | None = None
    """The column that says what happened at the exit, or at a row's `stop`."""
    events: dict[str, str | float | tuple[str | float, ...] | dict[str, Any]] = {}
    """For each event, its column of dates; with `status`, its code or codes; or its own time and
    indicator, as { date = "rtime", status = "recur" }, with a `code` if that is not 1."""
    tied_events: str | None = None
    """The event that counts where two share a day."""
    starts: dict[str, str | dict[str, Any]] = {}
    """For each treatment or condition, its column of start dates; or a time and an indicator."""
    ages: dict[str, str] = {}
    """For each age to work out, as follow-up begins, its column of birth dates."""
    carry_forward: float = Field(default=0.0, ge=0)
    """How long a measurement stands in for later ones."""
    same_day: Literal["first", "last", "mean"] | None = None
    """Which of a day's differing values counts, where no clock puts them in order: the "first" or
    the "last" in the file, or their "mean"."""
    before_entry: float | None = Field(default=None, ge=0)
    """How long before entry a record may count for the first interval. By default as long as that
    interval, or as `carry_forward`."""
    after_entry: float = Field(default=0.0, ge=0)
    """How long after entry a measurement may count for the first interval, where there is none by
    entry."""
    nearest: Literal["before", "middle", "start"] = "before"
    """Which measurement an interval takes: the last one at or "before" its start; or, from within
    it, the one nearest its "middle" or its "start"."""
    censoring: Literal["nearest", "interval"] = "nearest"
    """Censor people at the "nearest" limit, or in the "interval" in which they leave."""

    @model_validator(mode="before")
    @classmethod
    def _one_unit(cls, keys: Any) -> Any:
        """Make `recorded_in` the default for `unit`."""
        # A wrong unit is not copied, or it would be reported for both keys.
        if isinstance(keys, dict) and keys.get("recorded_in") in get_args(Unit):
            return {"unit": keys["recorded_in"], **keys}
        return keys

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, values in (("limits", self.limits), ("times", self.times or ())):
            if list(values) != sorted(set(values)):
                raise InputError(f"'{key}' must increase, and is {list(values)}.")
        if self.times and len(self.times) != len(self.limits) - 1:
            raise InputError(f"'times' must name each of the {len(self.limits) - 1} intervals.")
        if self.stop and (self.exit or not self.date):
            raise InputError(
                "with 'stop', 'date' must name the start of each row, and follow-up ends at a "
                "person's last stop, so there is no 'exit'."
            )
        if self.origin and self.origin == self.entry:
            raise InputError(
                "'origin' and 'entry' are the same, so nobody joins late. Remove 'entry', and "
                "people join at their first record."
            )
        self._check_events()
        if (self.stop_included or self.gaps) and not self.stop:
            raise InputError("'stop_included' and 'gaps' are for rows with a 'stop'. Name that.")
        if not (self.date or self.exit or any(isinstance(e, dict) for e in self.events.values())):
            raise InputError(
                "give 'date', the column with each record's date; or, for one row per person, "
                "'exit'."
            )
        if self.status and not (self.exit or self.stop):
            raise InputError(
                "'status' says how follow-up ended, so 'exit' or 'stop' must say when."
            )
        return self

    def _check_events(self) -> None:
        for name, given in self.events.items():
            if isinstance(given, dict) and self.status:
                raise InputError(f"{name} has an indicator of its own, so there is no 'status'.")
            if isinstance(given, tuple) and not (self.status and given):
                raise InputError(
                    f"{name} takes one or more codes of the column that 'status' names."
                )
        for name, given in (*self.events.items(), *self.starts.items()):
            Dated.of(name, given)
        if self.tied_events and self.tied_events not in self.events:
            raise InputError(f"'tied_events' is no event. {suggest(self.tied_events, self.events)}")

    def grid(self, late_entry: bool = False, time_zero: float | None = None) -> "Grid":
        """Join these settings to the two keys of [data] that bear on them, and check the whole."""
        keys = {**dict(self), "late_entry": late_entry, "time_zero": time_zero}
        grid = Grid.model_construct(self.model_fields_set, **keys)
        if self.origin and not late_entry:
            raise InputError(
                "with an 'origin', people join at different times. Set late_entry = true in [data]."
            )
        if time_zero is not None and time_zero not in grid.labels:
            raise InputError(
                f"'time_zero' is {time_zero:g}, but the intervals begin at "
                f"{listing(map(show_number, grid.labels), 20)}. Choose one of those."
            )
        if not late_entry and (grid.begins < 0 or (grid.begins and time_zero is None)):
            raise InputError(
                "'limits' count from entry, so follow-up must begin at 0. For intervals of "
                "history before that, set 'time_zero' in [data]; for a scale such as age, "
                "late_entry = true."
            )
        return grid


class Grid(Visits):
    """The intervals that dated data are put on: [visits], with what follows from its keys."""

    late_entry: bool
    time_zero: float | None

    @property
    def exits(self) -> tuple[Exit, ...]:
        """The columns, dates or numbers that `exit` lists."""
        return self.exit if isinstance(self.exit, tuple) else tuple(filter(None, [self.exit]))

    @property
    def end_in_words(self) -> str:
        """The columns that say when follow-up ends, as a message names them."""
        return " or ".join(map(str, self.exits)) or str(self.stop or "exit")

    @property
    def dated_events(self) -> dict[str, Dated]:
        """The events that have dates of their own. With `status` there are none."""
        return {} if self.status else {n: Dated.of(n, given) for n, given in self.events.items()}

    @property
    def dated_starts(self) -> dict[str, Dated]:
        """The columns that date each of `starts`."""
        return {name: Dated.of(name, given) for name, given in self.starts.items()}

    @property
    def future_columns(self) -> dict[str, str]:
        """The columns that say how follow-up goes on, and what each reveals."""
        events, starts = self.dated_events.items(), self.dated_starts.items()
        found = {str(end): "when follow-up will end" for end in (*self.exits, self.stop) if end}
        found |= {self.status: "how follow-up will end"} if self.status else {}
        found |= {given.date: f"when {name} will happen" for name, given in events}
        found |= {given.date: f"when {name} will begin" for name, given in starts}
        for name, given in (*events, *starts):
            if given.status and given.status != name:
                found[given.status] = f"whether {name} will happen"
        return found

    @property
    def heeds_time_of_day(self) -> bool:
        """Whether the intervals divide days. If not, a record belongs to its calendar day."""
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
        """The limit at which follow-up begins."""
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
        """How long before entry a record may count: `before_entry`, or its default."""
        if self.before_entry is not None:
            return self.before_entry
        return max(self.limits[1] - self.limits[0], self.carry_forward) if self.looks_back else 0.0


class DataSettings(Settings):
    """The table [data]."""

    file: Path | None = None
    """The data. In an analysis file, the path is relative to that file."""
    id: str | None = None
    """The column that identifies a person. It may be left out where each row is a person."""
    time: str | None = None
    """The column with the start of each row's interval. Without it, each row is a person."""
    time_zero: Finite | None = None
    """The time at which follow-up and the strategies begin. Earlier rows are history, which only
    lags and sums read. By default the first time."""
    late_entry: bool = False
    """People may join after the first time, and are at risk only from then."""
    eligible: Several[str] = ()
    """One or several conditions at time zero. Those who fail one are left out, and counted."""
    until: Finite | None = None
    """Later times are left out."""
    end: Finite | None = None
    """The end of the last interval. By default that is as long as the one before."""
    weights: str | None = None
    """The column of sampling weights, above zero and constant within a person."""
    cluster: str | None = None
    """The column whose groups the bootstrap resamples whole."""
    strata: str | None = None
    """The column within whose groups the bootstrap resamples."""
    keep: Several[str] = ()
    """Baseline columns that only a rule written in Python reads."""
    baseline_file: Path | None = None
    """A second table, with one row per person."""
    target_file: Path | None = None
    """The first rows of another population, over which the estimates are averaged."""
    wide: bool | str = False
    """True where columns such as cd4_0 and cd4_3 are one variable over time, or a pattern with
    {name} and {time}."""
    wide_events: Literal["start", "end"] | None = None
    """Whether an event's columns are named for the "start" or the "end" of their interval."""
    missing: Several[float | str] | dict[str, Several[float | str]] = ()
    """Codes that mean missing: a list, or a list for each column."""
    detection_limits: Several[str] = ()
    """Columns in which a cell such as <50 or >1000 is a range, within which it is imputed."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file leaves it in doubt."""
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    """What separates the cells of a text file. By default it is detected."""
    encoding: str | None = None
    """The code page of a file that is not Unicode, such as "cp1250"."""
    date_format: str | None = None
    """How dates are typed, such as "%d/%m/%Y"."""
    sheet: str | None = None
    """The sheet of a workbook, or the object in an R file. By default the first."""
    unconfirmed: Several[str] = ()
    """What `init` guessed and the answer depends on. Until you delete it, results are a draft."""

    @model_validator(mode="after")
    def _has_its_columns(self) -> Self:
        if not self.id and self.baseline_file:
            raise InputError("'baseline_file' needs 'id', the column that identifies a person.")
        for key in ("wide", "until", "time_zero", "late_entry"):
            if not self.time and getattr(self, key) is not None and getattr(self, key) is not False:
                raise InputError(f"'{key}' needs 'time', the name that formulas use for it.")
        if self.until is not None and self.time_zero is not None and self.until < self.time_zero:
            raise InputError("'until' is before 'time_zero', which leaves no follow-up. Raise it.")
        wide = self.wide
        if isinstance(wide, str) and not wide.count("{name}") == wide.count("{time}") == 1:
            raise InputError("'wide' must be true, or a pattern such as \"{name}_{time}\".")
        return self
