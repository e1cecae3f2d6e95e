"""Compiled linear algebra. A design `x` has one row per term and one column per observation."""

import numpy as np

from gformula.models.products import gram_of
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

ALIASED = 1e-11  # a term is aliased when this share of it is left after the terms before it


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
    """Return the lower Cholesky factor, with a zero column for each term that earlier ones
    determine.
    """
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
