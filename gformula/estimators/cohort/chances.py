"""The fitted chances of each treatment and of staying in follow-up, on every recorded row.

A learner may overfit, so it is cross-fitted: each prediction is by one that never saw the person.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gformula.estimators.cohort.coefficients import Regressed
from gformula.estimators.cohort.exits import Exits
from gformula.models.design import MatrixRows
from gformula.models.families.base import Fit, LevelsFit
from gformula.models.families.learner import LearnerFamily
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation, Plan

FOLDS = 5


def treatment_equations(plan: Plan, treatment: str) -> list[Equation]:
    """List a treatment's models: for the first time, for any later starts, and for later times."""
    later = next(equation for equation in plan.variables if equation.name == treatment)
    at_starts = plan.population.later_treatments.get(treatment)
    equations = plan.first_treatments.get(treatment), at_starts, later
    return [equation for equation in equations if equation and equation.model]


@dataclass
class Chances:
    """Fits the models of treatment and of exits to one sample, as they are asked for.

    Each result has a value for every row, time by time.
    """

    completed: CompletedCohort
    weights: Array
    rng: np.random.Generator
    first: dict[str, Fitted]  # the fits to the original data, which these start from
    regressions: dict[str, Regressed] = field(default_factory=dict)
    _predictions: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def _in_source(self) -> "Chances":
        """The same chances on the cohort's own rows, where their models are fitted."""
        weights = self.completed.in_source(self.weights)
        return replace(self, completed=self.completed.source, weights=weights)

    def of_levels(self, treatment: str) -> Array:
        """Give the chance of each level. Where no model applies, what was recorded is certain."""
        cohort = self.completed.cohort
        equations = treatment_equations(self.completed.plan, treatment)
        later = [equation for equation in equations if equation.fitted_at == "later"]
        at_starts = [equation for equation in equations if equation.fitted_at != "later"]
        source = self._in_source
        return cohort.gathered(*(source.by_models(treatment, of) for of in (later, at_starts)))

    def by_models(self, treatment: str, equations: Sequence[Equation]) -> Array:
        """Give each level's chance by these models, and by the record on the rows that
        they lack.
        """
        chances = recorded_levels(self.completed, treatment).copy()
        for equation in equations:
            if len(rows := self.completed.rows_of(equation)):
                for of_level, fitted in zip(chances, self._predict(equation), strict=True):
                    of_level[rows] = fitted
        return chances

    def of_staying(self, exits: Exits) -> Array:
        """Give the chance of staying in follow-up through each row's interval."""
        return self.completed.cohort.gathered(self._in_source.of_none(exits.within))

    def of_returning(self, exits: Exits) -> Array:
        """Give the chance of a further row, for those who came through the interval."""
        cohort = self.completed.cohort
        ways = [exits.leaving] if exits.leaving and cohort.leaving_times else []
        return cohort.gathered(self._in_source.of_none(ways))

    def of_none(self, equations: Sequence[Equation]) -> Array:
        """Give the chance that none of these events happens."""
        chances = np.ones(self.completed.cohort.rows)
        for equation in equations:
            if len(rows := self.completed.rows_of(equation)):
                chances[rows] *= self._predict(equation)[0]
        return chances

    def _predict(self, equation: Equation) -> Array:
        if equation.key not in self._predictions:
            self._predictions[equation.key] = self._fit_and_predict(equation)
        return self._predictions[equation.key]

    def _fit_and_predict(self, equation: Equation) -> Array:
        """Fit one model, and give each level's chance on its rows. A learner is cross-fitted."""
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
    """Give, by level and row, 1 where that level of the treatment was recorded."""

    def indicators() -> Array:
        levels = np.array(completed.cohort.columns[treatment].levels)
        return np.asarray(1.0 * (completed.cohort.values(treatment) == levels[:, None]))

    return completed.cached(("levels", treatment), indicators)


def _level_chances(fit: Fit, x: Array, levels: Array) -> Array:
    if isinstance(fit, LevelsFit):  # it may lack a level that its sample lacks
        return np.asarray((levels[:, None] == fit.levels) @ fit.probabilities(MatrixRows(x)))
    one = fit.mean(MatrixRows(x))
    return np.array([1 - one, one])


def is_cross_fitted(model: Model) -> bool:
    return isinstance(model.family, LearnerFamily)


def folds(completed: CompletedCohort, people: Array) -> Iterator[Array]:
    """Flag the rows of each fold in turn.

    A cluster stays together, as do a bootstrap's copies of a person. People are sorted by follow-
    up, so dealing them out in turn spreads the events evenly.
    """
    fold_of = completed.plan.population.units(completed.cohort.people[people]) % FOLDS
    return (fold_of == fold for fold in np.unique(fold_of))
