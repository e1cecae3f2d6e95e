"""Regressions for a variable with levels: multinomial logistic, and proportional odds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, softmax

from gformula.models.algebra import gram_of
from gformula.models.families.base import Fit, LevelsFit, ParametricFit, Rows, Sample
from gformula.models.logistic import expit
from gformula.models.solvers import Curvature, estimable, maximise
from gformula.numerics.arrays import Array


def _level_totals(sample: Sample) -> tuple[Array, Array]:
    """Return the levels that the sample has, and their total weights."""
    levels, codes = np.unique(sample.y, return_inverse=True)
    totals = np.bincount(codes, sample.weights)
    return levels[totals > 0], totals[totals > 0]


@dataclass
class CategoricalFit(LevelsFit, ParametricFit):
    """A fitted multinomial logistic regression."""

    levels: Array  # a level that the sample lacks is never drawn
    coef: Array  # one row per level; the commonest level's row is zero
    aic: float

    def probabilities(self, rows: Rows) -> Array:
        return np.asarray(softmax([rows.linear(coef) for coef in self.coef], axis=0))

    def coefficients(self) -> dict[str, Array]:
        pairs = zip(self.levels[1:], self.coef[1:], strict=True)
        return {f"level {level:.12g}": coef - self.coef[0] for level, coef in pairs}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        return CategoricalFit(self.levels, np.array([0 * self.coef[0], *coefficients]), self.aic)


class CategoricalFamily:
    """Multinomial logistic regression, for levels without an order."""

    name = "categorical"
    regression = "multinomial logistic"

    def fit(self, sample: Sample) -> CategoricalFit:
        kept = estimable(sample.x, sample.weights, sample.penalty)
        used = sample.weights > 0
        x = np.ascontiguousarray(sample.x[kept][:, used])
        weights = sample.weights[used]
        levels, totals = _level_totals(sample)
        # A common reference keeps the information well conditioned when other levels are rare.
        others = np.delete(np.arange(len(levels)), totals.argmax())
        observed = sample.y[used] == levels[:, None]
        shape = (len(others), len(x))

        def objective(parameters: Array) -> Curvature:
            logits = np.zeros(observed.shape)
            logits[others] = parameters.reshape(shape) @ x
            fitted = softmax(logits, axis=0)
            information = np.empty(shape + shape)
            for i, level in enumerate(others):
                for j, other in enumerate(others[: i + 1]):
                    covariance = weights * fitted[level] * ((i == j) - fitted[other])
                    information[i, :, j] = information[j, :, i] = gram_of(x, covariance)
            return Curvature(
                weights @ np.log((fitted * observed).sum(axis=0)),
                (((observed - fitted)[others] * weights) @ x.T).ravel(),
                information.reshape(len(parameters), len(parameters)),
            )

        start = np.zeros(shape)
        start[:, 0] = np.log(totals[others] / totals.max())
        penalty = None
        if sample.penalty is not None:
            penalty = np.kron(np.eye(len(others)), sample.penalty[np.ix_(kept, kept)])
        best = maximise(objective, start.ravel(), penalty, lambda step: step.reshape(shape) @ x)
        coef = np.zeros((len(levels), len(kept)))
        coef[np.ix_(others, kept)] = best.parameters.reshape(shape)
        return CategoricalFit(levels, coef, best.aic)


@dataclass
class OrdinalFit(LevelsFit, ParametricFit):
    """A fitted proportional-odds regression."""

    levels: Array
    coef: Array  # the intercept takes the place of the first threshold, which is zero
    thresholds: Array
    aic: float

    def probabilities(self, rows: Rows) -> Array:
        predictor = rows.linear(self.coef)
        below = [expit(threshold - predictor) for threshold in self.thresholds]
        return np.diff([0 * predictor, *below, 1 + 0 * predictor], axis=0)

    def coefficients(self) -> dict[str, Array]:
        return {"log odds of a higher level": self.coef}

    def extras(self) -> dict[str, float]:
        pairs = zip(self.levels, self.thresholds, strict=False)
        return {f"threshold above level {level:.12g}": float(value) for level, value in pairs}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        return OrdinalFit(self.levels, coefficients[0], np.array(extras), self.aic)


class OrdinalFamily:
    """Proportional-odds regression: P(y <= level) = expit(threshold - linear predictor)."""

    name = "ordinal"
    regression = "proportional-odds"

    def fit(self, sample: Sample) -> OrdinalFit:
        kept = estimable(sample.x, sample.weights, sample.penalty)
        levels, totals = _level_totals(sample)
        coef = np.zeros(len(kept))
        if len(levels) == 1:
            return OrdinalFit(levels, coef, np.empty(0), 0.0)
        used = sample.weights > 0
        x, weights = sample.x[kept][:, used], sample.weights[used]
        codes = np.searchsorted(levels, sample.y[used])
        free = np.arange(1, len(levels) - 1)[:, None]
        # Derivatives of (threshold - predictor) at the top and bottom of each person's level.
        top, bottom = (
            np.ascontiguousarray(np.r_[-x, cut_point == free]) for cut_point in (codes, codes - 1)
        )
        has_top, has_bottom = codes < len(levels) - 1, codes > 0

        def objective(parameters: Array) -> Curvature:
            # In logs, as a jump across many levels can be too unlikely for a difference to show.
            upper = np.where(has_top, parameters @ top, np.inf)
            lower = np.where(has_bottom, parameters @ bottom, -np.inf)
            loglik = log_expit(upper) + log_expit(-lower) + np.log(-np.expm1(lower - upper))
            above, below = np.exp(log_expit(-upper)), np.exp(log_expit(lower))
            narrow = 1 / np.expm1(upper - lower)
            return Curvature(
                weights @ loglik,
                top @ (weights * (above + narrow)) - bottom @ (weights * (below + narrow)),
                gram_of(top, weights * above * (1 - above))
                + gram_of(bottom, weights * below * (1 - below))
                + gram_of(top - bottom, weights * narrow * (1 + narrow)),
            )

        share = np.cumsum(totals)[:-1] / totals.sum()
        logits = np.log(share / (1 - share))
        start = np.r_[-logits[0], np.zeros(len(x) - 1), logits[1:] - logits[0]]
        penalty = None if sample.penalty is None else sample.penalty[np.ix_(kept, kept)]
        best = maximise(objective, start, penalty, lambda step: step @ top)
        coef[kept] = best.parameters[: len(x)]
        return OrdinalFit(levels, coef, np.r_[0.0, best.parameters[len(x) :]], best.aic)
