"""Proportional-odds regression: P(y <= level) = expit(threshold - linear predictor)."""

from dataclasses import dataclass

import numpy as np

from gformula.arrays import Array
from gformula.models.families.base import (
    LevelsFit,
    ParametricFit,
    Rows,
    Sample,
    effective_parameters,
    padded,
)
from gformula.models.families.categorical import level_totals
from gformula.models.newton import Curvature, estimable, maximise
from gformula.models.solvers import expit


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
        top, bottom = np.r_[-x, codes == free], np.r_[-x, codes - 1 == free]
        has_top, has_bottom = codes < len(levels) - 1, codes > 0

        def objective(parameters: Array) -> Curvature:
            upper = np.where(has_top, expit(parameters @ top), 1.0)
            lower = np.where(has_bottom, expit(parameters @ bottom), 0.0)
            probability = upper - lower
            rise, fall = upper * (1 - upper) / probability, lower * (1 - lower) / probability
            scores = top * rise - bottom * fall
            information = (
                (scores * weights) @ scores.T
                - (top * (weights * rise * (1 - 2 * upper))) @ top.T
                + (bottom * (weights * fall * (1 - 2 * lower))) @ bottom.T
            )
            return Curvature(weights @ np.log(probability), scores @ weights, information)

        share = np.cumsum(totals)[:-1] / totals.sum()
        logits = np.log(share / (1 - share))
        start = np.r_[-logits[0], np.zeros(len(x) - 1), logits[1:] - logits[0]]
        penalty = None if sample.penalty is None else sample.penalty[np.ix_(kept, kept)]
        penalty = padded(penalty, len(start))
        best = maximise(objective, start, penalty)
        coef[kept] = best.parameters[: len(x)]
        aic = 2 * (effective_parameters(best.factor, penalty) - best.loglik)
        return OrdinalFit(levels, coef, np.r_[0.0, best.parameters[len(x) :]], aic)
