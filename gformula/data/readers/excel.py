"""Reads a sheet of a workbook."""

import datetime
import io
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

from gformula.data.readers.cell_marks import Marks, error_text, find_marks, is_ods
from gformula.data.readers.delimited import TITLE_ROWS, find_header
from gformula.data.readers.raw_table import RawTable, Reading, choose_table, how_read
from gformula.errors import InputError, count_of, listing
from gformula.messages import Message

Rows = dict[int, list[Any]]  # by position in the sheet, from 0
LOCKED = "EncryptedPackage".encode("utf-16-le")


def read_excel(path: Path, reading: Reading) -> RawTable:
    """Read the sheet that the user names, or else the first visible one."""
    content = path.read_bytes()
    return _read_sheet(content, path, *_sheets(content, path), reading)


def _read_sheet(
    content: bytes, path: Path, sheets: dict[str, Any], hidden: set[str], reading: Reading
) -> RawTable:
    """Read one sheet of a workbook that is open already."""
    messages: list[Message] = []
    chosen = _choose_sheet(sheets, hidden, path, reading, messages)
    others = {name: _names(sheet) for name, sheet in sheets.items() if name != chosen}
    marks = find_marks(content, sheets[chosen])
    rows = _filled_rows(sheets[chosen], marks)
    header = list(rows)[find_header(list(rows.values()))]
    if merged := _unmerge(rows, marks, header):
        took = f"{count_of(merged, 'cell')} took the value that is shown across them"
        messages.append(how_read(f"{path.name} has merged cells, so {took}."))
    below = sorted(position for position in rows if position > header)
    if not below:
        elsewhere = f" Or set 'sheet' in [data] to one of: {listing(others)}." if others else ""
        raise InputError(
            f"the sheet '{chosen}' of {path.name} has no rows of data. It needs a header row, then "
            f"the records.{elsewhere}"
        )
    cells = zip(*(rows[position] for position in below), strict=True)
    frame = pd.concat([_column(column) for column in cells], axis=1).set_axis(np.add(below, 1))
    frame.columns = [_text(name).strip() for name in rows[header]]
    table = RawTable(frame, path.name, "row", reading, other_tables=others, messages=messages)
    open_sibling = partial(_read_sheet, content, path, sheets, hidden)
    return replace(table, path=path.resolve(), open_sibling=open_sibling)


def _sheets(content: bytes, path: Path) -> tuple[dict[str, Any], set[str]]:
    """Return the sheets that hold cells, and the names of those that are hidden."""
    if not content.startswith(b"PK") and LOCKED in content:
        raise InputError(f"{path.name} has a password. Save a copy without one.")
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    listed = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    load = partial(book.get_sheet_by_name, load_merged_cells=not is_ods(content))
    sheets = {entry.name: load(entry.name) for entry in listed}
    hidden = {entry.name for entry in listed if entry.visible != SheetVisibleEnum.Visible}
    return {name: sheet for name, sheet in sheets.items() if sheet.height}, hidden


def _choose_sheet(
    sheets: dict[str, Any], hidden: set[str], path: Path, reading: Reading, messages: list[Message]
) -> str:
    """Name the sheet to read. Unless the user names it, it is visible and more than a title."""
    visible = [name for name in sheets if name not in hidden]
    visible = [name for name in visible if sheets[name].height > 1] or visible
    if reading.sheet or not visible:
        return choose_table(list(sheets), path, reading, messages)
    if (first := next(iter(sheets))) in hidden:
        note = f"The sheet '{first}' of {path.name} is hidden, and '{visible[0]}' is used."
        messages.append(how_read(note))
    return choose_table(visible, path, reading, messages)


def _names(sheet: Any) -> list[str]:
    """Return the names of a sheet's columns."""
    rows = sheet.to_python(nrows=TITLE_ROWS)
    return [_text(name).strip() for name in rows[find_header(rows)]] if rows else []


def _filled_rows(sheet: Any, marks: Marks) -> Rows:
    """Return the rows that are not blank, with errors and uncalculated formulas as text."""
    cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    width = max([len(cells[0]), *(column + 1 for _, column in marks.texts)])
    rows = {}
    for position, row in enumerate(cells):
        if any(cell != "" for cell in row):
            shown = [error_text(c.value) if isinstance(c, CellError) else c for c in row]
            rows[position] = shown + [""] * (width - len(row))
    for (position, column), text in marks.texts.items():
        rows.setdefault(position, [""] * width)[column] = text
    return dict(sorted(rows.items()))


def _unmerge(rows: Rows, marks: Marks, header: int) -> int:
    """Give each merged cell the value that is shown over it, and count those among the data."""
    width, last, count = len(rows[header]), max(rows), 0
    for (top, left), (bottom, right) in marks.merged:
        if top not in rows or left >= width or bottom < header:
            continue
        if top <= header:  # a name that spans the rows of a taller header
            rows[header][left] = rows[top][left]
            continue
        for position in range(top, min(bottom, last) + 1):
            row = rows.setdefault(position, [""] * width)
            for column in range(left, min(right + 1, width)):
                count += row[column] != rows[top][left]
                row[column] = rows[top][left]
    return count


def _text(cell: Any) -> str:
    """Spell a cell as the sheet shows it, so that the number 7 is not 7.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _column(cells: tuple[Any, ...]) -> pd.Series:
    """Make a column of numbers, dates or durations if all its cells are such, or else of text."""
    present = [cell for cell in cells if cell != ""]
    if all(isinstance(cell, int | float) for cell in present):
        return pd.Series([np.nan if cell == "" else float(cell) for cell in cells])
    if all(isinstance(cell, datetime.date) for cell in present):
        return pd.Series(np.array([cell or None for cell in cells], dtype="datetime64[s]"))
    if all(isinstance(cell, datetime.timedelta) for cell in present):
        return pd.to_timedelta(pd.Series([None if cell == "" else cell for cell in cells]))
    return pd.Series([cell if isinstance(cell, datetime.date) else _text(cell) for cell in cells])
