"""What is kept of each replicate, in a form that serves any reference."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort.combined import CurvesAndErrors, Estimating, Estimators, flattened
from gformula.estimators.cohort.contrasts import contrasts_from_levels
from gformula.estimators.cohort.curves import Quantity, quantities
from gformula.estimators.cohort.structural.estimator import Structural
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.populations.population import TARGET_ALONE

MOST_EARLIER = 60  # times, which is enough to draw a curve


class Coefficient(NamedTuple):
    """Names one coefficient of a structural model."""

    model: str  # the event
    subgroup: str
    term: str

    @property
    def name(self) -> str:
        return " / ".join(filter(None, (Structural.name, "coefficient", *self)))


class Stored:
    """Lays out the values that are kept of each replicate.

    The reported quantities come first, then the same at any `earlier` times that come free, and
    then any structural model's `coefficients`. Where a target varies apart, all of them come twice.
    """

    def __init__(self, estimators: Estimators) -> None:
        self.estimators, plan = estimators, estimators.plan
        needs_curves = bool({"rmst", "hazard_ratio"} & set(plan.settings.measures))
        times = np.setdiff1d(np.arange(plan.due.start, plan.reported[-1]), plan.reported)
        if not needs_curves:
            times = times[:: len(times) // MOST_EARLIER + 1]
        self._earlier_plan = earlier = replace(plan, reported=times, means={})
        free = [name for name, one in estimators.by_name.items() if one.has_every_time]
        wanted = list(estimators.by_name) if needs_curves else free
        self._with_earlier = wanted if len(times) else []
        self.earlier = [one for name in self._with_earlier for one in quantities(earlier, name)]
        self._groups = slice(1, None) if estimators.apart else slice(1)  # that have coefficients
        terms = plan.structural_terms if Structural.name in estimators.by_name else []
        self.coefficients = [
            Coefficient(event, subgroup, term)
            for subgroup in ["", *(group.label for group in plan.subgroups)][self._groups]
            for event, term in terms
        ]
        kept: list[Quantity | Coefficient] = [*self.earlier, *self.coefficients]
        self.names = (*estimators.names, *(value.name for value in kept))
        self.copies = 2 if plan.population.target_varies_apart else 1
        if self.copies > 1:
            self.names += tuple(name + TARGET_ALONE for name in self.names)

    @property
    def ratios(self) -> Array:
        """Flags of the values that are pooled on the log scale.

        A coefficient is on that already.
        """
        flags = [quantity.is_ratio for quantity in (*self.estimators.quantities, *self.earlier)]
        return np.tile([*flags, *(False for _ in self.coefficients)], self.copies)

    def prepare(self, data: Cohort) -> Estimating:
        return self.on(CompletedCohort(self.estimators.plan, data))

    def on(self, completed: CompletedCohort) -> Estimating:
        return self.estimators.on(completed, self._further)

    def _further(self, found: dict[str, CurvesAndErrors]) -> Iterator[tuple[Array, Array]]:
        """Give the values that follow the reported ones, with their variances, part by part."""
        for name in self._with_earlier:
            yield flattened(self._earlier_plan, *found[name])
        if self.coefficients:
            values = found[Structural.name][0].coefficients[:, self._groups].T.ravel()
            yield values, np.full(len(values), np.nan)

    def against_our_reference(self, values: Array) -> Array:
        """Recompute the contrasts of saved replicates, which may be against another reference.

        Their levels stand in the same places whatever the reference.
        """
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
