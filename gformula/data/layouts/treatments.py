"""Finds the treatments that are fixed at entry."""

import numpy as np

from gformula.data.layouts.records import Records, value_fault
from gformula.data.request import Request
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

BEYOND_CHANCE = 5.0  # standard errors


def fixed_at_entry(
    records: Records, request: Request, in_follow_up: Array, messages: list[Message]
) -> dict[str, Array]:
    """Each person's value of the treatments that change for nobody."""
    if not in_follow_up.all():
        records = records.take(np.flatnonzero(in_follow_up))
    if records.time.min() == records.time.max():
        return {}
    fixed = {}
    for name in request.treatments:
        values, differing = records.per_person(name)
        blank = np.isnan(values)[records.person]
        if differing.any() and name in request.unlisted:
            fix = "A treatment that changes over time must be listed under [[variables]]."
            raise value_fault(records, name, differing, fix)
        if differing.any() or blank.all() or (blank.any() and name in request.modelled):
            continue
        if blank.any():
            raise records.fault(
                blank & records.is_last,
                lambda _: f"has no value of {name}",
                "A treatment that is fixed at entry is never imputed. Fill it in. If they were "
                f'in no arm, list the arms in [data], as in eligible = "{name} in [0, 1]".',
            )
        unknown_at_first = np.isnan(records.values[name][np.roll(records.is_last, 1)])
        if reveals_a_start(values, unknown_at_first):
            raise records.fault(
                np.roll(records.is_last, 1) & np.isnan(records.values[name]),
                lambda row: f"has no {name} at {records.when(row)}, but one later",
                "Such blanks go with some values far more than others, so they seem to mean 'not "
                "started yet'. Fill them in, with 0 for no treatment.",
            )
        fixed[name] = values
        modelled = name in request.modelled
        formula = ", and its formula describes only how that was chosen" if modelled else ""
        messages.append(
            message(
                "treatment_timing",
                f"{name} changes for nobody, so it counts as fixed at entry: it keeps its first "
                f"value{formula}.",
            )
        )
    return fixed


def reveals_a_start(values: Array, unknown_at_first: Array) -> bool:
    """Whether people's one value goes with its being recorded late, as a start date's does."""
    known = ~np.isnan(values)
    values, late = values[known], unknown_at_first[known]
    if late.all() or not late.any() or not np.ptp(values):
        return False
    is_least = values == values.min()
    only_the_treated = not late[is_least].any() and late[~is_least].mean() > 0.5
    return bool(
        only_the_treated
        or abs(np.corrcoef(is_least, late)[0, 1]) * np.sqrt(len(late)) > BEYOND_CHANCE
    )
