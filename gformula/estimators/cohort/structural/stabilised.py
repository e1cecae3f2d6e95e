"""Weights for everyone's recorded treatment: its chance given the structural model's own terms,
over its chance given the confounders too."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import COMPETING, EVENT, Cohort
from gformula.estimators.cohort.chances import Chances, recorded_levels, treatment_equations
from gformula.estimators.cohort.exits import Exits
from gformula.estimators.cohort.structural.regimes import set_once
from gformula.estimators.cohort.weighting.truncation import truncated
from gformula.estimators.cohort.weighting.weights import SMALLEST
from gformula.expressions.syntax import Node, call, name
from gformula.models.design import learn_design
from gformula.models.encodings import Factor, plain_factor
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.numerics.arrays import Array
from gformula.plan.dependencies import read_by
from gformula.plan.fitting import fitted_rows
from gformula.plan.plan import Equation, Plan, ResolvedTerms
from gformula.plan.structural import after_time_zero


class StabilisedWeights(NamedTuple):
    """For every row, time by time, without sampling weights."""

    whole: Array  # 0 on a row that is censored
    used: Array  # after any truncation


class Numerators:
    """Any such model leaves the estimate consistent. A good one only makes the weights steadier."""

    def __init__(self, plan: Plan, cohort: Cohort, exits: Exits) -> None:
        self.plan, self.exits, self.once = plan, exits, set_once(plan)
        population = plan.timeline.population(cohort)
        snapshots = plan.snapshots(population)

        def modelled(equation: Equation, terms: ResolvedTerms) -> Equation:
            distinct = {frozenset(factor.label for factor in term): term for term in terms}
            equation = replace(equation, terms=list(distinct.values()), lookback=0)
            selection = fitted_rows(equation, population, snapshots)
            model = Model(
                f"the model that stabilises the weights for {equation.key}",
                learn_design(list(distinct.values()), plan.scope, selection),
                FAMILIES[equation.family],
                penalises=False,
                levels=equation.column.levels,
            )
            return replace(equation, model=model)

        self.of_treatments = {
            treatment: [modelled(*pair) for pair in self._for_treatment(treatment)]
            for treatment in plan.treatments
        }
        treated = [(self._as_set(treatment, name(treatment)),) for treatment in plan.treatments]
        of_exits = [*self._untreated_terms(), *treated]
        self.within = [modelled(equation, of_exits) for equation in exits.within]
        self.leaving = exits.leaving and modelled(exits.leaving, of_exits)

    def _as_set(self, treatment: str, otherwise: Node) -> Factor:
        node = call("baseline", name(treatment)) if treatment in self.once else otherwise
        return plain_factor(node, self.plan.scope)

    def _untreated_terms(self, with_time: bool = True) -> ResolvedTerms:
        plan, clock = self.plan, self.plan.timeline.time

        def is_kept(factor: Factor) -> bool:
            is_timed = clock in read_by(plan, [after_time_zero(factor.node)])
            reads_treatment = read_by(plan, [factor.node]) & set(plan.treatments)
            return factor.function != "s" and not reads_treatment and (with_time or not is_timed)

        terms = [tuple(filter(is_kept, term)) for term in plan.structural[0].terms or ()]
        if with_time and clock and len(plan.times) > 1:
            terms.append((plain_factor(name(clock)),))
        return sorted(filter(None, terms), key=len)

    def _for_treatment(self, treatment: str) -> list[tuple[Equation, ResolvedTerms]]:
        plan, found = self.plan, []
        earlier = plan.treatments[: plan.treatments.index(treatment)]
        already = [(self._as_set(other, name(other)),) for other in earlier]
        denominators = treatment_equations(plan, treatment)
        if first := [equation for equation in denominators if equation.fitted_at != "later"]:
            equation = replace(self._restricted(first[-1]), fitted_at="first")
            found.append((equation, [*self._untreated_terms(with_time=False), *already]))
        for later in (equation for equation in denominators if equation.fitted_at == "later"):
            if treatment in self.once:
                continue
            past = [(self._as_set(one, plan.scope.lag(name(one))),) for one in plan.treatments]
            found.append((self._restricted(later), [*self._untreated_terms(), *past, *already]))
        return found

    def _restricted(self, equation: Equation) -> Equation:
        """It keeps a `when` that reads only earlier treatment, as `absorbing` does."""
        plan, nodes = self.plan, list(filter(None, (equation.when, equation.otherwise)))
        if read_by(plan, nodes) - {*plan.treatments, plan.timeline.time}:
            return replace(equation, when=None, otherwise=None)
        return equation

    def weights(self, denominators: Chances, numerators: Chances) -> StabilisedWeights:
        plan, completed = self.plan, denominators.completed
        cohort, sizes = completed.cohort, completed.cohort.risk_sets.sizes

        def over(numerator: Array, denominator: Array) -> Array:
            return np.asarray(numerator / np.maximum(denominator, SMALLEST))

        ratios = over(numerators.of_none(self.within), denominators.of_staying(self.exits))
        for treatment, equations in self.of_treatments.items():
            recorded = recorded_levels(completed, treatment)
            chances = numerators.by_models(treatment, equations), denominators.of_levels(treatment)
            ratio = over(*(np.einsum("lr,lr->r", by_level, recorded) for by_level in chances))
            rows = slice(sizes[0] if treatment in self.once else None)
            ratios[rows] *= ratio[rows]
        returning = cohort.risk_sets.split(
            over(
                numerators.of_none([self.leaving] if self.leaving else []),
                denominators.of_returning(self.exits),
            )
        )
        so_far, by_time = np.ones(sizes[0]), []
        for index, ratio in enumerate(cohort.risk_sets.split(ratios)):
            so_far = so_far[: len(ratio)] * ratio  # those at risk come first
            by_time.append(
                so_far * (cohort.endings(index) <= (COMPETING if plan.competes else EVENT))
            )
            so_far = so_far * returning[index]
        whole = np.concatenate(by_time)
        if not plan.settings.truncate:
            return StabilisedWeights(whole, whole)
        sampling = denominators.weights[cohort.risk_sets.row_people()]
        return StabilisedWeights(whole, truncated(whole, sampling, plan.settings.truncate))
