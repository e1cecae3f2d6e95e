"""Quotation marks in delimited text: the spaces around them, and the line breaks within them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gformula.data.readers.cells import BLANKS, looks_like_number
from gformula.errors import InputError
from gformula.numerics.arrays import Array

QUOTED = r'"(?:[^"]|"")*+"'
SAMPLE_ROWS = 300


def without_space_before_quotes(text: str, delimiter: str) -> str:
    """In `a, "North"` the quotation marks would otherwise become part of the cell."""
    # The plain search spares most files the pattern, which takes seconds in a large one.
    if ' "' not in text or not re.search(f'(?m)(^|{re.escape(delimiter)}) +"', text):
        return text
    edge = re.escape(delimiter) + "\n"
    return re.sub(f"(?<![^{edge}]) *({QUOTED}) *(?![^{edge}])", r"\1", text)


def without_padding(text: str) -> str:
    def tidied(found: re.Match[str]) -> str:
        return found["quoted"] or ("" if found["outer"] else " ")

    pattern = rf"(?m)(?P<quoted>(?<!\S){QUOTED})|(?P<outer>^[ \t]+|[ \t]+$)|[ \t]{{2,}}|\t"
    return re.sub(pattern, tidied, text)


def lines_inside_cells(table: pa.Table, lines: Array, label: str, delimiter: str) -> Array:
    """How many line breaks in quoted cells come before each row."""
    if not any(pc.any(pc.match_substring(column, "\n")).as_py() for column in table.columns):
        return np.zeros(len(table), dtype=int)
    inside = np.array([np.asarray(pc.count_substring(column, "\n")) for column in table.columns])
    breaks = inside.sum(axis=0)
    before: Array = np.cumsum(breaks) - breaks
    numeric = [_holds_numbers(column) for column in table.columns]
    for row, position in np.argwhere(inside.T).tolist():
        if _swallows_rows(table[position][row].as_py(), position, numeric, delimiter):
            raise InputError(
                f"{label}, line {lines[row] + before[row]}: a quotation mark is not closed, so "
                "later rows would be lost. Close it, or remove it."
            )
    return before


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    cells = [cell.strip() for cell in column[:SAMPLE_ROWS].to_pylist() if cell.strip()]
    return 2 * sum(map(looks_like_number, cells)) > len(cells)


def _swallows_rows(cell: str, position: int, numeric: list[bool], delimiter: str) -> bool:
    """Whether a cell with line breaks holds the rest of its row and further rows, and not prose."""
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
