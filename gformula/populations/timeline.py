"""Evaluates expressions in the trials' own time, by reading the cohort's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gformula.data.cohort import Cohort
from gformula.expressions.functions import RUNNING, Value
from gformula.expressions.snapshot import Link, Snapshot, running_value
from gformula.expressions.syntax import Node, name, number, substitute
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array
from gformula.populations.enrolment import Enrolled, Enrolment
from gformula.spec.settings import TRIAL_TIME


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
