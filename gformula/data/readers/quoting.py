"""Deals with the spaces around quoted cells of delimited text, and the line breaks within them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gformula.data.readers.cells import BLANKS, looks_like_number
from gformula.data.readers.packed_text import for_each_cell
from gformula.errors import InputError
from gformula.numerics.arrays import Array

QUOTED = r'"(?:[^"]|"")*+"'
SAMPLE_ROWS = 300


def without_space_before_quotes(text: bytes, delimiter: str) -> bytes:
    """Remove the spaces around quoted cells, so that `a, "North"` holds the level North."""
    mark = re.escape(delimiter)
    # The plain search spares most files the pattern, which takes seconds in a large one.
    if b" " not in text or b' "' not in text or not re.search(f'(?m)(^|{mark}) +"'.encode(), text):
        return text
    return re.sub(f"(?<![^{mark}\n]) *({QUOTED}) *(?![^{mark}\n])".encode(), rb"\1", text)


def without_padding(text: str) -> str:
    """Leave one space between cells and none at the ends of lines, but keep quoted cells whole."""

    def tidied(found: re.Match[str]) -> str:
        return found["quoted"] or ("" if found["outer"] else " ")

    pattern = rf"(?m)(?P<quoted>(?<!\S){QUOTED})|(?P<outer>^[ \t]+|[ \t]+$)|[ \t]{{2,}}|\t"
    return re.sub(pattern, tidied, text)


def lines_inside_cells(table: pa.Table, lines: Array, label: str, delimiter: str) -> Array:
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
