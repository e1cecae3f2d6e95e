"""The covariance of any family's parameters, from the curvature of its log density.

A row's density reads the coefficients only through a few linear predictors. So differences in
those, made by moving each intercept, give every derivative.
"""

from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from gformula.models.algebra import cholesky, effective_parameters, gram_of, invert
from gformula.models.design import MatrixRows
from gformula.models.families.base import ParametricFit, Sample
from gformula.models.families.normal import NormalFit
from gformula.numerics.arrays import Array

ROWS_AT_ONCE = 500_000  # as the derivatives take some twenty numbers for each
STEP = 1e-3  # of each unit


def covariance(fit: ParametricFit, sample: Sample, groups: Array | None = None) -> Array | None:
    """Estimate the covariance of a fit's parameters, or return None if its family offers none.

    The order is each part's coefficients in turn, and then the extras. What is not estimated has
    zeros. With the `groups` of the rows it is the sandwich, which sampling weights and clusters
    need.
    """
    parts, extras = list(fit.coefficients().values()), list(fit.extras().values())
    if not parts or not all(fit.units()) or fit.with_parameters(parts, extras) is None:
        return None
    ends = np.cumsum([0, *(len(sample.x) for _ in parts), *(1 for _ in extras)])
    spans = [slice(start, stop) for start, stop in pairwise(ends)]
    information = np.zeros((ends[-1], ends[-1]))
    scores = np.zeros((ends[-1], 0 if groups is None else groups.max() + 1))
    for start in range(0, len(sample.y), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        x, weights = np.ascontiguousarray(sample.x[:, rows]), sample.weights[rows]
        # An extra is like a predictor with an intercept alone. One that is zero was held there.
        designs = [*(x for _ in parts), *(x[:1] * (extra != 0) for extra in extras)]
        slopes, curvatures = _derivatives(
            fit, replace(sample, x=x, y=sample.y[rows], weights=weights)
        )
        for (a, b), curvature in curvatures.items():
            working = -curvature * weights
            products = (
                gram_of(designs[a], working) if a == b else designs[a] @ (designs[b] * working).T
            )
            information[spans[a], spans[b]] += products
            information[spans[b], spans[a]] = information[spans[a], spans[b]].T
        if groups is not None:
            pairs = zip(designs, slopes * weights, strict=True)
            terms = (term * slope for design, slope in pairs for term in design)
            scores += [np.bincount(groups[rows], term, scores.shape[1]) for term in terms]
    if sample.penalty is not None:
        for span, unit in zip(spans[: len(parts)], fit.units(), strict=False):
            information[span, span] += sample.penalty / unit**2
    inverse = invert(cholesky(information))
    if groups is not None:
        return np.asarray(inverse @ scores @ scores.T @ inverse)
    if isinstance(fit, NormalFit):  # as least squares is usually reported
        size, used = sample.weights.sum(), effective_parameters(fit.solution.factor, sample.penalty)
        inverse[spans[0], spans[0]] *= size / (size - used) if size > used else np.nan
    return inverse


def _derivatives(fit: ParametricFit, sample: Sample) -> tuple[Array, dict[tuple[int, int], Array]]:
    """Differentiate each row's log density by each linear predictor, and by each pair of them."""
    parts, extras = np.array(list(fit.coefficients().values())), list(fit.extras().values())
    steps, rows = np.diag(STEP * np.array(fit.units())), MatrixRows(sample.x)

    def log_density(shifts: Array) -> Array:
        coefficients = parts.copy()
        coefficients[:, 0] += shifts[: len(parts)]
        moved: Any = fit.with_parameters(list(coefficients), list(extras + shifts[len(parts) :]))
        return np.where(sample.weights > 0, moved.log_density(rows, sample.y), 0.0)

    twice = 2 * log_density(0 * steps[0])
    up, down = (np.array([log_density(sign * step) for step in steps]) for sign in (1, -1))
    sizes, bends = steps.diagonal(), up + down - twice
    curvatures = {(a, a): bends[a] / sizes[a] ** 2 for a in range(len(steps))}
    for a, b in combinations(range(len(steps)), 2):
        both = log_density(steps[a] + steps[b]) + log_density(-steps[a] - steps[b]) - twice
        curvatures[a, b] = (both - bends[a] - bends[b]) / (2 * sizes[a] * sizes[b])
    return (up - down) / (2 * sizes[:, None]), curvatures


def uncentring(centres: Array, parts: int, size: int) -> Array:
    """Return the matrix that turns parameters of centred columns into those of the written ones."""
    matrix = np.eye(size)
    for start in range(0, parts * len(centres), len(centres)):
        matrix[start, start : start + len(centres)] -= centres
    return matrix
