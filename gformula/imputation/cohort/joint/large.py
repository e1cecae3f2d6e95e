"""A large cohort: its random parts, and the sample of its people on which the pilot runs.

Each part is imputed under its own parameters. The parts' errors are independent, so they average
to those of one chain on everyone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.imputation.cohort.base import CohortImputing
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.outcomes import EVENT
from gformula.plan.plan import Plan

PART_ROWS = 2_000_000
# People in each part. With fewer, its fits have a small-sample bias, which does not average out.
LEAST_RECORDED, LEAST_EVENTS, LEAST_AT_A_LEVEL = 500, 100, 100
SAMPLE_ROWS = 400_000  # for the pilot
OF_EACH_KIND, OF_EACH_LEVEL = 500, 20  # people whom its sample must have


def is_large(cohort: Cohort) -> bool:
    """Return whether the cohort has more rows than one part should."""
    return cohort.rows > PART_ROWS


def most_parts(cohort: Cohort, plan: Plan) -> int:
    """Count the parts that the cohort can be divided into.

    Each must have enough recorded values, outcomes, and people with each treatment.
    """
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
    """Divide the people at random into at most `most` parts, of about equally many rows."""
    count = min(math.ceil(cohort.rows / PART_ROWS), most)
    if count == 1:
        return [np.arange(len(cohort))]
    lots = _lots(cohort, min(LEAST_AT_A_LEVEL * count, len(cohort) // (10 * count)))
    group = np.unique(lots, return_inverse=True)[1]
    rows = np.bincount(group, cohort.risk_sets.last - cohort.risk_sets.first + 1)
    part = ((np.cumsum(rows) - rows) * count // cohort.rows).take(group)
    return [np.flatnonzero(part == one) for one in np.unique(part)]


def _lots(cohort: Cohort, rare: int) -> Array:
    """Draw a random number for each person, which all those at a rare level share.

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
    """Yield each part as a cohort, one at a time."""
    return map(cohort.take, parts) if len(parts) > 1 else iter([cohort])


def part_by_part(
    cohort: Cohort, parts: list[Array], prepare: Callable[[Cohort], CohortImputing], rng: Generator
) -> Cohort:
    """Impute each part in turn, and put the whole cohort together again."""
    by_time, baseline = tuple(map(np.empty_like, cohort.by_time)), np.empty_like(cohort.baseline)
    for people in parts:
        part, rows = prepare(cohort.take(people))(rng), cohort.risk_sets.take(people)[1]
        baseline[:, people] = part.baseline
        for at_time, of_part, places in zip(by_time, part.by_time, rows, strict=True):
            at_time[:, places] = of_part
        del part  # before the next is made
    return replace(cohort, by_time=by_time, baseline=baseline)


def pilot_sample(cohort: Cohort) -> Array:
    """Choose the people from whom the models' terms, the tuning and the length are learned.

    A term or a model that these people did not call for would be pruned for everyone. So to a
    random sample are added some of each kind that is rare. No imputation uses parameters fitted to
    them.
    """
    # Whoever is chosen is the first in one random order, so a common kind adds nobody.
    order = stream(0, 2).permutation(len(cohort))
    rank = np.argsort(order)
    chosen = [order[: len(cohort) * SAMPLE_ROWS // cohort.rows]]
    chosen += [order[flags[order]][:OF_EACH_KIND] for flags in _kinds(cohort)]
    chosen += [_at_each_level(column, cohort, rank) for column in cohort.columns.values()]
    # People are sorted by their last time, so these have every time between them.
    chosen.append(np.unique(cohort.risk_sets.first, return_index=True)[1])
    return np.unique(np.concatenate(chosen))


def _kinds(cohort: Cohort) -> Iterator[Array]:
    """Flag, in turn, each kind of person that the pilot must see."""
    risk_sets = cohort.risk_sets
    yield risk_sets.first > 0
    for ending in np.unique(cohort.ending):
        for is_early in (True, False):
            yield (cohort.ending == ending) & ((risk_sets.last < risk_sets.times - 1) == is_early)
    for column in cohort.columns.values():
        recorded = Recorded.of(column, cohort)
        yield from (*recorded.has_blank, *recorded.has_value, recorded.least < recorded.greatest)
        # Those at the two ends lie on either side of any threshold.
        yield recorded.least == np.fmin.reduce(recorded.least)
        yield recorded.greatest == np.fmax.reduce(recorded.greatest)


def _at_each_level(column: Column, cohort: Cohort, rank: Array) -> Array:
    """Choose the first few people, by rank, who have each of the column's levels."""
    if len(column.levels) <= 2:  # the two ends
        return np.empty(0, np.intp)
    if column not in cohort.varying:
        return _first_few(np.arange(len(cohort)), cohort.values(column.name), rank)[0]
    people, values = np.empty(0, np.intp), np.empty(0)
    for index, at_time in enumerate(cohort.by_time):
        people = np.append(people, cohort.risk_sets.people(index))
        values = np.append(values, at_time[cohort.position(column.name)])
        people, values = _first_few(people, values, rank)
    return people


def _first_few(people: Array, values: Array, rank: Array) -> tuple[Array, Array]:
    """Keep, of these pairs of person and value, those of the first few people with each value."""
    order = np.lexsort((rank[people], values))
    people, values = people[order], values[order]
    is_new = np.append(True, (np.diff(people) != 0) | (np.diff(values) != 0))
    people, values = people[is_new], values[is_new]
    is_early = np.arange(len(values)) - np.searchsorted(values, values) < OF_EACH_LEVEL
    return people[is_early], values[is_early]


@dataclass(frozen=True)
class Recorded:
    """What is on record of one column, by person.

    The flags have a row for the first value and one for later ones, as those have separate models.
    """

    has_blank: Array
    has_value: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, column: Column, cohort: Cohort) -> "Recorded":
        """Gather this time by time, so that a large cohort is never copied."""
        if column not in cohort.varying:
            blank, values = cohort.blanks(column.name), cohort.values(column.name)
            return cls(blank[None], (cohort.exists(column.name) & ~blank)[None], values, values)
        has_blank, has_value = np.zeros((2, 2, len(cohort)), dtype=bool)
        least, greatest = np.full((2, len(cohort)), np.nan)
        for index, at_time in enumerate(cohort.by_time):
            people, values = cohort.risk_sets.people(index), at_time[cohort.position(column.name)]
            blank = cohort.blanks_at(column.name, index)
            exists = cohort.exists_at(column.name, index)
            is_later = (has_blank[0] | has_value[0])[people]
            for place, chosen in enumerate((~is_later, is_later)):
                has_blank[place, people[chosen & blank]] = True
                has_value[place, people[chosen & exists & ~blank]] = True
            least[people] = np.fmin(least[people], values)
            greatest[people] = np.fmax(greatest[people], values)
        return cls(has_blank, has_value, least, greatest)
