"""The rows that each model is fitted on, and its fit."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gformula.arrays import Array
from gformula.data.cohort import CENSORED, COMPETING, EVENT, Cohort
from gformula.expressions.snapshot import Snapshot
from gformula.models.design import Selection
from gformula.models.model import Fitted
from gformula.plan.plan import Equation, Plan

CACHED_ROWS = 1_000_000  # beyond this, designs are rebuilt for each fit to save memory
ENDING_OF = {"censoring": CENSORED, "competing": COMPETING, "outcome": EVENT}
Item = TypeVar("Item")


def fitted_rows(equation: Equation, cohort: Cohort, snapshots: list[Snapshot]) -> Selection:
    if equation.role == "variable":
        when = equation.when
        return [
            (m, (np.abs(m.array(when)) > 0).nonzero()[0] if when else None) for m in snapshots[1:]
        ]
    if equation.role == "censoring":
        return [(snapshot, None) for snapshot in snapshots]
    if equation.name == cohort.outcome and not cohort.repeated:
        snapshots = snapshots[-1:]
    # Censoring comes before the competing event, and that before the outcome.
    return [
        (m, (cohort.endings(m.index) <= ENDING_OF[equation.role]).nonzero()[0]) for m in snapshots
    ]


def response(equation: Equation, cohort: Cohort, snapshot: Snapshot) -> Array:
    if equation.role == "variable" or equation.name == cohort.outcome:
        return snapshot.array(equation.left)
    happened: Array = 1.0 * (cohort.endings(snapshot.index) == ENDING_OF[equation.role])
    return happened


class FittingData(NamedTuple):
    x: Array
    y: Array
    people: Array


class CompletedCohort:
    """One completed cohort. Its bootstrap samples differ only in weights, so they share this."""

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        self.plan, self.cohort = plan, cohort
        self.snapshots = plan.snapshots(cohort)
        self._small = cohort.rows <= CACHED_ROWS
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, make: Callable[[], Item]) -> Item:
        item: Item | None = self._cache.get(key)
        if item is None:
            item = make()
            if self._small:
                self._cache[key] = item
        return item

    def fitting_data(self, equation: Equation) -> FittingData:
        return self.cached(equation.name, lambda: self._gather(equation))

    def weights(self, times_drawn: Array | None) -> Array:
        """Each person's weight in a bootstrap sample, or with None in the cohort itself."""
        return self.cohort.weights if times_drawn is None else self.cohort.weights * times_drawn

    def fit(
        self,
        equation: Equation,
        weights: Array,
        rng: np.random.Generator,
        first: Fitted | None = None,
    ) -> Fitted:
        """`first` is the fit to the original data, which this one starts from."""
        assert equation.model
        x, y, people = self.fitting_data(equation)
        return equation.model.fit(
            x, y, weights.take(people), rng, first, self.plan.settings.reselect
        )

    def _gather(self, equation: Equation) -> FittingData:
        assert equation.model
        selection = fitted_rows(equation, self.cohort, self.snapshots)
        responses = [response(equation, self.cohort, snapshot) for snapshot, _ in selection]
        people = self.cohort.risk_sets.people
        return FittingData(
            equation.model.design.matrix(selection),
            np.concatenate(
                [
                    y if rows is None else y[rows]
                    for y, (_, rows) in zip(responses, selection, strict=True)
                ]
            ),
            np.concatenate(
                [
                    people(m.index) if rows is None else people(m.index)[rows]
                    for m, rows in selection
                ]
            ),
        )
