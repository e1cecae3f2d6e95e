"""One estimator, with its models fitted apart in each subgroup."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.base import CohortEstimator, Findings
from gformula.estimators.cohort.curves import Curves
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan, Subgroup
from gformula.populations.members import Members


class BySubgroup:
    """Estimates as a `CohortEstimator` does, with one copy of it for each subgroup.

    Everyone's estimate is the average over the subgroups of the first variable that leaves nobody
    out. If none does, it is that of the `pooled` estimator.
    """

    def __init__(self, pooled: CohortEstimator, plan: Plan, cohort: Cohort) -> None:
        self.pooled, self.plan = pooled, plan
        self.within = {group.label: plan.population.within(plan, group) for group in plan.subgroups}
        self.apart = {label: type(pooled)(within, cohort) for label, within in self.within.items()}

    def _part(
        self, group: Subgroup, completed: CompletedCohort, times_drawn: Array | None
    ) -> tuple[CompletedCohort, Array | None]:
        """Give a subgroup's cohort, and its part of a sample. Imputed values may decide on it."""

        def divided() -> tuple[Array, CompletedCohort]:
            source = completed.cohort.source
            people, part = self.plan.population.part_for(self.plan, group, source.whole or source)
            return people, CompletedCohort(self.within[group.label], part)

        people, part = completed.cached(("subgroup", group.label), divided)
        drawn = None if times_drawn is None else times_drawn[people]
        if not len(people) or (drawn is not None and not part.drawn(drawn).any()):
            raise FitError("the sample has nobody")
        return part, drawn

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        target = completed.target

        def of(group: Subgroup | None, weights: Array) -> Curves:
            if not group:
                return self.pooled.estimate(completed, times_drawn, rng)
            part, drawn = self._part(group, completed, times_drawn)
            part = part.averaging_over(target and replace(target, weights=weights))
            return self.apart[group.label].estimate(part, drawn, rng.spawn(1)[0])

        weights = target.weights if target else completed.weights(times_drawn)
        return self._joined(of, target or completed.cohort, weights)

    def original_for(self, target: Members, rng: np.random.Generator) -> Curves:
        def of(group: Subgroup | None, weights: Array) -> Curves:
            estimator = self.apart[group.label] if group else self.pooled
            return estimator.original_for(replace(target, weights=weights), rng)

        return self._joined(of, target, target.weights)

    def revise(
        self, pooled: Findings, completed: CompletedCohort, rng: np.random.Generator
    ) -> None:
        """Give the findings of the pooled fit the subgroups' curves and coefficients instead."""
        pooled.coefficients, pooled.unestimable = [], {}

        def of(group: Subgroup | None, weights: Array) -> Curves:
            if not group:
                return self.pooled.estimate(completed.averaging_over(None), None, rng)
            part, _ = self._part(group, completed, None)
            found = self.apart[group.label].fit_original(part, rng.spawn(1)[0])
            pooled.coefficients += [
                row | {"model": f"{row['model']}, among {group.label}"}
                for row in found.coefficients
            ]
            for lacking, times in found.unestimable.items():
                model = f"{lacking.model}, among {group.label},"
                pooled.unestimable[lacking._replace(model=model)] = times
            return found.curves

        pooled.curves = self._joined(of, completed.cohort, completed.cohort.weights)

    def _joined(
        self, of: Callable[[Subgroup | None, Array], Curves], members: Members, weights: Array
    ) -> Curves:
        """Put together each subgroup's curves, and everyone's.

        `of` gives those of a subgroup, or with None of the pooled fit, given the weights of those
        to average over.
        """
        curves, groups = Curves.zeros(self.plan), self.plan.subgroups
        first, weights = self.plan.first_snapshot(members), members.risk_sets.select(0, weights)
        belongs = np.array([first.array(group.node) == group.value for group in groups])
        for place, (group, flags) in enumerate(zip(groups, belongs, strict=True), 1):
            try:
                _put(curves, place, of(group, weights * flags))
            except FitError as error:
                raise FitError(f"among {group.label}, {error}") from None
        for key in dict.fromkeys(group.node.key for group in groups):
            of_variable = belongs & np.array([[group.node.key == key] for group in groups])
            if of_variable.any(axis=0).all():
                shares = of_variable @ weights / weights.sum()
                for values in vars(curves).values():
                    values[..., 0] = values[..., 1:][..., shares > 0] @ shares[shares > 0]
                return curves
        _put(curves, 0, of(None, weights))
        return curves


def _put(curves: Curves, place: int, found: Curves) -> None:
    """Copy the curves of everyone in `found` to one subgroup's place."""
    for key, values in vars(found).items():
        vars(curves)[key][..., place] = values[..., 0]
