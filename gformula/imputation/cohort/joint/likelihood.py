"""One model of the product, fitted to a chain's current values."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gformula.arrays import NO_ROW, Array, compiled
from gformula.data.cohort import FOLLOWED
from gformula.errors import FitError
from gformula.expressions.syntax import name
from gformula.imputation.cohort.joint.determined import is_modelled
from gformula.imputation.cohort.joint.panel import Panel, PanelView, RowSet, State
from gformula.imputation.cohort.joint.system import Component
from gformula.models.algebra import add_scaled
from gformula.models.families.base import Sample
from gformula.models.families.normal import NormalFit

CONTINUOUS = ("normal", "truncated_normal")
IMPOSSIBLE = -1e4  # finite, so that a record that was never possible holds nothing back
OWN_PRECISION, ADDED_PRECISION = 0.05, 1.0  # of the priors, per standard deviation of a term


def rows_of(component: Component, panel: Panel, state: State) -> Array:
    """Which rows the model may have to explain. `state` still has its blanks."""
    cohort, unknown = panel.cohort, component.unknown
    if unknown is None:
        at_risk = (panel.endings <= component.ending) & (panel.position >= cohort.history)
        if component.ending == FOLLOWED:
            at_risk &= panel.position < len(cohort.times) - 1
        return np.flatnonzero(at_risk)
    chosen = panel.exists(unknown.name)
    begins = (panel.offset == 0) | ~np.roll(chosen, 1)
    if unknown.name in cohort.fixed_treatments:
        chosen = (panel.position == cohort.history) | (begins & (panel.position > cohort.history))
    elif component.applies != "all":
        chosen = chosen & (begins if component.applies == "entry" else ~begins)
    if unknown.restriction:  # an unknown condition counts as one that may hold
        chosen = chosen & is_modelled(
            unknown.restriction, PanelView(state, RowSet(panel, np.arange(len(panel))))
        )
    return np.flatnonzero(chosen)


class Likelihood:
    """Its design and linear predictors are kept in step with the chain's state."""

    def __init__(
        self,
        component: Component,
        row_set: RowSet,
        state: State,
        blank: Mapping[str, Array],
        switches: bool,
    ) -> None:
        """With `switches`, the blanks decide on which of the rows its `when` holds."""
        self.component, self.row_set, self.design = component, row_set, component.model.design
        view, unknown, panel, rows = (
            PanelView(state, row_set),
            component.unknown,
            row_set.panel,
            row_set.rows,
        )
        self.people, self.place_of = panel.person[rows], np.full(len(panel), NO_ROW)
        self.place_of[rows] = np.arange(len(rows))
        self.x = self.design.matrix([(view, None)])
        if unknown:
            self.y = unknown.to_scale(state[unknown.drawn_key][rows])
        elif component.ending == FOLLOWED:
            self.y = 1.0 * panel.is_last[rows]
        else:
            self.y = 1.0 * (panel.endings[rows] == component.ending)
        self.restriction = unknown.restriction if unknown and switches else None
        if self.restriction and unknown:
            self.is_blank = blank[unknown.name][rows]
            self.off_scale = ~np.isfinite(self.y)
            self.x, self.y = (
                np.nan_to_num(self.x, posinf=0, neginf=0),
                np.where(self.off_scale, 0.0, self.y),
            )
        self.fit: Any = None
        self.predictors: dict[bytes, tuple[Array, Array]] = {}

    def copy(self) -> "Likelihood":
        other = copy.copy(self)
        other.x, other.y = self.x.copy(), self.y.copy()
        return other

    def sample(self, state: State, weights: Array, width: int | None = None) -> Sample:
        weights, model = weights.take(self.people), self.component.model
        if self.restriction:
            weights = weights * (
                is_modelled(self.restriction, PanelView(state, self.row_set)) & ~self.off_scale
            )
        return Sample(self.x[:width], self.y, weights, model.levels, model.bounds)

    def prior(self, state: State, weights: Array) -> Array:
        """A penalty for any smooths, and a weak one that keeps separated terms finite."""
        model, sample = self.component.model, self.sample(state, weights)
        precision = np.where(
            np.arange(len(self.x)) < self.component.own_width, OWN_PRECISION, ADDED_PRECISION
        )
        smooth = model.apply(model.choose(sample), sample).penalty
        return np.asarray(
            np.diag(precision * self.x.var(axis=1)) + (0.0 if smooth is None else smooth)
        )

    def refit(self, state: State, weights: Array, prior: Array) -> None:
        sample = replace(self.sample(state, weights), penalty=prior, start=self.fit)
        try:
            self.fit = self.component.model.family.fit(sample)
        except FitError as error:
            raise FitError(f"{self.component.model.title} failed: {error}") from error
        if isinstance(self.fit, NormalFit):
            # Least squares and random weights each use up one degree of freedom per term.
            spare = max(1 - 2 * self.fit.solution.rank / len(self.y), 0.25)
            self.fit.sd = max(self.fit.sd / spare**0.5, 1e-9)
        self.predictors = {}

    @property
    def coef(self) -> Array:
        """Of a linear or logistic model."""
        coef: Array = self.fit.solution.coef
        return coef

    def linear(self, coef: Array) -> Array:
        key = coef.tobytes()
        if key not in self.predictors:
            self.predictors[key] = coef, coef @ self.x
        return self.predictors[key][1]

    def change(self, places: Array, changes: Mapping[int, Array]) -> None:
        """Add to some columns of the design, on these of its rows."""
        for column, change in changes.items():
            _add_at(self.x[column], places, 1.0, change)
            for coef, predictor in self.predictors.values():
                _add_at(predictor, places, coef[column], change)

    def log_density(self, places: Array, changes: Mapping[int, Array], view: PanelView) -> Array:
        """Of some rows, which `view` shows, were those changes made to the design."""
        density: Array = self.fit.log_density(SomeRows(self, places, changes), self.y.take(places))
        restriction, unknown = self.restriction, self.component.unknown
        if not (restriction and unknown):
            return density
        # A blank's own draw always follows the model, even while `otherwise` overrules it.
        same = np.isclose(view.array(name(unknown.name)), view.get(restriction.otherwise), 1e-6, 0)
        impossible = self.off_scale[places]
        if unknown.family in CONTINUOUS:  # such a model never gives just what `otherwise` does
            impossible = impossible | same
        modelled, overruled = (
            np.where(impossible, IMPOSSIBLE, density),
            np.where(same, 0.0, IMPOSSIBLE),
        )
        recorded = np.where(is_modelled(restriction, view), modelled, overruled)
        return np.where(self.is_blank[places], density, recorded)


class SomeRows(NamedTuple):
    """Rows of a likelihood to predict for, with changes to some of their columns."""

    likelihood: Likelihood
    places: Array
    changes: Mapping[int, Array] = {}

    def linear(self, coef: Array) -> Array:
        predictor = self.likelihood.linear(coef).take(self.places)
        for column, change in self.changes.items():
            add_scaled(predictor, coef[column], change)
        return predictor

    def matrix(self) -> Array:
        x = self.likelihood.x.take(self.places, axis=1)
        for column, change in self.changes.items():
            x[column] += change
        return x


@compiled
def _add_at(total: Array, places: Array, factor: float, values: Array) -> None:
    for position in range(len(places)):
        total[places[position]] += factor * values[position]
