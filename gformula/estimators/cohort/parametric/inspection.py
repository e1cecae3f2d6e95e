"""Looks on while the original data are simulated, to gather what the diagnostics need."""

from collections import defaultdict

import numpy as np

from gformula.estimators.cohort.base import Unestimable
from gformula.estimators.cohort.coefficients import aliased_terms, unsupported_terms
from gformula.estimators.cohort.observed import variable_means
from gformula.estimators.cohort.parametric.simulation import SimulatedInterval
from gformula.models.design import SnapshotRows
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation, Plan
from gformula.spec.specification import NATURAL_COURSE


class Inspection:
    """Gathers the natural course's means, the shares intervened on, and unestimable terms."""

    def __init__(
        self, plan: Plan, completed: CompletedCohort, equations: list[Equation], batches: int
    ) -> None:
        self.plan, self.batches = plan, batches
        self.aliased = {equation.key: aliased_terms(equation, completed) for equation in equations}
        self.natural_means: list[dict[str, float]] = [defaultdict(float) for _ in self.plan.times]
        self.intervened: dict[tuple[str, float], float] = defaultdict(float)
        self.unestimable: dict[Unestimable, list[float]] = defaultdict(list)

    def prediction(self, strategy: str, equation: Equation, rows: SnapshotRows) -> None:
        """Note any term that this prediction depends on and that the data cannot estimate."""
        rule, aliased = (
            self.plan.strategies[strategy].get(equation.name),
            self.aliased[equation.key],
        )
        if not aliased or (rule and not rule.needs_natural_value):
            return
        used = np.abs(rows.snapshot.array(equation.when)) > 0 if equation.when else None
        if used is None or used.any():
            for term in unsupported_terms(aliased, rows.linear, used):
                key = Unestimable(
                    f"the model for {equation.key}", rows.design.labels[term], strategy
                )
                self.unestimable[key].append(self.plan.times[rows.snapshot.index])

    def interval(self, interval: SimulatedInterval, weights: Array) -> None:
        """Add one simulated interval's means, or its share intervened on."""
        plan, snapshot = self.plan, interval.snapshot
        strategy = list(plan.strategies)[interval.arm]
        if strategy == NATURAL_COURSE:
            for label, mean in variable_means(plan.variables, snapshot, weights).items():
                self.natural_means[snapshot.index][label] += mean / self.batches
        elif interval.intervened is not None:
            share = np.average(snapshot.spread(interval.intervened), weights=weights + 1e-300)
            self.intervened[strategy, plan.times[snapshot.index]] += share / self.batches
