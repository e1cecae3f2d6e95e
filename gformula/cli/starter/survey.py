"""Opens the data, and reads every column as numbers as far as it can."""

from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import Guess, Told
from gformula.data.hints import hinted
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import DATE, AmbiguousDateError, holds_dates, read_days
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import RawTable, Reading, loose
from gformula.data.readers.stacked import find_stack
from gformula.errors import InputError
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS

MOST_LEVELS = 20
FEW_COLUMNS = 3
KEY_ROLES = ("time", "exit", "start", "entry", "outcome", "treatment")
CALENDAR = 1850, 2150


def open_data(path: Path, told: Told) -> RawTable:
    """Open a file. Of several sheets, take the one with the named columns, and not a cover."""
    source = open_table(path, Reading(sheet=told.sheet))
    named = [loose(name) for name in astuple(replace(told, sheet=None)) if name]

    def merit(names: list[str]) -> tuple[int, bool]:
        found = sum(any(loose(header).startswith(name) for header in names) for name in named)
        return found, len(list(filter(None, names))) >= FEW_COLUMNS

    sheets = {"": source.names, **source.other_tables}
    sheet = max(sheets, key=lambda sheet: merit(list(sheets[sheet])))
    source = open_table(path, Reading(sheet=sheet)) if sheet and not told.sheet else source
    if stack := find_stack(source.frame):
        return source.with_frame(stack.completed[0])
    return source


def survey(source: RawTable, told: Told) -> Guess:
    """Read a table into a first `Guess`, in which each row counts as a person."""
    names = [name for name in source.names if name and "`" not in name]
    rows = np.arange(len(source.frame))
    guess, values = Guess(pd.DataFrame(), rows, {}, [], [], {}, None, told), {}
    for name in names:
        try:
            values[name] = _read(source.cells(name), guess)
        except InputError as error:
            if (rough := _roughly(source, name, guess)) is None:
                guess.left_out[name] = str(error)
            else:
                values[name] = rough
    guess.values = pd.DataFrame(values, index=rows)
    _read_decimal_years(guess)
    limited = [name for name, column in guess.columns.items() if column.has_detection_limits]
    if limited:
        guess.data_keys["detection_limits"] = limited, "GUESS"
    if source.reading.sheet:
        guess.data_keys["sheet"] = source.reading.sheet, "" if told.sheet else "GUESS"
    return guess


def _roughly(source: RawTable, name: str, guess: Guess) -> Array | None:
    """Read a column despite its bad cells, if its name suggests a time, outcome or treatment.

    So it keeps its role, and the run names those cells.
    """
    if not any(hinted(role, [name]) for role in KEY_ROLES) or source.names.count(name) > 1:
        return None
    text = source.frame[name].astype(str).str.strip()
    if text.str.match(DATE).mean() > 0.5:
        guess.dates.append(name)
        return _any_days(text)
    numbers = pd.to_numeric(text.str.replace(r",(?=\d{3})", "", regex=True), errors="coerce")
    values: Array = numbers.replace([np.inf, -np.inf], np.nan).to_numpy(float, na_value=np.nan)
    if np.isnan(values).mean() > 0.5:
        return None
    guess.columns[name] = Cells(name, pd.Series(values), source.place).encode()[0]
    return values


def _read_decimal_years(guess: Guess) -> None:
    """Take numbers such as 1998.917 for dates.

    Beside real dates they are left out, as they are copies and cannot share a clock with them.
    """
    years = [
        name
        for name, values in guess.values.items()
        if guess.is_kind(str(name), "continuous")
        and values.dropna().between(*CALENDAR).all()
        and (values.dropna() % 1 > 0).mean() > 0.5
    ]
    if guess.dates:
        guess.left_out |= dict.fromkeys(map(str, years), "It holds dates.")
    elif len(years) > 1:
        guess.in_decimal_years, guess.dates = True, list(map(str, years))
        guess.values[years] = (guess.values[years] - 1970) * DAYS["years"]
        for name in guess.dates:
            del guess.columns[name]


def _read(cells: Cells, guess: Guess) -> Array:
    """Read a column as numbers or days, and record its kind and any reason to leave it out."""
    name = cells.name
    if holds_dates(cells):
        days = _days(cells)
        guess.dates.append(name)
        return days
    try:
        column, values = replace(cells, takes_limits=True).encode()
    except InputError:  # groups such as <20, 20-50 and >50 are labels
        column, values = cells.encode(factor=_has_few_values(cells))
    guess.columns[name] = column  # even if constant, as it may be one time of a wide table
    if len(column.levels) > MOST_LEVELS:
        guess.left_out[name] = "It has too many levels."
    elif column.is_text and hinted("prose", [name]):
        guess.left_out[name] = "It looks like free text."
    elif pd.Series(values).nunique() < 2:
        guess.left_out[name] = "It is constant or blank."
    if cells.counted and cells.counted.since is None:
        guess.durations.append(name)
        return _days(cells)
    return values


def _has_few_values(cells: Cells) -> bool:
    """Tell whether a column is a few labels, some of which begin like <20."""
    text = cells.series.dropna().astype(str).str.strip()
    return bool(text.nunique() <= MOST_LEVELS and text.str.match(r"[<>≤≥]").any())


def _days(cells: Cells) -> Array:
    """Read a column as days. For guessing, any reading of an ambiguous date will do."""
    try:
        return read_days([cells], None)[0][0]
    except AmbiguousDateError:
        return _any_days(cells.series.astype(str))


def _any_days(text: pd.Series) -> Array:
    """Read text as days in whatever way works, with NaN where none does."""
    is_day_first = not text.str.match(r"\d{4}").mean() > 0.5
    dates = pd.to_datetime(text, dayfirst=is_day_first, format="mixed", errors="coerce", utc=True)
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.days, dtype=float)
