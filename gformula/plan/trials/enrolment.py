"""Each person in each trial, as an index into the cohort's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from gformula.data.cohort import FOLLOWED, Cohort
from gformula.data.columns import Column
from gformula.data.risk_sets import RiskSets
from gformula.errors import FitError
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array

START = Column("the start of the trial")  # its time, as a baseline column of each person-trial


@dataclass(frozen=True, eq=False)
class Covered(Cohort):
    """A cohort in its own time, which knows those of its rows that lie in some trial."""

    begins: tuple[Array, ...] = ()  # by time, the rows at which someone enters a trial
    continues: tuple[Array, ...] = ()  # and those at which a trial is not over with this interval
    follows: tuple[Array, ...] = ()  # and those that are not the first of some trial


class CohortRows:
    """Any expression's value on all of a cohort's rows, time by time."""

    def __init__(self, timeline: Timeline, cohort: Cohort) -> None:
        self.cohort, self._values = cohort.follow_up, dict[str, Array]()
        with np.errstate(all="ignore"):
            self.snapshots = list(timeline.walk(self.cohort))

    def of(self, node: Node) -> Array:
        if node.key not in self._values:
            self._values[node.key] = np.concatenate([at.array(node) for at in self.snapshots])
        return self._values[node.key]


class _Gathered(Sequence[Array]):
    """The person-trials' values at each time, which are copied only when asked for."""

    def __init__(self, source: Cohort, rows: Sequence[Array]) -> None:
        self.source, self.rows = source, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return np.hstack(self.source.by_time).take(self.rows[index], axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Enrolled(Cohort):
    """Its people are person-trials, and its times count from each trial's start."""

    source: Covered
    source_rows: CohortRows
    persons: Array  # each one's position in the source
    starts: Array  # and that of its trial's first time

    @property
    def rows_by_time(self) -> Sequence[Array]:
        """Where its rows at each time lie among all those of the source."""
        assert isinstance(self.by_time, _Gathered)
        return self.by_time.rows

    def gathered(self, values: Array, at_starts: Array | None = None) -> Array:
        """From one value per row of the source, on the last axis, to one per row of the trials."""
        first, *later = self.rows_by_time
        parts = [(values if at_starts is None else at_starts).take(first, axis=-1)]
        return np.concatenate([*parts, *(values.take(rows, axis=-1) for rows in later)], axis=-1)

    def values(self, name: str) -> Array:
        if self.columns[name] in self.varying:
            return self.gathered(self.source.values(name))
        return super().values(name)

    def blanks_at(self, name: str, index: int) -> Array:
        if self.columns[name] in self.varying:
            return np.asarray(self._blanks_in_source(name).take(self.rows_by_time[index]))
        return super().blanks_at(name, index)

    @cached_property
    def _blanks_in_source(self) -> Callable[[str], Array]:
        return cache(self.source.blanks)

    def with_values(self, rows: CohortRows) -> "Enrolled":
        """The same person-trials in another copy of the cohort, such as the one with its blanks."""
        other = rows.cohort
        source = replace(
            self.source, by_time=other.by_time, baseline=other.baseline, whole=other.whole
        )
        return replace(
            self,
            source=source,
            source_rows=rows,
            by_time=_Gathered(source, self.rows_by_time),  # type: ignore[arg-type]
            baseline=np.vstack([other.baseline.take(self.persons, axis=1), self.baseline[-1]]),
        )


@dataclass(frozen=True)
class Enrolment:
    """Who enters which trial."""

    starts: Array  # positions among the cohort's times
    offsets: Array  # from a trial's start to each of its intervals
    conditions: tuple[Node, ...]
    reach: float  # how many times back a trial reads, which a late entrant must have been seen

    def verdicts(self, rows: CohortRows, start: int) -> Array:
        """By condition and row, whether it may hold. The first is that enough is known of them."""
        with np.errstate(all="ignore"):
            held = [rows.snapshots[start].array(node) != 0 for node in self.conditions]
        return np.array([rows.cohort.risk_sets.with_past(start, self.reach), *held])

    def covered(self, rows: CohortRows) -> Covered:
        """Where blanks leave it open, someone counts as eligible."""
        cohort, length, starts = rows.cohort, len(self.offsets), set(self.starts.tolist())
        risk_sets, begins, continues, follows = cohort.risk_sets, list[Any](), [], []
        left = np.zeros(risk_sets.sizes[0], dtype=np.intp)  # intervals, in someone's latest trial
        for index, size in enumerate(risk_sets.sizes):
            left = risk_sets.align(left, max(index - 1, 0), index, blank=0) - 1
            follows.append(left > 0)
            is_start = index in starts
            begins.append(self.verdicts(rows, index).all(0) if is_start else np.zeros(size, bool))
            left[begins[-1]] = length
            continues.append(left > 1)
        as_it_is = {field.name: getattr(cohort, field.name) for field in fields(Cohort)}
        return Covered(
            **as_it_is, begins=tuple(begins), continues=tuple(continues), follows=tuple(follows)
        )

    def enrolled(self, rows: CohortRows) -> Enrolled:
        source, length = self.covered(rows), len(self.offsets)
        entrants = [source.risk_sets.people(at)[source.begins[at]] for at in self.starts]
        persons, starts = np.concatenate(entrants), np.repeat(self.starts, list(map(len, entrants)))
        if not len(persons):
            raise FitError("nobody is eligible for any trial")
        followed = source.risk_sets.last[persons] - starts
        order = np.argsort(-np.minimum(followed, length - 1).astype(np.int16), kind="stable")
        persons, starts, followed = persons[order], starts[order], followed[order]
        risk_sets = RiskSets(0 * persons, np.minimum(followed, length - 1), length)
        by_time = [
            source.risk_sets.row_of(persons[:size], starts[:size] + index)
            for index, size in enumerate(risk_sets.sizes)
        ]
        return Enrolled(
            times=self.offsets,
            risk_sets=risk_sets,
            varying=source.varying,
            by_time=_Gathered(source, by_time),  # type: ignore[arg-type]
            baseline_columns=(*source.baseline_columns, START),
            baseline=np.vstack([source.baseline.take(persons, axis=1), source.times[starts]]),
            ending=np.where(followed < length, source.ending[persons], FOLLOWED),
            weights=source.weights[persons],
            people=source.people[persons],
            outcome=source.outcome,
            fixed_treatments=source.fixed_treatments,
            source=source,
            source_rows=rows,
            persons=persons,
            starts=starts,
        )
