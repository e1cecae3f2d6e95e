"""Reads every column of a table as numbers, and finds the one that identifies a person."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import Guess
from gformula.cli.starter.hints import hinted
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import AmbiguousDateError, read_days
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import RawTable, Reading, loose
from gformula.data.readers.stacked import find_stack
from gformula.errors import InputError
from gformula.numerics.arrays import Array

MOST_LEVELS = 20
FEW_COLUMNS = 3
KEY_ROLES = ("time", "exit", "start", "entry", "outcome", "treatment")
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}$"


def open_data(path: Path, named: list[str]) -> RawTable:
    """Of several sheets, the one with the named columns, or with more than a cover has."""
    source = open_table(path, Reading())

    def merit(names: list[str]) -> tuple[int, bool]:
        found = sum(
            any(loose(header).startswith(loose(name)) for header in names) for name in named
        )
        return found, len(list(filter(None, names))) >= FEW_COLUMNS

    sheets = {"": source.names, **source.other_tables}
    sheet = max(sheets, key=lambda sheet: merit(list(sheets[sheet])))
    source = open_table(path, Reading(sheet=sheet)) if sheet else source
    if stack := find_stack(source.frame):
        return source.with_frame(stack.completed[0])
    return source


def survey(source: RawTable) -> Guess:
    names = [name for name in source.names if name and "`" not in name]
    id_column = _find_id(source, [name for name in names if source.names.count(name) == 1])
    person = source.identifiers(id_column)[0] if id_column else np.arange(len(source.frame))
    guess = Guess(pd.DataFrame(), person, {}, [], [], {}, id_column)
    values = {}
    for name in (name for name in names if name != id_column):
        try:
            values[name] = _read(replace(source.cells(name), takes_limits=True), guess)
        except InputError as error:
            if (rough := _roughly(source, name, guess)) is None:
                guess.left_out[name] = str(error)
            else:
                values[name] = rough
    guess.values = pd.DataFrame(values, index=range(len(person)))
    limited = [name for name, column in guess.columns.items() if column.has_detection_limits]
    if limited:
        guess.data_keys["detection_limits"] = limited, "GUESS"
    if source.reading.sheet:
        guess.data_keys["sheet"] = source.reading.sheet, "GUESS"
    return guess


def _roughly(source: RawTable, name: str, guess: Guess) -> Array | None:
    """A time, an outcome or a treatment keeps its role despite a bad cell, which the run names."""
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


def _find_id(source: RawTable, names: list[str]) -> str | None:
    size = len(source.frame)
    for name in dict.fromkeys([*hinted("id", names), *names[:1]]):
        try:
            person, ids = source.identifiers(name)
        except InputError:
            if name.lower() == "id":
                raise
            continue
        is_fraction = pd.Series(ids).str.fullmatch(r"-?\d*[.,]\d*[1-9]").any()
        if is_fraction or len(ids) < min(MOST_LEVELS, size / MOST_LEVELS):
            continue
        adjacent = np.count_nonzero(np.diff(person)) < len(ids) * 1.1
        if hinted("id", [name]) or (adjacent and not hinted("time", [name])):
            return name
    return None


def _read(cells: Cells, guess: Guess) -> Array:
    name, sample = cells.name, cells.series.dropna()[:2000].astype(str).str.strip()
    is_period = cells.counted and cells.counted.since
    if is_period or sample[sample != ""].str.match(DATE).mean() > 0.5:
        days = _days(cells)
        guess.dates.append(name)
        return days
    column, values = cells.encode()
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


def _days(cells: Cells) -> Array:
    """For guessing, any reading of an ambiguous date will do."""
    try:
        return read_days([cells], None)[0][0]
    except AmbiguousDateError:
        return _any_days(cells.series.astype(str))


def _any_days(text: pd.Series) -> Array:
    is_day_first = not text.str.match(r"\d{4}").mean() > 0.5
    dates = pd.to_datetime(text, dayfirst=is_day_first, format="mixed", errors="coerce", utc=True)
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.days, dtype=float)
