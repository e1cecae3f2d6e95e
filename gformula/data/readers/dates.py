"""Turns dates, however they were stored or typed, into numbers of days."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gformula.data.readers.cells import NUMBER, Cells
from gformula.data.readers.metadata import DAYS_IN
from gformula.errors import InputError
from gformula.numerics.arrays import Array, take_or_blank

TIME_OF_DAY = r"[ T]\d{1,2}:\d{2}(:\d{2}(\.\d+)?)?\s?([AaPp][Mm]|Z|[+-]\d{2}:?\d{2})?$"
CLOCK = (
    r"[ T:](?P<hour>\d{1,2}):(?P<minute>\d{2})(?::(?P<second>\d{2}(?:\.\d+)?))?\s?"
    r"(?:(?P<half>[AaPp])[Mm]|Z|(?P<sign>[+-])(?P<zone_hours>\d{2}):?(?P<zone_minutes>\d{2}))?$"
)
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}$"
ISO = "%Y-%m-%d"
FORMATS = [
    *(order.replace("-", mark) for mark in "-/." for order in (ISO, "%d-%m-%Y", "%m-%d-%Y")),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
]
EXAMPLE = "Set 'date_format' in [data], for example to \"%d/%m/%Y\" for day/month/year."


class AmbiguousDateError(InputError):
    """Every date can be read, but in more than one way."""


def _days(dates: pd.Series) -> Array:
    """Return the day on the local clock, counted from 1970."""
    if dates.dtype == object:  # each may have a time zone of its own
        local = np.array([None if pd.isna(day) else str(day)[:10] for day in dates], "M8[D]")
    else:
        if isinstance(dates.dtype, pd.ArrowDtype):
            dates = pa.array(dates).to_pandas(date_as_object=False)
        local = dates.dt.tz_localize(None).to_numpy().astype("M8[D]")
    return np.where(np.isnat(local), np.nan, local.astype(float))


def _parse(text: pd.Series, pattern: str) -> Array:
    """Read typed dates in one format as days, with NaN for those that do not fit it."""
    if "%H" not in pattern:
        text = text.str.replace(TIME_OF_DAY, "", regex=True)
    codes, distinct = pd.factorize(text)
    try:
        parsed = _days(pd.Series(pd.to_datetime(distinct, format=pattern, errors="coerce")))
    except (ValueError, OverflowError) as error:
        raise InputError(f"'date_format' is '{pattern}', which does not work: {error}.") from None
    parsed = np.where(parsed < -100_000, np.nan, parsed)  # a year of two digits read as four
    return take_or_blank(parsed, codes)


def read_days(
    columns: Sequence[Cells], date_format: str | None, plain_unit: float = 1.0
) -> tuple[list[Array], bool]:
    """Return the columns as days, and whether they were dates. Typed dates share one format.

    `plain_unit` is the days in one unit of a number whose file names no unit.
    """
    days: list[Array] = []
    typed: dict[int, pd.Series] = {}
    numeric: list[Cells] = []
    dated: list[Cells] = []
    for position, cells in enumerate(columns):
        stored, text = _stored_days(cells)
        if text.isna().all():
            is_duration = cells.counted and cells.counted.since is None
            if not np.isnan(stored).all():
                (numeric if is_duration else dated).append(cells)
        elif not date_format and np.isnan(stored).all() and _are_numbers(text):
            stored = plain_unit * cells.encode()[1]
            numeric.append(cells)
        else:
            is_float = cells.series.dtype.kind == "f"
            typed[position] = text.str.removesuffix(".0") if is_float else text
            dated.append(cells)
        days.append(stored)
    if numeric and dated:
        raise InputError(
            f"{dated[0].name} holds dates but {numeric[0].name} holds numbers. Use one kind."
        )
    if typed:
        patterns = [date_format] if date_format else FORMATS
        # The format may be meant for another of the analysis's files.
        if date_format and all(_is_unmistakable(text, date_format) for text in typed.values()):
            patterns = [ISO]
        for position, parsed in _typed_days(typed, columns, patterns).items():
            days[position] = np.where(np.isnan(parsed), days[position], parsed)
    if dated and all(cells.counted and cells.counted.is_whole_months for cells in dated):
        return list(map(_in_equal_months, days)), True
    for cells in dated:
        if cells.counted:
            note = f"{cells.name} holds whole {cells.counted.unit}: each is its first day."
            cells.note("column_coding", note)
    return days, bool(dated)


def _is_unmistakable(text: pd.Series, date_format: str) -> bool:
    """Say whether dates are all typed as 2020-01-31, and none in the user's format."""
    sample = text.dropna()[:100]
    return bool(np.isnan(_parse(sample, date_format)).all() & ~np.isnan(_parse(sample, ISO)).any())


