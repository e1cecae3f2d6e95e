"""Divides a large cohort into random parts, each of which is imputed under its own parameters.

The parts' errors are independent, so they average to those of one chain on everyone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gformula.data.cohort import EVENT, Cohort
from gformula.imputation.cohort.joint.recorded import Recorded
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.plan import Plan

PART_ROWS = 2_000_000
# People in each part. With fewer, its fits have a small-sample bias, which does not average out.
LEAST_RECORDED, LEAST_EVENTS, LEAST_AT_A_LEVEL = 500, 100, 100


def is_large(cohort: Cohort) -> bool:
    return cohort.rows > PART_ROWS


def most_parts(cohort: Cohort, plan: Plan) -> int:
    """So that each has enough recorded values, outcomes, and people with each treatment."""
    shares = [float(len(cohort))]
    if events := np.count_nonzero(cohort.ending == EVENT):
        shares.append(events / LEAST_EVENTS)
    for column in cohort.columns.values():
        recorded = Recorded.of(column, cohort)
        for has_blank, has_value in zip(recorded.has_blank, recorded.has_value, strict=True):
            if has_blank.any():
                shares.append(np.count_nonzero(has_value) / LEAST_RECORDED)
        if column.kind == "binary" and column.name in (*plan.treatments, cohort.outcome):
            ever = recorded.least == 0, recorded.greatest == 1
            shares += [np.count_nonzero(flags) / LEAST_EVENTS for flags in ever]
    return max(int(min(shares)), 1)


def split(cohort: Cohort, most: int) -> list[Array]:
    """The people of each part. Parts have about as many rows as each other."""
    count = min(math.ceil(cohort.rows / PART_ROWS), most)
    if count == 1:
        return [np.arange(len(cohort))]
    lots = _lots(cohort, min(LEAST_AT_A_LEVEL * count, len(cohort) // (10 * count)))
    group = np.unique(lots, return_inverse=True)[1]
    rows = np.bincount(group, cohort.risk_sets.last - cohort.risk_sets.first + 1)
    part = ((np.cumsum(rows) - rows) * count // cohort.rows).take(group)
    return [np.flatnonzero(part == one) for one in np.unique(part)]


def _lots(cohort: Cohort, rare: int) -> Array:
    """A random number for each person, which all those at a rare level share.

    So one part learns that level's effects from all of them. The models condition on a complete
    baseline column, so choosing people by one biases nothing.
    """
    rng = stream(0, 1)
    lots, rarest = rng.random(len(cohort)), np.full(len(cohort), rare)
    for column, values in zip(cohort.baseline_columns, cohort.baseline, strict=True):
        if column.levels and column.name != cohort.outcome and not np.isnan(values).any():
            codes = np.searchsorted(column.levels, values)
            alike = np.bincount(codes).take(codes)
            lots = np.where(alike < rarest, rng.random(len(column.levels)).take(codes), lots)
            rarest = np.minimum(rarest, alike)
    return lots


def each_part(cohort: Cohort, parts: list[Array]) -> Iterator[Cohort]:
    return map(cohort.take, parts) if len(parts) > 1 else iter([cohort])


def part_by_part(
    cohort: Cohort, parts: list[Array], complete: Callable[[Cohort], Cohort]
) -> Cohort:
    """The whole cohort, with each part completed in turn."""
    by_time, baseline = tuple(map(np.empty_like, cohort.by_time)), np.empty_like(cohort.baseline)
    for people in parts:
        part, rows = complete(cohort.take(people)), cohort.risk_sets.take(people)[1]
        baseline[:, people] = part.baseline
        for at_time, of_part, places in zip(by_time, part.by_time, rows, strict=True):
            at_time[:, places] = of_part
        del part  # before the next is made
    return replace(cohort, by_time=by_time, baseline=baseline)
