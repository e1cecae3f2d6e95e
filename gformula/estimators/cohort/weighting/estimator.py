"""Inverse probability weighting: the followers' own risks or means, weighted up to everyone."""

from dataclasses import replace
from typing import Self

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.estimators.cohort.base import CohortEstimator, Findings
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.weighting.models import WeightModels, weights_in_words
from gformula.estimators.cohort.weighting.weights import Weights, check_weighting
from gformula.models.model import Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.prose import Paragraph

CAIN = (
    "Cain LE, Robins JM, Lanoy E, Logan R, Costagliola D, Hern\N{LATIN SMALL LETTER A WITH ACUTE}n "
    "MA. When to start treatment? A systematic approach to the comparison of dynamic regimes using "
    "observational data. Int J Biostat 2010;6(2):Article 18."
)


class Weighting(CohortEstimator):
    """Estimates from each strategy's followers, weighted by their inverse chance of
    following it.
    """

    name = "ipw"
    title = "inverse probability weighting"
    rests_on = "the models of treatment and censoring"
    weighs = has_every_time = True
    weighs_followers = True

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        super().__init__(plan, cohort)
        self.models = WeightModels(plan, cohort)

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        check_weighting(cls.name, plan, problems)

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        return self._curves(self.models.fit(completed, completed.weights(times_drawn), rng))

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        weights, findings = self.models.fit_original(completed, rng, self.name)
        return replace(findings, curves=self._curves(weights), weights=weights)

    def _curves(self, weights: Weights) -> Curves:
        curves = Curves.zeros(self.plan)
        curves.at_risk[:] = 1.0  # the totals are means already
        for strategy in self.plan.strategies:
            add_weighted_curves(curves, strategy, weights)
        return curves

    def start_from(self, other: Self) -> None:
        self.models.start_from(other.models)

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        return self.models.relied_on(completed, rng)

    def adjusted_for(self) -> frozenset[str]:
        return self.models.adjusted_for()

    def adjusts_over_time(self) -> bool:
        return any(equation.fitted_at != "first" for equation in self.models.of_treatments)

    def fitted_models(self) -> list[Model]:
        return self.models.fitted_models()

    @classmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        estimate = paragraph.facts.outcome_kind.unadjusted
        how = f"censored people when they departed from a strategy, and took weighted {estimate}"
        if not paragraph.over_time:
            how = "took weighted means among those whose treatment agreed with each strategy"
        return [
            f"For inverse probability weighting{paragraph.cite(CAIN)} we {how}.",
            *weights_in_words(paragraph),
        ]


def add_weighted_curves(curves: Curves, strategy: str, weights: Weights) -> None:
    """Put into `curves` the weighted risks or means of one strategy's followers."""
    completed, plan = weights.completed, weights.completed.plan
    arm = list(plan.strategies).index(strategy)
    shares = weights.shares(strategy)
    means = np.zeros((2, len(plan.times), len(shares)))  # the outcome's and the competing event's
    for index, steps in enumerate(weights.under(strategy)):
        at_risk = completed.cohort.risk_sets.select(index, shares)
        for position, node in enumerate(plan.means.values()):
            values = completed.snapshots[index].array(node)
            curves.totals[position, index, arm] = _mean(at_risk, steps.treated[-1], values)
        outcomes = completed.outcomes(index)
        if index in plan.due:
            means[0, index] = _mean(at_risk, steps.uncensored, outcomes.response)
        if plan.competes:
            means[1, index] = _mean(at_risk, steps.uncensored, outcomes.competing)
    curves.outcome[:, arm], curves.competing[:, arm] = plan.outcome_kind.curves(*means)


def _mean(shares: Array, weights: Array, values: Array) -> Array:
    """Average the values for everyone, and for each subgroup. Without any weight, it is NaN."""
    return np.asarray(shares @ (weights * values) / (shares @ weights))
