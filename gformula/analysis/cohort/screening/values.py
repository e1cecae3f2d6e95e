"""Evaluates any term on all of a cohort's rows, and tells where its values were recorded."""

from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import GformulaError
from gformula.expressions.formula import parse_formula
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.models.design import learn_design, resolve_terms
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan
from gformula.populations.members import CohortRows

MOST_COLUMNS = 30  # of a term that is worth trying


class TermValues(NamedTuple):
    """A term's columns of a design matrix, with flags for the rows that needed no imputing."""

    columns: Array
    is_recorded: Array
    reads_the_past: bool


class RowValues:
    """The rows of one cohort, time by time, both as recorded and as completed."""

    def __init__(self, plan: Plan, incomplete: Cohort, completed: Cohort) -> None:
        self.scope, self._completed = plan.scope, CohortRows(plan.timeline, completed)
        self._recorded = self._completed
        if incomplete is not completed:
            same = plan.population.same_members(completed, incomplete)
            self._recorded = CohortRows(plan.timeline, same)
        self.measured = {completed.outcome}
        self._terms: dict[str, TermValues | None] = {}

    def recorded(self, node: Node) -> Array:
        """Give an expression's value on each row, which is NaN where it was not recorded."""
        return self._recorded.of(node)

    def of_term(self, text: str) -> TermValues | None:
        """Evaluate a term, or give None if these data cannot: it is infinite, say, or too wide."""
        if text not in self._terms:
            try:
                self._terms[text] = self._evaluate(text)
            except GformulaError:
                self._terms[text] = None
        return self._terms[text]

    def _evaluate(self, text: str) -> TermValues | None:
        terms = resolve_terms(parse_formula(f"y ~ {text}"), self.scope)
        nodes = [factor.node for term in terms for factor in term]
        values = {node.key: self._completed.of(node) for node in nodes}
        if any(np.isinf(of_node).any() for of_node in values.values()):
            return None
        rows = sum(snapshot.size for snapshot in self._completed.snapshots)
        everywhere = [(Snapshot(rows, dict(values)), None)]
        design = learn_design(terms, self.scope, everywhere)
        if not 1 < len(design.labels) <= MOST_COLUMNS:
            return None
        return TermValues(
            np.nan_to_num(design.matrix(everywhere)[1:]).astype(np.float32),
            np.logical_and.reduce([np.isfinite(self.recorded(node)) for node in nodes]),
            any(part.op in ("lag", "baseline") for node in nodes for part in node.walk()),
        )
