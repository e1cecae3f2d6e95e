"""Multinomial logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gformula.models.families.base import (
    LevelsFit,
    ParametricFit,
    Rows,
    Sample,
    effective_parameters,
)
from gformula.models.newton import Curvature, estimable, maximise
from gformula.models.products import gram_of
from gformula.numerics.arrays import Array


def softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(axis=0))
    probabilities: Array = odds / odds.sum(axis=0)
    return probabilities


def level_totals(sample: Sample) -> tuple[Array, Array]:
    """The levels that the sample has, and their total weights."""
    levels, codes = np.unique(sample.y, return_inverse=True)
    totals = np.bincount(codes, sample.weights)
    return levels[totals > 0], totals[totals > 0]


@dataclass
class CategoricalFit(LevelsFit, ParametricFit):
    levels: Array  # a level that the sample lacks is never drawn
    coef: Array  # one row per level; the commonest level's row is zero
    aic: float

    def probabilities(self, rows: Rows) -> Array:
        return softmax(np.array([rows.linear(coef) for coef in self.coef]))

    def coefficients(self) -> dict[str, Array]:
        pairs = zip(self.levels[1:], self.coef[1:], strict=True)
        return {f"level {level:.12g}": coef - self.coef[0] for level, coef in pairs}

    def with_parameters(
        self, coefficients: Sequence[Array], extras: Sequence[float]
    ) -> "CategoricalFit":
        return CategoricalFit(self.levels, np.array([0 * self.coef[0], *coefficients]), self.aic)

    def criterion(self, sample: Sample) -> float:
        return self.aic


class CategoricalFamily:
    name = "categorical"
    regression = "multinomial logistic"

    def fit(self, sample: Sample) -> CategoricalFit:
        kept = estimable(sample.x, sample.weights, sample.penalty)
        used = sample.weights > 0
        x = np.ascontiguousarray(sample.x[kept][:, used])
        weights = sample.weights[used]
        levels, totals = level_totals(sample)
        # A common reference keeps the information well conditioned when other levels are rare.
        others = np.delete(np.arange(len(levels)), totals.argmax())
        observed = sample.y[used] == levels[:, None]
        shape = (len(others), len(x))

        def objective(parameters: Array) -> Curvature:
            logits = np.zeros(observed.shape)
            logits[others] = parameters.reshape(shape) @ x
            fitted = softmax(logits)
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
        aic = 2 * (effective_parameters(best.factor, penalty) - best.loglik)
        return CategoricalFit(levels, coef, aic)
