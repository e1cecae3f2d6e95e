"""The fitted chances of each treatment and of staying in follow-up, on every recorded row."""

from dataclasses import dataclass, field, replace

import numpy as np

from gformula.data.cohort import CENSORED, COMPETING, FOLLOWED, Cohort
from gformula.data.columns import Column
from gformula.estimators.cohort.coefficients import Regressed
from gformula.estimators.cohort.cross_fitting import folds, is_cross_fitted
from gformula.expressions.syntax import name
from gformula.models.design import MatrixRows, learn_design
from gformula.models.encodings import Factor
from gformula.models.families import FAMILIES
from gformula.models.families.base import Fit, LevelsFit
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation, Plan

LEAVING = "leaving between intervals"


class Exits:
    """The models of the ways out of follow-up that a strategy prevents, where they occur.

    One without a formula takes the terms of censoring, or else of the outcome.
    """

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        self.plan, self.cohort, self.borrowing = plan, cohort, list[str]()
        by_ending = {CENSORED: plan.censoring, COMPETING: plan.competing if plan.direct else None}
        self.within = [  # an interval, in their order
            self._with_model(equation or _nameless("censoring"))
            for ending, equation in by_ending.items()
            if (cohort.ending == ending).any() and (ending == CENSORED or equation)
        ]
        follow_up = cohort.follow_up
        self.leaving_at = [
            index for index in range(len(plan.times) - 1) if follow_up.leaving(index).any()
        ]
        self.leaving = self._with_model(_nameless(LEAVING)) if self.leaving_at else None

    def _with_model(self, equation: Equation) -> Equation:
        plan = self.plan
        if equation.model:
            return equation
        title = f"the model for {equation.name}"
        if equation.name == LEAVING and plan.censoring and plan.censoring.model:
            model = replace(plan.censoring.model, title=title)
            return replace(equation, terms=plan.censoring.terms, model=model)
        terms, time = list(plan.outcome.terms or ()), plan.timeline.time
        if time and not any(time in node.names for node in plan.outcome.predictors):
            terms.append((Factor(name(time), "", {}, time, time, (0, 0)),))
        with np.errstate(all="ignore"):
            design = learn_design(
                terms, plan.scope, [(snapshot, None) for snapshot in plan.snapshots(self.cohort)]
            )
        self.borrowing.append(equation.name)
        return replace(equation, terms=terms, model=Model(title, design, FAMILIES["binary"]))


def _nameless(title: str) -> Equation:
    return Equation(Column(title, "binary", (0.0, 1.0)), "censoring", "binary", fitted_at="all")


def treatment_equations(plan: Plan, treatment: str) -> list[Equation]:
    """Those of its two that have a model: for the first time, and for the later ones."""
    later = next(equation for equation in plan.variables if equation.name == treatment)
    return [
        equation
        for equation in (plan.first_treatments.get(treatment), later)
        if equation and equation.model
    ]


@dataclass
class Chances:
    """Fits to one sample. Each result has a value for every row, time by time."""

    completed: CompletedCohort
    weights: Array
    rng: np.random.Generator
    first: dict[str, Fitted]  # the fits to the original data, which these start from
    regressions: dict[str, Regressed] = field(default_factory=dict)

    def of_levels(self, treatment: str) -> Array:
        """By level. Where no model applies, what was recorded is certain."""
        completed = self.completed
        chances = recorded_levels(completed, treatment).copy()
        for equation in treatment_equations(completed.plan, treatment):
            if len(rows := completed.rows_of(equation)):
                for of_level, fitted in zip(chances, self._predict(equation), strict=True):
                    of_level[rows] = fitted
        return chances

    def of_staying(self, exits: Exits) -> Array:
        """Through the row's interval."""
        staying = np.ones(self.completed.cohort.rows)
        for equation in exits.within:
            staying[self.completed.rows_of(equation)] *= self._predict(equation)[0]
        return staying

    def of_returning(self, exits: Exits) -> Array:
        """Of a further row, for those who came through the interval."""
        completed, cohort = self.completed, self.completed.cohort
        if exits.leaving is None:
            return np.ones(cohort.rows)
        left, could = completed.cached(LEAVING, lambda: _leaving(cohort, exits.leaving_at))
        return np.where(could, self._predict(exits.leaving, left, could)[0], 1.0)

    def _predict(
        self, equation: Equation, y: Array | None = None, among: Array | bool = True
    ) -> Array:
        model, completed = equation.model, self.completed
        assert model
        x, response, people = completed.fitting_data(equation)
        y, weights = response if y is None else y, self.weights.take(people) * among
        levels, first = np.array(equation.column.levels), self.first.get(equation.key)

        def fit(weights: Array) -> Fit:
            fitted = model.fit(x, y, weights, self.rng, first, completed.plan.settings.reselect)
            self.regressions[equation.key] = Regressed(model, fitted, x, y, weights, people)
            return fitted.fit

        if not is_cross_fitted(model):
            return _level_chances(fit(weights), x, levels)
        chances = np.empty((len(levels), len(y)))
        for held_out in folds(completed, people):
            chances[:, held_out] = _level_chances(fit(weights * ~held_out), x[:, held_out], levels)
        return chances


def recorded_levels(completed: CompletedCohort, treatment: str) -> Array:
    """By level and row, 1 where that level was recorded."""

    def indicators() -> Array:
        levels = np.array(completed.cohort.columns[treatment].levels)
        return np.asarray(1.0 * (completed.cohort.values(treatment) == levels[:, None]))

    return completed.cached(("levels", treatment), indicators)


def _level_chances(fit: Fit, x: Array, levels: Array) -> Array:
    if isinstance(fit, LevelsFit):  # it may lack a level that its sample lacks
        return np.asarray((levels[:, None] == fit.levels) @ fit.probabilities(MatrixRows(x)))
    one = fit.mean(MatrixRows(x))
    return np.array([1 - one, one])


def _leaving(cohort: Cohort, times: list[int]) -> tuple[Array, Array]:
    """Who left after each row, and who could have."""
    every_time = range(len(cohort.times))
    left = np.concatenate([cohort.leaving(index) for index in every_time])
    could = [(cohort.endings(index) == FOLLOWED) & (index in times) for index in every_time]
    return 1.0 * left, np.concatenate(could)
