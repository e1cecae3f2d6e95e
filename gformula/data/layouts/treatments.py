"""Finds the treatments that are fixed at entry."""

import numpy as np

from gformula.arrays import Array
from gformula.data.layouts.records import Records, value_fault
from gformula.data.request import Request


def fixed_at_entry(
    records: Records, request: Request, in_follow_up: Array, notes: list[str]
) -> dict[str, Array]:
    """Each person's value of the treatments that change for nobody."""
    if len(np.unique(records.time[in_follow_up])) == 1:
        return {}
    records, fixed = records.take(np.flatnonzero(in_follow_up)), {}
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
                "A treatment that is fixed at entry is never imputed. Fill it in, or leave that "
                "person out.",
            )
        fixed[name] = values
        unused = ", and its formula is not needed" if name in request.modelled else ""
        notes.append(
            f"{name} changes for nobody, so it counts as fixed at entry: it keeps its first "
            f"value{unused}."
        )
    return fixed
