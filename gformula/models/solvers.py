"""Weighted least squares and logistic regression. The first term is the intercept."""

import math
from typing import NamedTuple

import numpy as np

from gformula.arrays import Array, compiled
from gformula.errors import FitError
from gformula.models.algebra import add_scaled, cholesky, gather, solve
from gformula.models.elementary import exp
from gformula.models.person_sums import Products
from gformula.models.products import (
    BLOCK,
    add_gram,
    add_score,
    cross_products,
    fill_linear,
    linear_predictor,
    mirror,
)

MAX_STEPS = 200
# Stop at a Newton step of under 0.001 standard errors. That step is still taken, so the error
# left is about its square. Separated coefficients stop when the events they fit are this few.
DECREMENT = 1e-6
USUAL_DECREMENT = 4  # per term; that of a bootstrap sample's first step is about 1
SAFE_STEP = 1.5  # a Newton step that moves no log odds further than this always improves the fit
LOGIT_LIMIT = 36.0
WORTH_COPYING = 0.75  # rows with weight, if they are fewer than this share, as in a bootstrap
NO_PENALTY = np.empty((0, 0))


class Solution(NamedTuple):
    coef: Array  # zero for aliased terms
    factor: Array  # Cholesky factor of the penalised information
    squares: float = 0.0  # the weighted residual sum of squares, for least squares

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.factor.diagonal()))


def least_squares(
    x: Array,
    y: Array,
    weights: Array,
    penalty: Array | None = None,
    products: Products | None = None,
) -> Solution:
    """`products`, if they are known already, are those of y - y[0]."""
    origin = y[0] if len(y) else 0.0  # keeps the sum of squares accurate when y is far from zero
    gram, score, squares = products or cross_products(x, y - origin, weights)
    coef, factor, squares = _solved(
        gram, score, squares, NO_PENALTY if penalty is None else penalty
    )
    require_usable(gram[0, 0], squares)
    coef[0] += origin
    return Solution(coef, factor, max(squares, 0.0))


@compiled
def _solved(
    gram: Array, score: Array, squares: float, penalty: Array
) -> tuple[Array, Array, float]:
    gram = gram.copy()
    for i in range(len(penalty)):
        add_scaled(gram[i], 1.0, penalty[i])
    factor = cholesky(gram)
    coef = solve(factor, score)
    for i in range(len(coef)):
        squares -= coef[i] * score[i] + 0.0 * gram[i, i]  # undefined if any term is
        for j in range(len(penalty)):
            squares -= coef[i] * penalty[i, j] * coef[j]
    return coef, factor, squares


def require_usable(size: float, summary: float) -> None:
    if not math.isfinite(summary):
        raise FitError("a term is infinite or undefined, as the log of zero is")
    if not size > 0:
        raise FitError("there are no rows to fit it on")


@compiled
def odds_against(logit: float) -> float:
    logit = LOGIT_LIMIT if logit > LOGIT_LIMIT else logit
    return exp(LOGIT_LIMIT if logit < -LOGIT_LIMIT else -logit)


@compiled
def expit(logit: Array) -> Array:
    probability = np.empty(len(logit))
    for row in range(len(logit)):
        probability[row] = 1 / (1 + odds_against(logit[row]))
    return probability


@compiled
def logistic_derivatives(
    x: Array, y: Array, weights: Array, coef: Array, logit: Array
) -> tuple[Array, Array, int]:
    """Information and score at `coef`. Updates `logit`, and counts the rows that moved far."""
    terms, size = x.shape
    information, score = np.zeros((terms, terms)), np.zeros(terms)
    linear, variance, residual, far = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), 0
    for start in range(0, size, BLOCK):
        stop = min(size, start + BLOCK)
        block_y, block_w, before = y[start:stop], weights[start:stop], logit[start:stop]
        now = linear[: stop - start]
        fill_linear(x, start, coef, now)
        for row in range(len(now)):
            fitted = 1 / (1 + odds_against(now[row]))
            variance[row] = block_w[row] * fitted * (1 - fitted)
            residual[row] = block_w[row] * (block_y[row] - fitted)
        for row in range(len(now)):
            far += abs(now[row] - before[row]) > SAFE_STEP
            before[row] = now[row]
        add_score(x, start, residual[: len(now)], score)
        add_gram(x, start, variance[: len(now)], information)
    mirror(information)
    return information, score, far


