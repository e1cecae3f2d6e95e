"""Finds the table in an R file: a data frame, or imputations of one."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.data.readers.metadata import Metadata
from gformula.data.readers.r_objects import RValue, read_objects
from gformula.data.readers.r_tables import is_table, members, read_frame, row_count
from gformula.data.readers.raw_table import RawTable, Reading, choose_table, numbered
from gformula.errors import InputError
from gformula.messages import Message
from gformula.numerics.arrays import Array

# The classes of a list of completed data frames, in mice, Amelia and mitml.
LISTS_OF_COPIES = {"mild", "mi", "mitml.list"}
HOLDERS_OF_COPIES = {"amelia", "imputationList"}  # in their member `imputations`
Copies = tuple[dict[int, pd.DataFrame], dict[str, Metadata]]  # by number, with 0 for the original


def read_r(path: Path, reading: Reading) -> RawTable:
    """Read the table that the user names in an R file, or else its first."""
    messages: list[Message] = []
    return _table_among(read_objects(path, reading.encoding, messages), path, messages, reading)


def _table_among(
    in_file: dict[str, RValue], path: Path, messages: list[Message], reading: Reading
) -> RawTable:
    """Choose and read a table among a file's objects, or among the members of its one list."""
    objects = dict(in_file)
    if alone := objects.pop("", None):
        is_whole = is_table(alone) or (_is_imputed(alone) and reading.sheet in (None, path.stem))
        objects = {path.stem: alone} if is_whole else members(alone)
    tables = {name: value for name, value in objects.items() if is_table(value)}
    if reading.sheet is None:
        _refuse_likely_copies(tables, path)
    imputed = [name for name, value in objects.items() if _is_imputed(value)]
    chosen = choose_table([*tables, *imputed], path, reading, messages)
    frame, metadata = read_frame(tables[chosen]) if chosen in tables else _stacked(objects[chosen])
    others = {name: table.attribute("names") for name, table in tables.items() if name != chosen}
    return replace(
        numbered(frame, path, reading, metadata, messages),
        other_tables=others,
        path=path.resolve(),
        open_sibling=lambda other: _table_among(in_file, path, [], other),
    )


def _is_imputed(value: RValue) -> bool:
    return "mids" in value.attribute("class") or bool(_listed_copies(value))


def _listed_copies(value: RValue) -> dict[str, RValue]:
    """Return the completed data frames in an imputation package's list, or none for any other."""
    classes, listed = set(value.attribute("class")), members(value)
    if classes & HOLDERS_OF_COPIES and "imputations" in listed:
        listed = members(listed["imputations"])
    elif not classes & LISTS_OF_COPIES:
        return {}
    return listed if all(map(is_table, listed.values())) else {}


def _refuse_likely_copies(tables: Mapping[str, RValue], path: Path) -> None:
    """Refuse numbered data frames of one shape, as they may be imputations, waves or sites."""
    shapes = {(row_count(table), *table.attribute("names")) for table in tables.values()}
    are_numbered = all(re.fullmatch(r"(?i)(imp\w*?[._]?)?\d+", name) for name in tables)
    if len(tables) > 1 and len(shapes) == 1 and are_numbered:
        raise InputError(
            f"{path.name} holds {len(tables)} data frames with the same rows and columns. If they "
            "are imputations, stack them in R into one, with a column .imp that numbers them. To "
            f'use one alone, set sheet = "{next(iter(tables))}" in [data].'
        )


def _stacked(imputed: RValue) -> tuple[pd.DataFrame, dict[str, Metadata]]:
    """Stack imputations in one table, as mice's complete(imputed, "long") does."""
    is_mids = "mids" in imputed.attribute("class")
    copies, metadata = _from_mids(imputed) if is_mids else _from_list(_listed_copies(imputed))
    numbered_copies = [copy.assign(**{".imp": number}) for number, copy in copies.items()]
    return pd.concat(numbered_copies, ignore_index=True), metadata


def _from_list(listed: Mapping[str, RValue]) -> Copies:
    frames, metadata = zip(*map(read_frame, listed.values()), strict=True)
    return dict(enumerate(frames, 0 if "0" in listed else 1)), metadata[0]


def _from_mids(mids: RValue) -> Copies:
    """Rebuild the original data and each completed copy from mice's `mids` object.

    Its `imp` has a data frame for each variable, with a row per blank and a column per copy.
    """
    parts = members(mids)
    original, metadata = read_frame(parts["data"])
    blank = original.isna()
    if "where" in parts:  # which cells were imputed
        flags = np.asarray(parts["where"].values(), dtype=bool).reshape(-1, len(original))
        blank = pd.DataFrame(dict(zip(parts["data"].attribute("names"), flags, strict=True)))
    copies = [original.copy() for _ in range(int(parts["m"].values()[0]))]
    for variable, draws in members(parts["imp"]).items():
        if is_table(draws) and row_count(draws):
            for copy, (_, drawn) in zip(copies, read_frame(draws)[0].items(), strict=True):
                copy[variable] = _filled(original[variable], blank[variable].to_numpy(), drawn)
    return dict(enumerate([original, *copies])), metadata


def _filled(recorded: pd.Series, blank: Array, drawn: pd.Series) -> pd.Series:
    values = recorded.to_numpy(object, copy=True)
    values[blank] = drawn.to_numpy(object)
    return pd.Series(values).astype(recorded.dtype)
