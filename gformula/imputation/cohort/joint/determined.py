"""Values that follow from others: derived variables, running functions, and `otherwise`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gformula.expressions.functions import RUNNING
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, call
from gformula.imputation.cohort.joint.panel import Panel, PanelView, RowSet, State
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.imputation.cohort.restrictions import Restriction
from gformula.numerics.arrays import Array
from gformula.plan.first_time import read_at_first
from gformula.plan.history import labelled_terms
from gformula.plan.plan import Plan


@dataclass(frozen=True)
class Determined:
    """One column of the state, and how a row's value follows from that row and earlier ones."""

    key: str
    inputs: tuple[Node, ...]
    restricted: Unknown | None = None

    def update(self, state: State, row_set: RowSet, blank: Mapping[str, Array]) -> None:
        """Work out this column on these rows, in place."""
        view, rows, node = PanelView(state, row_set), row_set.rows, self.inputs[0]
        if self.restricted:
            restriction = self.restricted.restriction
            assert restriction
            overruled = blank[self.restricted.name][rows] & ~is_modelled(restriction, view)
            drawn = state[self.restricted.drawn_key][rows]
            state[self.key][rows] = np.where(overruled, view.get(restriction.otherwise), drawn)
        else:
            state[self.key][rows] = view.advance(node) if node.key == self.key else view.get(node)


def is_modelled(restriction: Restriction, view: PanelView) -> Array:
    """Flag the rows on which the model decides the value, and not `otherwise`.

    A first row has no past to look at.
    """
    holds: Array = view.array(restriction.when) != 0
    return holds if restriction.timeless else holds | view.row_set.is_first


def at_baseline(node: Node, plan: Plan) -> Node:
    """Return an expression that keeps this one's value at time zero."""
    return call("baseline", node) if node.names & plan.scope.varying else node


def determined_columns(plan: Plan, unknowns: list[Unknown]) -> list[Determined]:
    """List the values that follow from others, each after those that it follows from."""
    nodes = [node for equation in plan.equations for node in equation.nodes]
    nodes += [node for _, node in labelled_terms(plan.sequential_terms)]
    nodes += [at_baseline(group.node, plan) for group in plan.subgroups]
    waiting = [node for node in carried_by(nodes) if node.op in RUNNING]
    restricted = {unknown.name: unknown for unknown in unknowns if unknown.restriction}
    later = {equation.name for equation in plan.equations if not equation.fixed}
    found = []

    def add_running() -> None:
        for node in list(waiting):
            if not read_at_first(node) & later:
                waiting.remove(node)
                found.append(Determined(node.key, (node,)))

    add_running()
    for equation in plan.equations:
        if equation.derived:
            found.append(Determined(equation.node.key, (equation.derived,)))
        elif equation.name in restricted and equation.when and equation.otherwise:
            inputs = (equation.when, equation.otherwise)
            found.append(Determined(equation.node.key, inputs, restricted[equation.name]))
        later.discard(equation.name)
        add_running()
    return found


def keys_read(nodes: Iterable[Node]) -> set[str]:
    """Name the columns of the state that these expressions could read."""
    return {part.key for node in nodes for part in node.walk() if part.op in ("name", *RUNNING)}


def update_all(
    determined: list[Determined], state: State, panel: Panel, blank: Mapping[str, Array]
) -> None:
    """Work out the determined values on every row, in place, from each person's first on."""
    for column in determined:
        state.setdefault(column.key, np.zeros(len(panel)))
    # `otherwise` has nothing to decide in a column without blanks.
    determined = [c for c in determined if not c.restricted or blank[c.restricted.name].any()]
    for offset in range(panel.lengths.max()) if determined else ():
        row_set = RowSet(panel, panel.start[panel.lengths > offset] + offset)
        for column in determined:
            column.update(state, row_set, blank)
