"""Reads every column of a table as numbers, and finds the one that identifies a person."""

from pathlib import Path

import numpy as np
import pandas as pd

from gformula.arrays import Array
from gformula.cli.starter.guess import Guess
from gformula.cli.starter.hints import hinted
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import RawTable, Reading, loose
from gformula.data.readers.stacked import is_stacked, unstack
from gformula.errors import InputError

MOST_LEVELS = 20
FEW_COLUMNS = 3
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}$"


def open_data(path: Path, named: list[str]) -> RawTable:
    """Of several sheets, the one with the named columns, or with more than a cover has."""
    source = open_table(path, Reading())

    def merit(names: list[str]) -> tuple[int, bool]:
        found = sum(any(loose(own).startswith(loose(name)) for own in names) for name in named)
        return found, len(list(filter(None, names))) >= FEW_COLUMNS

    sheets = {None: source.names, **source.other_tables}
    sheet = max(sheets, key=lambda sheet: merit(list(sheets[sheet])))
    source = open_table(path, Reading(sheet=sheet)) if sheet else source
    if is_stacked(source.frame):
        return source.with_frame(unstack(source.frame).completed[0])
    return source


def survey(source: RawTable) -> Guess:
    names = [name for name in source.names if name and "`" not in name]
    id_column = _find_id(source, [name for name in names if source.names.count(name) == 1])
    person = source.identifiers(id_column)[0] if id_column else np.arange(len(source.frame))
    guess = Guess(pd.DataFrame(), person, {}, [], [], {}, id_column)
    values = {}
    for name in (name for name in names if name != id_column):
        try:
            values[name] = _read(source.cells(name), guess)
        except InputError as error:
            guess.left_out[name] = str(error)
    guess.values = pd.DataFrame(values, index=range(len(person)))
    if source.reading.sheet:
        guess.data_keys["sheet"] = source.reading.sheet, "GUESS"
    return guess


def _find_id(source: RawTable, names: list[str]) -> str | None:
    size = len(source.frame)
    for name in dict.fromkeys([*hinted("id", names), *names[:1]]):
        try:
            person, ids = source.identifiers(name)
        except InputError:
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
    except InputError as error:
        if "either way round" not in str(error):
            raise
    text = (
        cells.series.astype(str).str.replace(r"[-.]", "/", regex=True).where(cells.series.notna())
    )
    dates = pd.to_datetime(text, dayfirst=True, format="mixed", errors="coerce")
    return np.asarray((dates - pd.Timestamp(0)).dt.days, dtype=float)
