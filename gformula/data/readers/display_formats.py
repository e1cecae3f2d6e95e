"""Recognises the dates of Stata, SAS and SPSS, which only a display format tells from numbers."""

import re
from typing import NamedTuple

import pandas as pd

from gformula.data.readers.metadata import DAY, STATA_YEAR, Counted, Metadata, dates_from
from gformula.numerics.arrays import Array

FROM_1960, FROM_1582 = -3653 * DAY, -141428 * DAY  # where each program's clock starts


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
