"""Reads delimited text as people and programs save it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gformula.data.readers.cells import (
    COMMA_NUMBER,
    POINT_NUMBER,
    grouped,
    looks_like_number,
)
from gformula.data.readers.decoding import as_utf8
from gformula.data.readers.packed_text import as_frame, for_each_cell, packed_table
from gformula.data.readers.quoting import (
    lines_inside_cells,
    without_padding,
    without_space_before_quotes,
)
from gformula.data.readers.raw_table import MOST_COLUMNS, RawTable, Reading
from gformula.errors import InputError
from gformula.messages import Message, message

DELIMITERS = "\t;|, "
SAMPLE_ROWS, SAMPLE_CHARACTERS = 300, 5_000_000
TITLE_ROWS = 50
# The text is parsed in blocks, and no row may be longer than one. Small ones are twice as fast.
BLOCK_BYTES_PER_COLUMN, LARGEST_BLOCK = 2**17, 2**24

Line = tuple[int, list[str]]  # the line that a row ends on, and its cells


class _Parts(NamedTuple):
    has_title: bool
    header_line: int
    names: list[str]
    first_rows: list[Line]
    body: pa.Buffer
    is_quoted: bool  # then any column may hold a line break, or a stray quotation mark


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The fullest row of words above the first numbers, which passes over titles and notes."""
    filled = [[text for cell in row if (text := str(cell).strip())] for row in rows[:TITLE_ROWS]]
    widest = max(map(len, filled), default=0)
    tabular = [position for position, cells in enumerate(filled) if 2 * len(cells) > widest]
    worded = []
    for position in tabular:
        if any(map(looks_like_number, filled[position])):
            break
        worded.append(position)
    return max(worded or tabular[:1] or [0], key=lambda position: len(filled[position]))


def _start(text: bytes) -> str:
    """As much as any sample reads. A character has up to four bytes, and the last may be cut."""
    return text[: 4 * SAMPLE_CHARACTERS].decode(errors="ignore")[:SAMPLE_CHARACTERS]


def _sample(text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(
        io.StringIO(text[:SAMPLE_CHARACTERS]),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
    )
    rows = []
    try:
        for cells in islice((cells for cells in reader if "".join(cells).strip()), SAMPLE_ROWS):
            rows.append((reader.line_num, cells))
    except csv.Error:  # an endless quotation, which the full reading will place
        pass
    return rows


def _width(rows: list[Line]) -> tuple[int, float]:
    """The usual number of cells, and the share of rows that have it."""
    tally = Counter(len(cells) for _, cells in rows)
    width = max(tally, key=lambda width: (tally[width], width), default=0)
    return width, tally[width] / max(len(rows), 1)


def _detect_delimiter(text: str) -> str:
    def merit(delimiter: str) -> tuple[bool, bool, float]:
        rows = _sample(text, delimiter)
        width, share = _width(rows)
        if width < 2:
            return False, False, 0.0
        header = rows[find_header([cells for _, cells in rows])][1]
        return (
            True,
            len(header) > 1 and len(header) >= width - 1,
            round(share - 0.2 * (delimiter == " "), 1),
        )

    best = max(DELIMITERS, key=merit)
    return best if merit(best)[0] else ","


def _decimal_seen(rows: list[Line], delimiter: str) -> str | None:
    cells = {cell.strip() for _, row in rows for cell in row}
    marks = {
        mark
        for mark, pattern in ((",", COMMA_NUMBER), (".", POINT_NUMBER))
        if any(re.match(pattern, cell) and not re.match(grouped(mark), cell) for cell in cells)
    }
    if not marks:
        return "?" if delimiter == ";" else None
    return marks.pop() if len(marks) == 1 else None


def read_delimited(content: bytes, label: str, reading: Reading) -> RawTable:
    messages: list[Message] = []
    text = as_utf8(content, label, reading.encoding, messages)
    del content  # so that each step below lets go of the copy before it
    text = text.rstrip(b"\x1a")
    if b"\r" in text:
        text = re.sub(rb"\r+\n", b"\n", text) if b"\r\r" in text else text.replace(b"\r\n", b"\n")
        text = text.replace(b"\r", b"\n")
    start = _start(text)
    if re.match(r"\s*(<[!?a-zA-Z]|[{\[]\s*[\"{]|%PDF)", start[:100]):
        raise InputError(f"{label} is not a table. Export the data as CSV, with a header row.")
    declared = re.match(r'"?sep=(.)"?\s*?\n', start[:20])
    delimiter = reading.delimiter or (declared[1] if declared else _detect_delimiter(start))
    if not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{delimiter!r} cannot separate cells. Use a comma, semicolon or tab.")
    if delimiter == " ":
        return _spaced_table(text, label, reading, messages)
    parts = _split(without_space_before_quotes(text, delimiter), delimiter, bool(declared), label)
    del text
    return _table(parts, delimiter, label, reading, messages)


def _spaced_table(text: bytes, label: str, reading: Reading, messages: list[Message]) -> RawTable:
    """Two spaces may enclose a blank cell. Where that cannot be, they only pad the columns."""
    is_declared = text.startswith(b"sep= ")
    try:
        return _table(_split(text, " ", is_declared, label), " ", label, reading, messages)
    except InputError:
        tidied = without_padding(text.decode()).encode()
        before, after = (_width(_sample(_start(version), " "))[1] for version in (text, tidied))
        if tidied == text or after < before:
            raise
    return _table(_split(tidied, " ", is_declared, label), " ", label, reading, messages)


def _split(text: bytes, delimiter: str, is_declared: bool, label: str) -> _Parts:
    rows = _sample(_start(text), delimiter)[is_declared:]
    header = find_header([cells for _, cells in rows]) if rows else 0
    if len(rows) <= header + 1:
        raise InputError(f"{label} has no rows of data. It needs a header row, then the records.")
    (line, names), first_rows = rows[header], rows[header + 1 :]
    names = _with_unnamed(names, first_rows)
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{label} has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}.")
    begins = 0
    for _ in range(line):
        begins = text.index(b"\n", begins) + 1
    is_quoted = text.find(b'"', begins) >= 0
    return _Parts(bool(header), line, names, first_rows, pa.py_buffer(text)[begins:], is_quoted)


