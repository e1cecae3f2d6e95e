"""TMLE, which is right if either the sequential regressions or the weights are.

Each regression is followed by a step that removes its weighted error.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.chances import folds, is_cross_fitted
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.sequential.advice import order_warnings
from gformula.estimators.cohort.sequential.backward import (
    BackwardPass,
    BackwardStep,
    Estimand,
    RegressionKey,
    RegressionWatcher,
)
from gformula.estimators.cohort.sequential.estimator import (
    PETERSEN,
    Sequential,
    curve_of,
    regressions_in_words,
)
from gformula.estimators.cohort.weighting.estimator import Weighting, weights_in_words
from gformula.estimators.cohort.weighting.weights import Steps, Weights, check_weighting
from gformula.models.design import MatrixRows
from gformula.models.families.base import Fit
from gformula.models.families.binary import BinaryFit
from gformula.models.logistic import LOGIT_LIMIT, expit, odds_against
from gformula.models.model import Model
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.prose import Paragraph

Influence = dict[tuple[int, Estimand], Array]  # by strategy too: each person's part in the error
NEARLY_CERTAIN = 1e-6  # a prediction is kept this far within its range, so that it has log odds
LONGEST_STEP = 2.0


class Targeted(Sequential):
    """Estimates by the sequential regressions, each of which is corrected with the weights."""

    name = "tmle"
    title = "TMLE"
    rests_on = ""  # on no one set of models
    weighs = weighs_followers = has_variances = True
    transports = False

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        super().__init__(plan, cohort)
        self.weighting, groups = Weighting(plan, cohort), range(1 + len(plan.subgroups))
        # A subgroup's estimate is doubly robust only if the targeting is within that subgroup.
        self.regressions.estimands = [
            estimand._replace(group=group)
            for estimand in self.regressions.estimands
            for group in groups
        ]

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        check_weighting(cls.name, plan, problems)
        if not plan.late_entry:
            super().check(plan, problems)
        if plan.means:
            problems.add("\"tmle\" does not estimate 'means'. Remove that key, or this estimator.")

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        return self._curves(self.weighting.weigh(completed, times_drawn, rng), rng)

    def with_deviations(
        self, completed: CompletedCohort, rng: np.random.Generator
    ) -> tuple[Curves, list[Curves]]:
        weights, influence = self.weighting.weigh(completed, None, rng), Influence()
        curves = self._curves(weights, rng, influence=influence)
        deviations = []
        for sizes in _independent_parts(np.array(list(influence.values())), completed):
            deviations.append(Curves.zeros(self.plan))
            for (arm, estimand), size in zip(influence, sizes, strict=True):
                curve_of(estimand, deviations[-1])[estimand.horizon, arm, estimand.group] = size
        return curves, deviations

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        weights, findings = self.weighting.weigh_original(completed, rng, self.name)
        findings.weights = weights
        findings.messages += order_warnings(self.plan)
        with self._watching(findings, completed) as watch:
            findings.curves = self._curves(weights, rng, watch)
        return findings

    def _curves(
        self,
        weights: Weights,
        rng: np.random.Generator,
        watcher: RegressionWatcher | None = None,
        influence: Influence | None = None,
    ) -> Curves:
        """Run the targeted regressions, and fill in any `influence` with each person's part in the
        error.
        """
        plan, completed, curves = self.plan, weights.completed, Curves.zeros(self.plan)
        shares = plan.shares(completed.snapshots[0], weights.sampling)
        limits = plan.outcome_kind.limits(lambda: completed.cohort.values(plan.outcome.name))
        for arm, strategy in enumerate(plan.strategies):
            groups = [decision.rules for decision in reversed(self.regressions.decisions[strategy])]
            backward = TargetedPass(
                *(self.regressions, completed, strategy, weights.sampling, rng, watcher),
                steps=list(weights.under(strategy, groups)),
                shares=np.nan_to_num(weights.shares(strategy)),
                limits=limits,
                influence=None if influence is None else {},
            )
            for estimand, expected in backward.run().items():
                in_group = shares[estimand.group]
                mean = in_group @ expected
                curve_of(estimand, curves)[estimand.horizon, arm, estimand.group] = mean
                if influence is not None and backward.influence is not None:
                    spread = np.nan_to_num(in_group * (expected - mean))
                    influence[arm, estimand] = backward.influence[estimand] + spread
        return curves

    def start_from(self, other: Self) -> None:
        super().start_from(other)
        self.weighting.start_from(other.weighting)

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        return [*super().relied_on(completed, rng), *self.weighting.relied_on(completed, rng)]

    def adjusted_for(self) -> frozenset[str]:
        return super().adjusted_for() | self.weighting.adjusted_for()

    def fitted_models(self) -> list[Model]:
        return [*super().fitted_models(), *self.weighting.fitted_models()]

    @classmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        return [
            f"For targeted maximum likelihood estimation (TMLE){paragraph.cite(PETERSEN)} we "
            f"{regressions_in_words(paragraph)}, and updated each regression by an intercept "
            "fitted with inverse probability weights.",
            *weights_in_words(paragraph),
        ]


def _independent_parts(influence: Array, completed: CompletedCohort) -> Array:
    """Give rows whose outer products add up to the estimates' covariance.

    `influence` is by estimate and person, and is summed within clusters and centred within strata.
    """
    population, people = completed.plan.population, completed.cohort.people
    units = np.unique(population.units(people), return_inverse=True)[1]
    totals = np.array([np.bincount(units, of_estimate) for of_estimate in influence])
    strata = np.zeros(totals.shape[1], dtype=np.intp)
    if population.strata is not None:
        strata[units] = np.unique(population.strata[people], return_inverse=True)[1]
    counts = np.bincount(strata)[strata]
    means = np.array([np.bincount(strata, of_estimate)[strata] for of_estimate in totals]) / counts
    centred = (totals - means) * np.sqrt(counts / np.maximum(counts - 1, 1))
    return np.asarray(np.linalg.qr(centred.T, mode="r"))


@dataclass(kw_only=True)
class TargetedPass(BackwardPass):
    """A backward pass that shifts each prediction until its weighted residuals sum to zero."""

    steps: list[Steps]
    shares: Array  # each person's, in the average for everyone and for each subgroup
    limits: tuple[float, float]  # of the outcome
    # If given, each person's part in each estimate's error is added to it.
    influence: dict[Estimand, Array] | None = None

    def _expected(self, regression: BackwardStep) -> Array:
        key, (low, high) = regression.key, self.limits
        risk_sets, shares = self.completed.cohort.risk_sets, self.shares[key.estimand.group]
        weights = self._inverse_chances(key) * risk_sets.select(key.interval, shares)
        recorded, *ruled = self._log_odds(regression)
        shift = best_shift(recorded, (regression.y - low) / (high - low), weights)

        def targeted(log_odds: Array) -> Array:
            chance = expit(log_odds + shift)
            return chance if (low, high) == (0, 1) else np.asarray(low + (high - low) * chance)

        if self.influence is not None:
            influence = self.influence.setdefault(key.estimand, np.zeros(self.shares.shape[1]))
            influence[: len(weights)] += weights * (regression.y - targeted(recorded))
        parts = zip(regression.scenarios, ruled, strict=True)
        return np.asarray(sum(chance * targeted(log_odds) for (chance, _), log_odds in parts))

    def _inverse_chances(self, key: RegressionKey) -> Array:
        """Give the inverse chance of following the strategy as far as this regression's
        response.
        """
        steps, plan = self.steps[key.interval], self.regressions.plan
        if key.decision is None:  # stayers keep their own response, so they count once already
            return np.asarray(np.maximum(steps.returning - steps.uncensored, 0.0))
        if key.decision:
            return steps.treated[-1 - key.decision]
        lacks_leavers = key.interval not in plan.due and key.interval < key.estimand.horizon
        return steps.returning if lacks_leavers else steps.uncensored

    def _log_odds(self, regression: BackwardStep) -> list[Array]:
        """Predict the log odds for the recorded treatment, and then for each way that the rules
        fall.
        """
        designs = [regression.x, *(x for _, x in regression.scenarios)]
        if not is_cross_fitted(regression.model):
            fit = self._fit(regression)
            recorded = self._on_log_odds(fit, regression.x)
            return [recorded if x is regression.x else self._on_log_odds(fit, x) for x in designs]
        found = np.empty((len(designs), len(regression.y)))
        people = self.completed.cohort.risk_sets.people(regression.key.interval)
        for held_out in folds(self.completed, people):
            fit = self._fit(regression._replace(weights=regression.weights * ~held_out))
            found[:, held_out] = [self._on_log_odds(fit, x[:, held_out]) for x in designs]
        return list(found)

    def _on_log_odds(self, fit: Fit, x: Array) -> Array:
        """Predict on the scale of log odds, within the outcome's limits."""
        if isinstance(fit, BinaryFit):
            return MatrixRows(x).linear(fit.solution.coef)
        low, high = self.limits
        scaled = (fit.mean(MatrixRows(x)) - low) / (high - low)
        scaled = np.clip(scaled, NEARLY_CERTAIN, 1 - NEARLY_CERTAIN)
        return np.asarray(np.log(scaled / (1 - scaled)))


