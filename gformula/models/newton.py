"""Newton's method for the families that have no solver of their own."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gformula.errors import FitError
from gformula.models.algebra import cholesky, solve
from gformula.models.products import gram_of
from gformula.models.solvers import DECREMENT, MAX_STEPS, require_usable
from gformula.numerics.arrays import Array

LONGEST_MOVE = 8.0
SUFFICIENT_GAIN = 0.25
DAMPINGS = 10.0 ** np.arange(-12, 7)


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


def estimable(x: Array, weights: Array, penalty: Array | None) -> Array:
    """Flag the terms that earlier ones do not determine. Refuse a sample that has no fit."""
    gram = gram_of(x, weights)
    require_usable(gram[0, 0], gram.trace())
    kept: Array = cholesky(gram if penalty is None else gram + penalty).diagonal() > 0
    return kept


def maximise(
    objective: Callable[[Array], Curvature],
    start: Array,
    penalty: Array | None = None,
    predictors: Callable[[Array], Array] | None = None,
) -> Maximum:
    """Maximise a concave log-likelihood, less half the quadratic form of `penalty`.

    Given the linear `predictors` of any parameters, it keeps steps short. One that suits most rows
    can throw a rare level so far that its curvature vanishes, and it never comes back.
    """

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
                return Maximum(parameters + step, here.loglik + (roughness + decrement) / 2, factor)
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