def _table(
    parts: _Parts, delimiter: str, label: str, reading: Reading, messages: list[Message]
) -> RawTable:
    names = [name.strip() for name in parts.names]
    wanted = reading.wanted(names)
    frame = _parse(parts, label, delimiter, wanted)
    frame.columns = [names[position] for position in wanted]
    if parts.has_title:
        messages.append(
            message(
                "file_reading",
                f"{label}: line {parts.header_line} is the header, and the lines above it are not "
                "data.",
            )
        )
    decimal = _decimal_seen(parts.first_rows, delimiter)
    unread = sorted(set(names).difference(frame.columns))
    return RawTable(frame, label, "line", reading, decimal, messages=messages, unread=unread)


def _with_unnamed(names: list[str], rows: list[Line]) -> list[str]:
    """Account for data rows that are one cell wider or narrower than the header."""
    width = _width(rows)[0]
    if width == len(names) + 1:
        if not any(cells[-1].strip() for _, cells in rows):
            return [*names, ""]  # each row ends in a delimiter
        if len({cells[0] for _, cells in rows}) == len(rows):
            return ["", *names]  # R's row names
    return names[:-1] if width == len(names) - 1 and not names[-1].strip() else names


def _parse(parts: _Parts, label: str, delimiter: str, wanted: list[int]) -> pd.DataFrame:
    width, header_line = len(parts.names), parts.header_line
    blank_rows: list[int] = []
    uneven: list[Any] = []

    def on_uneven(row: Any) -> str:
        if row.text.strip(f' \t"{delimiter}'):
            uneven.append(row)
            return "error"
        blank_rows.append(row.number)
        return "skip"

    keys = [str(position) for position in range(width)]
    included = keys if parts.is_quoted else list(map(str, wanted))

    def in_blocks(size: int) -> pa.Table:
        blank_rows.clear()
        uneven.clear()
        batches = pyarrow.csv.open_csv(
            pa.BufferReader(parts.body),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=size),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_uneven,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.large_string()),
                include_columns=included,
            ),
        )
        return packed_table(batches, included)

    try:
        try:
            table = in_blocks(min(width * BLOCK_BYTES_PER_COLUMN, LARGEST_BLOCK))
        except pa.ArrowInvalid:
            table = in_blocks(LARGEST_BLOCK)
    except pa.ArrowInvalid as error:
        if not uneven:
            raise InputError(f"{label} cannot be read as a table: {str(error)[:200]}.") from None
        row = uneven[0]
        raise InputError(
            f"{label}, line {header_line + row.number}: there are {row.actual_columns} cells where "
            f"the header has {width}: '{row.text[:60]}'. If the file was cut short, export it "
            "again. Otherwise remove any footer, and quote cells that contain the delimiter."
        ) from None
    lines = np.arange(header_line + 1, header_line + 1 + len(table) + len(blank_rows))
    if blank_rows:
        lines = np.delete(lines, np.array(blank_rows) - 1)
    if parts.is_quoted:
        lines += lines_inside_cells(table, lines, label, delimiter)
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
