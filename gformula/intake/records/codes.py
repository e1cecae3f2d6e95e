"""Reads code lists, and finds the records that match. Codes are text, whatever they look like."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.data.readers.decoding import decode_text
from gformula.data.readers.files import READERS, open_table
from gformula.data.readers.packed_text import unpacked
from gformula.data.readers.raw_table import RawTable, Reading, loose
from gformula.disk import read
from gformula.errors import InputError, listing, suggest
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.spec.records import ANY, EXCLUDED, Definition, check_code, code_key

HEADING = r"(\w+_)?(codes?|concept_id)"  # of the column that holds a list's codes


def code_lists(definition: Definition) -> dict[str, tuple[str, ...]]:
    """Give a definition's codes by the column to search, reading any files of them."""
    if isinstance(file := definition.codes, Path):
        headings = [heading for heading in _rows_of(file)[0] if heading.strip()]
        if len(headings) != 1:
            raise InputError(
                f"{file.name} has several columns. Name the one to search in the records, as in "
                f'codes = {{ COLUMN = "{file.name}" }}.'
            )
        return {headings[0].strip(): _read_list(file, headings[0])}
    return {
        column: _read_list(codes, column) if isinstance(codes, Path) else codes
        for column, codes in file.items()
    }


def _rows_of(file: Path) -> list[list[str]]:
    """Read a file of codes as rows of text, without its blank lines and comments."""
    if file.suffix.lower() in READERS or not file.is_file():
        table = open_table(file, Reading())
        cells = (_as_text(unpacked(column)) for _, column in table.frame.items())
        return [table.names, *map(list, zip(*cells, strict=True))]
    lines = decode_text(read(file), file.name, None, []).splitlines()
    lines = [line for line in lines if line.strip(" \t;,") and not line.lstrip().startswith("#")]
    if lines and re.fullmatch(r'"?sep=."?', lines[0].strip()):
        del lines[0]
    if not lines:
        raise InputError(f"{file.name} holds no codes. Put one on each line.")
    delimiter = max("\t;,|", key=lambda mark: sum(mark in line for line in lines))
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _read_list(file: Path, column: str) -> tuple[str, ...]:
    """Read a file with one code on each line, or a table with a column headed as codes."""
    rows = _rows_of(file)
    headed = [
        (loose(cell) != loose(column), number, position)
        for number, row in enumerate(rows[:5])  # a title may stand above the headings
        for position, cell in enumerate(row)
        if loose(cell) == loose(column) or re.fullmatch(HEADING, loose(cell))
    ]
    _, heading, position = min(headed, default=(True, -1, 0))
    cells = (row[position] for row in rows[heading + 1 :] if position < len(row))
    codes = tuple(dict.fromkeys(filter(None, (re.sub(r"\s+#.*", "", c).strip() for c in cells))))
    if not codes:
        raise InputError(f"{file.name} holds no codes. Put one on each line.")
    for code in codes:
        try:
            check_code(code)
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from None
    return codes


def _as_text(values: pd.Series) -> list[str]:
    """Write codes as text, with whole numbers as such and blanks as empty."""

    def written(value: object) -> str:
        if pd.isna(value):
            return ""
        return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value).strip()

    return [written(value) for value in values]


def searched_columns(names: Sequence[str], key: str) -> list[str]:
    """Give the columns that a key of `codes` names. One such as dx* names all that begin so."""
    if key.endswith(ANY):
        return [name for name in names if loose(name).startswith(loose(key.removesuffix(ANY)))]
    return [name for name in names if loose(name) == loose(key)]


class CodedColumn:
    """A column of codes, as its distinct values and each record's place among them."""

    def __init__(self, table: RawTable, name: str) -> None:
        cells = table.cells(name)
        places, distinct = pd.factorize(cells.series)
        self.name, self.is_numeric = name, pd.api.types.is_numeric_dtype(cells.series.dtype)
        self.texts = [*_as_text(pd.Series(np.asarray(distinct))), ""]
        self.places = np.where(places < 0, len(distinct), places).astype(np.int32)
        self.records = np.bincount(self.places, minlength=len(self.texts))
        spellings = list(enumerate(self.texts))
        if cells.value_labels:
            spellings += enumerate(cells.value_labels.get(code, "") for code in distinct)
        elif all(re.fullmatch(r"(\d+\.0)?", text) for text in self.texts):  # saved as decimals
            spellings += [(at, text.removesuffix(".0")) for at, text in spellings]
        keys = np.array([code_key(text) for _, text in spellings])
        order = np.argsort(keys)
        self._keys, self._owners = keys[order], np.array([at for at, _ in spellings])[order]

    def matching(self, code: str) -> Array:
        """Give the places of the distinct values that a code or a prefix matches."""
        first = last = code_key(code.removesuffix(ANY))
        if code.endswith(ANY):
            first, last = first or "\1", first + "\U0010ffff"
        ends = np.searchsorted(self._keys, first), np.searchsorted(self._keys, last, "right")
        return np.unique(self._owners[ends[0] : ends[1]])

    def holders(self, found: Sequence[Array], holder: Array) -> list[Array]:
        """Give, for each of these sets of values, the `holder` of every record that has one."""
        is_listed = np.isin(np.arange(len(self.texts)), np.concatenate(found))
        rows = np.flatnonzero(is_listed[self.places])
        rows = rows[np.argsort(self.places[rows], kind="stable")]
        by_value = np.split(holder[rows], np.cumsum(self.records * is_listed))
        return [np.concatenate([holder[:0], *(by_value[at] for at in one)]) for one in found]


