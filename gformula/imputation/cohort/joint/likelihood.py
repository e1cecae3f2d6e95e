"""One model of the product: the rows that it explains, and how likely it finds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gformula.expressions.syntax import name
from gformula.imputation.cohort.joint.determined import is_modelled
from gformula.imputation.cohort.joint.indexed import Levels
from gformula.imputation.cohort.joint.panel import Panel, PanelView, RowSet, State
from gformula.imputation.cohort.joint.shared_design import SharedDesign, Submatrix
from gformula.imputation.cohort.joint.system import Component
from gformula.models.algebra import add_scaled, gather
from gformula.models.families.base import Sample
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED

CONTINUOUS = ("normal", "truncated_normal")
IMPOSSIBLE = -1e4  # a log density; finite, so that it cancels if no value avoids it


def rows_of(component: Component, panel: Panel, recorded: State) -> Array:
    """Flag the rows that a model may have to explain."""
    cohort, unknown = panel.cohort, component.unknown
    if unknown is None:
        at_risk = (panel.endings <= component.ending) & (panel.position >= cohort.history)
        if component.ending == FOLLOWED:
            at_risk &= panel.position < len(cohort.times) - 1
        return np.asarray(at_risk)
    chosen = panel.exists(unknown.name)
    begins = (panel.offset == 0) | ~np.roll(chosen, 1)
    if unknown.name in cohort.fixed_treatments:
        chosen = (panel.position == cohort.history) | (begins & (panel.position > cohort.history))
    elif component.applies != "all":
        chosen = chosen & (begins if component.applies == "entry" else ~begins)
    if unknown.restriction:  # an unknown condition counts as one that may hold
        chosen = chosen & is_modelled(unknown.restriction, PanelView(recorded, panel.everywhere))
    return chosen


class Likelihood:
    """A component laid out on one cohort. Its fit and the design matrix belong to a chain."""

    def __init__(
        self,
        component: Component,
        design: SharedDesign,
        panel: Panel,
        recorded: State,
        blank: Mapping[str, Array],
    ) -> None:
        self.component, self.design = component, design
        self.recorded, self.blank = recorded, blank
        self.explains = rows_of(component, panel, recorded)
        self.row_set = panel.flagged(self.explains)
        self.people = self.row_set.people
        self.columns = design.columns_of(component.model.design)
        # The column that holds a plain linear model's response.
        self.response = design.columns_of(component.response)[1] if component.response else None
        # Needed only if its `when` reads blanks, so that the modelled rows change with them.
        self.restriction = None
        restriction = component.unknown.restriction if component.unknown else None
        if restriction and (restriction.timeless or component.applies != "entry"):
            undecided = np.isnan(PanelView(recorded, self.row_set).array(restriction.when))
            self.restriction = restriction if undecided.any() else None

    @cached_property
    def submatrix(self) -> Submatrix:
        """The part of the shared design that the model is fitted on."""
        return Submatrix(self.columns, self.row_set.rows, self.row_set.panel)

    def responses(self, state: State, rows: Array) -> Array:
        """Return the responses of these rows, on the model's scale.

        A value that `otherwise` gave may be undefined there.
        """
        unknown, ending, panel = self.component.unknown, self.component.ending, self.row_set.panel
        values = state[unknown.drawn_key] if unknown else panel.ends_by(ending)
        values = values if rows is panel.everywhere.rows else values.take(rows)
        return unknown.to_scale(values) if unknown else values

    def signs(self, state: State, rows: Array) -> Array:
        """Return a logistic model's responses as 1 and -1, and 0 on rows not its own."""
        signs = np.where(self.explains.take(rows), 2 * self.responses(state, rows) - 1, 0.0)
        return signs.astype(np.float32)

    def sample(
        self, state: State, x: Array, weights: Array, width: int | None = None, dtype: type = float
    ) -> Sample:
        """Gather the data for one fit, with the model's first `width` columns or all of them."""
        rows, model = self.row_set.rows, self.component.model
        y, weights = self.responses(state, rows), weights.take(self.people)
        if self.restriction:
            usable = is_modelled(self.restriction, PanelView(state, self.row_set)) & np.isfinite(y)
            y, weights = np.where(usable, y, y[usable.argmax()]), weights * usable
        matrix: Array = gather(x, self.columns[:width], rows).astype(dtype, copy=False)
        return Sample(matrix, y, weights, model.levels, model.bounds)

    def levels(self, rows: Array) -> Levels:
        """Return the indexed factor's levels on these rows."""
        assert self.design.factor
        codes = self.row_set.panel.codes(self.design.factor.name)
        return Levels(codes.take(rows), self.design.levels)

    def widened(self, coef: Array) -> Array:
        """Spread the model's coefficients over all the shared columns, and then the levels."""
        width, shared = len(self.columns), len(self.design)
        widened = np.bincount(self.columns, coef[:width], shared + self.design.levels)
        if self.component.indexed:
            widened[shared:] = coef[width:]
        return widened

    def log_density(self, fit: Any, rows: "DesignRows", state: State, row_set: RowSet) -> Array:
        """Return the log density of each row's response, allowing for `when` and `otherwise`."""
        y, restriction = self.responses(state, row_set.rows), self.restriction
        unknown = self.component.unknown
        if not (restriction and unknown):
            return np.asarray(fit.log_density(rows, y))
        view, impossible = PanelView(state, row_set), ~np.isfinite(y)
        density = fit.log_density(rows, np.where(impossible, 0.0, y))
        same = np.isclose(view.array(name(unknown.name)), view.get(restriction.otherwise), 1e-6, 0)
        if unknown.family in CONTINUOUS:  # such a model never gives just what `otherwise` does
            impossible = impossible | same
        recorded = np.where(
            is_modelled(restriction, view),
            np.where(impossible, IMPOSSIBLE, density),
            np.where(same, 0.0, IMPOSSIBLE),
        )
        # A blank's latent draw always follows the model, even while `otherwise` overrules it.
        return np.where(self.blank[unknown.name][row_set.rows], density, recorded)


@dataclass(frozen=True)
class DesignRows:
    """Rows for a model to predict, with changes to some of the shared columns."""

    likelihood: Likelihood
    x: Array
    rows: Array
    changes: Mapping[int, Array] = field(default_factory=dict)
    unchanged: dict[bytes, Array] = field(default_factory=dict)  # cached linear predictors

    def linear(self, coef: Array) -> Array:
        key, coef = coef.tobytes(), self.likelihood.widened(coef)
        if key not in self.unchanged:
            everywhere = np.array([[0, len(self.rows)]])
            design, panel = self.likelihood.design, self.likelihood.row_set.panel
            predictors = design.combined(self.x, coef[None], panel, self.rows, everywhere)
            self.unchanged[key] = predictors[0]
        predictor = self.unchanged[key].copy()
        for column, change in self.changes.items():
            add_scaled(predictor, coef[column], change)
        return predictor

    def matrix(self) -> Array:
        x = gather(self.x, self.likelihood.columns, self.rows).astype(float)
        for column, change in self.changes.items():
            x[self.likelihood.columns == column] += change
        if self.likelihood.component.indexed:
            return self.likelihood.levels(self.rows).beneath(x)
        return x
