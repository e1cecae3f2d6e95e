"""An analysis's estimators as one, which the inference layer can replicate."""

from collections.abc import Callable

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.base import CohortEstimator
from gformula.estimators.cohort.curves import flatten, quantities, variances_of
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan

# From a bootstrap sample to the values and their variances, which are NaN where unknown.
Estimating = Callable[[Array | None, np.random.Generator], tuple[Array, Array]]


class Estimators:
    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        self.plan = plan
        self.by_name = {name: ESTIMATORS[name](plan, cohort) for name in plan.settings.estimator}
        self.quantities = [quantity for name in self.by_name for quantity in quantities(plan, name)]
        self.names = tuple(quantity.name for quantity in self.quantities)
        # A stream each, so that adding one estimator leaves the others' numbers alone.
        self._streams = [list(ESTIMATORS).index(name) for name in self.by_name]

    def prepare(self, data: Cohort) -> Estimating:
        return self.on(CompletedCohort(self.plan, data))

    def on(self, completed: CompletedCohort) -> Estimating:
        def estimate(times_drawn: Array | None, rng: np.random.Generator) -> tuple[Array, Array]:
            streams = rng.spawn(max(self._streams) + 1)
            with np.errstate(all="ignore"):
                parts = [
                    self._by_one(estimator, completed, times_drawn, streams[position])
                    for estimator, position in zip(
                        self.by_name.values(), self._streams, strict=True
                    )
                ]
            values, variances = map(np.concatenate, zip(*parts, strict=True))
            return values, variances

        return estimate

    def _by_one(
        self,
        estimator: CohortEstimator,
        completed: CompletedCohort,
        times_drawn: Array | None,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        if times_drawn is None and estimator.has_variances:
            curves, deviations = estimator.with_deviations(completed, rng)
            return flatten(self.plan, curves), variances_of(self.plan, curves, deviations)
        values = flatten(self.plan, estimator.estimate(completed, times_drawn, rng))
        return values, np.full(len(values), np.nan)