class ListedCode(NamedTuple):
    """One code of a list, with how many records have it and how many people those are of."""

    searched: str  # the key that names the columns
    code: str
    records: int
    people: int


@dataclass(frozen=True)
class Matches:
    """The records that match a definition's code lists, and what there is to say of that."""

    flags: Array  # per record
    listed: list[ListedCode]
    messages: list[Message]


def match_codes(
    table: RawTable,
    lists: Mapping[str, Sequence[str]],
    coded: dict[str, CodedColumn],
    definition: Definition,
    holder: Array,
) -> Matches:
    """Flag the records that match every list.

    `coded` keeps the columns for further lists, and `holder` says whose each record is.
    """
    flags, listed, messages = np.ones(len(table.frame), dtype=bool), [], list[Message]()
    for key, codes in lists.items():
        if not (names := searched_columns(table.names, key)):
            known = [*table.names, *table.unread]
            raise InputError(f"{table.label} has no column '{key}'. {suggest(key, known)}")
        for name in (name for name in names if name not in coded):
            coded[name] = CodedColumn(table, name)
        columns, by_column = [coded[name] for name in names], []
        in_any = np.zeros(len(flags), dtype=bool)
        for column in columns:
            found = [column.matching(code.removeprefix(EXCLUDED)) for code in codes]
            by_column.append(column.holders(found, holder))
            chosen = _chosen(column, codes, found)
            in_any |= chosen[column.places]
            messages += _of_cases(column, chosen, table.label)
        flags &= in_any
        holders = dict(zip(codes, map(np.concatenate, zip(*by_column, strict=True)), strict=True))
        listed += [
            ListedCode(key, code, len(of), len(pd.unique(of))) for code, of in holders.items()
        ]
        unmatched = [code for code, of in holders.items() if not len(of)]
        messages += _of_unmatched(unmatched, columns, f"{key} in {table.label}", definition)
    return Matches(flags, listed, messages)


def _chosen(column: CodedColumn, codes: Sequence[str], found: Sequence[Array]) -> Array:
    """Flag the distinct values that a list takes. Exceptions alone stand for all other codes."""
    is_exception = [code.startswith(EXCLUDED) for code in codes]
    chosen = np.full(len(column.texts), all(is_exception))
    for position in np.argsort(is_exception, kind="stable"):
        chosen[found[position]] = not is_exception[position]
    return chosen


def _of_cases(column: CodedColumn, chosen: Array, label: str) -> Iterator[Message]:
    """Say where codes that differ in case count as one.

    In a few systems, such as Read's, the case matters.
    """
    by_case: dict[str, set[str]] = {}
    for text in (column.texts[place] for place in np.flatnonzero(chosen)):
        by_case.setdefault(text.casefold(), set()).add(text)
    for spellings in [sorted(texts) for texts in by_case.values() if len(texts) > 1][:1]:
        text = f"{label}: in {column.name}, {listing(map(repr, spellings))} count as one code."
        yield message("column_coding", text)


def _of_unmatched(
    codes: Sequence[str], columns: Sequence[CodedColumn], where: str, definition: Definition
) -> Iterator[Message]:
    """Name the codes that match nothing, with a warning if a star or leading zeros seem lost."""

    def finds(code: str) -> bool:
        return any(len(column.matching(code.removeprefix(EXCLUDED))) for column in columns)

    def without_zeros(code: str) -> str:
        return re.sub(r"^(!?)0+(?=\d)", r"\1", code)

    name, place = definition.name, definition.place
    stems = [code for code in codes if not code.endswith(ANY) and finds(code + ANY)]
    if any(column.is_numeric for column in columns):
        stems = []  # among numbers, one that begins like another has nothing to do with it
    shortened = [code for code in codes if finds(without_zeros(code))]
    if stems:
        yield message(
            "code_misses_records",
            f"No {where} is exactly {listing(stems, 5)}, but longer codes begin so, and {name} "
            f'misses those. To take them, add a star in {place}, as in "{stems[0]}*".',
            about=(name, ANY),
        )
    if shortened:
        yield message(
            "code_misses_records",
            f"No {where} is {listing(shortened, 5)}, but {without_zeros(shortened[0])} is there, "
            "as if the column had been saved as numbers and had lost its zeros. Export it as text. "
            f"If no other code is written so, list that in {place}.",
            about=(name, "0"),
        )
    if others := [code for code in codes if code not in {*stems, *shortened}]:
        yield message("dated_records", f"For {name}, no {where} matches {listing(others, 20)}.")
