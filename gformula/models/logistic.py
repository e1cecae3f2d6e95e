"""Weighted logistic regression. The first term is the intercept, and `y` may be a fraction."""

import numpy as np

from gformula.errors import FitError
from gformula.models import algebra, solvers
from gformula.models.algebra import CHUNK, linear_predictor
from gformula.models.person_sums import Products
from gformula.models.solvers import Curvature, Solution, maximise
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.numerics.elementary import exp

USUAL_DECREMENT = 4  # per term; that of a bootstrap sample's first step is about 1
SAFE_STEP = 1.5  # a Newton step that moves no log odds further than this always improves the fit
# At a finite maximum the last step moves log odds by a thousandth of their standard error. Under
# separation it moves some by about 1, however little the fit gains.
SETTLED_STEP = 0.01
NO_SLOPE = 1e-9  # a squared score, as a share of its variance, that is only rounding
LOGIT_LIMIT = 36.0
WORTH_COPYING = 0.75  # rows with weight, if they are fewer than this share, as in a bootstrap


@compiled
def odds_against(logit: float) -> float:
    """Return exp(-logit), with the log odds kept within LOGIT_LIMIT of zero."""
    logit = LOGIT_LIMIT if logit > LOGIT_LIMIT else logit
    return exp(LOGIT_LIMIT if logit < -LOGIT_LIMIT else -logit)


@compiled
def expit(logit: Array) -> Array:
    """Turn log odds into probabilities, which stay strictly between 0 and 1."""
    probability = np.empty(len(logit))
    for row in range(len(logit)):
        probability[row] = 1 / (1 + odds_against(logit[row]))
    return probability


@compiled
def logistic_derivatives(
    x: Array, y: Array, weights: Array, coef: Array, logit: Array
) -> tuple[Array, Array, int]:
    """Return the information and score at `coef`, and how many rows' log odds moved far.

    `logit` holds the log odds of the previous step, and is updated.
    """
    terms, size = x.shape
    information, score = np.zeros((terms, terms)), np.zeros(terms)
    linear, variance, residual, far = np.empty(CHUNK), np.empty(CHUNK), np.empty(CHUNK), 0
    for start in range(0, size, CHUNK):
        stop = min(size, start + CHUNK)
        chunk_y, chunk_weights, before = y[start:stop], weights[start:stop], logit[start:stop]
        now = linear[: stop - start]
        algebra.fill_linear(x, start, coef, now)
        for row in range(len(now)):
            fitted = 1 / (1 + odds_against(now[row]))
            variance[row] = chunk_weights[row] * fitted * (1 - fitted)
            residual[row] = chunk_weights[row] * (chunk_y[row] - fitted)
        for row in range(len(now)):
            far += abs(now[row] - before[row]) > SAFE_STEP
            before[row] = now[row]
        algebra.add_score(x, start, residual[: len(now)], score)
        algebra.add_gram(x, start, variance[: len(now)], information)
    algebra.mirror(information)
    return information, score, far


def logistic_score(x: Array, y: Array, weights: Array, coef: Array) -> Array:
    """Return the score at `coef`, which is much less work than the information."""
    return algebra.score_of(x, weights * (y - expit(linear_predictor(x, coef))))


def logistic_deviance(logit: Array, y: Array, weights: Array) -> float:
    """Return minus twice the weighted log-likelihood of these log odds."""
    log_sum = np.maximum(logit, 0) + np.log1p(np.exp(-np.abs(logit)))
    return float(2 * (weights @ (log_sum - y * logit)))


def moves_far(x: Array, step: Array, weights: Array, limit: float) -> bool:
    """Return whether the step changes the log odds of any row with weight by over the limit."""
    return not ((np.abs(linear_predictor(x, step)) <= limit) | (weights <= 0)).all()


def first_step(start: Array, products: Products, penalty: Array | None) -> Array:
    """Take Newton's step from the information and score at `start`, unless it is a long one."""
    information, score, _ = products
    if penalty is not None:
        information, score = information + penalty, score - penalty @ start
    step = algebra.solve(algebra.cholesky(information), score)
    return start + step if step @ score < USUAL_DECREMENT * len(start) else start


def logistic(
    x: Array, y: Array, weights: Array, penalty: Array | None = None, start: Array | None = None
) -> Solution:
    """Fit a weighted logistic regression by Newton's method. Separated terms end large but finite.

    `start` only saves time. Under separation, predictions depend on the way taken, so then the fit
    begins afresh.
    """
    if np.count_nonzero(weights) < WORTH_COPYING * len(weights):
        rows = np.flatnonzero(weights != 0)
        x, y, weights = algebra.gather(x, np.arange(len(x)), rows), y.take(rows), weights.take(rows)
    if start is not None:
        solution = _newton(x, y, weights, penalty, start, warm=True)
        if solution is not None and not solution.is_separated:
            return solution
    start = np.zeros(len(x))
    if (total := weights.sum()) > 0:
        mean = min(max(weights @ y / total, 1e-9), 1 - 1e-9)
        start[0] = np.log(mean / (1 - mean))
    solution = _newton(x, y, weights, penalty, start, warm=False)
    if solution is None:
        start = _in_short_steps(x, y, weights, penalty, start)
        solution = _newton(x, y, weights, penalty, start, warm=False)
    if solution is None:
        raise FitError("it did not converge")
    return solution


def _newton(
    x: Array, y: Array, weights: Array, penalty: Array | None, coef: Array, warm: bool
) -> Solution | None:
    """Take Newton steps from `coef` to the maximum, or return None if they do not reach it."""

    def loss(at: Array) -> float:
        roughness = 0.0 if penalty is None else float(at @ penalty @ at)
        return logistic_deviance(linear_predictor(x, at), y, weights) + roughness

    logit = np.zeros(len(y))
    step: Array | None = None
    for _ in range(solvers.MAX_STEPS):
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
        factor = algebra.cholesky(information)
        if step is None:
            solvers.require_usable(information[0, 0], information.trace() + score[0])
        # A term has no curvature if the data cannot estimate it, but also if it has gone too far.
        is_flat = factor.diagonal() == 0
        is_stranded = bool(coef[is_flat].any())
        if warm and is_stranded:
            return None
        step = algebra.solve(factor, score)
        coef = coef + step
        if step @ score < solvers.DECREMENT:
            slope_left = (score - information @ step)[is_flat]
            if (slope_left**2 > NO_SLOPE * information.diagonal()[is_flat]).any():
                return None
            is_separated = is_stranded or moves_far(x, step, weights, SETTLED_STEP)
            return Solution(coef, factor, is_separated=is_separated)
    return None


def _in_short_steps(
    x: Array, y: Array, weights: Array, penalty: Array | None, start: Array
) -> Array:
    """Approach the maximum in damped steps, where plain ones failed.

    This is slower, but it never throws a rare level so far that its curvature vanishes.
    """

    def objective(coef: Array) -> Curvature:
        logit = np.zeros(len(y))
        information, score, _ = logistic_derivatives(x, y, weights, coef, logit)
        return Curvature(-logistic_deviance(logit, y, weights) / 2, score, information)

    return maximise(objective, start, penalty, lambda step: linear_predictor(x, step)).parameters
