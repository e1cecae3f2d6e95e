"""One strategy's regressions, from the horizon back to the first time."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from gformula.data.columns import show_number
from gformula.errors import FitError
from gformula.estimators.cohort.sequential.decisions import Decision, ModelKey
from gformula.estimators.cohort.support import followers
from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import number
from gformula.models.design import MatrixRows
from gformula.models.families.base import Fit
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan, read_by
from gformula.plan.rules import outcomes_of

Scenarios = list[tuple[Value, Array]]  # designs with the rules applied, and the chance of each


class Estimand(NamedTuple):
    """What is averaged at the horizon: an event, the outcome, or an expression among survivors."""

    kind: str  # outcome, competing or mean
    horizon: int
    position: int | None = None  # among `plan.means`; a mean without one is the share at risk
    group: int = 0  # everyone, or a subgroup that needs a pass of its own


class RegressionKey(NamedTuple):
    """Names one regression among all those of an analysis."""

    strategy: str
    estimand: Estimand
    interval: int
    decision: int | None  # None for the regression that stands in for those who leave


class BackwardStep(NamedTuple):
    """One regression's data, and the designs that it is to predict for."""

    key: RegressionKey
    model: Model
    x: Array
    y: Array
    weights: Array
    scenarios: Scenarios
    needed: Array  # the weights of those whose prediction is used


RegressionWatcher = Callable[[BackwardStep, Fitted], None]
NO_DECISION = Decision((), frozenset(), 0)


@dataclass
class Regressions:
    """What is regressed on what, under every strategy."""

    plan: Plan
    decisions: dict[str, list[Decision]]
    models: dict[ModelKey, Model]
    estimands: list[Estimand]
    lookback: float  # late entrants take part once they have this much of a past
    first: dict[RegressionKey, Fitted] = field(default_factory=dict)  # fits to the original data

    def transported(
        self, fits: dict[RegressionKey, Fitted], strategy: str, target: Snapshot
    ) -> dict[Estimand, Array]:
        """Predict for other people's first rows, by the regression that ends each backward pass."""
        *others, decision = self.decisions[strategy]
        outcomes = list(outcomes_of(decision.rules, target, self.plan.timeline.derive))
        expected = {}
        for estimand in self.estimands:
            model = self.models[ModelKey(estimand.kind, decision.hidden, estimand.horizon > 0)]
            scenarios = _scenarios(model, strategy, outcomes, partial(_matrix, model))
            fitted = fits[RegressionKey(strategy, estimand, 0, len(others))]
            expected[estimand] = _predicted(fitted.fit, scenarios)
        return expected


