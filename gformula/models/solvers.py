"""Weighted least squares, and what every solver shares. The first term is the intercept."""

import math
from typing import NamedTuple

import numpy as np

from gformula.errors import FitError
from gformula.models.algebra import cholesky, solve
from gformula.models.person_sums import Products
from gformula.models.products import cross_products
from gformula.numerics.arrays import Array

MAX_STEPS = 200
# Stop at a Newton step of under 0.001 standard errors. That step is still taken, so the error
# left is about its square. Separated coefficients stop when the events they fit are this few.
DECREMENT = 1e-6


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


def require_usable(size: float, summary: float) -> None:
    """Refuse a fit that has no weight, or whose terms do not sum to a finite `summary`."""
    if not math.isfinite(summary):
        raise FitError("a term is infinite or undefined, as the log of zero is")
    if not size > 0:
        raise FitError("there are no rows to fit it on")
