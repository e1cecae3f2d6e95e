"""One column given the others: the step of chained equations, and EMB's step for discrete columns.

Each method fits on coded rows, and returns a function that draws coded values for other rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gformula.errors import FitError
from gformula.imputation.coding import Coding
from gformula.models.algebra import back_substitute
from gformula.models.design import MatrixRows
from gformula.models.families.base import Noise, Sample
from gformula.models.families.levels import CategoricalFamily
from gformula.models.logistic import expit, logistic
from gformula.models.solvers import Solution, failing_as, least_squares
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

DONORS = 5
PRIOR_PRECISION = 0.05  # a prior sd of 4.5 per coded unit keeps separated log odds finite

Draw = Callable[[Array, Array | float], Array]  # predictors and a shift in log odds


def fit_conditional(
    coding: Coding, x: Array, y: Array, weights: Array, rng: np.random.Generator, posterior: bool
) -> Draw:
    """Regress one coded column `y` on `x` by its method, and return a function that draws it.

    With `posterior` the parameters are drawn. Without it, `weights` are already a bootstrap.
    """
    with failing_as(f"the imputation model for {coding.column.name}"):
        if coding.method in ("normal", "pmm"):
            solution = least_squares(x, y[0], weights)
            coef, sd = (
                draw_parameters(solution, weights, rng) if posterior else (solution.coef, 0.0)
            )
            if coding.method == "pmm":
                # Unlike BLAS, this gives equal rows equal means wherever they lie.
                fitted = (solution.coef[:, None] * x).sum(axis=0)
                return _matching(fitted, y[0], weights, coef, rng)
            return lambda new, _: coding.clip(rng.normal(0, sd, new.shape[1]) + coef @ new)[None]
        if posterior:  # the Bayesian bootstrap, which separation does not upset
            weights = weights * rng.standard_exponential(len(weights))
        return _discrete(coding, x, y, weights, rng)


def draw_parameters(
    solution: Solution, weights: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """Draw the coefficients and residual sd from their posterior, under the usual flat prior."""
    rows, rank = int(np.count_nonzero(weights > 0)), solution.rank
    if rows <= rank:
        raise FitError(f"it has {rank} predictors and {rows} rows. Use fewer predictors")
    sd = (solution.squares / rng.chisquare(rows - rank)) ** 0.5
    deviation = back_substitute(solution.factor, rng.standard_normal(len(solution.coef)))
    return solution.coef + sd * deviation, float(sd * rows**0.5 / solution.factor[0, 0])


def _discrete(coding: Coding, x: Array, y: Array, weights: Array, rng: np.random.Generator) -> Draw:
    """Fit a logistic or multinomial regression under a weak prior, to draw levels from."""
    penalty = np.diag(np.r_[0.0, np.full(len(x) - 1, PRIOR_PRECISION)])
    if coding.method == "logistic":
        coef = logistic(x, y[0], weights, penalty).coef
        return lambda new, shift: 1.0 * (rng.random(new.shape[1]) < expit(coef @ new + shift))[None]
    positions = np.arange(1.0, coding.width + 1)
    fit = CategoricalFamily().fit(Sample(x, positions @ y, weights, penalty=penalty))
    return lambda new, _: (
        1.0 * (fit.draw(MatrixRows(new), Noise(rng, new.shape[1])) == positions[:, None])
    )


def _matching(
    fitted: Array, y: Array, weights: Array, coef: Array, rng: np.random.Generator
) -> Draw:
    """Set up predictive mean matching: a blank takes the value of a donor with a similar mean."""
    eligible = (weights > 0).nonzero()[0]
    order = eligible[fitted.take(eligible).argsort()]
    means = fitted.take(order)
    _sort_ties(means, order)
    # Donors that tie are told apart by a Bayesian bootstrap, or the same five would serve everyone.
    shares = weights.take(order) / weights.take(order).mean()
    chances = np.cumsum(shares * rng.standard_exponential(len(order)))
    # Donors are drawn by weight. Among only a few, unequal weights would have too little say.
    count = max(DONORS, min(round(DONORS * np.mean(shares**2) ** 2), len(order) // 20))

    def draw(new: Array, _: Array | float) -> Array:
        wanted = coef @ new
        uniform = rng.random((2, len(wanted)))
        donors: Array = y[order[_match(means, shares, chances, count, wanted, uniform)]]
        return donors[None]

    return draw


@compiled
def _sort_ties(means: Array, order: Array) -> None:
    """Put donors with equal means in the order of their rows, in place.

    NumPy's fast sort leaves them in an order that depends on the processor.
    """
    start = 0
    for stop in range(1, len(means) + 1):
        if stop == len(means) or means[stop] != means[start]:
            if stop - start == 2:  # the usual case in a bootstrap sample
                first, second = order[start], order[start + 1]
                order[start], order[start + 1] = min(first, second), max(first, second)
            elif stop - start > 2:
                order[start:stop].sort()
            start = stop


@compiled
def _match(
    means: Array, shares: Array, chances: Array, count: int, wanted: Array, uniform: Array
) -> Array:
    """Draw a donor for each wanted mean, by weight from among the `count` nearest.

    Where several have that donor's very mean, one of them is then drawn by `chances`.
    """
    donors, size = np.empty(len(wanted), np.intp), len(means)
    for row in range(len(wanted)):
        low = high = np.searchsorted(means, wanted[row], "right")
        while high - low < min(count, size):
            if high == size or (low and wanted[row] - means[low - 1] < means[high] - wanted[row]):
                low -= 1
            else:
                high += 1
        donor, left = low, uniform[0, row] * shares[low:high].sum()
        while left >= shares[donor] and donor + 1 < high:
            donor, left = donor + 1, left - shares[donor]
        mean = means[donor]
        if (donor and means[donor - 1] == mean) or (donor + 1 < size and means[donor + 1] == mean):
            low, high = np.searchsorted(means, mean), np.searchsorted(means, mean, "right")
            before = chances[low - 1] if low else 0.0
            chance = before + uniform[1, row] * (chances[high - 1] - before)
            donor = min(np.searchsorted(chances, chance, "right"), high - 1)
        donors[row] = donor
    return donors


def trace_entry(coding: Coding, iteration: int, drawn: Array) -> dict[str, Any]:
    """Summarise one iteration's draws of a column, as a row of the table `convergence`."""
    values = coding.decode(drawn)
    name = coding.column.name
    return {"variable": name, "iteration": iteration + 1, "mean": values.mean(), "sd": values.std()}
