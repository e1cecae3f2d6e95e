"""TMLE: right if either the sequential regressions or the weights are."""

from typing import Self

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.sequential.advice import order_warnings
from gformula.estimators.cohort.sequential.backward import Estimand, RegressionWatcher
from gformula.estimators.cohort.sequential.estimator import (
    PETERSEN,
    Sequential,
    curve_of,
    regressions_in_words,
)
from gformula.estimators.cohort.targeted.targeting import TargetedPass
from gformula.estimators.cohort.weighting.models import WeightModels, weights_in_words
from gformula.estimators.cohort.weighting.weights import Weights, check_weighting
from gformula.models.model import Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.prose import Paragraph

Influence = dict[tuple[int, Estimand], Array]  # by strategy too: each person's part in the error


class Targeted(Sequential):
    """Estimates by the sequential regressions, each of which is corrected with the weights."""

    name = "tmle"
    title = "TMLE"
    rests_on = ""  # on no one set of models
    weighs = weighs_followers = has_variances = True
    transports = False

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        super().__init__(plan, cohort)
        self.models, groups = WeightModels(plan, cohort), range(1 + len(plan.subgroups))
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
        return self._curves(self.models.fit(completed, completed.weights(times_drawn), rng), rng)

    def with_deviations(
        self, completed: CompletedCohort, rng: np.random.Generator
    ) -> tuple[Curves, list[Curves]]:
        weights, influence = self.models.fit(completed, completed.cohort.weights, rng), Influence()
        curves = self._curves(weights, rng, influence=influence)
        deviations = []
        for sizes in _independent_parts(np.array(list(influence.values())), completed):
            deviations.append(Curves.zeros(self.plan))
            for (arm, estimand), size in zip(influence, sizes, strict=True):
                curve_of(estimand, deviations[-1])[estimand.horizon, arm, estimand.group] = size
        return curves, deviations

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        weights, findings = self.models.fit_original(completed, rng, self.name)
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
                curve_of(estimand, curves)[estimand.horizon, arm, estimand.group] = (
                    in_group @ expected
                )
                if influence is not None and backward.influence is not None:
                    spread = np.nan_to_num(in_group * (expected - in_group @ expected))
                    influence[arm, estimand] = backward.influence[estimand] + spread
        return curves

    def start_from(self, other: Self) -> None:
        super().start_from(other)
        self.models.start_from(other.models)

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        return [*super().relied_on(completed, rng), *self.models.relied_on(completed, rng)]

    def adjusted_for(self) -> frozenset[str]:
        return super().adjusted_for() | self.models.adjusted_for()

    def fitted_models(self) -> list[Model]:
        return [*super().fitted_models(), *self.models.fitted_models()]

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
