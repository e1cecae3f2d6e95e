"""Tells the table of people from the dated ones, and what each dated table's columns are for."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import Told, UndecidedError
from gformula.data.hints import hinted
from gformula.data.readers.dates import holds_dates
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import RawTable, Reading, loose
from gformula.errors import InputError
from gformula.intake.records.codes import CodedColumn
from gformula.spec.records import ANY

SAMPLE = 5000  # rows


@dataclass(frozen=True)
class DatedTable:
    """A table of dated records, and the roles guessed for its columns."""

    source: RawTable
    id: str
    dates: list[str]  # the first dates the records
    stop: str | None
    supply: str | None
    value: str | None
    code_columns: list[str]  # the likeliest first

    @cached_property
    def coded(self) -> dict[str, CodedColumn]:
        return {name: CodedColumn(self.source, name) for name in self.code_columns}

    def commonest(self, most: int) -> list[str]:
        """Give the commonest codes of its likeliest column of codes."""
        for column in list(self.coded.values())[:1]:
            order = np.argsort(-column.records, kind="stable")
            return [column.texts[place] for place in order if column.texts[place]][:most]
        return []

    def codes_for(self, words: Sequence[str]) -> dict[str, list[str]] | None:
        """Give the column that has all of these codes, and the codes as a list has them.

        One that begins others is written as their prefix.
        """
        for name, column in self.coded.items():
            codes = []
            for word in words:
                exact, longer = column.matching(word), column.matching(word.rstrip(ANY) + ANY)
                is_a_prefix = len(longer) > len(exact) and not column.is_numeric
                is_a_prefix &= any(map(str.isdigit, word))  # hdl is no prefix of hdl_ratio
                codes += [word + ANY] if is_a_prefix else [word] if len(exact) else []
            if len(codes) == len(words):
                return {name: codes}
        return None


def open_all(paths: Sequence[Path]) -> Iterator[RawTable]:
    """Open every table of these files."""
    for path in paths:
        first = open_table(path, Reading())
        if not (first.other_tables and first.open_sibling):
            yield first
            continue
        others = [first.open_sibling(Reading(sheet=name)) for name in first.other_tables]
        (name,) = others[0].other_tables.keys() - first.other_tables.keys()
        yield from (replace(first, reading=Reading(sheet=name)), *others)


def find_cohort(tables: Sequence[RawTable], told: Told) -> tuple[RawTable, str]:
    """Find the table with one row for each person, and its id."""
    found = []
    for table in tables:
        if told.sheet and told.sheet not in (table.reading.sheet, table.title):
            continue
        for name in [told.id] if told.id else _shared_ids(table, tables):
            with suppress(InputError):
                if len(table.identifiers(name)[1]) == len(table.frame):
                    found.append((table, table.names[table.position(name)]))
    if not found:
        raise UndecidedError(
            "id",
            "One table must have a row for each person, with an id that the others share.",
            hinted("id", dict.fromkeys(name for table in tables for name in table.names)),
        )

    def merit(table: RawTable, name: str) -> tuple[int, bool, bool, int]:
        shared = sum(bool(other.matches(name)) for other in tables)
        is_named = bool(hinted("people", [table.title]))
        return shared, is_named, bool(hinted("birth", table.names)), len(table.frame)

    return max(found, key=lambda pair: merit(*pair))


def _shared_ids(table: RawTable, tables: Sequence[RawTable]) -> list[str]:
    """Give the columns of a table that could link it to the others."""
    shared = [name for name in table.names if sum(bool(t.matches(name)) for t in tables) > 1]
    return hinted("id", shared) or shared or hinted("id", table.names)


def survey_dated(source: RawTable, cohort: RawTable, person: str) -> DatedTable | None:
    """Guess the roles of a dated table's columns. A table without an id or a date gives None."""
    own = _linking_column(source, cohort, person)
    sample = source.with_frame(source.frame[:: len(source.frame) // SAMPLE + 1])
    names = [name for name in source.names if name and name != own]
    dates, numbers, texts = list[str](), list[str](), list[str]()
    for name in names:
        with suppress(InputError):
            if holds_dates(cells := sample.cells(name)):
                dates.append(name)
            elif (text := cells.text().drop_null().to_pandas()).size:
                is_number = pd.to_numeric(text.str.replace(",", "."), errors="coerce").notna()
                (numbers if is_number.mean() > 0.5 else texts).append(name)
    supply = next(iter(hinted("supply", numbers)), None)
    dates = dates or [name for name in hinted("span", numbers) if name != supply][:1]
    if not (own and dates):
        return None
    stops = hinted("end", dates)
    dates.sort(key=stops.__contains__)
    coded = hinted("code", [*texts, *(name for name in numbers if name not in dates)])
    codes = [name for name in (*coded, *texts) if not hinted("detail", [name])]
    values = [name for name in hinted("value", numbers) if name not in coded]
    return DatedTable(
        source,
        own,
        dates,
        stop=stops[0] if stops and stops[0] != dates[0] else None,
        supply=supply,
        value=next(iter(values), None),
        code_columns=list(dict.fromkeys(codes)),
    )


def _linking_column(source: RawTable, cohort: RawTable, person: str) -> str | None:
    """Find the column with the name of the cohort's id, or else one that holds its ids."""
    for name in (name for name in source.names if loose(name) == loose(person)):
        return name
    ids = pd.Index(cohort.identifiers(person)[1])
    for name in hinted("id", source.names):
        with suppress(InputError):
            if np.mean(ids.get_indexer(source.identifiers(name)[1]) >= 0) > 0.5:
                return name
    return None
