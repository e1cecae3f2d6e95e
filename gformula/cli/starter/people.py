"""Guesses which column identifies a person, from how the other columns behave within it."""

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import NONE, Guess
from gformula.data.hints import hinted
from gformula.data.readers.raw_table import RawTable
from gformula.errors import InputError
from gformula.numerics.arrays import Array

FEWEST_PEOPLE = 20
MOST_ROWS = 50_000  # that are looked at


def find_people(guess: Guess, source: RawTable) -> None:
    """Settle the id, and each row's person. With --id none, an id that repeats is a cluster."""
    told = guess.told.id
    is_none = told == NONE and not source.matches(NONE)
    is_named = told and not is_none
    name = source.names[source.position(str(told))] if is_named else _likely_id(guess, source)
    if not name:
        return
    person = source.identifiers(name)[0]
    if not is_none:
        guess.id, guess.person = name, person
    elif person.max() + 1 < len(person):
        guess.data_keys["cluster"] = name, "GUESS: rows that share it are resampled together"
    guess.values = guess.values.drop(columns=name, errors="ignore")
    guess.columns.pop(name, None)
    guess.left_out.pop(name, None)


def _likely_id(guess: Guess, source: RawTable) -> str | None:
    """Give the column that seems to identify a person, if any does.

    One that repeats as a person's does comes before one that merely numbers the rows.
    """
    names = [name for name in source.names if name and source.names.count(name) == 1]
    names = [name for name in names if name not in guess.dates and not hinted("centre", [name])]
    codes = {name: found for name in names if (found := _codes(source, name)) is not None}
    people = {name: int(found.max()) + 1 for name, found in codes.items()}
    named = sorted(hinted("id", codes), key=lambda name: -people[name])
    for name in (n for n in dict.fromkeys([*named, *codes]) if people[n] < len(codes[n])):
        if not hinted("time", [name]) and _groups_one_person(guess, name, codes[name]):
            return name
    first = source.names[0]
    if not named and first in codes and not hinted("time", [first]):
        is_adjacent = np.count_nonzero(np.diff(codes[first])) < people[first] * 1.1
        return first if is_adjacent and not _is_an_amount(guess, first, codes[first]) else None
    return next(iter(named), None)


def _codes(source: RawTable, name: str) -> Array | None:
    """Number a column's values, if it has no blanks or fractions and values enough for an id."""
    try:
        codes, ids = source.identifiers(name)
    except InputError:
        if name.lower() == "id":
            raise
        return None
    is_fraction = pd.Series(ids[:1000]).str.fullmatch(r"-?\d*[.,]\d*[1-9]").any()
    is_few = len(ids) < min(FEWEST_PEOPLE, len(codes) / FEWEST_PEOPLE)
    return None if is_fraction or is_few else codes


def _is_an_amount(guess: Guess, name: str, codes: Array) -> bool:
    """Tell whether a column is an amount. A table sorted by age has its rows in runs too."""
    sizes = np.bincount(codes)
    return "age" in name.lower() or (name in guess.values and sizes.max() > 10 * np.median(sizes))


def _groups_one_person(guess: Guess, name: str, codes: Array) -> bool:
    """Tell whether the rows that share each value seem to be one person's.

    They do if a clock starts afresh with each value, or another amount stays put within it.
    """
    chosen = codes < (codes.max() + 1) * MOST_ROWS / len(codes)
    table, codes = guess.values[chosen].drop(columns=name, errors="ignore"), codes[chosen]
    several = np.bincount(codes) > 1
    if several.sum() < FEWEST_PEOPLE:
        return False
    by_code = table.groupby(codes)
    distinct, recorded, least = by_code.nunique(), by_code.count(), by_code.min()
    repeats = (recorded - 1).clip(lower=0).sum()
    never_tied = (recorded - distinct).sum() <= 0.01 * repeats
    never_changes = (distinct > 1).sum() == 0
    for other in table.columns[repeats > 0.5 * (len(codes) - len(several))]:
        starts_afresh = least[other].value_counts(normalize=True).max() > 0.8
        if never_tied[other] and starts_afresh and table[other].nunique() > 1:
            return True
        if never_changes[other] and table[other].nunique() > FEWEST_PEOPLE:
            ranks = least[other].rank(), pd.Series(codes).groupby(codes).first()
            if abs(ranks[0].corr(ranks[1])) < 0.5:
                return True
    return False