def holds_dates(cells: Cells) -> bool:
    """Say whether a column holds dates, by its type or by most of its first cells."""
    if cells.counted or cells.series.dtype.kind in "iufb":
        return bool(cells.counted and cells.counted.since)
    sample = cells.series.dropna()[:2000].astype(str).str.strip()
    return bool(sample[sample != ""].str.match(DATE).mean() > 0.5)


def time_of_day(cells: Cells) -> Array:
    """Return each cell's time of day as a share of a day, or NaN for text that has none.

    With a time zone, adding it to the cell's day gives the moment in UTC.
    """
    series = cells.series
    if series.dtype.kind == "M" and not isinstance(series.dtype, pd.ArrowDtype):
        moments = series.dt.tz_convert(None) if series.dt.tz else series
        return np.asarray((moments - pd.Timestamp(0)) / pd.Timedelta(days=1) - _days(series))
    codes, distinct = pd.factorize(series)
    parts = pd.Series(distinct).astype(str).str.strip().str.extract(CLOCK)
    numbers = parts.drop(columns=["half", "sign"]).astype(float)
    hours = numbers["hour"].where(parts["half"].isna(), numbers["hour"] % 12)
    hours += 12 * parts["half"].str.lower().eq("p").fillna(False).astype(int)
    ahead = (numbers["zone_hours"] + numbers["zone_minutes"] / 60).fillna(0)
    hours += numbers["minute"] / 60 + numbers["second"].fillna(0) / 3600
    hours -= ahead * np.where(parts["sign"].eq("-").fillna(False), -1, 1)
    return take_or_blank(hours.to_numpy(float) / 24, codes)


def _stored_days(cells: Cells) -> tuple[Array, pd.Series]:
    """Return the days that the file itself marks as dates or durations, and the other text."""
    series, no_text = cells.series, pd.Series([None] * len(cells.series), dtype=object)
    if cells.counted:
        counts = cells.numbers()
        if cells.counted.since is None:
            return counts * DAYS_IN[cells.counted.unit], no_text
        return cells.counted.first_days(counts), no_text
    if series.dtype.kind == "M":
        return _days(series), no_text
    stored, days = cells.stored_as_dates(), np.full(len(series), np.nan)
    if stored.any():
        days, cells = _days(series.where(stored)), replace(cells, series=series.mask(stored))
    return days, cells.text().to_pandas().astype(object)


def _are_numbers(text: pd.Series) -> bool:
    return bool(text.dropna().str.replace(",", ".").str.match(NUMBER).mean() > 0.5)


def _in_equal_months(first_days: Array) -> Array:
    """Space the first days of months evenly, so that six months are never 181 or 184 days."""
    return np.round(first_days / DAYS_IN["months"]) * DAYS_IN["months"]


def _typed_days(
    typed: dict[int, pd.Series], columns: Sequence[Cells], patterns: list[str]
) -> dict[int, Array]:
    """Read typed dates in the format that fits them all. Refuse if none does, or two disagree."""
    codes, distinct = pd.factorize(pd.concat(typed.values()))
    readings = [_parse(pd.Series(distinct), pattern) for pattern in patterns]
    readings.sort(key=lambda days: np.isnan(days).sum())
    best, edges = readings[0], np.cumsum([len(text) for text in typed.values()])[:-1]
    rivals = [days for days in readings[1:] if not np.isnan(days).any()]
    faults = [(np.isnan(best), InputError, "That is not a date like the others. Correct it.")]
    faults += [
        (days != best, AmbiguousDateError, "The day and month could be either way round.")
        for days in rivals
    ]
    by_column = dict(zip(typed, np.split(codes, edges), strict=True))
    for flagged, kind, problem in faults:
        for position, places in by_column.items():
            if (rows := take_or_blank(flagged, places, False)).any():
                raise columns[position].fault(rows, f"{problem} {EXAMPLE}", kind)
    return {position: take_or_blank(best, places) for position, places in by_column.items()}
