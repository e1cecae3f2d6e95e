"""An analysis's estimators as one, which the inference layer can replicate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.base import CohortEstimator, Findings, SimulationSize
from gformula.estimators.cohort.by_subgroup import BySubgroup
from gformula.estimators.cohort.curves import Curves, flatten, quantities, variances_of
from gformula.estimators.cohort.observed import Observed
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan

# From a bootstrap sample to the values and their variances, which are NaN where unknown.
Estimating = Callable[[Array | None, np.random.Generator], tuple[Array, Array]]
CurvesAndErrors = tuple[
    Curves, list[Curves] | None
]  # with their independent errors, where those are known
# From what each estimator found, to values that are kept beside the estimates, and their variances.
Further = Callable[[dict[str, CurvesAndErrors]], Iterable[tuple[Array, Array]]]


class Estimators:
    """All of an analysis's estimators, which give one vector of values for each replicate."""

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        self.plan = plan
        self.by_name = {name: ESTIMATORS[name](plan, cohort) for name in plan.settings.estimator}
        self.quantities = [quantity for name in self.by_name for quantity in quantities(plan, name)]
        self.names = tuple(quantity.name for quantity in self.quantities)
        self.is_fitted = False  # to the original data
        # A stream each, so that adding one estimator leaves the others' numbers alone.
        self._streams = {name: list(ESTIMATORS).index(name) for name in self.by_name}
        self.apart = {
            name: BySubgroup(estimator, plan, cohort)
            for name, estimator in self.by_name.items()
            if plan.settings.by_subgroup and plan.subgroups
        }

    def fit_original(
        self, completed: CompletedCohort, rng: np.random.Generator
    ) -> dict[str, Findings]:
        """Fit each estimator to the original data, and give its findings by name."""
        findings = {name: one.fit_original(completed, rng) for name, one in self.by_name.items()}
        for name, apart in self.apart.items():
            apart.revise(findings[name], completed, rng)
        self.is_fitted = True
        return findings

    def on(self, completed: CompletedCohort, further: Further = lambda found: ()) -> Estimating:
        """Give the function that estimates in any sample of one completed cohort.

        The `further` values follow all the reported ones. Where the population's target varies
        apart, all of them come twice: from this sample with the target as it is, and then from
        the original fits with the target as this sample sees it.
        """
        population = self.plan.population

        def joined(found: dict[str, CurvesAndErrors]) -> tuple[Array, Array]:
            parts = [flattened(self.plan, *found[name]) for name in self.by_name]
            values, variances = np.hstack([*parts, *further(found)])
            return values, variances

        @np.errstate(all="ignore")
        def estimate(times_drawn: Array | None, rng: np.random.Generator) -> tuple[Array, Array]:
            spawned = rng.spawn(max(self._streams.values()) + 1)
            streams = {name: spawned[position] for name, position in self._streams.items()}
            varied = population.target_in(completed.cohort.source, times_drawn)
            target = population.target_members if population.target_varies_apart else varied
            aimed = completed.averaging_over(target)
            found = {
                name: self._by_one(name, aimed, times_drawn, streams[name]) for name in streams
            }
            if not (varied and population.target_varies_apart):
                return joined(found)
            alone = found
            if times_drawn is not None:
                alone = {
                    name: (self._used(name).original_for(varied, stream), None)
                    for name, stream in streams.items()
                }
            values, variances = np.hstack([joined(found), joined(alone)])
            return values, variances

        return estimate

    def _used(self, name: str) -> CohortEstimator | BySubgroup:
        """Give what makes one estimator's estimates: itself, or its copies in the subgroups."""
        return self.apart.get(name) or self.by_name[name]

    def _by_one(
        self, name: str, completed: CompletedCohort, drawn: Array | None, rng: np.random.Generator
    ) -> CurvesAndErrors:
        if drawn is None and name not in self.apart and self.by_name[name].has_variances:
            return self.by_name[name].with_deviations(completed, rng)
        return self._used(name).estimate(completed, drawn, rng), None


def flattened(plan: Plan, curves: Curves, errors: list[Curves] | None) -> tuple[Array, Array]:
    """Give the values that a plan reports of these curves, and their variances or NaN."""
    values = flatten(plan, curves)
    if errors is None:
        return values, np.full(len(values), np.nan)
    return values, variances_of(plan, curves, errors)


@dataclass(frozen=True)
class Diagnostics:
    """What each estimator saw in the original data, and what was observed there."""

    findings: dict[str, Findings]  # by estimator
    observed: Observed

    @property
    def simulation(self) -> SimulationSize | None:
        return next(
            (found.simulation for found in self.findings.values() if found.simulation), None
        )


def diagnose(
    estimators: Estimators, completed: CompletedCohort, rng: np.random.Generator
) -> Diagnostics:
    """Fit every estimator to the original data."""
    observed = Observed(completed)
    return Diagnostics(estimators.fit_original(completed, rng), observed)
