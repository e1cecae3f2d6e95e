"""One design matrix on all of a panel's rows, for all the models. They share most terms."""

from collections.abc import Hashable, Sequence

import numpy as np

from gformula.imputation.cohort.joint.panel import Panel, PanelView, State
from gformula.imputation.cohort.joint.system import Component
from gformula.models.algebra import fill_linear, gather
from gformula.models.design import Design, Term, combined_design
from gformula.models.encodings import Encoding, Indicators, Spline
from gformula.numerics.arrays import NO_ROW, Array, take_or_blank
from gformula.numerics.compiling import compiled

CHUNK = 256  # rows gathered at once, so that they stay in the fastest cache


class SharedDesign:
    """The distinct terms of all the models, as one design."""

    def __init__(self, components: Sequence[Component]) -> None:
        distinct: dict[Hashable, tuple[Design, list[Term]]] = {}
        for component in components:
            for design in filter(None, (component.model.design, component.response)):
                for term in design.terms:
                    distinct.setdefault(_identity(term), (design, [term]))
        self.design = combined_design(distinct.values())
        self.terms = dict(zip(distinct, self.design.terms, strict=True))
        self.factor = next((c.indexed.column for c in components if c.indexed), None)
        self.levels = len(self.factor.levels) if self.factor else 0

    def __len__(self) -> int:
        return len(self.design.labels)

    def terms_of(self, design: Design) -> list[Term]:
        """Return the shared terms that stand for those of one model's design."""
        return [self.terms[_identity(term)] for term in design.terms]

    def columns_of(self, design: Design) -> Array:
        """Return the shared columns that make up one model's design, the intercept first."""
        return np.asarray(np.r_[(0, *(term.span for term in self.terms_of(design)))], np.intp)

    def combined(self, x: Array, coefs: Array, panel: Panel, rows: Array, spans: Array) -> Array:
        """Work out several linear predictors, each within its span of these rows.

        The effects of the indexed factor's levels come last among the coefficients.
        """
        combined = _combine(x, coefs, rows, spans)
        if self.factor:
            codes = panel.codes(self.factor.name).take(rows)
            for total, coef, (start, stop) in zip(combined, coefs, spans, strict=True):
                total[start:stop] += coef[len(x) :].take(codes[start:stop])
        return combined

    def matrix(self, state: State, panel: Panel) -> Array:
        """Evaluate every shared column on every row, with 0 where it is undefined.

        A term need not be defined on rows that its models do not explain. The columns are centred,
        so single precision holds them. Sums over them are double.
        """
        x = np.ones((len(self), len(panel)), np.float32)
        for term in self.design.terms:
            view = PanelView(state, panel.everywhere)  # afresh, so that little is held at once
            for place, column in enumerate(term.columns(view), term.span.start):
                np.subtract(column, self.design.centres[place], x[place], casting="same_kind")
                if not np.isfinite(x[place].sum()):
                    x[place, ~np.isfinite(x[place])] = 0.0
        return x


def _identity(term: Term) -> Hashable:
    """Return a key that two terms share exactly when they have the same columns."""
    return tuple(map(_coding, term.encodings))


def _coding(encoding: Encoding) -> Hashable:
    if isinstance(encoding, Indicators):
        return encoding.node.key, encoding.levels, encoding.breaks, encoding.first
    return encoding.cache.key if isinstance(encoding, Spline) else encoding.node.key


@compiled
def _combine(x: Array, coefs: Array, rows: Array, spans: Array) -> Array:
    """Return `coefs @ x[:, rows]`, reading each value once.

    Each combination is worked out only within its span of the rows, and is undefined elsewhere.
    """
    combined, values = np.empty((len(coefs), len(rows))), np.empty((len(x), CHUNK))
    for start in range(0, len(rows), CHUNK):
        stop = min(start + CHUNK, len(rows))
        some = rows[start:stop]
        for column in range(len(x)):
            for place in range(len(some)):
                values[column, place] = x[column, np.uintp(some[place])]
        for model in range(len(coefs)):
            first, end = max(spans[model, 0], start), min(spans[model, 1], stop)
            if first < end:
                fill_linear(values, first - start, coefs[model], combined[model, first:end])
    return combined


class Submatrix:
    """The columns and rows of the shared matrix that a model is fitted on.

    Where they are most of the matrix, a view replaces the copy, and its extra rows have no weight.
    """

    def __init__(self, columns: Array, rows: Array, panel: Panel) -> None:
        self.is_copy = len(rows) * len(columns) ** 2 < len(panel) * (columns.max() + 1) ** 2 / 2
        self.columns = np.unique(columns) if self.is_copy else np.arange(columns.max() + 1)
        self.rows, self.people = rows, panel.person[rows]
        if not self.is_copy:
            self.rows, self.people = panel.everywhere.rows, np.full(len(panel), NO_ROW)
            self.people[rows] = panel.person[rows]

    def matrix(self, x: Array) -> Array:
        """Take this part of the shared matrix."""
        return gather(x, self.columns, self.rows) if self.is_copy else x[: len(self.columns)]

    def weights(self, of_people: Array) -> Array:
        """Give each row its person's weight, or 0 if the model does not explain it."""
        return take_or_blank(of_people, self.people, 0.0)

    def places(self, columns: Array) -> Array:
        """Find where these shared columns lie in this part."""
        return np.searchsorted(self.columns, columns)
