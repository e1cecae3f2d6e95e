"""Weighted least squares, and Newton's method for the families that have no solver of their own.

The first term is always the intercept.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gformula.errors import FitError
from gformula.models.algebra import cholesky, cross_products, effective_parameters, gram_of, solve
from gformula.models.person_sums import Products
from gformula.numerics.arrays import Array

MAX_STEPS = 200
# Stop at a Newton step of under 0.001 standard errors. That step is still taken, so the error
# left is about its square. Separated coefficients stop when the events they fit are this few.
DECREMENT = 1e-6

LONGEST_MOVE = 8.0
SUFFICIENT_GAIN = 0.25
DAMPINGS = 10.0 ** np.arange(-12, 7)


class Solution(NamedTuple):
    """The coefficients that a solver found, and what it learned on the way."""

    coef: Array  # zero for aliased terms
    factor: Array  # Cholesky factor of the penalised information
    squares: float = 0.0  # the weighted residual sum of squares, for least squares
    is_separated: bool = False  # the maximum is at infinity, and this is where the solver stopped

    @property
    def rank(self) -> int:
        """The number of terms that are not aliased."""
        return int(np.count_nonzero(self.factor.diagonal()))


def least_squares(
    x: Array,
    y: Array,
    weights: Array,
    penalty: Array | None = None,
    products: Products | None = None,
) -> Solution:
    """Fit a weighted linear regression, under any penalty.

    `products`, if they are known already, are those of y - y[0].
    """
    origin = y[0] if len(y) else 0.0  # keeps the sum of squares accurate when y is far from zero
    solution = from_products(products or cross_products(x, y - origin, weights), penalty)
    solution.coef[0] += origin
    return solution


def from_products(products: tuple[Array, Array, float], penalty: Array | None) -> Solution:
    """Solve the normal equations of least squares, given x W x', x W y and y W y."""
    gram, score, squares = products
    require_usable(gram[0, 0], gram.trace() + squares)
    factor = cholesky(gram if penalty is None else gram + penalty)
    coef = solve(factor, score)
    squares -= coef @ score + (0.0 if penalty is None else coef @ penalty @ coef)
    return Solution(coef, factor, max(float(squares), 0.0))


@contextmanager
def failing_as(title: str) -> Iterator[None]:
    """Put a model's title before any failure of the enclosed fit."""
    try:
        yield
    except FitError as error:
        raise FitError(f"{title} failed: {error}") from error


def require_usable(size: float, summary: float) -> None:
    """Refuse a fit that has no weight, or whose terms do not sum to a finite `summary`."""
    if not math.isfinite(summary):
        raise FitError("a term is infinite or undefined, as the log of zero is")
    if not size > 0:
        raise FitError("there are no rows to fit it on")


class Curvature(NamedTuple):
    """A log-likelihood at one point, with its slope and minus its second derivative."""

    loglik: float
    score: Array
    information: Array


class Maximum(NamedTuple):
    """Where a log-likelihood is greatest, with the Cholesky factor of its penalised information."""

    parameters: Array
    loglik: float
    factor: Array
    penalty: Array | None

    @property
    def aic(self) -> float:
        """AIC, which counts a penalised term by its effective degrees of freedom."""
        return 2 * (effective_parameters(self.factor, self.penalty) - self.loglik)


def estimable(x: Array, weights: Array, penalty: Array | None) -> Array:
    """Flag the terms that earlier ones do not determine. Refuse a sample that has no fit."""
    gram = gram_of(x, weights)
    require_usable(gram[0, 0], gram.trace())
    return np.asarray(cholesky(gram if penalty is None else gram + penalty).diagonal() > 0)


def maximise(
    objective: Callable[[Array], Curvature],
    start: Array,
    penalty: Array | None = None,
    predictors: Callable[[Array], Array] | None = None,
) -> Maximum:
    """Maximise a concave log-likelihood, less half the quadratic form of `penalty`.

    Given the linear `predictors` of any parameters, it keeps steps short. One that suits most rows
    can throw a rare level so far that its curvature vanishes, and it never comes back.
    Parameters beyond those that `penalty` covers are not penalised.
    """
    if penalty is not None and len(penalty) < len(start):
        penalty = np.pad(penalty, (0, len(start) - len(penalty)))

    def penalised(at: Array) -> Curvature:
        plain = objective(at)
        if penalty is None:
            return plain
        slope = penalty @ at
        return Curvature(
            plain.loglik - float(at @ slope) / 2, plain.score - slope, plain.information + penalty
        )

    with np.errstate(all="ignore"):
        parameters, here = start, penalised(start)
        scales = np.diag(here.information.diagonal())
        for _ in range(MAX_STEPS):
            if not math.isfinite(here.loglik):
                break
            factor = cholesky(here.information)
            step = solve(factor, here.score)
            if predictors:
                step = _within_reach(step, here, scales, predictors, parameters)
            if (decrement := step @ here.score) < DECREMENT:
                roughness = 0.0 if penalty is None else parameters @ penalty @ parameters
                loglik = here.loglik + (roughness + decrement) / 2
                return Maximum(parameters + step, loglik, factor, penalty)
            for _ in range(60):
                there = penalised(moved := parameters + step)
                # Asking for part of the promised gain keeps a rare level from swinging to and fro.
                least = SUFFICIENT_GAIN * (step @ here.score) if predictors else 0.0
                if there.loglik >= here.loglik + least - 1e-12 * abs(here.loglik):
                    break
                step = step / 2
            parameters, here = moved, there
    raise FitError(f"it did not converge in {MAX_STEPS} steps")


def _within_reach(
    step: Array, here: Curvature, scales: Array, predictors: Callable[[Array], Array], at: Array
) -> Array:
    """Shorten a step until it moves no linear predictor too far.

    This is Levenberg and Marquardt's damping, which shortens it only in its flat directions.
    """
    reach = LONGEST_MOVE + np.abs(predictors(at)) / 2  # separated rows have a long way to go
    for damping in DAMPINGS:
        if (np.abs(predictors(step)) <= reach).all():
            break
        step = solve(cholesky(here.information + damping * scales), here.score)
    return step
