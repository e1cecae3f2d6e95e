"""Reads delimited text as people and programs save it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gformula.data.readers.cells import (
    BLANKS,
    COMMA_NUMBER,
    POINT_NUMBER,
    grouped,
    looks_like_number,
)
from gformula.data.readers.decoding import decode_text
from gformula.data.readers.packed_text import as_frame, for_each_cell, storage_for
from gformula.data.readers.raw_table import MOST_COLUMNS, RawTable, Reading, how_read
from gformula.errors import InputError
from gformula.messages import Message
from gformula.numerics.arrays import Array

DELIMITERS = "\t;|, "
SAMPLE_ROWS, SAMPLE_BYTES = 300, 5_000_000
TITLE_ROWS = 50
BLOCK_BYTES = 2**24  # the text is parsed in blocks, and no row may be longer than one

Line = tuple[int, list[str]]  # the line that a row ends on, and its cells
QUOTED = r'"(?:[^"]|"")*+"'


def read_delimited(content: bytes, label: str, reading: Reading) -> RawTable:
    """Read a table of text. Its cells stay text, and its rows are known by their lines."""
    messages: list[Message] = []
    decoded = decode_text(content, label, reading.encoding, messages)
    del content  # so that no more than two copies are held at once
    text = decoded.encode().rstrip(b"\x1a")
    del decoded
    if b"\r" in text:
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            text = text.replace(line_end, b"\n")
    if re.match(rb'\s*(<[!?a-zA-Z]|[{\[]\s*["{]|%PDF)', text[:100]):
        raise InputError(f"{label} is not a table. Export the data as CSV, with a header row.")
    declared = re.match(rb'"?sep=(.)"?\s*?(?=\n)', text[:20])  # Excel's own first line
    if declared:
        text = text[declared.end() :]
    delimiter = reading.delimiter or (declared[1].decode() if declared else _delimiter_of(text))
    if not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{delimiter!r} cannot separate cells. Use a comma, semicolon or tab.")
    if delimiter == " ":
        return _spaced_table(text, label, reading, messages)
    text = _without_space_before_quotes(text, delimiter)
    return _table(text, delimiter, label, reading, messages)


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """Return the position of the header: the fullest row of words above the first numbers.

    That passes over titles and notes.
    """
    filled = [[text for cell in row if (text := str(cell).strip())] for row in rows[:TITLE_ROWS]]
    widest = max(map(len, filled), default=0)
    tabular = [position for position, cells in enumerate(filled) if 2 * len(cells) > widest]
    worded = []
    for position in tabular:
        if any(map(looks_like_number, filled[position])):
            break
        worded.append(position)
    return max(worded or tabular[:1] or [0], key=lambda position: len(filled[position]))


def _delimiter_of(text: bytes) -> str:
    """Find the delimiter that splits the header, and the rows most evenly. One column has commas.

    The sniffers of csv and CleverCSV know nothing of headers, and so are misled by titles, decimal
    commas and cells that list codes.
    """
    merits = {}
    for delimiter in DELIMITERS:
        rows = _sample(text, delimiter)
        width, share = _width(rows)
        if width > 1:
            header = rows[find_header([cells for _, cells in rows])][1]
            evenness = round(share - 0.2 * (delimiter == " "), 1)
            merits[delimiter] = len(header) >= max(2, width - 1), evenness
    return max(merits, key=merits.__getitem__, default=",")


def _sample(text: bytes, delimiter: str) -> list[Line]:
    """Split the first rows that are not blank."""
    start = io.StringIO(text[:SAMPLE_BYTES].decode(errors="ignore"))
    reader = csv.reader(start, delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows = []
    with suppress(csv.Error):  # an endless quotation, which the full reading will place
        for cells in islice((cells for cells in reader if "".join(cells).strip()), SAMPLE_ROWS):
            rows.append((reader.line_num, cells))
    return rows


def _width(rows: list[Line]) -> tuple[int, float]:
    """Return the usual number of cells, and the share of rows that have it."""
    tally = Counter(len(cells) for _, cells in rows)
    width = max(tally, key=lambda width: (tally[width], width), default=0)
    return width, tally[width] / max(len(rows), 1)


def _decimal_seen(rows: list[Line], delimiter: str) -> str | None:
    """Return the decimal mark if the rows show just one, and "?" if semicolons leave it open."""
    cells = {cell.strip() for _, row in rows for cell in row}
    marks = {
        mark
        for mark, pattern in ((",", COMMA_NUMBER), (".", POINT_NUMBER))
        if any(re.match(pattern, cell) and not re.match(grouped(mark), cell) for cell in cells)
    }
    if not marks:
        return "?" if delimiter == ";" else None
    return marks.pop() if len(marks) == 1 else None


def _spaced_table(text: bytes, label: str, reading: Reading, messages: list[Message]) -> RawTable:
    """Read a table whose cells are separated by spaces.

    Two spaces enclose a blank cell, unless the rows are then uneven: in that case they only pad.
    """
    try:
        return _table(text, " ", label, reading, messages)
    except InputError:
        tidied = _without_padding(text.decode()).encode()
        before, after = (_width(_sample(version, " "))[1] for version in (text, tidied))
        if tidied == text or after < before:
            raise
    return _table(tidied, " ", label, reading, messages)


def _table(
    text: bytes, delimiter: str, label: str, reading: Reading, messages: list[Message]
) -> RawTable:
    """Find the header, and read the wanted columns below it."""
    rows = _sample(text, delimiter)
    header = find_header([cells for _, cells in rows])
    if len(rows) <= header + 1:
        raise InputError(f"{label} has no rows of data. It needs a header row, then the records.")
    (line, names), first_rows = rows[header], rows[header + 1 :]
    names = [name.strip() for name in _with_unnamed(names, first_rows)]
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{label} has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}.")
    wanted = reading.wanted(names)
    even_rows = [cells for _, cells in first_rows if len(cells) == len(names)]
    kinds = [storage_for([cells[at] for cells in even_rows]) for at in range(len(names))]
    frame = _rows_below(line, text, delimiter, kinds, wanted, label)
    frame.columns = [names[position] for position in wanted]
    if header:
        note = f"{label}: line {line} is the header, and the lines above it are not data."
        messages.append(how_read(note))
    decimal = _decimal_seen(first_rows, delimiter)
    unread = sorted(set(names).difference(frame.columns))
    return RawTable(frame, label, "line", reading, decimal, messages=messages, unread=unread)


def _with_unnamed(names: list[str], rows: list[Line]) -> list[str]:
    """Fit the header to rows of data that are one cell wider or narrower than it."""
    width = _width(rows)[0]
    if width == len(names) + 1:
        if not any(cells[-1].strip() for _, cells in rows):
            return [*names, ""]  # each row ends in a delimiter
        if len({cells[0] for _, cells in rows}) == len(rows):
            return ["", *names]  # R's row names
    return names[:-1] if width == len(names) - 1 and not names[-1].strip() else names


def _rows_below(
    header_line: int, text: bytes, delimiter: str, kinds: list[Any], wanted: list[int], label: str
) -> pd.DataFrame:
    """Parse the rows that are not blank into text of the given `kinds`, indexed by line."""
    blank_rows: list[int] = []
    uneven: list[Any] = []

    def on_uneven(row: Any) -> str:
        if row.text.strip(f' \t"{delimiter}'):
            uneven.append(row)
            return "error"
        blank_rows.append(row.number)
        return "skip"

    begins = 0
    for _ in range(header_line):
        begins = text.index(b"\n", begins) + 1
    is_quoted = text.find(b'"', begins) >= 0  # then any column may hold a line break
    keys = [str(position) for position in range(len(kinds))]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text)[begins:],
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=BLOCK_BYTES),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_uneven,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(keys, kinds, strict=True)),
                include_columns=keys if is_quoted else list(map(str, wanted)),
            ),
        )
    except pa.ArrowInvalid as error:
        if not uneven:
            raise InputError(f"{label} cannot be read as a table: {str(error)[:200]}.") from None
        row = uneven[0]
        raise InputError(
            f"{label}, line {header_line + row.number}: there are {row.actual_columns} cells where "
            f"the header has {len(keys)}: '{row.text[:60]}'. If the file was cut short, export it "
            "again. Otherwise remove any footer, and quote cells that contain the delimiter."
        ) from None
    lines = np.arange(len(table) + len(blank_rows)) + header_line + 1
    lines = np.delete(lines, np.array(blank_rows, dtype=int) - 1)
    if is_quoted:
        lines += _lines_inside_cells(table, lines, label, delimiter)
        table = table.select(wanted)
    filled = np.zeros(len(table), dtype=bool)
    for column in table.columns:
        if not filled.all():
            filled |= for_each_cell(column, _is_filled)
    if not filled.all():
        table, lines = table.filter(filled), lines[filled]
    is_unbroken = len(lines) and lines[-1] - lines[0] == len(lines) - 1
    return as_frame(table).set_axis(range(lines[0], lines[-1] + 1) if is_unbroken else lines)


def _is_filled(text: pa.Array) -> pa.Array:
    return pc.not_equal(pc.utf8_trim_whitespace(text), "")


def _without_space_before_quotes(text: bytes, delimiter: str) -> bytes:
    """Remove the spaces around quoted cells, so that `a, "North"` holds the level North."""
    mark = re.escape(delimiter)
    # The plain search spares most files the pattern, which takes seconds in a large one.
    if b" " not in text or b' "' not in text or not re.search(f'(?m)(^|{mark}) +"'.encode(), text):
        return text
    return re.sub(f"(?<![^{mark}\n]) *({QUOTED}) *(?![^{mark}\n])".encode(), rb"\1", text)


def _without_padding(text: str) -> str:
    """Leave one space between cells and none at the ends of lines, but keep quoted cells whole."""

    def tidied(found: re.Match[str]) -> str:
        return found["quoted"] or ("" if found["outer"] else " ")

    pattern = rf"(?m)(?P<quoted>(?<!\S){QUOTED})|(?P<outer>^[ \t]+|[ \t]+$)|[ \t]{{2,}}|\t"
    return re.sub(pattern, tidied, text)


def _lines_inside_cells(table: pa.Table, lines: Array, label: str, delimiter: str) -> Array:
    """Count the line breaks in quoted cells before each row, to correct its line number.

    A cell that has swallowed later rows, for lack of a closing mark, is refused.
    """
    breaks, broken_cells = np.zeros(len(table), dtype=int), []
    for position, column in enumerate(table.columns):
        if for_each_cell(column, lambda text: pc.match_substring(text, "\n")).any():
            inside = for_each_cell(column, lambda text: pc.count_substring(text, "\n"))
            breaks += inside
            broken_cells += [(row, position) for row in np.flatnonzero(inside).tolist()]
    if not broken_cells:
        return breaks
    before: Array = np.cumsum(breaks) - breaks
    numeric = [_holds_numbers(column) for column in table.columns]
    for row, position in sorted(broken_cells):
        if _swallows_rows(table[position][row].as_py(), position, numeric, delimiter):
            raise InputError(
                f"{label}, line {lines[row] + before[row]}: a quotation mark is not closed, so "
                "later rows would be lost. Close it, or remove it."
            )
    return before


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    """Say whether most of a column's first cells are numbers."""
    cells = [cell.strip() for cell in column[:SAMPLE_ROWS].to_pylist() if cell.strip()]
    return 2 * sum(map(looks_like_number, cells)) > len(cells)


def _swallows_rows(cell: str, position: int, numeric: list[bool], delimiter: str) -> bool:
    """Say whether a cell with line breaks holds the rest of its row and more rows, not prose."""
    first, *later = (line.split(delimiter) for line in cell.split("\n"))
    later = [pieces for pieces in later if len(pieces) > 1 or pieces[0]]
    if len(first) < len(numeric) - position or not later or len(later[0]) <= position:
        return False
    if cell.count(delimiter) < max(len(numeric) - 1, 2):
        return False
    pieces = [*zip(first[1:], numeric[position + 1 :], strict=False)]
    pieces += zip(later[0], numeric, strict=False)
    expected = [piece.strip() for piece, is_numeric in pieces if is_numeric]
    return 2 * sum(
        looks_like_number(piece) or piece.lower() in BLANKS for piece in expected
    ) >= len(expected)
