"""The people of a large cohort from whom the models' terms, the tuning and the length are learned.

A term or a model that these people did not call for would be pruned for everyone. So to a random
sample are added some of each kind that is rare. No imputation uses parameters fitted to them.
"""

from collections.abc import Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.imputation.cohort.joint.recorded import Recorded
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream

SAMPLE_ROWS = 400_000
OF_EACH_KIND, OF_EACH_LEVEL = 500, 20


def pilot_sample(cohort: Cohort) -> Array:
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
    """Of these pairs, those of the first few people with each value."""
    order = np.lexsort((rank[people], values))
    people, values = people[order], values[order]
    is_new = np.append(True, (np.diff(people) != 0) | (np.diff(values) != 0))
    people, values = people[is_new], values[is_new]
    is_early = np.arange(len(values)) - np.searchsorted(values, values) < OF_EACH_LEVEL
    return people[is_early], values[is_early]
