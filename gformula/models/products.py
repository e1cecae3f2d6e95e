"""Sums over a design's observations. `x` has one row per term and one column per observation.

A chunk is the observations from `start` on, as many as its arrays hold.
"""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.numerics.lanes import LANES, load, repeated, store, summed

CHUNK = 512  # observations handled at once, so that they stay in the fastest cache


@compiled
def fill_linear(x: Array, start: int, coef: Array, linear: Array) -> None:
    """One chunk's linear predictor. A term with a coefficient of zero is not read."""
    whole = len(linear) - len(linear) % (4 * LANES)
    for row in range(0, whole, 4 * LANES):
        at = start + row
        a = b = c = d = repeated(0.0)
        for term in range(len(x)):
            if not coef[term]:
                continue
            factor = repeated(coef[term])
            a += factor * load(x, (term, at))
            b += factor * load(x, (term, at + LANES))
            c += factor * load(x, (term, at + 2 * LANES))
            d += factor * load(x, (term, at + 3 * LANES))
        for place, total in enumerate((a, b, c, d)):
            store(linear, (row + place * LANES,), total)
    for row in range(whole, len(linear)):
        linear[row] = 0.0
        for term in range(len(x)):
            linear[row] += coef[term] * x[term, start + row] if coef[term] else 0.0


@compiled
def linear_predictor(x: Array, coef: Array) -> Array:
    """`coef @ x`, without a copy of a design that is in single precision."""
    linear = np.empty(x.shape[1])
    fill_linear(x, 0, coef, linear)
    return linear


@compiled
def add_score(x: Array, start: int, residual: Array, score: Array) -> None:
    """Add one chunk's x r. Four sums share each pass."""
    last, whole = len(x) - 1, len(residual) - len(residual) % LANES
    for i in range(0, len(x), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = repeated(0.0)
        for row in range(0, whole, LANES):
            r, at = load(residual, (row,)), start + row
            a, b = a + r * load(x, (i, at)), b + r * load(x, (j, at))
            c, d = c + r * load(x, (k, at)), d + r * load(x, (m, at))
        for place, total in enumerate((a, b, c, d)):
            if i + place <= last:
                score[i + place] += summed(total)
    for row in range(whole, len(residual)):
        for i in range(len(x)):
            score[i] += x[i, start + row] * residual[row]


@compiled
def add_gram(x: Array, start: int, weight: Array, gram: Array) -> None:
    """Add the lower triangle of one chunk's x W x'. Up to nine sums share each pass."""
    last, whole = len(x) - 1, len(weight) - len(weight) % LANES
    for i in range(0, len(x), 3):
        i1, i2 = min(i + 1, last), min(i + 2, last)
        for j in range(0, i + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = repeated(0.0)
            for row in range(0, whole, LANES):
                w, at = load(weight, (row,)), start + row
                v0, v1, v2 = load(x, (i, at)), load(x, (i1, at)), load(x, (i2, at))
                w0, w1, w2 = w * v0, w * v1, w * v2
                if j < i:  # a square on the diagonal has its columns already, and needs only half
                    v0, v1, v2 = load(x, (j, at)), load(x, (j + 1, at)), load(x, (j + 2, at))
                    s01, s02, s12 = s01 + w0 * v1, s02 + w0 * v2, s12 + w1 * v2
                s00, s10, s20 = s00 + w0 * v0, s10 + w1 * v0, s20 + w2 * v0
                s11, s21, s22 = s11 + w1 * v1, s21 + w2 * v1, s22 + w2 * v2
            for place, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                if j + place % 3 <= i + place // 3 <= last:
                    gram[i + place // 3, j + place % 3] += summed(total)
    for row in range(whole, len(weight)):
        for i in range(len(x)):
            for j in range(i + 1):
                gram[i, j] += weight[row] * x[i, start + row] * x[j, start + row]


@compiled
def mirror(gram: Array) -> None:
    for i in range(len(gram)):
        for j in range(i):
            gram[j, i] = gram[i, j]


@compiled
def gram_of(x: Array, weights: Array) -> Array:
    """x W x'."""
    gram = np.zeros((len(x), len(x)))
    for start in range(0, x.shape[1], CHUNK):
        add_gram(x, start, weights[start : start + CHUNK], gram)
    mirror(gram)
    return gram


@compiled
def cross_products(x: Array, y: Array, weights: Array) -> tuple[Array, Array, float]:
    """x W x', x W y and y W y."""
    terms, size = x.shape
    gram, score, squares = np.zeros((terms, terms)), np.zeros(terms), 0.0
    weighted = np.empty(CHUNK)
    for start in range(0, size, CHUNK):
        chunk_y, chunk_weights = y[start : start + CHUNK], weights[start : start + CHUNK]
        for row in range(len(chunk_y)):
            weighted[row] = chunk_weights[row] * chunk_y[row]
            squares += chunk_weights[row] * chunk_y[row] * chunk_y[row]
        add_score(x, start, weighted[: len(chunk_weights)], score)
        add_gram(x, start, chunk_weights, gram)
    mirror(gram)
    return gram, score, squares
