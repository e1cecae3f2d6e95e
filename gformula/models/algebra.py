"""Compiled linear algebra. A design `x` has one row per term and one column per observation."""

import numpy as np

from gformula.arrays import Array, compiled

BLOCK = 512  # observations handled at once, so that they stay in the fastest cache
ALIASED = 1e-11  # a term is aliased when this share of it is left after the terms before it


@compiled
def add_scaled(total: Array, factor: float, values: Array) -> None:
    for row in range(len(total)):
        total[row] += factor * values[row]


@compiled
def gather(x: Array, columns: Array, rows: Array) -> Array:
    chosen = np.empty((len(columns), len(rows)), x.dtype)
    for place in range(len(columns)):
        source, target = x[columns[place]], chosen[place]
        for row in range(len(rows)):
            target[row] = source[np.uintp(rows[row])]
    return chosen


@compiled
def add_products(x: Array, start: int, residual: Array, score: Array) -> None:
    """Add one block's x r."""
    for term in range(len(x)):
        values, total = x[term, start : start + len(residual)], 0.0
        for row in range(len(residual)):
            total += values[row] * residual[row]
        score[term] += total


@compiled
def accumulate(
    x: Array, start: int, weight: Array, residual: Array, gram: Array, score: Array
) -> None:
    """Add one block's x W x' (lower triangle) and x r. Nine sums share each pass over the block."""
    stop, last = start + len(weight), len(x) - 1
    add_products(x, start, residual, score)
    for i in range(0, len(x), 3):
        a0, a1 = x[i, start:stop], x[min(i + 1, last), start:stop]
        a2 = x[min(i + 2, last), start:stop]
        for j in range(0, i + 1, 3):
            b0, b1 = x[j, start:stop], x[min(j + 1, last), start:stop]
            b2 = x[min(j + 2, last), start:stop]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for row in range(len(weight)):
                w0, w1, w2 = weight[row] * a0[row], weight[row] * a1[row], weight[row] * a2[row]
                v0, v1, v2 = b0[row], b1[row], b2[row]
                s00, s01, s02 = s00 + w0 * v0, s01 + w0 * v1, s02 + w0 * v2
                s10, s11, s12 = s10 + w1 * v0, s11 + w1 * v1, s12 + w1 * v2
                s20, s21, s22 = s20 + w2 * v0, s21 + w2 * v1, s22 + w2 * v2
            for place, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                if j + place % 3 <= i + place // 3 <= last:
                    gram[i + place // 3, j + place % 3] += total


@compiled
def mirror(gram: Array) -> None:
    for i in range(len(gram)):
        for j in range(i):
            gram[j, i] = gram[i, j]


@compiled
def cross_products(x: Array, y: Array, weights: Array) -> tuple[Array, Array, float]:
    """x W x', x W y and y W y."""
    terms, size = x.shape
    gram, score, squares = np.zeros((terms, terms)), np.zeros(terms), 0.0
    weighted = np.empty(BLOCK)
    for start in range(0, size, BLOCK):
        block_y, block_w = y[start : start + BLOCK], weights[start : start + BLOCK]
        for row in range(len(block_y)):
            weighted[row] = block_w[row] * block_y[row]
            squares += block_w[row] * block_y[row] * block_y[row]
        accumulate(x, start, block_w, weighted[: len(block_w)], gram, score)
    mirror(gram)
    return gram, score, squares


@compiled
def cholesky(matrix: Array) -> Array:
    """The lower factor, with a zero column for each term that the earlier ones determine."""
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
    """The inverse of L L', with zero rows and columns for aliased terms."""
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
    inverse: Array = np.dot(half.T, half)
    return inverse


def gram_of(x: Array, weights: Array) -> Array:
    return cross_products(x, weights, weights)[0]


def aliases(x: Array, weights: Array) -> dict[int, Array]:
    """For each aliased term, the combination of terms that is zero throughout the data.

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
