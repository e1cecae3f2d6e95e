"""Ready-made linear, logistic and Cox regression for flat tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.table import Table, table_from_frame
from gformula.errors import FitError, InputError
from gformula.estimators.table.base import BoundEstimator, Estimates, Estimating, TableEstimator
from gformula.expressions.formula import parse_formula
from gformula.expressions.syntax import Node, name, name_key
from gformula.expressions.timeline import table_scope, table_snapshot
from gformula.models.algebra import invert
from gformula.models.cox import fit_cox
from gformula.models.design import Design, learn_design, resolve_terms
from gformula.models.logistic import logistic as fit_logistic
from gformula.models.solvers import least_squares
from gformula.numerics.arrays import Array

SEPARATED = 1e3  # a standard error of the log odds, per sd of the term, that only separation gives


@dataclass(frozen=True)
class TableModel:
    """A formula compiled against a table."""

    text: str
    design: Design
    response: Node
    where: Node | None

    @classmethod
    def compile(cls, text: str, table: Table, where: str | None = None) -> "TableModel":
        """Compile a formula and any condition on the rows, and refuse terms that are undefined."""
        formula, scope = parse_formula(text), table_scope(table)
        terms = resolve_terms(formula, scope)
        if any(factor.function == "s" for term in terms for factor in term):
            raise InputError("s() has no coefficients to pool. Use ns() or rcs().")
        condition = scope.condition(where) if where else None
        with np.errstate(all="ignore"):
            design = learn_design(terms, scope, [(table_snapshot(table), None)])
        model = cls(text, design, scope.resolve(formula.left, text), condition)
        x, y, _ = model.arrays(table)
        for label, values in zip((*design.labels, model.response.key), (*x, y), strict=True):
            if not np.isfinite(values).all():
                raise InputError(f"in '{text}', {label} is blank or undefined on some rows.")
        return model

    def arrays(self, table: Table) -> tuple[Array, Array, Array | slice]:
        """Return the design, the response, and the rows of the table that they hold."""
        snapshot = table_snapshot(table)
        with np.errstate(all="ignore"):
            rows = np.flatnonzero(snapshot.array(self.where)) if self.where else None
            chosen = slice(None) if rows is None else rows
            x = self.design.matrix([(snapshot, rows)])
            return x, snapshot.array(self.response)[chosen], chosen

    def require_estimable(self, factor: Array, labels: tuple[str, ...]) -> None:
        """Refuse a fit whose information's Cholesky factor shows an aliased term."""
        if 0 in (pivots := factor.diagonal().tolist()):
            raise FitError(
                f"in '{self.text}', {labels[pivots.index(0)]} is constant or follows from "
                "other terms, so it has no coefficient"
            )


@dataclass(frozen=True)
class Regression(TableEstimator):
    """Estimates the coefficients of a regression. See `linear`, `logistic` and `cox`."""

    kind: str
    formula: str
    where: str | None = None
    event: str = ""

    def bind(self, table: Table) -> BoundEstimator:
        model = TableModel.compile(self.formula, table, self.where)
        x, y, _ = model.arrays(table)
        if self.kind == "cox":
            if table.columns[table.position(self.event)].kind != "binary":
                raise InputError(f"{self.event} must hold 0 and 1 only. Recode it.")
            cold = _BoundCox(model, name(self.event), model.design.labels[1:], np.zeros(len(x) - 1))
            return replace(cold, start=cold.once(table)[0])
        if self.kind == "logistic" and not np.isin(y, (0, 1)).all():
            raise InputError(f"{model.response.key} must hold 0 and 1 only. Recode it.")
        if len(y) <= len(x):
            raise InputError(f"'{self.formula}' has {len(x)} coefficients and {len(y)} rows.")
        return _BoundGlm(model, self.kind == "linear", model.design.labels, len(y) - len(x))

    def to_statsmodels(self, frame: pd.DataFrame) -> Any:
        """Fit this regression with statsmodels, for its summary and residuals.

        Args:
            frame: A completed data set.
        """
        import statsmodels.api as sm

        table = table_from_frame(frame)[0]
        self.bind(table).once(table)  # for its errors
        model = TableModel.compile(self.formula, table, self.where)
        centred, values, rows = model.arrays(table)
        x = pd.DataFrame(centred.T + model.design.centres, frame.index[rows], model.design.labels)
        y = pd.Series(values, x.index, name=model.response.key)
        if self.kind == "cox":
            event = table_snapshot(table).array(name(self.event))[rows]
            return sm.PHReg(y, x.iloc[:, 1:], event, ties="efron").fit()
        if self.kind == "linear":
            return sm.OLS(y, x).fit()
        return sm.GLM(y, x, sm.families.Binomial()).fit()


