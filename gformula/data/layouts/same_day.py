"""Records that their dates do not put in order: those of one day, and those with none."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.layouts.follow_up import FollowUp
from gformula.data.layouts.grid import Grid
from gformula.data.layouts.records import Records
from gformula.errors import count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array


def only_undated(records: Records, follow_up: FollowUp, measured: Iterable[str]) -> list[str]:
    """The columns that are a person's own facts, on rows without a date. Any other needs one."""
    undated, found = np.isnan(follow_up.visits), []
    for name in (name for name in measured if name in records.values and undated.any()):
        recorded = ~np.isnan(records.values[name])
        if not (recorded & undated).any():
            continue
        if not records.per_person(name)[1].any():
            found.append(name)
            continue
        raise records.fault(
            recorded & undated,
            lambda _: f"has a value of {name} on a row without a date",
            f"{name} changes over time, so give that row its date. Rows that hold only a person's "
            "own facts need none.",
        )
    return found


def one_value_a_day(
    records: Records,
    follow_up: FollowUp,
    grid: Grid,
    names: Collection[str],
    messages: list[Message],
) -> Records:
    """With each day's differing values replaced by the one that `same_day` gives."""
    if grid.values_hold:
        return records
    order = np.lexsort((follow_up.hours, follow_up.visits, records.person))
    keys = np.array([records.person, follow_up.visits, follow_up.hours])[:, order]
    moment = np.cumsum((np.diff(keys, prepend=np.nan) != 0).any(axis=0))[np.argsort(order)]
    shared = np.flatnonzero(np.bincount(moment)[moment] > 1)
    values = records.values.copy()
    for name in (name for name in records.values if name in names and len(shared)):
        by_moment = pd.Series(values[name][shared]).groupby(moment[shared])
        differs = (by_moment.transform("max") > by_moment.transform("min")).to_numpy()
        if not differs.any():
            continue
        _require_a_rule(records, name, shared[differs], grid)
        settled = values[name].copy()
        settled[shared[differs]] = by_moment.transform(str(grid.same_day))[differs]
        values[name] = settled
        days = count_of(len(np.unique(moment[shared[differs]])), "day")
        text = f"{name} has several values on {days}, where the {grid.same_day} is used."
        messages.append(message("data_not_used", text))
    return replace(records, values=values)


def _require_a_rule(records: Records, name: str, rows: Array, grid: Grid) -> None:
    has_levels = bool(records.columns[name].levels)
    if grid.same_day and not (has_levels and grid.same_day == "mean"):
        return
    choices = '"first" or "last"' if has_levels else '"mean", "first" or "last"'
    flagged = np.zeros(len(records.person), dtype=bool)
    flagged[rows] = True
    raise records.fault(
        flagged,
        lambda _: f"has two different values of {name} on one day",
        f"Say which counts: set same_day = {choices} in [visits].",
    )