@dataclass
class BackwardPass:
    """One strategy's pass through time, carrying every horizon so that they share designs."""

    regressions: Regressions
    completed: CompletedCohort
    strategy: str
    weights: Array
    rng: np.random.Generator
    watcher: RegressionWatcher | None
    _designs: dict[Hashable, tuple[Array, Scenarios]] = field(default_factory=dict)

    def run(self) -> dict[Estimand, Array]:
        """Work back to the first time, and give each estimand's prediction for every first row."""
        estimands = self.regressions.estimands
        expected: dict[Estimand, Array] = {}
        for index in range(max(estimand.horizon for estimand in estimands), -1, -1):
            self._designs = {}
            for estimand in estimands:
                if estimand.horizon == index and estimand.kind == "mean":
                    expected[estimand] = self._mean_at_horizon(estimand)
                elif estimand.horizon >= index:
                    expected[estimand] = self._interval(estimand, index, expected.get(estimand))
        return expected

    def _interval(self, estimand: Estimand, index: int, later: Array | None) -> Array:
        """Carry the next time's predictions back through one interval."""
        plan, cohort = self.regressions.plan, self.completed.cohort
        known, response, competing = self.completed.outcomes(index)
        if estimand.kind == "outcome":  # before the horizon, only what ends follow-up is final
            y = np.array(response if later is None else plan.outcome_kind.ended(response))
        else:
            y = 1.0 * (competing & (estimand.kind == "competing"))
        if later is not None:
            staying, leaving = cohort.risk_sets.staying(index), cohort.leaving(index)
            y[staying] = cohort.risk_sets.align(later, index + 1, index)[staying]
            if leaving.any() and index in plan.due:
                # This interval's outcome is known for them, and may be why they left. Dropping
                # survivors, while keeping those who had the event, would overstate a risk.
                key = RegressionKey(self.strategy, estimand, index, None)
                y[leaving] = self._regress(key, y, staying)[leaving]
            else:
                known = known & ~leaving
        for position in range(len(self.regressions.decisions[self.strategy])):
            key = RegressionKey(self.strategy, estimand, index, position)
            y = self._regress(key, y, None if position else known)
        return y

    def _mean_at_horizon(self, estimand: Estimand) -> Array:
        """Predict one of the `means` at its own time, under the rules that come before it."""
        plan, snapshot = self.regressions.plan, self.completed.snapshots[estimand.horizon]
        node = number(1)
        if estimand.position is not None:
            node = list(plan.means.values())[estimand.position]
        y: Array | None = None
        needed = read_by(plan, [node], now=True)
        reach = max(
            (p for p, equation in enumerate(plan.variables) if equation.name in needed), default=-1
        )
        for position, decision in enumerate(self.regressions.decisions[self.strategy]):
            if decision.position > reach:
                continue
            if y is None and not needed & decision.hidden:  # the rules themselves give its value
                outcomes = outcomes_of(decision.rules, snapshot, plan.timeline.derive)
                y = snapshot.spread(sum(chance * ruled.array(node) for chance, ruled in outcomes))
            else:
                key = RegressionKey(self.strategy, estimand, estimand.horizon, position)
                y = self._regress(key, snapshot.array(node) if y is None else y, None)
        return snapshot.array(node) if y is None else y

    def _regress(self, key: RegressionKey, y: Array, known: Array | None) -> Array:
        """Fit where `y` is known, and predict for everyone with the decision's rules applied."""
        regressions, index = self.regressions, key.interval
        decision = NO_DECISION
        if key.decision is not None:
            decision = regressions.decisions[self.strategy][key.decision]
        before_horizon = index < key.estimand.horizon
        model = regressions.models[
            ModelKey(key.estimand.kind, decision.hidden, before_horizon, key.decision is None)
        ]
        shared = (id(model.design), key.decision)
        if shared not in self._designs:
            self._designs[shared] = self._build(model, decision, index)
        x, scenarios = self._designs[shared]
        weights = needed = self.completed.cohort.risk_sets.select(index, self.weights)
        if regressions.plan.settings.stratified:
            weights, needed = self._among_followers(weights, index, key.decision or 0)
        if regressions.plan.late_entry:
            usable = self._usable(index)
            weights, needed, y = weights * usable, needed * usable, np.where(usable, y, 0.0)
        if known is not None:
            weights = weights * known
        return self._expected(BackwardStep(key, model, x, y, weights, scenarios, needed))

    def _expected(self, regression: BackwardStep) -> Array:
        return _predicted(self._fit(regression), regression.scenarios)

    def _fit(self, regression: BackwardStep) -> Fit:
        key, model, x, y, weights, *_ = regression
        plan, first = self.regressions.plan, self.regressions.first.get(key)
        try:
            if not weights.any():
                raise FitError(
                    "nobody who followed it is left. Use the pooled form, or earlier 'times'"
                    if plan.settings.stratified
                    else "nobody is left uncensored. Use earlier 'times', or set 'until'"
                )
            fitted = model.fit(x, y, weights, self.rng, first, plan.settings.reselect)
        except FitError as error:
            time = f"{plan.timeline.time or 'time'} {show_number(plan.times[key.interval])}"
            raise FitError(
                f"the sequential regression for '{self.strategy}' at {time}: {error}"
            ) from error
        if self.watcher:
            self.watcher(regression, fitted)
        return fitted.fit

    def _usable(self, index: int) -> Array:
        """Flag the rows whose past is long enough for the terms, as a late entrant's may not be."""
        return self.completed.cohort.risk_sets.with_past(index, self.regressions.lookback)

    def _build(self, model: Model, decision: Decision, index: int) -> tuple[Array, Scenarios]:
        """Build one time's design as recorded, and as the decision's rules would leave it."""
        completed, design = self.completed, model.design
        snapshot = completed.snapshots[index]

        def matrix(values: Snapshot) -> Array:
            x = _matrix(model, values)
            if completed.plan.late_entry:
                x[:, ~self._usable(index)] = 0.0
            if decision is NO_DECISION and completed.plan.repeats_outcome:
                x[:, completed.cohort.endings(index) != FOLLOWED] = 0.0  # they have no outcome
            return x

        x = completed.cached((id(design), index), lambda: matrix(snapshot))
        if not decision.rules:
            return x, [(1.0, x)]

        def ruled() -> Scenarios:
            outcomes = outcomes_of(decision.rules, snapshot, completed.plan.timeline.derive)
            return _scenarios(model, self.strategy, outcomes, matrix)

        return x, completed.cached((id(design), index, self.strategy, decision.position), ruled)

    def _among_followers(self, weights: Array, index: int, decision: int) -> tuple[Array, Array]:
        """Give the weights of those who followed through this decision, and of those who did up to
        it.
        """
        completed, decisions = self.completed, self.regressions.decisions[self.strategy]
        groups = [step.rules for step in reversed(decisions)]
        by_time = completed.cached(
            ("followers", self.strategy), lambda: followers(completed, groups)
        )
        flags, through = by_time[index], len(decisions) - decision
        return weights * flags[through], weights * flags[through - 1]


def _matrix(model: Model, values: Snapshot) -> Array:
    return model.design.matrix([(values, None)])


def _scenarios(
    model: Model,
    strategy: str,
    outcomes: Iterable[tuple[Value, Snapshot]],
    matrix: Callable[[Snapshot], Array],
) -> Scenarios:
    """Build the design for each thing that the rules may do, and refuse an undefined term."""
    scenarios = [(chance, matrix(branch)) for chance, branch in outcomes]
    if not all(np.isfinite(x.sum()) for _, x in scenarios):
        raise FitError(f"a term of {model.title} is undefined under '{strategy}'")
    return scenarios


def _predicted(fit: Fit, scenarios: Scenarios) -> Array:
    """Average a fit's predictions over the things that the rules may do."""
    if len(scenarios) == 1:
        return fit.mean(MatrixRows(scenarios[0][1]))
    return np.asarray(sum(chance * fit.mean(MatrixRows(ruled)) for chance, ruled in scenarios))
