"""The models of the ways out of follow-up that a strategy prevents."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import name, number
from gformula.models.design import learn_design
from gformula.models.encodings import Factor, plain_factor
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.outcomes import CENSORED, COMPETING
from gformula.plan.fitting import fitted_rows
from gformula.plan.history import lookback, outcome_terms, reach_into
from gformula.plan.plan import Equation, Plan, ResolvedTerms, Role, distinct_terms, read_by

LEAVING = "leaving between intervals"
BORROWED_DF = 3


class Exits:
    """Holds a model for each way out of follow-up that occurs in the cohort.

    Leaving between intervals takes the terms of censoring, and a repeated outcome's value. A way
    without a formula borrows the terms of the outcome and of the treatments, or is left out.
    """

    def __init__(self, plan: Plan, cohort: Cohort, borrows: bool = True) -> None:
        members, plan = plan.population.members(cohort), plan.in_cohort_time
        self.plan, self.cohort, self.borrowing = plan, members.source, list[str]()
        ways = []
        if (members.ending == CENSORED).any():
            ways.append(plan.censoring or _nameless("censoring", "censoring"))
        if plan.competing and plan.direct and (members.ending == COMPETING).any():
            ways.append(plan.competing)
        self.within = [  # an interval, in their order
            way if way.model else self._borrowed(way) for way in ways if way.model or borrows
        ]
        self.leaving: Equation | None = None
        if members.leaving_times:
            leaving, censoring = _nameless(LEAVING, "leaving"), plan.censoring
            if censoring and censoring.model:
                self.leaving = self._modelled(leaving, censoring.terms or [], censoring.model)
            elif borrows:
                self.leaving = self._borrowed(leaving)

    @property
    def equations(self) -> list[Equation]:
        return [*self.within, *filter(None, [self.leaving])]

    @cached_property
    def _snapshots(self) -> list[Snapshot]:
        return self.plan.snapshots(self.cohort)

    def _borrowed(self, equation: Equation) -> Equation:
        """Model a way out on the terms of the outcome and the treatments, every
        variable and time.
        """
        plan = self.plan
        lenders = [
            plan.outcome,
            *(variable for variable in plan.variables if variable.name in plan.treatments),
            *plan.first_treatments.values(),
        ]
        terms = [
            tuple(map(unpenalised, term))
            for lender in lenders
            for term in lender.terms or ()
            if all(map(self._is_always_defined, term))
        ]
        read = read_by(plan, [factor.node for term in terms for factor in term], now=True)
        columns = [variable.name for variable in plan.variables if not variable.derived]
        for column in filter(None, (*columns, plan.timeline.time)):
            if column not in read:
                terms.append((plain_factor(name(column), plan.scope),))
        self.borrowing.append(equation.name)
        return self._modelled(equation, terms, None)

    def _is_always_defined(self, factor: Factor) -> bool:
        """Say whether a factor is defined on every row, as its lender needs it only on its own."""
        plan = self.plan
        with np.errstate(all="ignore"):
            return not (
                any(np.isinf(snapshot.get(factor.node)).any() for snapshot in self._snapshots)
                or any(reach_into(one, factor.node, plan) for one in plan.scope.without_history)
            )

    def _modelled(self, equation: Equation, terms: ResolvedTerms, like: Model | None) -> Equation:
        """Give a way out a model with these terms: a logistic one, unless it is to be `like`
        another.
        """
        plan, title = self.plan, f"the model for {equation.name}"
        if equation.role == "leaving":
            terms = [*terms, *outcome_terms(plan)]
        terms = distinct_terms(terms)
        equation = replace(equation, terms=terms)
        equation = replace(equation, lookback=lookback(equation.predictors, plan))
        with np.errstate(all="ignore"):
            anywhere = replace(equation, role="censoring", lookback=0)
            everywhere = fitted_rows(anywhere, self.cohort, self._snapshots)
            design = learn_design(terms, plan.scope, everywhere)
        if like:
            return replace(equation, model=replace(like, title=title, design=design))
        return replace(equation, model=Model(title, design, FAMILIES["binary"]))


def _nameless(title: str, role: Role) -> Equation:
    return Equation(Column(title, "binary", (0.0, 1.0)), role, "binary", fitted_at="all")


def unpenalised(factor: Factor) -> Factor:
    """Turn a penalised spline into a natural one.

    Choosing a smoothness takes a hundred fits, which a model that nobody asked for is spared.
    """
    if factor.function != "s":
        return factor
    label = f"ns({factor.node.key}, {BORROWED_DF})"
    return replace(factor, function="ns", arguments={"df": number(BORROWED_DF)}, label=label)
