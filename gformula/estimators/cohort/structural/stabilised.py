"""Weights for everyone's recorded treatment: its chance given the structural model's own terms,
over its chance given the confounders too."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.estimators.cohort.chances import Chances, recorded_levels, treatment_equations
from gformula.estimators.cohort.exits import Exits, unpenalised
from gformula.estimators.cohort.structural.regimes import set_once
from gformula.estimators.cohort.weighting.weights import SMALLEST, truncated
from gformula.expressions.syntax import Node, call, name
from gformula.models.design import learn_design
from gformula.models.encodings import Factor, plain_factor
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import fitted_rows
from gformula.plan.plan import Equation, Plan, ResolvedTerms, distinct_terms, read_by
from gformula.plan.structural import after_time_zero


class StabilisedWeights(NamedTuple):
    """The stabilised weight of every row, time by time, without sampling weights."""

    whole: Array  # 0 on a row that is censored
    used: Array  # after any truncation
    represented: list[float]  # by time, the share of the cohort that the weights stand for


class Numerators:
    """Holds the models of treatment and of exits that stabilise the weights.

    Any such model leaves the estimate consistent. A good one only makes the weights steadier.
    """

    def __init__(self, plan: Plan, cohort: Cohort, exits: Exits) -> None:
        self.plan, self.exits, self.once = plan, exits, set_once(plan)
        members = plan.population.members(cohort)
        snapshots = plan.snapshots(members)

        def modelled(equation: Equation, terms: ResolvedTerms) -> Equation:
            terms = distinct_terms(terms)
            equation = replace(equation, terms=terms, lookback=0)
            selection = fitted_rows(equation, members, snapshots)
            model = Model(
                f"the model that stabilises the weights for {equation.key}",
                learn_design(terms, plan.scope, selection),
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

        def of_exit(way: Equation) -> Equation:
            return modelled(way, [*self._baseline_terms(), *self._time_terms(way), *treated])

        self.within = list(map(of_exit, exits.within))
        self.leaving = exits.leaving and of_exit(exits.leaving)

    def _as_set(self, treatment: str, otherwise: Node) -> Factor:
        """Give a treatment's factor: its first value if it is set once, and `otherwise` if not."""
        node = call("baseline", name(treatment)) if treatment in self.once else otherwise
        return plain_factor(node, self.plan.scope)

    def _baseline_terms(self) -> ResolvedTerms:
        """Give the structural model's terms, without their factors of treatment and time."""
        plan = self.plan

        def is_baseline(factor: Factor) -> bool:
            is_timed = plan.timeline.time in read_by(plan, [after_time_zero(factor.node)])
            return not (is_timed or read_by(plan, [factor.node]) & set(plan.treatments))

        terms = (tuple(filter(is_baseline, term)) for term in plan.structural[0].terms or ())
        return sorted((tuple(map(unpenalised, term)) for term in terms if term), key=len)

    def _time_terms(self, denominator: Equation) -> ResolvedTerms:
        """Give a denominator's terms in time alone. Any more in the numerator would not cancel."""
        clock = {self.plan.in_cohort_time.timeline.time}
        return [
            tuple(map(unpenalised, term))
            for term in denominator.terms or ()
            if all(factor.node.names == clock for factor in term)
        ]

    def _for_treatment(self, treatment: str) -> list[tuple[Equation, ResolvedTerms]]:
        """List a treatment's numerators with their terms, for the first time and for later ones."""
        plan, found = self.plan, []
        earlier = plan.treatments[: plan.treatments.index(treatment)]
        already = [(self._as_set(other, name(other)),) for other in earlier]
        denominators = treatment_equations(plan, treatment)
        if first := [equation for equation in denominators if equation.fitted_at != "later"]:
            equation = replace(self._restricted(first[-1]), fitted_at="first")
            found.append((equation, [*self._baseline_terms(), *already]))
        if treatment not in self.once and denominators and denominators[-1].fitted_at == "later":
            later = denominators[-1]
            past = [(self._as_set(one, plan.scope.lag(name(one))),) for one in plan.treatments]
            terms = [*self._baseline_terms(), *self._time_terms(later), *past, *already]
            found.append((self._restricted(later), terms))
        return found

    def _restricted(self, equation: Equation) -> Equation:
        """Drop an equation's `when`, unless it reads only earlier treatment, as
        `absorbing` does.
        """
        plan, nodes = self.plan, list(filter(None, (equation.when, equation.otherwise)))
        if read_by(plan, nodes) - {*plan.treatments, plan.timeline.time}:
            return replace(equation, when=None, otherwise=None)
        return equation

    def weights(self, denominators: Chances, numerators: Chances) -> StabilisedWeights:
        """Multiply up the ratios of the numerators' chances to the denominators', time by time."""
        plan, completed = self.plan, denominators.completed
        cohort, sizes = completed.cohort, completed.cohort.risk_sets.sizes

        def over(numerator: Array, denominator: Array) -> Array:
            return np.asarray(numerator / np.maximum(denominator, SMALLEST))

        staying = np.maximum(numerators.of_none(self.within), SMALLEST)
        ratios = over(staying, denominators.of_staying(self.exits))
        for treatment, equations in self.of_treatments.items():
            recorded = recorded_levels(completed, treatment)
            chances = numerators.by_models(treatment, equations), denominators.of_levels(treatment)
            ratio = over(*(np.einsum("lr,lr->r", by_level, recorded) for by_level in chances))
            rows = slice(sizes[0] if treatment in self.once else None)
            ratios[rows] *= ratio[rows]
        returns = numerators.of_none([self.leaving] if self.leaving else [])
        returning = cohort.risk_sets.split(over(returns, denominators.of_returning(self.exits)))
        so_far, by_time, represented = np.ones(sizes[0]), [], [1.0]
        staying_by_time = cohort.risk_sets.split(staying)
        for index, ratio in enumerate(cohort.risk_sets.split(ratios)):
            before, sampling = so_far[: len(ratio)], denominators.weights[: len(ratio)]
            so_far = before * ratio  # those at risk come first
            by_time.append(so_far * completed.outcomes(index).known)
            kept = sampling @ (by_time[-1] / staying_by_time[index]) / (sampling @ before)
            represented.append(represented[-1] * float(kept))
            so_far = so_far * returning[index]
        used = whole = np.concatenate(by_time)
        if percentiles := plan.settings.truncate:
            counts = denominators.weights[cohort.risk_sets.row_people()]
            used = truncated(whole, counts, percentiles)
        return StabilisedWeights(whole, used, represented[1:])
