"""Enrols each person in each trial for which they are eligible, as an index into their rows.

Expressions in the trials' own time are evaluated by reading those rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.data.risk_sets import RiskSets
from gformula.errors import FitError
from gformula.expressions.functions import RUNNING, Value
from gformula.expressions.snapshot import Link, Snapshot, running_value
from gformula.expressions.syntax import Node, name, number, substitute
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED
from gformula.plan.plan import Equation
from gformula.populations.members import CohortRows, Members, fields_of
from gformula.spec.settings import TRIAL_TIME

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


@lru_cache(maxsize=1024)
def counts_from_the_start(node: Node) -> bool:
    """Say whether an expression's value on a row depends on the trial that it is taken for."""
    return TRIAL_TIME in node.names or any(
        part.op in ("baseline", "in_follow_up") for part in node.walk()
    )


@lru_cache(maxsize=1024)
def before_the_start(node: Node) -> Node:
    """Give what stands for an expression on the rows before a trial."""

    def earlier(part: Node) -> Node | None:
        if part.op in RUNNING and any(inner.op == "in_follow_up" for inner in part.walk()):
            return number(0)  # no grace period has begun
        if part.op == "baseline":
            return before_the_start(part.args[0])
        return number(-1) if part.key == TRIAL_TIME else None

    return substitute(node, earlier)


@lru_cache(maxsize=1024)
def _one_time_earlier(running: Node) -> Node:
    """Give the lag of a running function. At the first time, `since` is 0 whatever happens."""
    label = f"before({running.key})"
    return Node("lag", (running,), -1.0 if running.op == "since" else 0.0, label=label)


class TrialSnapshot(Snapshot):
    """The values of some person-trials at one time since their starts.

    They are read from the cohort's rows, and only a branch or a simulation keeps a copy.
    """

    __slots__ = ("enrolled", "keeps", "members", "rows")

    def __init__(
        self, enrolled: Enrolled, index: int, previous: Snapshot | None, people: Array | None = None
    ) -> None:
        rows = enrolled.rows_by_time[index]
        self.enrolled, self.rows = enrolled, rows if people is None else rows[people]
        self.members = slice(len(rows)) if people is None else people
        self.keeps = people is not None
        link = None if self.keeps else Link(enrolled.risk_sets, index)
        super().__init__(len(self.rows), {TRIAL_TIME: float(enrolled.times[index])}, previous, link)
        history = enrolled.source.whole.history if enrolled.source.whole else 0
        self.count = history + enrolled.starts[self.members] + index + 1

    def branch(self) -> "TrialSnapshot":
        copy = object.__new__(TrialSnapshot)
        for slot in (*Snapshot.__slots__, *TrialSnapshot.__slots__):
            setattr(copy, slot, getattr(self, slot))
        copy.values, copy.computed = dict(self.values), list(self.computed)
        copy.origin, copy.keeps = self.origin or self, True
        return copy

    def has(self, node: Node) -> bool:
        return True

    def remember(self, node: Node, value: Value) -> None:
        if self.keeps or counts_from_the_start(node):
            super().remember(node, value)

    def _recorded(self, node: Node) -> Value:
        return self.enrolled.source_rows.of(node).take(self.rows)

    def _compute(self, node: Node) -> Value:
        if node.op == "name":
            enrolled = self.enrolled
            column = enrolled.columns.get(str(node.value))
            if column in enrolled.baseline_columns:
                return enrolled.baseline[enrolled.baseline_columns.index(column)][self.members]
            return self._recorded(node)
        if node.op == "starting" and not self.index:
            increment = node.args[2]
            return self._recorded(node) + (self.get(increment) - self._recorded(increment))
        has_past = node.op in ("lag", *RUNNING) and node.op != "baseline"
        if not has_past or (self.index and counts_from_the_start(node)):
            return super()._compute(node)
        earlier = before_the_start(node)
        if node.op == "lag":
            return self._recorded(earlier)
        before = self._recorded(_one_time_earlier(earlier))
        return running_value(node.op, before, self.get(node.args[0]), self.count)


@dataclass(frozen=True, kw_only=True)
class TrialTimeline(Timeline):
    """Walks through the trials' own times. Given a cohort in its own time, it enrols it first."""

    enrolment: Enrolment

    def walk(self, cohort: Cohort) -> Iterator[Snapshot]:
        enrolled, snapshot = self.enrolment.enrolled(cohort), None
        carried = list(filter(counts_from_the_start, self.carried))
        for index in range(len(enrolled.times)):
            snapshot = TrialSnapshot(enrolled, index, snapshot)
            yield snapshot
            snapshot.carry(carried)

    def on_joining(self, cohort: Cohort, nodes: Sequence[Node]) -> Array:
        first = TrialSnapshot(self.enrolment.enrolled(cohort), 0, None)
        with np.errstate(all="ignore"):
            return np.reshape([first.array(node) for node in nodes], (len(nodes), first.size))

    def at_time_zero(self, cohort: Cohort, people: Array) -> Snapshot:
        enrolled = self.enrolment.enrolled(cohort)
        snapshot = TrialSnapshot(enrolled, 0, None, people)
        snapshot.carry(map(name, [*enrolled.columns, *dict(self.derived)]))
        return snapshot
