"""Reads a sheet of a workbook."""

import datetime
import io
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.readers.cell_marks import Marks, find_marks
from gformula.data.readers.delimited import TITLE_ROWS, find_header
from gformula.data.readers.raw_table import RawTable, Reading, choose_table
from gformula.errors import InputError, count_of, listing
from gformula.messages import Message, message

Rows = dict[int, list[Any]]  # by position in the sheet, from 0
LOCKED = "EncryptedPackage".encode("utf-16-le")


def read_excel(path: Path, reading: Reading) -> RawTable:
    content = path.read_bytes()
    return _read_sheet(content, path, *_sheets(content, path), reading)


def _read_sheet(
    content: bytes, path: Path, sheets: dict[str, Any], hidden: set[str], reading: Reading
) -> RawTable:
    messages: list[Message] = []
    chosen = _choose_sheet(sheets, hidden, path, reading, messages)
    others = {name: _names(sheet) for name, sheet in sheets.items() if name != chosen}
    marks = find_marks(content, chosen)
    rows = _filled_rows(sheets[chosen].to_python(skip_empty_area=False), marks)
    header = list(rows)[find_header(list(rows.values()))]
    if merged := _unmerge(rows, marks, header):
        messages.append(
            message(
                "file_reading",
                f"{path.name} has merged cells, so {count_of(merged, 'cell')} took the value that "
                "is shown across them.",
            )
        )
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
    return replace(
        RawTable(frame, path.name, "row", reading, other_tables=others, messages=messages),
        path=path.resolve(),
        open_sibling=partial(_read_sheet, content, path, sheets, hidden),
    )


def _sheets(content: bytes, path: Path) -> tuple[dict[str, Any], set[str]]:
    """The sheets that hold cells, and the names of those that are hidden."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if not content.startswith(b"PK") and LOCKED in content:
        raise InputError(f"{path.name} has a password. Save a copy without one.")
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    listed = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    sheets = {entry.name: book.get_sheet_by_name(entry.name) for entry in listed}
    hidden = {entry.name for entry in listed if entry.visible != SheetVisibleEnum.Visible}
    return {name: sheet for name, sheet in sheets.items() if sheet.height}, hidden


def _choose_sheet(
    sheets: dict[str, Any], hidden: set[str], path: Path, reading: Reading, messages: list[Message]
) -> str:
    visible = [name for name in sheets if name not in hidden]
    visible = [name for name in visible if sheets[name].height > 1] or visible  # not a mere title
    if reading.sheet or not visible:
        return choose_table(list(sheets), path, reading, messages)
    if (first := next(iter(sheets))) in hidden:
        messages.append(
            message(
                "file_reading",
                f"The sheet '{first}' of {path.name} is hidden, and '{visible[0]}' is used.",
            )
        )
    return choose_table(visible, path, reading, messages)


def _names(sheet: Any) -> list[str]:
    rows = sheet.to_python(nrows=TITLE_ROWS)
    return [_text(name).strip() for name in rows[find_header(rows)]] if rows else []


def _filled_rows(cells: list[list[Any]], marks: Marks) -> Rows:
    rows = {position: row for position, row in enumerate(cells) if any(c != "" for c in row)}
    width = max([len(cells[0]), *(column + 1 for _, column in marks.texts)])
    for row in rows.values():
        row.extend([""] * (width - len(row)))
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
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _column(cells: tuple[Any, ...]) -> pd.Series:
    present = [cell for cell in cells if cell != ""]
    if all(isinstance(cell, int | float) for cell in present):
        return pd.Series([np.nan if cell == "" else float(cell) for cell in cells])
    if all(isinstance(cell, datetime.date) for cell in present):
        return pd.Series(np.array([cell or None for cell in cells], dtype="datetime64[s]"))
    if all(isinstance(cell, datetime.timedelta) for cell in present):
        return pd.to_timedelta(pd.Series([None if cell == "" else cell for cell in cells]))
    return pd.Series([cell if isinstance(cell, datetime.date) else _text(cell) for cell in cells])
