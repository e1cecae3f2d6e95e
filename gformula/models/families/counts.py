"""Poisson and negative binomial regression, with variance mean (1 + dispersion * mean)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, gammaln

from gformula.errors import FitError
from gformula.models.algebra import effective_parameters, gram_of
from gformula.models.families.base import Fit, Noise, ParametricFit, Rows, Sample
from gformula.models.solvers import MAX_STEPS, Curvature, Maximum, estimable, maximise
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

LEAST_DISPERSION, MOST_DISPERSION = 1e-5, 1e5
LARGE_MEAN = 500.0  # beyond this the chance of zero can underflow, and counting up is slow


def count_log_probability(y: Array, mean: Array, dispersion: float) -> Array:
    """Return each count's negative binomial log probability, or Poisson without dispersion."""
    log_probability: Array = y * np.log(np.maximum(mean, 1e-300)) - gammaln(y + 1)
    if not dispersion:
        log_probability -= mean
        return log_probability
    size = 1 / dispersion
    log_probability += gammaln(y + size) - gammaln(size) + y * np.log(dispersion)
    log_probability -= (y + size) * np.log1p(dispersion * mean)
    return log_probability


@compiled
def _count_up(mean: Array, dispersion: float, uniform: Array) -> Array:
    """Invert the distribution function by adding up its terms. A large mean gives NaN."""
    counts = np.full(len(mean), np.nan)
    for row in range(len(mean)):
        if mean[row] <= LARGE_MEAN:
            spread = dispersion * mean[row]
            mass = np.exp(-np.log1p(spread) / dispersion if dispersion else -mean[row])
            count, left = 0, uniform[row] - mass
            while left > 0 and mass > 0:
                mass *= (1 + count * dispersion) * mean[row] / (1 + spread) / (count + 1)
                mass = 0.0 if mass < 1e-300 else mass
                count += 1
                left -= mass
            counts[row] = count
    return counts


def draw_count(mean: Array, dispersion: float, uniform: Array) -> Array:
    """Draw counts with these means, from one uniform number each.

    It inverts the distribution function, so that strategies share their random numbers.
    """
    counts = _count_up(mean, dispersion, uniform)
    if (large := mean > LARGE_MEAN).any():
        from scipy.stats import nbinom, poisson

        capped = np.minimum(mean[large], 1e9)
        chance = 1 / (1 + dispersion * capped)
        law = nbinom(1 / dispersion, chance) if dispersion else poisson(capped)
        counts[large] = law.ppf(uniform[large])
    return counts


def best_dispersion(y: Array, mean: Array, weights: Array) -> float:
    """Find the likeliest dispersion for these means, or 0 if counts vary no more than Poisson."""
    from scipy.optimize import brentq

    values, codes = np.unique(y, return_inverse=True)
    totals = np.bincount(codes, weights)

    def slope(log_dispersion: float) -> float:
        size = np.exp(-log_dispersion)
        shared = totals @ (digamma(values + size) - digamma(size))
        return -float(shared + weights @ ((mean - y) / (size + mean) - np.log1p(mean / size)))

    low, high = np.log([LEAST_DISPERSION, MOST_DISPERSION])
    if slope(low) <= 0:
        return 0.0
    return MOST_DISPERSION if slope(high) >= 0 else float(np.exp(brentq(slope, low, high)))


@dataclass
class CountFit(ParametricFit):
    """A fitted Poisson or negative binomial regression."""

    coef: Array
    dispersion: float
    aic: float

    def mean(self, rows: Rows) -> Array:
        return np.asarray(np.exp(rows.linear(self.coef)))

    def draw(self, rows: Rows, noise: Noise) -> Array:
        return draw_count(self.mean(rows), self.dispersion, noise.uniform())

    def log_density(self, rows: Rows, y: Array) -> Array:
        return count_log_probability(y, self.mean(rows), self.dispersion)

    def coefficients(self) -> dict[str, Array]:
        return {"log mean": self.coef}

    def extras(self) -> dict[str, float]:
        return {"dispersion": self.dispersion} if self.dispersion else {}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        return CountFit(coefficients[0], extras[0] if self.dispersion else 0.0, self.aic)

    def units(self) -> list[float]:
        return [1.0, min(1.0, 100 * self.dispersion)] if self.dispersion else [1.0]


def _fit_mean(sample: Sample, dispersion: float, start: Array) -> Maximum:
    """Fit the coefficients, with the dispersion held fixed."""
    x, y, weights = sample.x, sample.y, sample.weights

    def objective(coef: Array) -> Curvature:
        predictor = coef @ x
        mean = np.exp(np.minimum(predictor, 300))
        spread = 1 + dispersion * mean
        cost = (y + 1 / dispersion) * np.log(spread) if dispersion else mean
        return Curvature(
            weights @ (y * predictor - cost),
            x @ (weights * (y - mean) / spread),
            gram_of(x, weights * mean * (1 + dispersion * y) / spread**2),
        )

    return maximise(objective, start, sample.penalty, lambda step: step @ x)


class PoissonFamily:
    """Poisson regression. Its `fit` also serves the negative binomial."""

    name = "poisson"
    regression = "Poisson"
    overdispersed = False

    def fit(self, sample: Sample) -> CountFit:
        estimable(sample.x, sample.weights, sample.penalty)
        if not (used := sample.weights > 0).all():  # a row without weight may have no finite mean
            x = np.ascontiguousarray(sample.x[:, used])
            sample = replace(sample, x=x, y=sample.y[used], weights=sample.weights[used])
        start = np.zeros(len(sample.x))
        start[0] = np.log(max(np.average(sample.y, weights=sample.weights), 1e-9))
        best, dispersion, last_change = _fit_mean(sample, 0.0, start), 0.0, np.inf
        # The mean and the dispersion are orthogonal, so alternating between them converges fast.
        for _ in range(MAX_STEPS):
            mean = np.exp(best.parameters @ sample.x)
            updated = best_dispersion(sample.y, mean, sample.weights) if self.overdispersed else 0.0
            change = abs(updated - dispersion)
            # Next to zero, rounding blurs the dispersion, and the changes stop shrinking.
            if change <= 1e-7 * (updated + 0.01) or last_change <= change < 10 * LEAST_DISPERSION:
                loglik = sample.weights @ count_log_probability(sample.y, mean, dispersion)
                terms = effective_parameters(best.factor, sample.penalty) + self.overdispersed
                return CountFit(best.parameters, dispersion, 2 * (terms - loglik))
            best = _fit_mean(sample, updated, best.parameters)
            dispersion, last_change = updated, change
        raise FitError(f"its dispersion did not converge in {MAX_STEPS} steps")


class NegativeBinomialFamily(PoissonFamily):
    """Negative binomial regression, whose dispersion is estimated with the mean."""

    name = "negative_binomial"
    regression = "negative binomial"
    overdispersed = True
