"""Enrols each person in each trial for which they are eligible, as an index into their rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from gformula.data.cohort import FOLLOWED, Cohort
from gformula.data.columns import Column
from gformula.data.risk_sets import RiskSets
from gformula.errors import FitError
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array
from gformula.plan.plan import Equation
from gformula.populations.members import CohortRows, Members, fields_of

START = Column("the start of the trial")  # its time, as a baseline column of each person-trial


@dataclass(frozen=True, eq=False)
class Covered(Members):
    """A cohort in its own time, whose models are fitted only on the rows that lie in some trial."""

    begins: Sequence[Array] = ()  # by time, the rows at which someone enters a trial
    continues: Sequence[Array] = ()  # and those at which a trial is not over with this interval
    follows: Sequence[Array] = ()  # and those that are not the first of some trial

    def fitting(self, equation: Equation, index: int) -> Array:
        """Flag the rows of one time that a model may be fitted on.

        A trial's first row was chosen by its variables' values, so their pooled models omit it.
        """
        if equation.fitted_at in ("first", "starts"):
            return self.begins[index]
        if equation.role == "variable":
            return self.follows[index]
        if equation.role == "leaving":
            return self.continues[index]
        return np.asarray(self.begins[index] | self.follows[index])


class _Gathered(Sequence[Array]):
    """The person-trials' values at each time, which are copied only when asked for."""

    def __init__(self, source: Cohort, rows: Sequence[Array]) -> None:
        self.source, self.rows = source, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return np.hstack(self.source.by_time).take(self.rows[index], axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Enrolled(Members):
    """The members of a sequence of trials: its people are person-trials."""

    enrolment: "Enrolment"
    covered: Covered
    source_rows: CohortRows
    entries: Array  # each one's position among the source's people, and among its times

    repeats = True

    @property
    def source(self) -> Covered:
        return self.covered

    @property
    def source_snapshots(self) -> list[Snapshot]:
        return self.source_rows.snapshots

    @property
    def persons(self) -> Array:
        return np.asarray(self.entries[0])

    @property
    def starts(self) -> Array:
        return np.asarray(self.entries[1])

    @property
    def rows_by_time(self) -> Sequence[Array]:
        """Where its rows at each time lie among all those of the source."""
        assert isinstance(self.by_time, _Gathered)
        return self.by_time.rows

    @property
    def overlap(self) -> float:
        trials = np.bincount(np.concatenate(self.rows_by_time))
        return float(trials @ trials / trials.sum())

    def count(self, flags: Array) -> int:
        return int(np.count_nonzero(np.bincount(self.persons[: len(flags)][flags])))

    def gathered(self, values: Array, at_starts: Array | None = None) -> Array:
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

    def with_values(self, cohort: Cohort) -> "Enrolled":
        """Give the same person-trials in another copy of the cohort."""
        rows = CohortRows(self.enrolment.timeline, cohort)
        other = rows.cohort
        source = replace(
            self.source, by_time=other.by_time, baseline=other.baseline, whole=other.whole
        )
        return replace(
            self,
            covered=source,
            source_rows=rows,
            by_time=_Gathered(source, self.rows_by_time),  # type: ignore[arg-type]
            baseline=np.vstack([other.baseline.take(self.persons, axis=1), self.baseline[-1]]),
        )


@dataclass(frozen=True)
class Enrolment:
    """The rule by which people enter the trials."""

    timeline: Timeline  # of the cohort, in its own time
    starts: Array  # positions among the cohort's times
    offsets: Array  # from a trial's start to each of its intervals
    conditions: tuple[Node, ...]
    reach: float  # how many times back a trial reads, which a late entrant must have been seen

    def verdicts(self, rows: CohortRows, start: int) -> Array:
        """Say, by condition and by row of one start, whether the condition may hold.

        The first, which precedes those of `eligible`, is that enough of the person's past is known.
        """
        with np.errstate(all="ignore"):
            held = [rows.snapshots[start].array(node) != 0 for node in self.conditions]
        return np.array([rows.cohort.risk_sets.with_past(start, self.reach), *held])

    def covered(self, rows: CohortRows) -> Covered:
        """Mark the rows that lie in a trial. Where blanks leave it open, someone is eligible."""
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
        return Covered(**fields_of(cohort), begins=begins, continues=continues, follows=follows)

    def enrolled(self, cohort: Cohort) -> Enrolled:
        """Make a cohort's person-trials, the longest first. One that is made already stands."""
        if isinstance(cohort, Enrolled):
            return cohort
        rows = CohortRows(self.timeline, cohort)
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
            enrolment=self,
            covered=source,
            source_rows=rows,
            entries=np.array([persons, starts]),
        )
