"""Reads a sheet of a workbook."""

import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.readers.delimited import find_header
from gformula.data.readers.raw_table import RawTable, Reading
from gformula.data.readers.statistical import choose_table
from gformula.errors import InputError

ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\s(?:[^<>]*\s)?t=)["']e["']""")


def read_excel(path: Path, reading: Reading) -> RawTable:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(_with_errors_as_text(path))
    notes: list[str] = []
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    filled = [name for name, sheet in sheets.items() if sheet.height]
    sheet = sheets[choose_table(filled, path, reading, notes)]
    rows = {
        n: row
        for n, row in enumerate(sheet.to_python(skip_empty_area=False), 1)
        if any(c != "" for c in row)
    }
    numbers = list(rows)[find_header(list(rows.values())) :]
    if len(numbers) < 2:
        raise InputError(
            f"{path.name} has no rows of data. It needs a header row, then the records."
        )
    cells = zip(*(rows[number] for number in numbers[1:]), strict=True)
    frame = pd.concat([_column(column) for column in cells], axis=1).set_axis(numbers[1:])
    frame.columns = [_text(name).strip() for name in rows[numbers[0]]]
    return RawTable(frame, path.name, "row", reading, notes=notes)


def _with_errors_as_text(path: Path) -> io.BytesIO:
    """The reader shows #REF! and its kind as empty, so a broken formula would be imputed."""
    original, retyped = io.BytesIO(path.read_bytes()), io.BytesIO()
    if not original.getvalue().startswith(b"PK"):
        return original
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(retyped, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            is_sheet = name.endswith(".xml") and (b't="e"' in content or b"t='e'" in content)
            target.writestr(name, ERROR_CELL.sub(rb'\1"str"', content) if is_sheet else content)
    retyped.seek(0)
    return retyped


def _text(cell: Any) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _column(cells: tuple[Any, ...]) -> pd.Series:
    present = [cell for cell in cells if cell != ""]
    if all(isinstance(cell, int | float) for cell in present):
        return pd.Series([np.nan if cell == "" else float(cell) for cell in cells])
    if all(isinstance(cell, datetime.date) for cell in present):
        return pd.to_datetime(pd.Series([cell or None for cell in cells]))
    return pd.Series(list(map(_text, cells)))
