"""Compiled linear algebra, and sums over a design's observations.

A design `x` has one row per term and one column per observation. A chunk is the observations from
`start` on, as many as its arrays hold.
"""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

ALIASED = 1e-11  # a term is aliased when this share of it is left after the terms before it

CHUNK = 512  # observations handled at once, so that they stay in the fastest cache


@compiled
def add_scaled(total: Array, factor: float, values: Array) -> None:
    """Add `factor * values` to the total, in place."""
    for row in range(len(total)):
        total[row] += factor * values[row]


@compiled
def gather(x: Array, columns: Array, rows: Array) -> Array:
    """Return `x[columns][:, rows]`, in one pass."""
    chosen = np.empty((len(columns), len(rows)), x.dtype)
    for place in range(len(columns)):
        source, target = x[columns[place]], chosen[place]
        for row in range(len(rows)):
            target[row] = source[np.uintp(rows[row])]
    return chosen


@compiled
def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, with a zero column for each aliased term."""
    size = len(matrix)
    lower = np.zeros((size, size))
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= lower[j, k] * lower[j, k]
        if not pivot > ALIASED * abs(matrix[j, j]):
            continue
        lower[j, j] = np.sqrt(pivot)
        for i in range(j + 1, size):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total / lower[j, j]
    return lower


@compiled
def back_substitute(lower: Array, vector: Array) -> Array:
    """Solve L' b = vector, with zero for aliased terms."""
    solution = np.zeros(len(vector))
    for i in range(len(vector) - 1, -1, -1):
        if lower[i, i] > 0:
            total = vector[i]
            for k in range(i + 1, len(vector)):
                total -= lower[k, i] * solution[k]
            solution[i] = total / lower[i, i]
    return solution


@compiled
def solve(lower: Array, vector: Array) -> Array:
    """Solve L L' b = vector, with zero for aliased terms."""
    half = np.zeros(len(vector))
    for i in range(len(vector)):
        if lower[i, i] > 0:
            total = vector[i]
            for k in range(i):
                total -= lower[i, k] * half[k]
            half[i] = total / lower[i, i]
    return back_substitute(lower, half)


@compiled
def invert(lower: Array) -> Array:
    """Return the inverse of L L', with zero rows and columns for aliased terms."""
    size = len(lower)
    half = np.zeros((size, size))  # the inverse of L
    for i in range(size):
        if lower[i, i] > 0:
            half[i, i] = 1.0
            for k in range(i):
                factor = lower[i, k]
                for j in range(k + 1):
                    half[i, j] -= factor * half[k, j]
            scale = 1 / lower[i, i]
            for j in range(i + 1):
                half[i, j] *= scale
    inverse: Array = np.dot(half.T, half, np.empty((size, size)))  # compiles faster with `out`
    return inverse


def effective_parameters(factor: Array, penalty: Array | None) -> float:
    """Count a fit's effective degrees of freedom, from its penalised information's factor."""
    rank = float(np.count_nonzero(factor.diagonal()))
    return rank if penalty is None else rank - float(np.sum(invert(factor) * penalty))


def aliases(x: Array, weights: Array) -> dict[int, Array]:
    """Find, for each aliased term, the combination of terms that is zero throughout the data.

    A prediction is supported by the data only where these combinations are zero too.
    """
    gram = gram_of(x, weights)
    lower = cholesky(gram)
    found = {}
    for term in np.flatnonzero(np.diag(lower) == 0):
        combination = -solve(lower, gram[term])
        combination[term] = 1.0
        found[int(term)] = combination
    return found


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
