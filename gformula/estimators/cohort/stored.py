"""What is kept of each replicate, in a form that serves any reference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort.combined import Estimating, Estimators, Further, flattened
from gformula.estimators.cohort.contrasts import contrasts_from_levels
from gformula.estimators.cohort.curves import Curves, Quantity, quantities
from gformula.estimators.cohort.structural.estimator import Structural
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.populations.population import TARGET_ALONE

MOST_EARLIER = 60  # times, which is enough to draw a curve


class Coefficient(NamedTuple):
    """Of a structural model."""

    model: str  # the event
    subgroup: str
    term: str

    @property
    def name(self) -> str:
        return " / ".join(filter(None, (Structural.name, "coefficient", *self)))


class _EarlierTimes(NamedTuple):
    estimator: str
    plan: Plan  # which reports those times, and no means

    def taken_from(self, curves: Curves, errors: list[Curves] | None) -> tuple[Array, Array]:
        def without_means(of: Curves) -> Curves:
            return replace(of, totals=of.totals[:0])

        return flattened(
            self.plan, without_means(curves), errors and list(map(without_means, errors))
        )


class _Coefficients(NamedTuple):
    groups: slice
    estimator: str = Structural.name

    def taken_from(self, curves: Curves, errors: list[Curves] | None) -> tuple[Array, Array]:
        values = curves.coefficients[:, self.groups].T.ravel()
        return values, np.full(len(values), np.nan)


class Stored:
    """The reported quantities, then the same at any `earlier` times that come free, and then any
    structural model's `coefficients`."""

    def __init__(self, estimators: Estimators) -> None:
        self.estimators, plan = estimators, estimators.plan
        needs_curves = bool({"rmst", "hazard_ratio"} & set(plan.settings.measures))
        times = np.setdiff1d(np.arange(plan.due.start, plan.reported[-1]), plan.reported)
        if not needs_curves:
            times = times[:: len(times) // MOST_EARLIER + 1]
        earlier = replace(plan, reported=times, means={})
        self.further: list[Further] = [
            _EarlierTimes(name, earlier)
            for name, estimator in estimators.by_name.items()
            if len(times) and (estimator.has_every_time or needs_curves)
        ]
        self.earlier = [q for of in self.further for q in quantities(earlier, of.estimator)]
        self.coefficients: list[Coefficient] = []
        if Structural.name in estimators.by_name:
            groups = slice(1, None) if estimators.apart else slice(1)
            self.coefficients = [
                Coefficient(event, subgroup, term)
                for subgroup in ["", *(group.label for group in plan.subgroups)][groups]
                for event, term in plan.structural_terms
            ]
            self.further.append(_Coefficients(groups))
        kept: list[Quantity | Coefficient] = [*self.earlier, *self.coefficients]
        self.names = (*estimators.names, *(value.name for value in kept))
        self.copies = 2 if plan.population.target_varies_apart else 1
        if self.copies > 1:
            self.names += tuple(name + TARGET_ALONE for name in self.names)

    @property
    def ratios(self) -> Array:
        """Flags those that are pooled on the log scale. A coefficient is kept on that already."""
        flags = [quantity.is_ratio for quantity in (*self.estimators.quantities, *self.earlier)]
        return np.tile([*flags, *(False for _ in self.coefficients)], self.copies)

    def prepare(self, data: Cohort) -> Estimating:
        return self.on(CompletedCohort(self.estimators.plan, data))

    def on(self, completed: CompletedCohort) -> Estimating:
        return self.estimators.on(completed, self.further)

    def against_our_reference(self, values: Array) -> Array:
        """Saved replicates may be against another. Their levels stand in the same places."""
        if values.shape[1] != len(self.names):
            return values
        return np.hstack([self._rebased(copy) for copy in np.hsplit(values, self.copies)])

    def _rebased(self, values: Array) -> Array:
        plan, listed = self.estimators.plan, [*self.estimators.quantities, *self.earlier]
        places = [place for place, quantity in enumerate(listed) if quantity.reference]
        contrasts, rebased = [listed[place] for place in places], values.copy()
        rebased[:, places] = contrasts_from_levels(
            contrasts, self.names[: values.shape[1]], values, plan.times.tolist(), plan.is_gridded
        )
        is_same = np.isclose(rebased, values, 1e-9, 1e-12, equal_nan=True)
        return np.where(is_same.all(axis=1, keepdims=True), values, rebased)
