"""Finds the cells of a sheet that would read as blank but are not.

They are merged cells, errors such as #REF!, and formulas that were saved without a value.
"""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from gformula.data.readers.cells import SPREADSHEET_ERROR, UNCALCULATED

Place = tuple[int, int]  # row and column, from 0
ERRORS = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x0F: "#VALUE!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}
OTHER_ERROR = "#ERROR!"
XLWT_SIGNATURE = b"\x5c\x00\x70\x00None"  # the record that names who saved the file
ROW, ERROR_CELL, ERROR_FORMULA, SHEET, MERGED = 0, 3, 11, 156, 176  # records of an .xlsb file


@dataclass
class Marks:
    texts: dict[Place, str] = field(default_factory=dict)  # what to read in a cell instead
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # first and last cells

    def add_error(self, place: Place, shown: str) -> None:
        is_known = shown == "#N/A" or re.match(SPREADSHEET_ERROR, shown)
        self.texts[place] = shown if is_known else OTHER_ERROR

    def add_uncalculated(self, place: Place) -> None:
        row, column = place
        letters = ""
        while column >= 0:
            letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
        self.texts[place] = f"{UNCALCULATED} {letters}{row + 1}"


def find_marks(content: bytes, sheet: str) -> Marks:
    if not content.startswith(b"PK"):
        return _in_xls(content, sheet)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _in_ods(archive, sheet)
        parts = {name.replace("\\", "/").lower(): archive.open(name) for name in archive.namelist()}
        book = next(name for name in parts if re.fullmatch(r"xl/workbook\d*\.(xml|bin)", name))
        links = ElementTree.parse(parts[f"xl/_rels/{posixpath.basename(book)}.rels"]).getroot()
        targets = {
            link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", "")))
            for link in links
        }
        listed = parts[book].read()
        is_binary = book.endswith(".bin")
        link = (_xlsb_links if is_binary else _xlsx_links)(listed)[sheet]
        cells = parts[targets[link][1:].lower()].read()
    if is_binary:
        return _in_xlsb(cells)
    return _in_xlsx(cells, bool(re.search(rb"fullCalcOnLoad=.(1|true)", listed)))


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _place(reference: str) -> Place:
    letters = reference.replace("$", "").rstrip("0123456789").upper()
    column = sum(26**power * (ord(letter) - 64) for power, letter in enumerate(letters[::-1]))
    return int(reference.replace("$", "")[len(letters) :]) - 1, column - 1


def _xlsx_links(workbook: bytes) -> dict[str, str]:
    sheets = map(_attributes, ElementTree.fromstring(workbook).iterfind(".//{*}sheet"))
    return {sheet["name"]: sheet["id"] for sheet in sheets}


def _in_xlsx(content: bytes, awaits_calculation: bool) -> Marks:
    marks = Marks()
    if not re.search(rb"""[<:]f[\s>/]|t=["']e["']|mergeCell""", content):
        return marks
    saved: dict[Place, str] = {}  # each formula's value
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _local(element.tag) == "mergeCell":
            corners = element.attrib["ref"].split(":")
            marks.merged.append((_place(corners[0]), _place(corners[-1])))
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            row, column = _place(cell.attrib["r"]) if "r" in cell.attrib else (row, column + 1)
            parts = {_local(part.tag): part.text or "" for part in cell}
            is_text = "is" in parts or (cell.get("t") == "str" and "v" in parts)
            if cell.get("t") == "e":
                marks.add_error((row, column), parts.get("v", ""))
            elif "f" in parts and not (parts.get("v") or is_text):
                marks.add_uncalculated((row, column))
            elif "f" in parts:
                saved[row, column] = parts.get("v", "")
        element.clear()
    # Some libraries write 0 for every formula, and ask Excel to calculate them on opening.
    if awaits_calculation and set(saved.values()) == {"0"}:
        for place in saved:
            marks.add_uncalculated(place)
    return marks


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record of an .xlsb part starts with its kind and its length, in seven bits a byte."""
    at = 0
    while at < len(content):
        header = []
        for _ in ("kind", "length"):
            number = shift = 0
            while True:
                number, at, shift = number | (content[at] & 0x7F) << shift, at + 1, shift + 7
                if content[at - 1] < 0x80:
                    break
            header.append(number)
        kind, length = header
        yield kind, content[at : at + length]
        at += length


def _xlsb_links(workbook: bytes) -> dict[str, str]:
    links = {}
    for kind, body in _records(workbook):
        if kind == SHEET:
            name_at = 12 + 2 * int.from_bytes(body[8:12], "little")
            links[body[name_at + 4 :].decode("utf-16-le")] = body[12:name_at].decode("utf-16-le")
    return links


def _in_xlsb(content: bytes) -> Marks:
    marks, row = Marks(), 0
    for kind, body in _records(content):
        if kind == ROW:
            row = int.from_bytes(body[:4], "little")
        elif kind in (ERROR_CELL, ERROR_FORMULA):
            marks.add_error((row, int.from_bytes(body[:4], "little")), ERRORS.get(body[8], ""))
        elif kind == MERGED:
            top, bottom, left, right = struct.unpack("<4I", body)
            marks.merged.append(((top, left), (bottom, right)))
    return marks


def _in_xls(content: bytes, name: str) -> Marks:
    import xlrd

    options = {"formatting_info": True, "on_demand": True, "logfile": io.StringIO()}
    book = xlrd.open_workbook(file_contents=content, ignore_workbook_corruption=True, **options)
    sheet, marks = book.sheet_by_name(name), Marks()
    by_xlwt = XLWT_SIGNATURE in content  # that library gives every formula an empty text
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                marks.add_error((row, column), ERRORS.get(sheet.cell_value(row, column), ""))
            elif by_xlwt and kind == xlrd.XL_CELL_TEXT and not sheet.cell_value(row, column):
                marks.add_uncalculated((row, column))
    for top, below, left, beyond in sheet.merged_cells:
        marks.merged.append(((top, left), (below - 1, beyond - 1)))
    return marks


def _in_ods(archive: zipfile.ZipFile, name: str) -> Marks:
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
    column = 0
    for cell in cells:
        stated, paragraph = _attributes(cell), cell.find("{*}p")
        columns = range(column, column + int(stated.get("number-columns-repeated", 1)))
        column = columns.stop
        down, across = (int(stated.get(f"number-{k}-spanned", 1)) - 1 for k in ("rows", "columns"))
        shown = "" if paragraph is None else "".join(paragraph.itertext())
        # Programs differ in the type that they give an error, and some give it the value 0.
        is_error = "error" in [v for key, v in cell.items() if _local(key) == "value-type"] or (
            "formula" in stated and (shown == "#N/A" or bool(re.match(SPREADSHEET_ERROR, shown)))
        )
        lacks_value = "formula" in stated and "value-type" not in stated and paragraph is None
        if not (is_error or lacks_value or down or across):
            continue
        for place in ((row, at) for row in rows for at in columns):
            if is_error:
                marks.add_error(place, shown)
            elif lacks_value:
                marks.add_uncalculated(place)
            if down or across:
                marks.merged.append((place, (place[0] + down, place[1] + across)))
