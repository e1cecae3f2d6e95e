"""Recognises imputations that R, Stata, SAS or SPSS made and saved in one table."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.data.readers.packed_text import unpacked
from gformula.errors import InputError, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import take_or_blank

# Columns by their `_bare` names. These number the imputations: in mice; Stata's mi and ice; SAS,
# whole and as a transport file shortens it; SPSS; and IVEware.
COUNTERS = (".imp", "_imp", "_mi_m", "_mj", "_imputation_", "_imputat", "imputation_", "_mult_")
# These may too, as in Amelia, or mean something else.
LIKELY_COUNTERS = r"\W?_?(imp|imputation|implicate)(_?(n|no|nr|num|number|id))?|mi_m"
ROW_NUMBERS = {".imp": ".id", "_imp": "_id", "_mi_m": "_mi_id", "_mj": "_mi"}
STATA_FLAG, STATA_ROW = "_mi_miss", "_mi_id"
SPSS_ORIGINAL = "original data"  # its label for 0
MOST_UNLIKE = 0.7  # copies differ only where values were missing


class Stack(NamedTuple):
    """The completed copies of some data, and the original if it was saved with them.

    Each copy has the same rows in the same order, and keeps its index.
    """

    original: pd.DataFrame | None
    completed: list[pd.DataFrame]


def find_stack(frame: pd.DataFrame) -> Stack | None:
    """Split a table into the imputations that it holds, or return None if it holds none."""
    names = {_bare(name): name for name in frame.columns}
    for counter in (name for name in COUNTERS if name in names):
        return _from_long(frame, names, counter)
    for bare, name in names.items():
        if re.fullmatch(LIKELY_COUNTERS, bare) and _numbers_copies(frame, name):
            raise InputError(
                f"the column {name} seems to number imputations of the same people, whose copies "
                "would pass for more people. If it does, rename it .imp. If not, give it any "
                "other name."
            )
    if stack := _from_wide(frame, names):
        return stack
    if STATA_ROW in names:
        raise InputError(
            f"{names[STATA_ROW]} marks one file of Stata's 'mi set flongsep', whose imputations "
            "are in others. In Stata, run 'mi convert flong' before saving. If these data are not "
            "imputed, rename that column."
        )
    return None


def read_as_imputed(copies: int) -> Message:
    """Make the note that the data are taken as imputed already."""
    return message(
        "imputation",
        f"The data hold {count_of(copies, 'imputation')} made elsewhere, so none is made here.",
    )


def refuse_stack(frame: pd.DataFrame, label: str, fix: str) -> None:
    """Refuse a table that holds imputations, where its copies would pass for more people."""
    if stack := find_stack(frame):
        raise InputError(f"{label} holds {count_of(len(stack.completed), 'imputation')}. {fix}")


def _bare(name: object) -> str:
    """Return a name in lower case, without the X that R puts before a leading underscore."""
    return re.sub(r"^X(?=_)", "", str(name).strip()).lower()


def _numbers(column: pd.Series) -> pd.Series:
    """Read a column that may number imputations, with NaN for whatever is no number."""
    codes, distinct = pd.factorize(unpacked(column))
    texts = pd.Series([str(value).strip().lower().replace(",", ".") for value in distinct])
    numbers = pd.to_numeric(texts.replace(SPSS_ORIGINAL, "0"), errors="coerce")
    return pd.Series(take_or_blank(numbers.to_numpy(float), codes))


def _numbers_copies(frame: pd.DataFrame, counter: object) -> bool:
    """Say whether a column numbers equal groups of rows that mostly repeat each other."""
    if isinstance(frame[counter], pd.DataFrame):
        return False
    numbers = _numbers(frame[counter])
    sizes = numbers.value_counts(dropna=False)
    if sizes.nunique() > 1 or not {1, 2} <= set(sizes.index) <= set(range(len(sizes) + 1)):
        return False
    first, second = (frame[numbers.to_numpy() == n].drop(columns=counter) for n in (1, 2))
    pairs = zip(first.items(), second.items(), strict=True)
    shares = [_unlike(ours, theirs) for (_, ours), (_, theirs) in pairs]
    varying = [share for share in shares if not np.isnan(share)]
    return bool(varying) and bool(np.median(varying) < MOST_UNLIKE)


def _unlike(first: pd.Series, second: pd.Series) -> float:
    """Measure how often two columns differ, relative to chance. A constant gives NaN."""
    both = pd.concat([unpacked(first), unpacked(second)])
    codes = pd.factorize(both.astype(str), use_na_sentinel=False)[0]
    by_chance = 1 - np.sum((np.bincount(codes) / len(codes)) ** 2)
    differing = np.mean(codes[: len(first)] != codes[len(first) :])
    return float(differing / by_chance) if by_chance else np.nan


def _from_long(frame: pd.DataFrame, names: dict[str, str], counter: str) -> Stack | None:
    """Split imputations that lie one below another, numbered by the column `counter`."""
    if ".boot" in names:
        raise InputError(
            "these data are already bootstrapped. Analyse each copy, and pass the estimates to "
            "gformula.pool()."
        )
    numbers, row_id = _numbers(frame[names[counter]]), names.get(ROW_NUMBERS.get(counter, ""))
    if (numbers == 0).all():  # the original data alone
        return None
    if not (numbers >= 0).all():
        raise InputError(
            f"{names[counter]} must number the imputations from 1, with 0 for the original data. "
            "Save the data with all their imputations (in Stata, after 'mi convert flong'); or, "
            "if they hold none, rename that column."
        )
    bookkeeping = [name for name in (names[counter], row_id, names.get(STATA_FLAG)) if name]
    copies = {}
    for number, copy in frame.groupby(numbers.to_numpy(), sort=True):
        ids = pd.Index(unpacked(copy[row_id]) if row_id else np.arange(len(copy)))
        if ids.has_duplicates:
            raise InputError(
                f"{row_id} {ids[ids.duplicated()][0]} is twice in imputation {number:g}."
            )
        copies[number] = copy.drop(columns=bookkeeping), ids
    first, first_ids = next(iter(copies.values()))
    # Stata's mlong repeats only the incomplete rows.
    partial = counter == "_mi_m" and row_id and 0 in copies
    completed = []
    for number, (copy, ids) in copies.items():
        positions = ids.get_indexer(first_ids)
        found = positions >= 0
        if found.sum() < len(ids) or not (found.all() or partial):
            raise InputError(
                f"imputation {number:g} in {names[counter]} does not have the same rows as the "
                "first copy of the data. Export every imputation whole."
            )
        if number:
            rows = np.where(found, len(first) + positions, np.arange(len(first)))
            completed.append(pd.concat([first, copy]).take(rows))
    return Stack(first if 0 in copies else None, completed)


def _from_wide(frame: pd.DataFrame, names: dict[str, str]) -> Stack | None:
    """Split imputations in Stata's 'mi set wide' style, where bmi's second is in _2_bmi."""
    by_number: dict[int, dict[str, str]] = {}
    for name in frame.columns:
        if (parts := re.fullmatch(r"X?_(\d+)_(.+)", str(name))) and parts[2] in frame.columns:
            by_number.setdefault(int(parts[1]), {})[parts[2]] = name
    if len(by_number) < (1 if STATA_FLAG in names else 2):
        return None
    imputed = [name for columns in by_number.values() for name in columns.values()]
    variables = {variable for columns in by_number.values() for variable in columns}
    for number, columns in by_number.items():
        for variable in sorted(variables - set(columns)):
            raise InputError(
                f"the data are in Stata's 'mi set wide' style, but lack _{number}_{variable}. "
                "Save them with every imputation whole."
            )
    original = frame.drop(columns=[*imputed, *filter(None, [names.get(STATA_FLAG)])])
    completed = [
        original.assign(**{variable: frame[name] for variable, name in columns.items()})
        for _, columns in sorted(by_number.items())
    ]
    return Stack(original, completed)