@compiled
def best_shift(log_odds: Array, y: Array, weights: Array) -> float:
    """Fit the intercept of a weighted logistic regression with this offset.

    Without weight it is 0.
    """
    odds, kept_weights, count, wanted = np.empty(len(y)), np.empty(len(y)), 0, 0.0
    for row in range(len(y)):
        if weights[row] > 0:
            odds[count], kept_weights[count] = log_odds[row], weights[row]
            wanted += weights[row] * y[row]
            count += 1
    for row in range(count):
        odds[row] = odds_against(odds[row])
    # The score falls as the shift grows, so its root is kept between two bounds.
    shift, low, high = 0.0, -2 * LOGIT_LIMIT, 2 * LOGIT_LIMIT
    for _ in range(200 if count else 0):
        factor, score, information = np.exp(-shift), wanted, 0.0
        for row in range(count):
            chance = 1 / (1 + odds[row] * factor)
            score -= kept_weights[row] * chance
            information += kept_weights[row] * chance * (1 - chance)
        if abs(score) <= 1e-13 * kept_weights[:count].sum():
            break
        low, high = (shift, high) if score > 0 else (low, shift)
        moved = shift + max(-LONGEST_STEP, min(LONGEST_STEP, score / information))
        shift = moved if low < moved < high else (low + high) / 2
    return shift
