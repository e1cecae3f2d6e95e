"""One estimator, with its models fitted apart in each subgroup."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.base import CohortEstimator, Findings
from gformula.estimators.cohort.curves import Curves
from gformula.expressions.syntax import call, number
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan, Subgroup
from gformula.plan.trials.timeline import TrialTimeline


class BySubgroup:
    """Everyone's estimate is the average over the subgroups of the first variable that has all."""

    def __init__(self, pooled: CohortEstimator, plan: Plan, cohort: Cohort) -> None:
        self.pooled, self.plan = pooled, plan
        self.within = [_within(plan, group) for group in plan.subgroups]
        self.apart = {
            group.label: type(pooled)(within, cohort)
            for group, within in zip(plan.subgroups, self.within, strict=True)
        }

    def _parts(self, completed: CompletedCohort) -> list[tuple[Array, CompletedCohort]]:
        """Each subgroup's people, and their cohort. Imputed values may decide who they are."""

        def divided() -> list[tuple[Array, CompletedCohort]]:
            source, groups = completed.source.cohort, self.plan.subgroups
            whole = source.whole or source
            if self.plan.trials:  # someone may be in one subgroup in one trial, and then in another
                return [(np.arange(len(whole)), CompletedCohort(of, whole)) for of in self.within]
            values = self.plan.timeline.on_joining(whole, [group.node for group in groups])
            members = [np.flatnonzero(of == g.value) for of, g in zip(values, groups, strict=True)]
            return [
                (people, CompletedCohort(within, whole.take(people)))
                for people, within in zip(members, self.within, strict=True)
            ]

        return completed.cached(("subgroups",), divided)

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        curves = Curves.zeros(self.plan)
        for place, (people, part) in enumerate(self._parts(completed), 1):
            group = self.plan.subgroups[place - 1]
            drawn = None if times_drawn is None else times_drawn[people]
            with _naming(group):
                if not len(people) or (drawn is not None and not part.drawn(drawn).any()):
                    raise FitError("the sample has nobody")
                found = self.apart[group.label].estimate(part, drawn, rng.spawn(1)[0])
            _put(curves, place, found)
        return self._with_everyone(curves, completed, times_drawn, rng)

    def _with_everyone(
        self,
        curves: Curves,
        completed: CompletedCohort,
        times_drawn: Array | None,
        rng: np.random.Generator,
    ) -> Curves:
        first, groups = completed.snapshots[0], self.plan.subgroups
        weights = completed.cohort.risk_sets.select(0, completed.weights(times_drawn))
        for key in dict.fromkeys(group.node.key for group in groups):
            members = np.array(
                [(first.array(g.node) == g.value) & (g.node.key == key) for g in groups]
            )
            if members.any(axis=0).all():
                shares = members @ weights / weights.sum()
                for values in vars(curves).values():
                    values[..., 0] = values[..., 1:][..., shares > 0] @ shares[shares > 0]
                return curves
        _put(curves, 0, self.pooled.estimate(completed, times_drawn, rng))
        return curves

    def revise(
        self, pooled: Findings, completed: CompletedCohort, rng: np.random.Generator
    ) -> None:
        """Give the findings of the pooled fit the curves and the coefficients that count."""
        curves, pooled.coefficients, pooled.unestimable = Curves.zeros(self.plan), [], {}
        for place, (_, part) in enumerate(self._parts(completed), 1):
            group = self.plan.subgroups[place - 1]
            with _naming(group):
                found = self.apart[group.label].fit_original(part, rng.spawn(1)[0])
            _put(curves, place, found.curves)
            pooled.coefficients += [
                row | {"model": f"{row['model']}, among {group.label}"}
                for row in found.coefficients
            ]
            for lacking, times in found.unestimable.items():
                model = f"{lacking.model}, among {group.label},"
                pooled.unestimable[lacking._replace(model=model)] = times
        pooled.curves = self._with_everyone(curves, completed, None, rng)


def _within(plan: Plan, group: Subgroup) -> Plan:
    timeline = plan.timeline
    if isinstance(timeline, TrialTimeline):
        timeline = timeline.requiring(call("==", group.node, number(group.value)))
    return replace(plan, subgroups=(), timeline=timeline)


def _put(curves: Curves, place: int, found: Curves) -> None:
    for key, values in vars(found).items():
        vars(curves)[key][..., place] = values[..., 0]


@contextmanager
def _naming(group: Subgroup) -> Iterator[None]:
    try:
        yield
    except FitError as error:
        raise FitError(f"among {group.label}, {error}") from None
