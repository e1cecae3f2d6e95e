"""Imputations stacked in one table, as R's mice and Stata's mi write them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.errors import InputError

ROW_COLUMN_OF = {".imp": ".id", "_mi_m": "_mi_id"}
BOOKKEEPING = [*ROW_COLUMN_OF, *ROW_COLUMN_OF.values(), "_mi_miss"]


class Stack(NamedTuple):
    original: pd.DataFrame | None
    completed: list[pd.DataFrame]


def is_stacked(frame: pd.DataFrame) -> bool:
    return any(column in frame.columns for column in ROW_COLUMN_OF)


def unstack(frame: pd.DataFrame) -> Stack:
    """Each completed copy has the same rows in the same order, and keeps its index."""
    if ".boot" in frame.columns:
        raise InputError(
            "these data are already bootstrapped. Analyse each copy, and pass the estimates to "
            "gformula.pool()."
        )
    counter = next(column for column in ROW_COLUMN_OF if column in frame.columns)
    numbers = pd.to_numeric(frame[counter].astype(object), errors="coerce")
    if numbers.isna().any() or (numbers < 0).any() or not (numbers > 0).any():
        raise InputError(
            f"{counter} must number the imputations from 1, with 0 for the original data. In "
            "Stata, run 'mi convert flong' before saving."
        )
    row_id = ROW_COLUMN_OF[counter]
    copies = {}
    for number, copy in frame.groupby(numbers.to_numpy(), sort=True):
        ids = pd.Index(copy[row_id] if row_id in frame.columns else np.arange(len(copy)))
        if ids.has_duplicates:
            raise InputError(
                f"{row_id} {ids[ids.duplicated()][0]} is twice in imputation {number:g}."
            )
        copies[number] = copy.drop(columns=BOOKKEEPING, errors="ignore"), ids
    first, first_ids = next(iter(copies.values()))
    # Stata's mlong repeats only the incomplete rows.
    partial = counter == "_mi_m" and row_id in frame.columns and 0 in copies
    completed = []
    for number, (copy, ids) in copies.items():
        positions = ids.get_indexer(first_ids)
        found = positions >= 0
        if found.sum() < len(ids) or not (found.all() or partial):
            raise InputError(
                f"imputation {number:g} does not have the same rows as the first copy of the data. "
                "Export every imputation whole."
            )
        if number:
            rows = np.where(found, len(first) + positions, np.arange(len(first)))
            completed.append(pd.concat([first, copy]).take(rows))
    return Stack(first if 0 in copies else None, completed)
