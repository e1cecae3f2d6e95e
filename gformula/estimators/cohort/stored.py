"""What is kept of each replicate, in a form that serves any reference."""

from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort.combined import Estimating, Estimators
from gformula.estimators.cohort.contrasts import contrasts_from_levels
from gformula.estimators.cohort.curves import quantities
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan

MOST_EARLIER = 60  # times, which is enough to draw a curve


class Stored:
    """The reported quantities, and after them the same at any `earlier` times that come free."""

    def __init__(self, estimators: Estimators) -> None:
        self.estimators, plan = estimators, estimators.plan
        needs_curves = bool({"rmst", "hazard_ratio"} & set(plan.settings.measures))
        times = np.setdiff1d(np.arange(plan.reported[-1]), plan.reported)
        if not needs_curves:
            times = times[:: len(times) // MOST_EARLIER + 1]
        earlier = replace(plan, reported=times, means={})
        self.earlier_plans: dict[str, Plan] = {
            name: earlier
            for name, estimator in estimators.by_name.items()
            if len(times)
            and (estimator.has_every_time or needs_curves)
            and (plan.outcome_kind.is_event or plan.repeats_outcome)
        }
        self.earlier = [q for name in self.earlier_plans for q in quantities(earlier, name)]
        self.names = (*estimators.names, *(quantity.name for quantity in self.earlier))

    def prepare(self, data: Cohort) -> Estimating:
        return self.on(CompletedCohort(self.estimators.plan, data))

    def on(self, completed: CompletedCohort) -> Estimating:
        return self.estimators.on(completed, self.earlier_plans)

    def against_our_reference(self, values: Array) -> Array:
        """Saved replicates may be against another. Their levels stand in the same places."""
        plan, listed = self.estimators.plan, [*self.estimators.quantities, *self.earlier]
        if values.shape[1] != len(listed):
            return values
        places = [place for place, quantity in enumerate(listed) if quantity.reference]
        contrasts, rebased = [listed[place] for place in places], values.copy()
        rebased[:, places] = contrasts_from_levels(
            contrasts, self.names, values, plan.times.tolist(), plan.is_gridded
        )
        is_same = np.isclose(rebased, values, 1e-9, 1e-12, equal_nan=True)
        return np.where(is_same.all(axis=1, keepdims=True), values, rebased)
