"""Turns a flat table, or imputations of one, into the data sets of a run."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gformula.analysis.table.joint import TableJoint
from gformula.data.readers.arrow import as_pandas
from gformula.data.readers.stacked import Stack, find_stack, read_as_imputed
from gformula.data.table import Table, table_from_frame
from gformula.errors import InputError, suggest
from gformula.imputation.table.base import BoundImputer, as_imputer
from gformula.imputation.table.linear import EMB, Chained
from gformula.inference.job import DataSets
from gformula.inference.resampling import Resampler
from gformula.messages import Message
from gformula.numerics.arrays import Array

NAMED_IMPUTERS = {"chained": Chained, "emb": EMB}
TableData: TypeAlias = pd.DataFrame | Sequence[pd.DataFrame]


def _as_stack(data: TableData) -> Stack:
    """Separate the user's data into the original table and any imputations made elsewhere."""
    data = as_pandas(data)
    if isinstance(data, list | tuple) and data:
        return Stack(None, list(map(as_pandas, data)))
    return (find_stack(data) if isinstance(data, pd.DataFrame) else None) or Stack(data, [])


def given_frames(data: TableData) -> list[pd.DataFrame]:
    """List the data, and any imputations that came with them."""
    original, copies = _as_stack(data)
    return copies if original is None else [original, *copies]


def table_data_sets(
    data: TableData,
    imputer: Any,
    seed: int,
    cluster: str | None = None,
    strata: str | None = None,
    estimator: Any = None,
) -> tuple[DataSets, list[Message]]:
    """Make the data sets of a run, which are imputed here, imputed elsewhere, or complete.

    Returns them with the notes on how the data were read.
    """
    original, copies = _as_stack(data)
    frame = copies[0] if copies else original
    table, messages = table_from_frame(frame, [cluster] if cluster else [])
    resampler = Resampler.of(len(table), _groups(frame, cluster), _groups(frame, strata))
    if copies:
        _require_same_groups(copies, cluster, strata)
        supplied = _supplied(copies, cluster)
        return DataSets(table, None, resampler, seed, supplied), [read_as_imputed(len(copies))]
    if not np.isnan(table.values).any():
        return DataSets(table, None, resampler, seed), []
    bound = bind_imputer(imputer, table, estimator)
    return DataSets(table, bound, resampler, seed), [*messages, *bound.messages]


def bind_imputer(imputer: Any, table: Table, estimator: Any) -> BoundImputer:
    """Find the imputer that a name or an object stands for, and check it against the table."""
    if isinstance(imputer, str):
        if imputer == "joint":
            return TableJoint(estimator, table)
        if imputer not in NAMED_IMPUTERS:
            known = [*NAMED_IMPUTERS, "joint"]
            raise InputError(f"there is no imputer '{imputer}'. {suggest(imputer, known)}")
        imputer = NAMED_IMPUTERS[imputer]()
    return as_imputer(imputer).bind(table)


def _supplied(copies: list[pd.DataFrame], cluster: str | None) -> list[Table]:
    """Encode imputations made elsewhere as tables, and refuse any that differ or have blanks."""
    first = copies[0]
    if any(copy.shape != first.shape or set(copy) != set(first) for copy in copies):
        raise InputError("the imputed data sets must all have the same rows and columns.")
    # Encoded together, so that a level has the same code in every copy.
    whole = table_from_frame(pd.concat(copies, ignore_index=True), [cluster] if cluster else [])[0]
    blank = np.isnan(whole.values).any(axis=1)
    if blank.any():
        raise InputError(
            f"{whole.names[int(blank.argmax())]} still has blanks in the imputed data sets. "
            "Impute it too, or drop that column."
        )
    return [whole.take(rows) for rows in np.arange(len(whole)).reshape(len(copies), -1)]


def _require_same_groups(copies: list[pd.DataFrame], *columns: str | None) -> None:
    """Refuse imputations whose clusters or strata differ, as rows are resampled by the first's."""
    for column in filter(None, columns):
        if any(not np.array_equal(copy.get(column), copies[0][column]) for copy in copies):
            raise InputError(
                f"{column} differs between the imputed data sets. Sort each of them by person, and "
                "do not impute that column."
            )


def _groups(frame: pd.DataFrame, column: str | None) -> Array | None:
    """Number each row's cluster or stratum, if a column is named for that."""
    if column is None:
        return None
    if column not in frame.columns:
        raise InputError(f"there is no column '{column}'. {suggest(column, frame.columns)}")
    codes: Array = pd.factorize(frame[column], sort=True)[0]
    if (codes < 0).any():
        raise InputError(f"{column} is blank in row {frame.index[codes.argmin()]}. Fill it in.")
    return codes