@dataclass
class _BoundGlm(BoundEstimator):
    """A linear or logistic regression, compiled against a table."""

    model: TableModel
    is_linear: bool
    names: tuple[str, ...]
    complete_df: float = np.inf

    def prepare(self, data: Table) -> Estimating:
        x, y, rows = self.model.arrays(data)
        design = self.model.design

        def estimate(times_drawn: Array | None, _: np.random.Generator) -> Estimates:
            weights = np.ones(len(y)) if times_drawn is None else 1.0 * times_drawn[rows]
            solution = (least_squares if self.is_linear else fit_logistic)(x, y, weights)
            self.model.require_estimable(solution.factor, self.names)
            if not self.is_linear:
                _require_finite(self.model, solution.factor, x, self.names)
            coef = design.uncentred(solution.coef)
            if times_drawn is not None:
                return coef, None
            if self.is_linear:
                covariance = invert(solution.factor) * solution.squares / (len(y) - len(x))
            else:
                covariance = invert(fit_logistic(x, y, weights, start=solution.coef).factor)
            to_intercept = np.r_[1.0, -design.centres[1:]]
            return coef, np.r_[to_intercept @ covariance @ to_intercept, covariance.diagonal()[1:]]

        return estimate


def _require_finite(model: TableModel, factor: Array, x: Array, labels: tuple[str, ...]) -> None:
    """Refuse a fit with a separated coefficient.

    That is wherever the solver stopped, and must not be pooled.
    """
    spread = np.abs(x).max(axis=1) / factor.diagonal()
    if spread.max() > SEPARATED:
        raise FitError(
            f"in '{model.text}', {labels[int(spread.argmax())]} predicts the outcome perfectly, "
            "so its coefficient is infinite"
        )


@dataclass
class _BoundCox(BoundEstimator):
    """A Cox regression, compiled against a table, whose fits begin at `start`."""

    model: TableModel
    event: Node
    names: tuple[str, ...]
    start: Array

    def prepare(self, data: Table) -> Estimating:
        x, time, rows = self.model.arrays(data)
        order = np.argsort(-time)
        x, time = x[1:].take(order, axis=1), time[order]
        event = table_snapshot(data).array(self.event)[rows][order]

        def estimate(times_drawn: Array | None, _: np.random.Generator) -> Estimates:
            weights = np.ones(len(time)) if times_drawn is None else 1.0 * times_drawn[rows][order]
            best = fit_cox(x, time, event, weights, self.start)
            self.model.require_estimable(best.factor, self.names)
            _require_finite(self.model, best.factor, x, self.names)
            if times_drawn is not None:
                return best.parameters, None
            final = fit_cox(x, time, event, weights, best.parameters)
            return best.parameters, invert(final.factor).diagonal()

        return estimate


def linear(formula: str, *, where: str | None = None) -> Regression:
    """Make an estimator of least-squares coefficients, for `infer`.

    Args:
        formula: Such as "y ~ x + z".
        where: A condition that picks the rows to use.
    """
    return Regression("linear", formula, where)


def logistic(formula: str, *, where: str | None = None) -> Regression:
    """Make an estimator of log odds ratios, for `infer`.

    Args:
        formula: Such as "y ~ x + z".
        where: A condition that picks the rows to use.
    """
    return Regression("logistic", formula, where)


def cox(terms: str, *, time: str, event: str, where: str | None = None) -> Regression:
    """Make an estimator of log hazard ratios, for `infer`. Ties follow Efron.

    Args:
        terms: The right side of a formula.
        time: The column with the length of follow-up.
        event: The column that is 1 for an event and 0 for censoring.
        where: A condition that picks the rows to use.
    """
    return Regression("cox", f"{name_key(time)} ~ {terms}", where, event)
