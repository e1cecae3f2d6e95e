"""Finds the treatments that are fixed at entry."""

import numpy as np

from gformula.data.request import Request
from gformula.intake.rows import Rows
from gformula.numerics.arrays import Array

BEYOND_CHANCE = 5.0  # standard errors


def fixed_at_entry(rows: Rows, request: Request, in_follow_up: Array) -> dict[str, Array]:
    """Give each person's value of the treatments that change for nobody during follow-up."""
    if not in_follow_up.all():
        rows = rows.take(in_follow_up)
    if rows.time.min() == rows.time.max():
        return {}
    fixed = {}
    for name in request.treatments:
        values, differing = rows.per_person(rows.values[name])
        blank, is_modelled = np.isnan(values)[rows.person], name in request.modelled
        if name in request.unlisted:
            fix = "A treatment that changes over time must be listed under [[variables]]."
            rows.refuse_values(name, differing, fix)
        if differing.any() or blank.all() or (blank.any() and is_modelled):
            continue
        fix = (
            "A treatment that is fixed at entry is never imputed. Fill it in. If they were in no "
            f'arm, list the arms in [data], as in eligible = "{name} in [0, 1]".'
        )
        rows.refuse(blank & rows.is_last, f"has no value of {name}", fix)
        _refuse_hidden_starts(rows, name, values)
        fixed[name] = values
        text = f"{name} changes for nobody, so it counts as fixed at entry: it keeps its first"
        formula = ", and its formula describes only how that was chosen" if is_modelled else ""
        rows.note("treatment_timing", f"{text} value{formula}.")
    return fixed


def _refuse_hidden_starts(rows: Rows, name: str, values: Array) -> None:
    """Refuse a treatment that only seems fixed, because it is blank until it starts."""
    late = rows.is_first & np.isnan(rows.values[name])
    if reveals_a_start(values, late[rows.is_first]):
        fix = (
            "Such blanks go with some values far more than others, so they seem to mean 'not "
            "started yet'. Fill them in, with 0 for no treatment."
        )
        rows.refuse(late, lambda row: f"has no {name} at {rows.when(row)}, but one later", fix)


def reveals_a_start(values: Array, unknown_at_first: Array) -> bool:
    """Tell whether people's one value goes with its being recorded late, as a start's does."""
    known = ~np.isnan(values)
    values, late = values[known], unknown_at_first[known]
    if late.all() or not late.any() or not np.ptp(values):
        return False
    is_least = values == values.min()
    only_the_treated = not late[is_least].any() and late[~is_least].mean() > 0.5
    evidence = abs(np.corrcoef(is_least, late)[0, 1]) * np.sqrt(len(late))
    return bool(only_the_treated or evidence > BEYOND_CHANCE)
