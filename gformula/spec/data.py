"""Where the data are, and how they are laid out."""

import datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from gformula.errors import InputError
from gformula.spec.base import Settings, Several
from gformula.spec.settings import Finite


class Visits(Settings):
    """How dated visit records become a grid. Dates may also be numbers of days."""

    date: str
    """The column with each record's date."""
    limits: Several[Finite] = Field(min_length=2)
    """The limits of the intervals, counted from entry."""
    unit: Literal["days", "weeks", "months", "years"] = "days"
    """Of `limits` and the other lengths of time: "days", "weeks", "months" or "years"."""
    times: Several[Finite] | None = None
    """The time by which formulas know each interval. By default its start."""
    entry: str | None = None
    """The column with the date of entry. Without it, days count from 0 and dates from each person's
    first record."""
    exit: str | datetime.date | None = None
    """The column with the last date on which an event would have been recorded, or one date for
    everyone. Without it, follow-up ends at the last record."""
    status: str | None = None
    """The column that says how follow-up ended."""
    events: dict[str, str | float] = {}
    """For each event, its column of dates; or, with `status`, its code."""
    starts: dict[str, str] = {}
    """For each treatment, its column of start dates."""
    ages: dict[str, str] = {}
    """For each age to work out, its column of birth dates."""
    carry_forward: float = Field(default=0.0, ge=0)
    """How long a measurement stands in for later ones."""
    before_entry: float = Field(default=0.0, ge=0)
    """How long before entry a record may count for the first interval."""
    nearest: Literal["middle", "start"] = "middle"
    """Whether to take the record nearest an interval's "middle" or its "start"."""
    censoring: Literal["interval", "nearest"] = "interval"
    """Censor people in the "interval" in which they leave, or at the "nearest" limit."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, values in (("limits", self.limits), ("times", self.times or ())):
            if list(values) != sorted(set(values)):
                raise InputError(f"'{key}' must increase, and is {list(values)}.")
        if self.limits[0] != 0:
            raise InputError("'limits' count from entry, so the first must be 0.")
        if self.times and len(self.times) != len(self.limits) - 1:
            raise InputError(f"'times' must name each of the {len(self.limits) - 1} intervals.")
        if self.status and not self.exit:
            raise InputError("'status' says how follow-up ended, so 'exit' must say when.")
        return self


class DataSettings(Settings):
    """The table [data]."""

    file: Path | None = None
    """The data. In an analysis file, the path is relative to that file."""
    id: str | None = None
    """The column that identifies a person."""
    time: str | None = None
    """The column with the start of each row's interval. Without it, each row is a person."""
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
    wide: bool | str = False
    """True where columns such as cd4_0 and cd4_3 are one variable over time, or a pattern with
    {name} and {time}."""
    wide_events: Literal["start", "end"] | None = None
    """Whether an event's columns are named for the "start" or the "end" of their interval."""
    missing: Several[float | str] | dict[str, Several[float | str]] = ()
    """Codes that mean missing: a list, or a list for each column."""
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

    @model_validator(mode="after")
    def _has_its_columns(self) -> Self:
        if not self.id and (self.time or self.baseline_file):
            raise InputError("'id' must name the column that identifies a person.")
        if not self.time and (self.wide or self.until is not None):
            raise InputError("'wide' and 'until' need 'time', the name that formulas use for it.")
        if (
            isinstance(self.wide, str)
            and not self.wide.count("{name}") == self.wide.count("{time}") == 1
        ):
            raise InputError("'wide' must be true, or a pattern such as \"{name}_{time}\".")
        return self
