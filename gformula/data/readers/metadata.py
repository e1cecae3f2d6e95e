"""Holds what a file says about a column beyond its values, such as its labels and its unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from gformula.messages import Message
from gformula.numerics.arrays import Array

DAY = 86400  # seconds
YEAR = 365.25  # days
DAYS_IN = {
    "seconds": 1 / DAY,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": YEAR / 12,
    "quarters": YEAR / 4,
    "half-years": YEAR / 2,
    "years": YEAR,
}
STATA_YEAR, UNIX_YEAR = 1960, 1970
STATA_WEEKS = 52  # in every year, the last being a day or two longer


@dataclass(frozen=True)
class Counted:
    """The unit of time that a column counts: as a duration, or with `since` as a date."""

    unit: str
    since: int | None = None  # the year whose first day is 0

    def __str__(self) -> str:
        return f"{self.unit} since January {self.since}" if self.since else self.unit

    @property
    def is_whole_months(self) -> bool:
        return self.since is not None and self.unit != "weeks"

    def months(self, counts: Array) -> Array:
        """Convert the counts to months since January 1970."""
        assert self.since is not None
        per_count = round(DAYS_IN[self.unit] / DAYS_IN["months"])
        return np.asarray(np.round(counts * per_count) + 12 * (self.since - UNIX_YEAR))

    def first_days(self, counts: Array) -> Array:
        """Return the day on which each period begins, counted from 1970."""
        if self.unit == "weeks":
            years, weeks = np.divmod(counts, STATA_WEEKS)
            return np.asarray(Counted("years", self.since).first_days(years) + 7 * weeks)
        months = np.nan_to_num(self.months(counts)).astype(np.int64).astype("datetime64[M]")
        return np.where(np.isnan(counts), np.nan, months.astype("datetime64[D]").astype(float))

    def as_pandas(self, counts: Array) -> pd.Series:
        """Convert the counts to a type of pandas that keeps the unit. A year stays a number."""
        if self.since is None:
            return pd.Series(pd.to_timedelta(np.round(counts * DAYS_IN[self.unit] * DAY, 6), "s"))
        if self.unit == "years" and not (counts % 1 > 0).any():
            return pd.Series(counts)
        dates = dates_from(self.first_days(counts) * DAY)
        if self.unit == "weeks":
            return dates
        return dates.dt.to_period("Q" if self.unit == "quarters" else "M")


@dataclass(frozen=True)
class Metadata:
    """What a file says about one column."""

    title: str | None = None
    value_labels: Mapping[float, str] = field(default_factory=dict)
    counted: Counted | None = None
    remark: Message | None = None  # shown if the column is used
    refusal: str = ""  # why it cannot be used, and the fix; it follows the column's name


def dates_from(seconds: Array) -> pd.Series:
    """Convert seconds since 1970 to dates, in whole seconds so that they reach 9999-12-31."""
    whole = np.floor(np.round(np.nan_to_num(seconds), 3)).clip(-(2**50), 2**50).astype(np.int64)
    return pd.Series(whole.astype("datetime64[s]")).mask(np.isnan(seconds))


def as_counts(series: pd.Series) -> tuple[pd.Series, Counted | None]:
    """Convert pandas' durations to days, and its periods to numbers as Stata counts them."""
    if series.dtype.kind == "m":
        return series.dt.total_seconds().astype(float) / DAY, Counted("days")
    if not isinstance(series.dtype, pd.PeriodDtype):
        return series, None
    starts = series.dt.start_time
    months = (12 * (starts.dt.year - STATA_YEAR) + starts.dt.month - 1).astype(float)
    kind = series.dtype.name.removeprefix("period[")[:2]
    if kind == "M]":
        return months, Counted("months", STATA_YEAR)
    if kind == "Q-" and not (months % 3 > 0).any():
        return months / 3, Counted("quarters", STATA_YEAR)
    if kind == "Y-" and not (months % 12 > 0).any():
        return months / 12 + STATA_YEAR, Counted("years", 0)
    return starts, None


def as_doubles(series: pd.Series) -> Array:
    """Return numbers as they were typed, although single precision stores 15.1 as 15.100000381."""
    stored: Array = series.to_numpy(np.float64, na_value=np.nan, copy=True)
    dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
    if dtype == np.float32:
        return np.array(pa.array(stored, pa.float32()).cast(pa.string()).cast(pa.float64()))
    return stored.astype(np.float16).astype(str).astype(float) if dtype == np.float16 else stored
