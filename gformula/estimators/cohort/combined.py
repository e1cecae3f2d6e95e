"""An analysis's estimators as one, which the inference layer can replicate."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.by_subgroup import BySubgroup
from gformula.estimators.cohort.curves import Curves, flatten, quantities, variances_of
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan

# From a bootstrap sample to the values and their variances, which are NaN where unknown.
Estimating = Callable[[Array | None, np.random.Generator], tuple[Array, Array]]


class Further(Protocol):
    """Values that are kept of one estimator's curves, and are not among the estimates."""

    @property
    def estimator(self) -> str: ...

    def taken_from(self, curves: Curves, errors: list[Curves] | None) -> tuple[Array, Array]: ...


class Estimators:
    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        self.plan = plan
        self.by_name = {name: ESTIMATORS[name](plan, cohort) for name in plan.settings.estimator}
        self.quantities = [quantity for name in self.by_name for quantity in quantities(plan, name)]
        self.names = tuple(quantity.name for quantity in self.quantities)
        # A stream each, so that adding one estimator leaves the others' numbers alone.
        self._streams = [list(ESTIMATORS).index(name) for name in self.by_name]
        self.apart = {
            name: BySubgroup(estimator, plan, cohort)
            for name, estimator in self.by_name.items()
            if plan.settings.by_subgroup and plan.subgroups
        }

    def fit_original(
        self, completed: CompletedCohort, rng: np.random.Generator
    ) -> dict[str, Findings]:
        findings = {name: one.fit_original(completed, rng) for name, one in self.by_name.items()}
        for name, apart in self.apart.items():
            apart.revise(findings[name], completed, rng)
        return findings

    def prepare(self, data: Cohort) -> Estimating:
        return self.on(CompletedCohort(self.plan, data))

    def on(self, completed: CompletedCohort, further: Sequence[Further] = ()) -> Estimating:
        """The `further` values follow all the reported ones."""

        def estimate(times_drawn: Array | None, rng: np.random.Generator) -> tuple[Array, Array]:
            streams = rng.spawn(max(self._streams) + 1)
            with np.errstate(all="ignore"):
                found = {
                    name: self._by_one(name, completed, times_drawn, streams[position])
                    for name, position in zip(self.by_name, self._streams, strict=True)
                }
                parts = [flattened(self.plan, *found[name]) for name in self.by_name]
                parts += [extra.taken_from(*found[extra.estimator]) for extra in further]
            values, variances = map(np.concatenate, zip(*parts, strict=True))
            return values, variances

        return estimate

    def _by_one(
        self,
        name: str,
        completed: CompletedCohort,
        times_drawn: Array | None,
        rng: np.random.Generator,
    ) -> tuple[Curves, list[Curves] | None]:
        """The curves, and their independent errors where those are known."""
        if name in self.apart:
            return self.apart[name].estimate(completed, times_drawn, rng), None
        if times_drawn is None and self.by_name[name].has_variances:
            return self.by_name[name].with_deviations(completed, rng)
        return self.by_name[name].estimate(completed, times_drawn, rng), None


def flattened(plan: Plan, curves: Curves, errors: list[Curves] | None) -> tuple[Array, Array]:
    values = flatten(plan, curves)
    if errors is None:
        return values, np.full(len(values), np.nan)
    return values, variances_of(plan, curves, errors)
