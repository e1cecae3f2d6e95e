"""Proportional-odds regression: P(y <= level) = expit(threshold - linear predictor)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit

from gformula.models.families.base import (
    LevelsFit,
    ParametricFit,
    Rows,
    Sample,
    effective_parameters,
    padded,
)
from gformula.models.families.categorical import level_totals
from gformula.models.logistic import expit
from gformula.models.newton import Curvature, estimable, maximise
from gformula.models.products import gram_of
from gformula.numerics.arrays import Array


@dataclass
class OrdinalFit(LevelsFit, ParametricFit):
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

    def with_parameters(
        self, coefficients: Sequence[Array], extras: Sequence[float]
    ) -> "OrdinalFit":
        return OrdinalFit(self.levels, coefficients[0], np.array(extras), self.aic)

    def criterion(self, sample: Sample) -> float:
        return self.aic


class OrdinalFamily:
    name = "ordinal"
    regression = "proportional-odds"

    def fit(self, sample: Sample) -> OrdinalFit:
        kept = estimable(sample.x, sample.weights, sample.penalty)
        levels, totals = level_totals(sample)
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
        penalty = padded(penalty, len(start))
        best = maximise(objective, start, penalty, lambda step: step @ top)
        coef[kept] = best.parameters[: len(x)]
        aic = 2 * (effective_parameters(best.factor, penalty) - best.loglik)
        return OrdinalFit(levels, coef, np.r_[0.0, best.parameters[len(x) :]], aic)
