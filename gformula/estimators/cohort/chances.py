"""The fitted chances of each treatment and of staying in follow-up, on every recorded row."""

from dataclasses import dataclass, field

import numpy as np

from gformula.estimators.cohort.coefficients import Regressed
from gformula.estimators.cohort.cross_fitting import folds, is_cross_fitted
from gformula.estimators.cohort.exits import Exits
from gformula.models.design import MatrixRows
from gformula.models.families.base import Fit, LevelsFit
from gformula.models.model import Fitted
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation, Plan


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
        returning = np.ones(self.completed.cohort.rows)
        if exits.leaving and self.completed.cohort.leaving_times:
            returning[self.completed.rows_of(exits.leaving)] = self._predict(exits.leaving)[0]
        return returning

    def _predict(self, equation: Equation) -> Array:
        model, completed = equation.model, self.completed
        assert model
        x, y, people = completed.fitting_data(equation)
        weights = self.weights.take(people)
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
