"""Sums over a design's observations. `x` has one row per term and one column per observation.

A chunk is the observations from `start` on, as many as its arrays hold.
"""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

CHUNK = 512  # observations handled at once, so that they stay in the fastest cache


@compiled
def fill_linear(x: Array, start: int, coef: Array, linear: Array) -> None:
    """Write one chunk's linear predictor. A term with a coefficient of zero is not read."""
    for row in range(len(linear)):
        linear[row] = 0.0
    for term in range(len(x)):
        factor, values = coef[term], x[term, start:]
        if factor != 0:
            for row in range(len(linear)):
                linear[row] += factor * values[row]


@compiled
def linear_predictor(x: Array, coef: Array) -> Array:
    """Return `coef @ x`, without a copy of a design that is in single precision."""
    linear = np.empty(x.shape[1])
    for start in range(0, len(linear), CHUNK):
        fill_linear(x, start, coef, linear[start : start + CHUNK])
    return linear


@compiled
def add_score(x: Array, start: int, residual: Array, score: Array) -> None:
    """Add one chunk's x r to the score."""
    for term in range(len(x)):
        values, total = x[term, start:], 0.0
        for row in range(len(residual)):
            total += values[row] * residual[row]
        score[term] += total


@compiled
def add_gram(x: Array, start: int, weight: Array, gram: Array) -> None:
    """Add the lower triangle of one chunk's x W x'. Nine sums share each pass."""
    last = len(x) - 1
    for i in range(0, len(x), 3):
        u0, u1, u2 = x[i, start:], x[min(i + 1, last), start:], x[min(i + 2, last), start:]
        for j in range(0, i + 1, 3):
            v0, v1, v2 = x[j, start:], x[min(j + 1, last), start:], x[min(j + 2, last), start:]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for row in range(len(weight)):
                w0, w1, w2 = weight[row] * u0[row], weight[row] * u1[row], weight[row] * u2[row]
                s00, s01, s02 = s00 + w0 * v0[row], s01 + w0 * v1[row], s02 + w0 * v2[row]
                s10, s11, s12 = s10 + w1 * v0[row], s11 + w1 * v1[row], s12 + w1 * v2[row]
                s20, s21, s22 = s20 + w2 * v0[row], s21 + w2 * v1[row], s22 + w2 * v2[row]
            for place, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                if j + place % 3 <= i + place // 3 <= last:
                    gram[i + place // 3, j + place % 3] += total


@compiled
def mirror(gram: Array) -> None:
    """Copy the lower triangle into the upper, in place."""
    for i in range(len(gram)):
        for j in range(i):
            gram[j, i] = gram[i, j]


@compiled
def gram_of(x: Array, weights: Array) -> Array:
    """Return x W x', for the diagonal matrix W of these weights."""
    gram = np.zeros((len(x), len(x)))
    for start in range(0, x.shape[1], CHUNK):
        add_gram(x, start, weights[start : start + CHUNK], gram)
    mirror(gram)
    return gram


@compiled
def score_of(x: Array, residual: Array) -> Array:
    """Return `x @ residual`, without a copy of a design that is in single precision."""
    score = np.zeros(len(x))
    add_score(x, 0, residual, score)
    return score


def cross_products(x: Array, y: Array, weights: Array) -> tuple[Array, Array, float]:
    """Return x W x', x W y and y W y."""
    with np.errstate(invalid="ignore"):  # the solver refuses what is undefined
        weighted = weights * y
        return gram_of(x, weights), score_of(x, weighted), float(weighted @ y)
