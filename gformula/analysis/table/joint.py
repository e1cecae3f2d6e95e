"""Imputes a flat table from its regression's own formula, as a cohort with a single time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.data.provenance import Provenance
from gformula.data.risk_sets import RiskSets
from gformula.data.table import Table
from gformula.errors import InputError, listing
from gformula.estimators.table.regression import Regression
from gformula.expressions.formula import Formula, parse_formula
from gformula.expressions.syntax import name, name_key
from gformula.expressions.timeline import table_scope, table_snapshot
from gformula.imputation.coding import is_linear_in_coding
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.imputation.table.base import BoundImputer, TableImputing
from gformula.messages import Message, message
from gformula.models.design import label_of, resolve_terms
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED
from gformula.plan.compile import compile_plan
from gformula.plan.needs import make_request
from gformula.spec.specification import Specification
from gformula.spec.variables import BinaryOutcome, ContinuousOutcome


def has_joint(estimator: Any) -> bool:
    """Return whether the imputer "joint" can take its model from this estimator."""
    return isinstance(estimator, Regression) and estimator.kind in ("linear", "logistic")


class TableJoint(BoundImputer):
    """Imputes a flat table with the cohort's joint imputer.

    The regression's response is the outcome, and the other columns are baseline covariates.
    """

    def __init__(self, estimator: Any, table: Table) -> None:
        if not has_joint(estimator):
            raise InputError(
                'the imputer "joint" takes its model from the estimator, so it needs '
                'gformula.infer with gformula.linear or gformula.logistic. Use "chained" here.'
            )
        formula = parse_formula(estimator.formula)
        position = table.position(formula.response)
        self.order = [*(p for p in range(len(table.columns)) if p != position), position]
        # A complete response is only read, so any expression of it can stand in for the column.
        is_complete = not np.isnan(table.values[position]).any()
        self.left = name(formula.response)
        if is_complete:
            self.left = table_scope(table).resolve(formula.left, formula.text)
        is_binary = np.isin(self._responses(table), (0, 1)) | np.isnan(self._responses(table))
        outcome = Column(formula.response, "binary", (0.0, 1.0))
        if not is_binary.all():
            outcome = Column(formula.response)
        if not is_complete:
            _require_drawable(estimator, formula, table.columns[position], outcome)
        self.columns = (*(table.columns[p] for p in self.order[:-1]), outcome)
        left = name_key(formula.response) if is_complete else formula.left.key
        text = f"{left} ~ {_right_side(formula, estimator.where)}"
        kind = BinaryOutcome if outcome.levels else ContinuousOutcome
        spec = Specification(outcome=kind(formula=text))
        cohort, messages = self._cohort(table), list[Message]()
        plan = compile_plan(spec, cohort, _provenance(cohort, table), [], [])
        task = ImputationTask(spec.imputation, plan, cohort, make_request(spec), messages)
        self.imputer = CohortJoint(task)
        self.messages = messages

    def _responses(self, table: Table) -> Array:
        with np.errstate(all="ignore"):
            return table_snapshot(table).array(self.left)

    def _cohort(self, table: Table) -> Cohort:
        """Lay the table out as a cohort with a single time."""
        size, at_start = len(table), np.zeros(len(table), dtype=np.intp)
        return Cohort(
            times=np.zeros(1),
            risk_sets=RiskSets(at_start, at_start, 1),
            varying=(),
            by_time=(np.empty((0, size)),),
            baseline_columns=self.columns,
            baseline=np.vstack([table.values[self.order[:-1]], self._responses(table)]),
            ending=np.full(size, FOLLOWED),
            weights=np.ones(size),
            people=table.rows,
            outcome=self.columns[-1].name,
        )

    def prepare(self, data: Table) -> TableImputing:
        imputing, blank = self.imputer.prepare(self._cohort(data)), np.isnan(data.values)

        def impute(rng: np.random.Generator) -> Table:
            drawn = imputing(rng).baseline[np.argsort(self.order)]
            return data.with_values(np.where(blank, drawn, data.values))

        return impute

    def convergence(self, data: Table, rng: np.random.Generator) -> list[dict[str, Any]]:
        return self.imputer.pilot.trace


def _require_drawable(
    estimator: Regression, formula: Formula, column: Column, outcome: Column
) -> None:
    """Refuse an incomplete response whose values its regression cannot draw."""
    if formula.left.op != "name" and (estimator.kind == "logistic" or outcome.levels):
        raise InputError(
            f"{column.name} has blanks, and cannot be drawn from a model of {formula.left.key}. "
            f"Make that a column of its own, blank where {column.name} is, and drop {column.name}."
        )
    if column.is_factor and not outcome.levels:
        raise InputError(f"{column.name} is categorical, so it cannot be a response. Recode it.")


def _right_side(formula: Formula, where: str | None) -> str:
    """Write the right side of the imputation model, from the regression's.

    The rows that `where` leaves out get coefficients of their own.
    """
    right = formula.text[formula.text.index("~", formula.left.span[1]) + 1 :]
    if not where:
        return right
    return f"({right}) * I({where})" if formula.terms else f"I({where})"


def _provenance(cohort: Cohort, table: Table) -> Provenance:
    """Say where each person of the cohort came from, so that errors can name the row."""
    return Provenance(
        person_word="row",
        time_word="time",
        ids=table.original.index.to_numpy(),
        times=cohort.times,
        risk_sets=cohort.risk_sets,
        origins=[table.rows],
        locate=lambda _: "the data frame",
        groups={},
        end=None,
        derived_as_recorded={},
        history=0,
    )


def ignored_terms(estimator: Any, imputer: BoundImputer, table: Table) -> Iterator[Message]:
    """Warn where a regression has terms that a linear imputer cannot know."""
    codings = {coding.column.name: coding for coding in imputer.codings}
    if not (codings and has_joint(estimator)):
        return
    formula = parse_formula(estimator.formula)
    incomplete = {table.names[p] for p in np.flatnonzero(np.isnan(table.values).any(axis=1))}
    ignored = [
        label_of(term)
        for term in resolve_terms(formula, table_scope(table))
        if {formula.response, *(read for factor in term for read in factor.node.names)} & incomplete
        and not (len(term) == 1 and is_linear_in_coding(term[0], term[0].node, codings))
    ]
    if ignored:
        yield message(
            "imputer_ignores_terms",
            f"This imputer's models are linear, so they ignore {listing(ignored, 5)}. That can "
            'hide most of an effect. Pass imputer="joint", to impute from the formula itself.',
        )
