"""Finds the cells of a sheet that the workbook library would pass off as blank, or as 0.

They are formulas that were saved without a value and, in an .ods file, merged cells and errors.
"""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gformula.data.readers.cells import SPREADSHEET_ERROR, UNCALCULATED

Place = tuple[int, int]  # row and column, from 0
XLWT_SIGNATURE = b"\x5c\x00\x70\x00None"  # the record that names who saved an .xls file


@dataclass
class Marks:
    """What a sheet holds beyond the values of its cells."""

    texts: dict[Place, str] = field(default_factory=dict)  # what to read in a cell instead
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # first and last cells

    def add_uncalculated(self, place: Place) -> None:
        """Mark a formula without a value. The mark names its cell, such as F2, for the error."""
        row, column = place
        letters = ""
        while column >= 0:
            letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
        self.texts[place] = f"{UNCALCULATED} {letters}{row + 1}"


def error_text(shown: str) -> str:
    """Spell a cell's error so that it will be recognised as one."""
    return shown if _is_error(shown) else "#ERROR!"


def _is_error(shown: str) -> bool:
    return shown == "#N/A" or bool(re.match(SPREADSHEET_ERROR, shown))


def is_ods(content: bytes) -> bool:
    """Say whether a workbook is in the OpenDocument format, whatever its name."""
    return content.startswith(b"PK") and zipfile.Path(io.BytesIO(content), "content.xml").exists()


def find_marks(content: bytes, sheet: Any) -> Marks:
    """Look through a workbook's bytes for the marks of one of calamine's sheets."""
    if not content.startswith(b"PK"):
        return _in_xls(content, sheet)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return _in_ods(archive, sheet.name) if is_ods(content) else _in_xlsx(archive, sheet)


def _in_xls(content: bytes, sheet: Any) -> Marks:
    """Mark the formulas in a file from the library xlwt, which gives each an empty text."""
    marks = Marks(merged=sheet.merged_cell_ranges)
    if XLWT_SIGNATURE in content:
        cells = np.array(sheet.to_python(skip_empty_area=False, empty_as_none=True), dtype=object)
        for row, column in np.argwhere(cells == "").tolist():
            marks.add_uncalculated((row, column))
    return marks


def _in_xlsx(archive: zipfile.ZipFile, sheet: Any) -> Marks:
    """Mark the formulas that have no value. Those of a binary workbook cannot be told."""
    marks = Marks(merged=sheet.merged_cell_ranges)
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    book = next((name for name in parts if re.fullmatch(r"xl/workbook\d*\.xml", name)), None)
    if not book:
        return marks
    listed = archive.read(parts[book])
    sheets = map(_attributes, ElementTree.fromstring(listed).iterfind(".//{*}sheet"))
    link = next(entry["id"] for entry in sheets if entry["name"] == sheet.name)
    links = ElementTree.fromstring(archive.read(parts[f"xl/_rels/{posixpath.basename(book)}.rels"]))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    cells = archive.read(parts[posixpath.normpath(posixpath.join("/xl", target))[1:].lower()])
    saved = _formula_values(cells) if re.search(rb"[<:]f[\s>/]", cells) else {}
    # Some libraries write 0 for every formula, and ask Excel to calculate them on opening.
    asks_to_calculate = re.search(rb"fullCalcOnLoad=.[1t]", listed)
    are_zeros = asks_to_calculate and set(saved.values()) - {None} == {"0"}
    for place, value in saved.items():
        if value is None or are_zeros:
            marks.add_uncalculated(place)
    return marks


def _formula_values(sheet: bytes) -> dict[Place, str | None]:
    """Return the value that was saved with each formula of an .xlsx sheet, or None if none was."""
    saved: dict[Place, str | None] = {}
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            parts = {_local(part.tag): part.text or "" for part in cell}
            if "f" in parts:
                is_text = "is" in parts or (cell.get("t") == "str" and "v" in parts)
                saved[row, column] = parts.get("v") or ("" if is_text else None)
        element.clear()
    return saved


def _column_of(reference: str) -> int:
    """Return the column of a cell such as F2, counted from 0."""
    letters = reference.strip("$0123456789").upper()
    return int(sum(26**power * (ord(mark) - 64) for power, mark in enumerate(letters[::-1]))) - 1


def _local(name: str) -> str:
    """Take the namespace from the name of an XML tag or attribute."""
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _in_ods(archive: zipfile.ZipFile, name: str) -> Marks:
    """Mark the merged cells, the errors and the formulas without a value in an .ods sheet."""
    marks, row, is_chosen = Marks(), 0, False
    for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        tag = _local(element.tag)
        if event == "start" and tag == "table":
            is_chosen = _attributes(element).get("name") == name
        if event == "end" and tag == "table-row":
            if is_chosen:
                rows = range(row, row + int(_attributes(element).get("number-rows-repeated", 1)))
                _mark_ods_row(element, rows, marks)
                row = rows.stop
            element.clear()
    return marks


def _mark_ods_row(cells: ElementTree.Element, rows: range, marks: Marks) -> None:
    """Add the marks of one row, which stands for all of `rows` if they are alike."""
    column = 0
    for cell in cells:
        stated, paragraph = _attributes(cell), cell.find("{*}p")
        columns = range(column, column + int(stated.get("number-columns-repeated", 1)))
        column = columns.stop
        down, across = (int(stated.get(f"number-{k}-spanned", 1)) - 1 for k in ("rows", "columns"))
        shown = "" if paragraph is None else "".join(paragraph.itertext())
        # Programs differ in the type that they give an error, and some give it the value 0.
        is_error = "error" in [v for key, v in cell.items() if _local(key) == "value-type"] or (
            "formula" in stated and _is_error(shown)
        )
        lacks_value = "formula" in stated and "value-type" not in stated and paragraph is None
        if not (is_error or lacks_value or down or across):
            continue
        for place in ((row, at) for row in rows for at in columns):
            if is_error:
                marks.texts[place] = error_text(shown)
            elif lacks_value:
                marks.add_uncalculated(place)
            if down or across:
                marks.merged.append((place, (place[0] + down, place[1] + across)))
