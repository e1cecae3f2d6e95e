"""Natural cubic spline bases, with the knots and scaling of R's splines, Hmisc and mgcv."""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

RCS_OUTER_QUANTILE = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}


class NaturalSpline:
    """A basis of natural cubic splines, each given by its values at the knots.

    They are linear beyond the ends.
    """

    def __init__(self, knots: Array, values: Array) -> None:
        self.knots = knots
        self.width = values.shape[1]
        gaps = np.diff(knots)[:, None]
        differences, band = _bands(knots)
        curvature = np.zeros_like(values)
        curvature[1:-1] = np.linalg.solve(band, differences @ values)
        # The integral of the squared second derivative, as a quadratic form.
        self.roughness: Array = curvature[1:-1].T @ band @ curvature[1:-1]
        secants = np.diff(values, axis=0) / gaps
        slopes = secants - gaps * (2 * curvature[:-1] + curvature[1:]) / 6
        last_slope = secants[-1:] + gaps[-1] * curvature[-2:-1] / 6
        zero = np.zeros((1, self.width))
        self.origins = np.r_[knots[0], knots]
        self.polynomials = np.stack(
            [
                np.r_[zero, np.diff(curvature, axis=0) / gaps / 6, zero].T,
                np.r_[zero, curvature / 2].T,
                np.r_[slopes[:1], slopes, last_slope].T,
                np.r_[values[:1], values].T,
            ]
        )

    def __call__(self, x: Array | float) -> Array:
        basis = _evaluate(self.knots, self.origins, self.polynomials, np.array(x, float, ndmin=1))
        return basis if np.ndim(x) else basis[:, 0]


@compiled
def _evaluate(knots: Array, origins: Array, polynomials: Array, x: Array) -> Array:
    """Evaluate each basis function at `x`, from its cubic polynomial on each piece."""
    basis = np.empty((polynomials.shape[1], len(x)))
    for row, value in enumerate(x):
        piece = 0
        for knot in knots:
            piece += knot <= value
        offset = value - origins[piece]
        for function in range(len(basis)):
            total = polynomials[0, function, piece]
            for power in range(1, len(polynomials)):
                total = total * offset + polynomials[power, function, piece]
            basis[function, row] = total
    return basis


def _bands(knots: Array) -> tuple[Array, Array]:
    """Return D and B such that B times the inner second derivatives equals D times the values."""
    gaps = np.diff(knots)
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    band = np.diag((gaps[:-1] + gaps[1:]) / 3)
    return differences, band + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)


def ns_basis(knots: Array) -> NaturalSpline:
    """Make the basis of R's ns(): the B-splines, less the first, with no curvature at the ends."""
    from scipy.interpolate import BSpline

    padded = np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3]
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, 1:], 3)
    rotation = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0]
    return NaturalSpline(knots, splines(knots) @ rotation[:, 2:])


def rcs_knots(x: Array, count: int) -> Array:
    """Place knots at Harrell's quantiles.

    Under 100 values, the outer knots are the fifth from each end.
    """
    outer = RCS_OUTER_QUANTILE.get(count, 0.025)
    knots: Array = np.quantile(x, np.linspace(outer, 1 - outer, count))
    if 10 <= len(x) < 100:
        knots[[0, -1]] = np.sort(x)[[4, -5]]
    return knots


def rcs_basis(knots: Array) -> NaturalSpline:
    """Make Harrell's restricted cubic spline: x, then truncated powers on the scale of x."""

    def power(knot: Array) -> Array:
        return np.asarray(np.maximum(knots[:, None] - knot, 0) ** 3)

    inner, penultimate, last = knots[:-2], knots[-2], knots[-1]
    curved = power(inner) - power(knots[-2:-1]) * (last - inner) / (last - penultimate)
    return NaturalSpline(knots, np.c_[knots, curved / (last - knots[0]) ** 2])


def smooth_basis(knots: Array) -> NaturalSpline:
    """Make mgcv's cubic regression spline. Its first function is left to the intercept."""
    return NaturalSpline(knots, np.eye(len(knots))[:, 1:])
