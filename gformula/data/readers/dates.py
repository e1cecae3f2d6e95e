"""Dates, however they were stored or typed, as numbers of days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.arrays import Array, take_or_blank
from gformula.data.readers.cells import NUMBER, Cells
from gformula.errors import InputError

TIME_OF_DAY = r"[ T]\d{1,2}:\d{2}(:\d{2}(\.\d+)?)?\s?([AaPp][Mm]|Z|[+-]\d{2}:?\d{2})?$"
FORMATS = [
    *(
        mark.join(order)
        for mark in "-/."
        for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
    ),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
]
EXAMPLE = "Set 'date_format' in [data], for example to \"%d/%m/%Y\" for day/month/year."


def _days(dates: pd.Series) -> Array:
    midnight = pd.to_datetime(dates).dt.tz_localize(None).dt.normalize()
    days: Array = ((midnight - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(
        float, na_value=np.nan
    )
    return days


def _parse(text: pd.Series, pattern: str) -> Array:
    if "%H" not in pattern:
        text = text.str.replace(TIME_OF_DAY, "", regex=True)
    codes, distinct = pd.factorize(text)
    try:
        parsed = _days(pd.Series(pd.to_datetime(distinct, format=pattern, errors="coerce")))
    except (ValueError, OverflowError) as error:
        raise InputError(f"'date_format' is '{pattern}', which does not work: {error}.") from None
    parsed = np.where(parsed < -100_000, np.nan, parsed)  # a year of two digits read as four
    return take_or_blank(parsed, codes)


def read_days(columns: Sequence[Cells], date_format: str | None) -> tuple[list[Array], bool]:
    """The columns as days, and whether they were dates. Typed dates share one format."""
    days: dict[int, Array] = {}
    typed: dict[int, pd.Series] = {}
    numeric: list[Cells] = []
    dated: list[Cells] = []
    for position, cells in enumerate(columns):
        series = cells.series
        if cells.holds_dates():
            days[position] = _days(series)
            dated.append(cells)
            continue
        text = cells.text().to_pandas().astype(object)
        if text.isna().all():
            days[position] = np.full(len(text), np.nan)
        elif not date_format and text.dropna().str.replace(",", ".").str.match(NUMBER).mean() > 0.5:
            days[position] = cells.encode()[1]
            numeric.append(cells)
        else:
            typed[position] = text.str.removesuffix(".0") if series.dtype.kind == "f" else text
            dated.append(cells)
    if numeric and dated:
        raise InputError(
            f"{dated[0].name} holds dates but {numeric[0].name} holds numbers. Use one kind."
        )
    if typed:
        days |= _typed_days(typed, columns, [date_format] if date_format else FORMATS)
    return [days[position] for position in range(len(columns))], bool(dated)


def _typed_days(
    typed: dict[int, pd.Series], columns: Sequence[Cells], patterns: list[str]
) -> dict[int, Array]:
    codes, distinct = pd.factorize(pd.concat(typed.values()))
    readings = [_parse(pd.Series(distinct), pattern) for pattern in patterns]
    readings.sort(key=lambda days: np.isnan(days).sum())
    best, edges = readings[0], np.cumsum([len(text) for text in typed.values()])[:-1]
    rivals = [days for days in readings[1:] if not np.isnan(days).any()]
    faults = [(np.isnan(best), f"That is not a date like the others. Correct it. {EXAMPLE}")]
    faults += [
        (days != best, f"The day and month could be either way round. {EXAMPLE}") for days in rivals
    ]
    by_column = dict(zip(typed, np.split(codes, edges), strict=True))
    for flagged, problem in faults:
        for position, own in by_column.items():
            if (rows := take_or_blank(flagged, own, False)).any():
                raise columns[position].fault(rows, problem)
    return {position: take_or_blank(best, own) for position, own in by_column.items()}
