"""Recorded data as snapshots, one for each time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from gformula.data.cohort import Cohort
from gformula.data.table import Table
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, name_key


def table_scope(table: Table) -> Scope:
    return Scope({column.name: column for column in table.columns})


def table_condition(table: Table, text: str) -> Node:
    return table_scope(table).condition(text)


def table_snapshot(table: Table) -> Snapshot:
    pairs = zip(table.columns, table.values, strict=True)
    return Snapshot(len(table), {name_key(column.name): values for column, values in pairs})


@dataclass(frozen=True)
class Timeline:
    """What it takes to walk through a cohort's times, beyond the recorded columns."""

    time: str | None
    derived: Sequence[tuple[str, Node]] = ()
    carried: Sequence[Node] = ()

    def start(self, cohort: Cohort, index: int, previous: Snapshot | None) -> Snapshot:
        """A snapshot that holds the time and the baseline covariates."""
        risk_sets = cohort.risk_sets
        pairs = zip(cohort.fixed, risk_sets.select(index, cohort.baseline), strict=True)
        snapshot = Snapshot(
            risk_sets.sizes[index],
            {name_key(column.name): values for column, values in pairs},
            previous,
            partial(risk_sets.align, source=index - 1, to=index),
        )
        if self.time:
            snapshot.assign(self.time, float(cohort.times[index]))
        return snapshot

    def walk(self, cohort: Cohort) -> Iterator[Snapshot]:
        """Each time's snapshot. A caller may alter one before asking for the next."""
        snapshot = None
        keys = [name_key(column.name) for column in cohort.varying]
        for index, block in enumerate(cohort.blocks):
            snapshot = self.start(cohort, index, snapshot)
            snapshot.values.update(zip(keys, block, strict=True))
            self.derive(snapshot)
            yield snapshot
            snapshot.carry(self.carried)

    def derive(self, snapshot: Snapshot) -> None:
        for name, node in self.derived:
            snapshot.assign(name, snapshot.array(node))