@compiled
def logistic_score(x: Array, y: Array, weights: Array, coef: Array) -> Array:
    score, linear, size = np.zeros(len(x)), np.empty(BLOCK), x.shape[1]
    for start in range(0, size, BLOCK):
        stop = min(size, start + BLOCK)
        block_y, block_w, residual = y[start:stop], weights[start:stop], linear[: stop - start]
        fill_linear(x, start, coef, residual)
        for row in range(len(residual)):
            residual[row] = block_w[row] * (block_y[row] - 1 / (1 + odds_against(residual[row])))
        add_score(x, start, residual, score)
    return score


def logistic_deviance(logit: Array, y: Array, weights: Array) -> float:
    log_sum = np.maximum(logit, 0) + np.log1p(np.exp(-np.abs(logit)))
    return float(2 * (weights @ (log_sum - y * logit)))


def first_step(start: Array, products: Products, penalty: Array | None) -> Array:
    """Newton's step from the information and score at `start`, unless it is a long one."""
    information, score, _ = products
    if penalty is not None:
        information, score = information + penalty, score - penalty @ start
    step = solve(cholesky(information), score)
    return start + step if step @ score < USUAL_DECREMENT * len(start) else start


def logistic(
    x: Array, y: Array, weights: Array, penalty: Array | None = None, start: Array | None = None
) -> Solution:
    """Newton's method. `y` may be a fraction. Separated terms end large but finite."""
    if np.count_nonzero(weights) < WORTH_COPYING * len(weights):
        rows = np.flatnonzero(weights != 0)
        x, y, weights = gather(x, np.arange(len(x)), rows), y.take(rows), weights.take(rows)
    if start is not None:
        # A warm start must not leave a value on a term that these data cannot estimate.
        solution = _newton(x, y, weights, penalty, start, warm=True)
        if solution is not None:
            return solution
    start = np.zeros(len(x))
    if (total := weights.sum()) > 0:
        mean = min(max(weights @ y / total, 1e-9), 1 - 1e-9)
        start[0] = np.log(mean / (1 - mean))
    solution = _newton(x, y, weights, penalty, start, warm=False)
    if solution is None:
        raise FitError(f"it did not converge in {MAX_STEPS} steps")
    return solution


def _newton(
    x: Array, y: Array, weights: Array, penalty: Array | None, coef: Array, warm: bool
) -> Solution | None:
    def loss(at: Array) -> float:
        roughness = 0.0 if penalty is None else float(at @ penalty @ at)
        return logistic_deviance(linear_predictor(x, at), y, weights) + roughness

    logit = np.zeros(len(y))
    step: Array | None = None
    for _ in range(MAX_STEPS):
        information, score, moved_far = logistic_derivatives(x, y, weights, coef, logit)
        if penalty is not None:
            information, score = information + penalty, score - penalty @ coef
        # While the slope along the step is still uphill, the step cannot have overshot.
        if step is not None and moved_far and score @ step < 0:
            before, halved = loss(coef - step), False
            while loss(coef) > before * (1 + 1e-12) and np.abs(step).max() > 1e-12:
                step = step / 2
                coef, halved = coef - step, True
            if halved:
                step = None
                continue
        factor = cholesky(information)
        if step is None:
            require_usable(information[0, 0], information.trace() + score[0])
            if warm and coef[factor.diagonal() == 0].any():
                return None
        step = solve(factor, score)
        coef = coef + step
        if step @ score < DECREMENT:
            return Solution(coef, factor)
    return None
