"""Fits a model in which a factor with many levels is an index, and not a column for each level.

Every level has an effect, under a ridge. These follow the design's coefficients. No row has two
levels, so their information is diagonal, and they are eliminated before the others are solved for.
"""

from dataclasses import dataclass, replace

import numpy as np

from gformula.errors import FitError
from gformula.models.algebra import cholesky, gram_of, linear_predictor, solve
from gformula.models.families.base import Sample
from gformula.models.families.binary import BinaryFit
from gformula.models.families.normal import NormalFit
from gformula.models.logistic import SAFE_STEP, expit, logistic_deviance
from gformula.models.solvers import MAX_STEPS, Solution, from_products, require_usable
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

CLOSE_ENOUGH = 0.01  # a last Newton step of a tenth of a standard error, which is still taken


@dataclass(frozen=True)
class Levels:
    """The indexed factor on the rows of a fit."""

    codes: Array
    count: int

    def sums(self, x: Array, weights: Array) -> Array:
        """Return the weighted sums of the design, by level and column."""
        return _sums_by_level(x, weights, self.codes, self.count)

    def beneath(self, x: Array) -> Array:
        """Add a column for each level to the design, for a family that cannot take an index."""
        whole = np.zeros((len(x) + self.count, len(self.codes)))
        whole[: len(x)] = x
        whole[len(x) + self.codes, np.arange(len(self.codes))] = 1.0
        return whole

    def spelled_out(self, sample: Sample, ridge: float) -> Sample:
        """Give a sample a column for each level, each under the ridge."""
        assert sample.penalty is not None
        width = len(sample.x)
        penalty = np.diag(np.full(width + self.count, ridge))
        penalty[:width, :width] = sample.penalty
        return replace(sample, x=self.beneath(sample.x), penalty=penalty)


@compiled
def _sums_by_level(x: Array, weights: Array, codes: Array, count: int) -> Array:
    sums = np.zeros((count, len(x)))
    for row in range(len(codes)):
        level = np.uintp(codes[row])
        for column in range(len(x)):
            sums[level, column] += weights[row] * x[column, row]
    return sums


def regress_last(gram: Array, prior: Array) -> Solution:
    """Regress the last column on the others, given the cross-products of them all."""
    return from_products((gram[:-1, :-1], gram[-1, :-1], gram[-1, -1]), prior)


def linear_fit(gram: Array, sums: Array, prior: Array, ridge: float) -> tuple[NormalFit, float]:
    """Regress the last column on the others and the levels, given their cross-products.

    Returns the fit, and its effective number of coefficients.
    """
    means = sums / (sums[:, :1] + ridge)
    coef, factor, squares, _ = regress_last(gram - sums.T @ means, prior)
    effects = means[:, -1] - means[:, :-1] @ coef
    squares -= ridge * float(effects @ effects)
    solution = Solution(np.append(coef, effects), factor, max(squares, 0.0))
    fit = NormalFit(solution, float(solution.squares / gram[0, 0]) ** 0.5)
    return fit, solution.rank + float(means[:, 0].sum())


def normal_fit(sample: Sample, levels: Levels, ridge: float) -> tuple[NormalFit, float]:
    """Fit a linear regression with an effect for each level. Returns as `linear_fit` does."""
    assert sample.penalty is not None
    origin = sample.y[0]  # keeps the sum of squares accurate when y is far from zero
    columns = np.vstack([sample.x, sample.y - origin])
    gram, sums = gram_of(columns, sample.weights), levels.sums(columns, sample.weights)
    fit, used = linear_fit(gram, sums, sample.penalty, ridge)
    fit.solution.coef[0] += origin
    return fit, used


def logistic_fit(sample: Sample, levels: Levels, ridge: float) -> BinaryFit:
    """Fit a logistic regression with an effect for each level.

    This is Newton's method, which halves a long step until it improves the fit.
    """
    x, y, weights, prior, width = sample.x, sample.y, sample.weights, sample.penalty, len(sample.x)
    assert prior is not None

    def log_odds(coef: Array) -> Array:
        return np.asarray(linear_predictor(x, coef[:width]) + coef[width:].take(levels.codes))

    def pull_of_prior(coef: Array) -> Array:
        return np.append(prior @ coef[:width], ridge * coef[width:])

    def loss(coef: Array, logit: Array) -> float:
        return logistic_deviance(logit, y, weights) + float(coef @ pull_of_prior(coef))

    coef = sample.start.solution.coef if sample.start else np.zeros(width + levels.count)
    logit = log_odds(coef)
    for _ in range(MAX_STEPS):
        fitted = expit(logit)
        variance = weights * fitted * (1 - fitted)
        gram, sums = gram_of(x, variance), levels.sums(x, variance)
        require_usable(gram[0, 0], gram.trace())
        scores = levels.sums(x, weights * (y - fitted))
        score = np.append(scores.sum(axis=0), scores[:, 0]) - pull_of_prior(coef)
        precision = sums[:, 0] + ridge
        means = sums / precision[:, None]
        factor = cholesky(gram - sums.T @ means + prior)
        step = solve(factor, score[:width] - score[width:] @ means)
        step = np.append(step, score[width:] / precision - means @ step)
        if step @ score < CLOSE_ENOUGH:
            return BinaryFit(Solution(coef + step, factor))
        move = log_odds(step)
        if np.abs(move).max() > SAFE_STEP:
            before = loss(coef, logit)
            while np.abs(move).max() > SAFE_STEP and loss(coef + step, logit + move) > before:
                step, move = step / 2, move / 2
        coef, logit = coef + step, logit + move
    raise FitError("it did not converge")
