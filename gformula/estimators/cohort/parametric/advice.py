"""What a user should know of a simulation: how it begins, and what it meets on its way."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from gformula.data.columns import show_number
from gformula.errors import listing
from gformula.estimators.cohort.base import Unestimable
from gformula.estimators.cohort.coefficients import aliased_terms, unsupported_terms
from gformula.estimators.cohort.observed import variable_means
from gformula.estimators.cohort.parametric.simulation import SimulatedInterval
from gformula.expressions.syntax import Node, name_key
from gformula.messages import Message, message
from gformula.models.design import SnapshotRows
from gformula.models.solvers import least_squares
from gformula.numerics.arrays import Array
from gformula.plan.first_time import affected_at_first
from gformula.plan.fitting import CompletedCohort, fitted_rows
from gformula.plan.history import lags_by_depth
from gformula.plan.plan import Equation, Plan, matters
from gformula.prose import joined
from gformula.spec.specification import NATURAL_COURSE

FAR_IN_SD = 2.0
RARE = 0.01


def first_time_notes(plan: Plan) -> Iterator[Message]:
    """Say which variables are drawn again at the first time, and why."""
    affected = (
        pair for rules in plan.strategies.values() for pair in affected_at_first(plan, rules)
    )
    for column, cause in dict.fromkeys((equation.name, cause) for equation, cause in affected):
        if column in plan.at_first:
            yield message(
                "model_terms",
                f"{column} follows {cause} within an interval, so at the first time it is drawn "
                f"again, from a model of its own, where a strategy changes {cause}.",
            )


def first_time_warnings(
    plan: Plan, intervened: Mapping[tuple[str, float], float]
) -> Iterator[Message]:
    """Warn of variables that are listed after a treatment, perhaps by mistake."""
    for strategy, rules in plan.strategies.items():
        if not intervened.get((strategy, plan.times[0]), 1.0):
            continue
        for equation, cause in affected_at_first(plan, rules):
            name = equation.name
            if not matters(plan, name):
                continue
            if equation.terms is None and name not in rules:
                fix = "set it in the strategy too" if equation.fixed else "give it a formula"
                yield message(
                    "listed_after_treatment",
                    f"{name} is listed after {cause} but has no model, so it keeps its "
                    f"recorded first value whatever {cause} is set to. If {cause} affects it, "
                    f"{fix}; otherwise list it first.",
                )
            elif name in plan.at_first and cause in plan.fixed:
                yield message(
                    "listed_after_treatment",
                    f"{name} is listed after {cause}, so even its first value counts as a "
                    f"result of {cause}. If that value was known when {cause} was chosen, it "
                    f"is a confounder that is not adjusted for: list {name} before {cause}.",
                )


def stand_in_warnings(equations: list[Equation], completed: CompletedCohort) -> Iterator[Message]:
    """Warn where a lag's 0 before the first time is fitted together with real values far from 0."""
    plan, lagged, additions = completed.plan, list[str](), []
    clock = name_key(plan.timeline.time or "time")
    for equation in equations:
        if pooled := list(_pooled_stand_ins(equation, completed)):
            lagged += [key for key, _ in pooled]
            terms = dict.fromkeys(f"I({clock} < {show_number(time)})" for _, time in pooled)
            additions.append(f"{' + '.join(terms)} to the formula for {equation.name}")
    if additions:
        yield message(
            "lag_stand_in",
            f"A lag of {listing(dict.fromkeys(lagged))} counts as 0 before the first time, far "
            "from its real values, which distorts the fit at every time. Add "
            f"{joined(additions)}; or, if earlier values are known, add their rows and set "
            "'time_zero'.",
        )


def _pooled_stand_ins(
    equation: Equation, completed: CompletedCohort
) -> Iterator[tuple[str, float]]:
    """Give each such lagged expression of a model, and the first time at which its lag is real."""
    plan = completed.plan
    lags = [pair for node in equation.predictors for pair in lags_by_depth(node, plan)]
    far = {(depth, lag.args[0].key) for depth, lag in lags if _is_far(lag, completed)}
    if not far or equation.fitted_at in ("first", "last"):
        return
    selection = fitted_rows(equation, completed.cohort, completed.snapshots)
    so_far = [snapshot.count for snapshot, _ in selection]
    per_row = np.repeat(
        so_far, [snapshot.size if rows is None else len(rows) for snapshot, rows in selection]
    )
    for depth, key in sorted(far):
        if _is_pooled(per_row <= depth, equation, completed):
            yield key, plan.times[selection[so_far.index(depth + 1)][0].index]


def _is_far(lag: Node, completed: CompletedCohort) -> bool:
    column = completed.plan.scope.column_of(lag)
    if lag.value == "first" or len(lag.args) > 1 or (column and column.is_category):
        return False
    values = np.concatenate([snapshot.array(lag.args[0]) for snapshot in completed.snapshots])
    return is_far_from_zero(values[np.isfinite(values)])


def is_far_from_zero(values: Array) -> bool:
    """Say whether 0 would be an outlier among these values."""
    mean = values.mean()
    return bool(abs(mean) > FAR_IN_SD * values.std() and np.mean(values * mean <= 0) < RARE)


def _is_pooled(stand_ins: Array, equation: Equation, completed: CompletedCohort) -> bool:
    """Say whether the flagged rows share a fit with others, with no term that sets them apart."""
    if stand_ins.all() or not stand_ins.any():
        return False
    x = completed.fitting_data(equation).x
    return bool(
        least_squares(x, 1.0 * stand_ins, np.ones(len(stand_ins))).squares > 1e-6 * stand_ins.sum()
    )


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
        rule = self.plan.strategies[strategy].get(equation.name)
        aliased = self.aliased[equation.key]
        if not aliased or (rule and not rule.needs_natural_value):
            return
        used = np.abs(rows.snapshot.array(equation.when)) > 0 if equation.when else None
        if used is None or used.any():
            for term in unsupported_terms(aliased, rows.linear, used):
                label = rows.design.labels[term]
                key = Unestimable(f"the model for {equation.key}", label, strategy)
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
