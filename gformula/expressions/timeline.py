"""Recorded data as snapshots, one for each time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.table import Table
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Link, Snapshot
from gformula.expressions.syntax import Node, name_key
from gformula.numerics.arrays import Array


def table_scope(table: Table) -> Scope:
    """Return the scope in which a flat table's expressions are compiled."""
    return Scope({column.name: column for column in table.columns})


def table_snapshot(table: Table) -> Snapshot:
    """Return a flat table as a snapshot, in which expressions can be evaluated."""
    pairs = zip(table.columns, table.values, strict=True)
    return Snapshot(len(table), {name_key(column.name): values for column, values in pairs})


@dataclass(frozen=True)
class Timeline:
    """Turns a cohort's recorded values into snapshots, one time after another.

    It knows the time's name, the derived variables, and what each time hands to the next.
    """

    time: str | None
    derived: Sequence[tuple[str, Node]] = ()
    carried: Sequence[Node] = ()

    def _snapshot(
        self,
        cohort: Cohort,
        position: int,
        baseline: Array,
        varying: Array,
        previous: Snapshot | None,
        link: Link | None,
    ) -> Snapshot:
        pairs = zip((*cohort.baseline_columns, *cohort.varying), (*baseline, *varying), strict=True)
        values = {name_key(column.name): by_person for column, by_person in pairs}
        snapshot = Snapshot(varying.shape[1], values, previous, link, first_index=-cohort.history)
        if self.time:
            snapshot.assign(self.time, float(cohort.times[position]))
        self.derive(snapshot)
        return snapshot

    def walk(self, cohort: Cohort) -> Iterator[Snapshot]:
        """Yield a snapshot for each time. A caller may alter one before asking for the next."""
        whole, snapshot = cohort.whole or cohort, None
        for position, varying in enumerate(whole.by_time):
            baseline = whole.risk_sets.select(position, whole.baseline)
            link = Link(whole.risk_sets, position)
            snapshot = self._snapshot(whole, position, baseline, varying, snapshot, link)
            if cohort is whole or snapshot.index >= 0:
                yield snapshot
            snapshot.carry(self.carried)

    def on_joining(self, cohort: Cohort, nodes: Sequence[Node]) -> Array:
        """Evaluate each expression for each person at time zero, or for a late entrant on entry."""
        risk_sets, values = cohort.follow_up.risk_sets, np.empty((len(nodes), len(cohort)))
        with np.errstate(all="ignore"):
            for snapshot in islice(self.walk(cohort.follow_up), risk_sets.first.max() + 1):
                entering = risk_sets.entering(snapshot.index)
                people = risk_sets.people(snapshot.index)[entering]
                for by_person, node in zip(values, nodes, strict=True):
                    by_person[people] = snapshot.array(node)[entering]
        return values

    def at_time_zero(self, cohort: Cohort, people: Array) -> Snapshot:
        """Return these people's snapshot at time zero, with any history. People may repeat."""
        whole = cohort.whole or cohort
        baseline, rows = whole.baseline.take(people, axis=1), whole.risk_sets.rows_at_first(people)
        varying = [values.take(rows, axis=1) for values in whole.by_time[: whole.history + 1]]
        snapshot = self._snapshot(whole, 0, baseline, varying[0], None, None)
        for position in range(1, len(varying)):
            snapshot.carry(self.carried)
            snapshot = self._snapshot(whole, position, baseline, varying[position], snapshot, None)
        return snapshot

    def derive(self, snapshot: Snapshot) -> None:
        """Work out the derived variables in a snapshot."""
        for name, node in self.derived:
            snapshot.assign(name, snapshot.array(node))
