"""What a file says about a column beyond its values, such as its labels and its unit.

In Stata, SAS and SPSS, only a display format tells a date from a number.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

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
FROM_1960, FROM_1582 = -3653 * DAY, -141428 * DAY  # where each program's clock starts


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


class Ticks(NamedTuple):
    """The clock by which a program stores a date or a time."""

    seconds: float  # in one unit
    start: float  # in seconds from 1970


Meaning = Ticks | Counted | str  # a string is the reason why the column cannot be used
STATA: dict[str, Meaning] = {
    r"%-?t[cC].*": Ticks(0.001, FROM_1960),
    r"%-?t?d.*": Ticks(DAY, FROM_1960),
    r"%-?tw.*": Counted("weeks", STATA_YEAR),
    r"%-?tm.*": Counted("months", STATA_YEAR),
    r"%-?tq.*": Counted("quarters", STATA_YEAR),
    r"%-?th.*": Counted("half-years", STATA_YEAR),
    r"%-?ty.*": Counted("years", 0),
    r"%-?tb.*": (
        "counts the days of a business calendar, which is not in the file. In Stata, convert it "
        "with dofb() and give it the format %td."
    ),
}
WIDTH = r"\d*\.?\d*"
SAS_DATETIMES = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS)8601(D[NTZX]|LX)|"
    r"NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
SAS_DATES = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|(YY)?WEEK[UVW]|"
    r"WEEKDAY|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|(E|B|IS)8601DA|"
    r"NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE"
)
SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601(T[MZX]|LZ)|NLTIME|NLTIMAP"
SAS: dict[str, Meaning] = {
    rf"(?i)({SAS_DATETIMES}){WIDTH}": Ticks(1, FROM_1960),
    rf"(?i)({SAS_DATES}){WIDTH}": Ticks(DAY, FROM_1960),
    rf"(?i)({SAS_TIMES}){WIDTH}": Counted("seconds"),
}
SPSS: dict[str, Meaning] = {
    rf"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){WIDTH}": Ticks(1, FROM_1582),
    rf"[DM]?TIME{WIDTH}": Counted("seconds"),
}


def by_format(
    numbers: Array, display: str | None, formats: dict[str, Meaning]
) -> tuple[pd.Series, Metadata] | None:
    """Read numbers as their display format means them, or return None if they are just numbers."""
    for pattern, meaning in formats.items():
        if not re.fullmatch(pattern, (display or "").strip()):
            continue
        if isinstance(meaning, Ticks):
            return dates_from(numbers * meaning.seconds + meaning.start), Metadata()
        if isinstance(meaning, Counted):
            return pd.Series(numbers), Metadata(counted=meaning)
        return pd.Series(numbers), Metadata(refusal=meaning)
    return None
