"""Poisson and negative binomial regression, with or without zero inflation, for comparing them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, expit

from gformula.errors import FitError
from gformula.models.algebra import cholesky, invert
from gformula.models.families.base import Sample
from gformula.models.families.counts import (
    NegativeBinomialFamily,
    PoissonFamily,
    count_log_probability,
)
from gformula.models.logistic import logistic
from gformula.models.newton import Curvature, maximise
from gformula.numerics.arrays import Array

PLAIN_MODELS = ("poisson", "negative_binomial")
COUNT_MODELS = (*PLAIN_MODELS, *(f"zero_inflated_{name}" for name in PLAIN_MODELS))
LEAST_LOG_DISPERSION = -14.0


@dataclass(frozen=True)
class CountModel:
    """A count regression on some data, with or without overdispersion and zero inflation.

    Its parameters are the count part's, then any inflation part's, then any log dispersion.
    """

    x: Array
    z: Array  # the inflation part's design; no rows without inflation
    y: Array
    weights: Array
    overdispersed: bool

    def split(self, parameters: Array) -> tuple[Array, Array, float]:
        """Divide the parameters into the two parts' coefficients and the dispersion."""
        count, inflation = np.split(parameters[: len(self.x) + len(self.z)], [len(self.x)])
        log_dispersion = max(parameters[-1], LEAST_LOG_DISPERSION)
        return count, inflation, float(np.exp(log_dispersion)) if self.overdispersed else 0.0

    def mean(self, parameters: Array, x: Array, z: Array) -> Array:
        """Predict the mean count of the rows of these two designs."""
        count, inflation, _ = self.split(parameters)
        means: Array = np.exp(count @ x) * (expit(-inflation @ z) if len(z) else 1.0)
        return means

    def pointwise(self, parameters: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood, and the whole score."""
        count, inflation, dispersion = self.split(parameters)
        y, mean = self.y, np.exp(count @ self.x)
        loglik, counted, scores = count_log_probability(y, mean, dispersion), self.weights, []
        if len(self.z):
            logit = inflation @ self.z
            mixed = np.where(y == 0, np.logaddexp(logit, loglik), loglik)
            # The chance that a row comes from the count part.
            share, loglik = np.exp(loglik - mixed), mixed - np.logaddexp(0, logit)
            counted = self.weights * share
            scores.append(self.z @ (self.weights * (1 - share - expit(logit))))
        residual = (y - mean) / (1 + dispersion * mean)
        if self.overdispersed:
            size = 1 / dispersion
            logs = np.log1p(dispersion * mean) - digamma(y + size) + digamma(size)
            slope = residual + size * logs
            scores.append([counted @ slope * (parameters[-1] > LEAST_LOG_DISPERSION)])
        return loglik, np.concatenate([self.x @ (counted * residual), *scores])

    def curvature(self, parameters: Array) -> Curvature:
        """Return the log-likelihood, the score, and a positive stand-in for the information."""
        loglik, score = self.pointwise(parameters)
        scales = np.r_[np.abs(self.x).max(axis=1), np.abs(self.z).max(axis=1), 0.01][: len(score)]
        steps = 1e-5 / np.where(scales > 0, scales, 1)
        slopes = central_differences(lambda at: self.pointwise(at)[1], parameters, steps)
        information = -(slopes + slopes.T) / 2
        if not np.isfinite(information).all():
            return Curvature(np.nan, score, information)
        # A mixture is not concave everywhere; with positive curvatures Newton's step still climbs.
        unit = np.outer(*[np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))] * 2)
        values, vectors = np.linalg.eigh(information / unit)
        positive = (vectors * np.abs(values)) @ vectors.T * unit
        return Curvature(float(self.weights @ loglik), score, positive)

    def fit(self) -> "CountEstimate":
        """Maximise the likelihood, starting from the fit without inflation."""
        family = NegativeBinomialFamily() if self.overdispersed else PoissonFamily()
        plain = family.fit(Sample(self.x, self.y, self.weights))
        start = [plain.coef]
        if len(self.z):
            if not self.weights @ (self.y == 0):
                raise FitError("a zero-inflated model needs some counts of zero")
            start.append(logistic(self.z, 0.5 * (self.y == 0), self.weights).coef)
        if self.overdispersed:
            start.append(np.log([max(plain.dispersion, 0.01)]))
        best = maximise(self.curvature, np.concatenate(start))
        return CountEstimate(self, best.parameters, self.pointwise(best.parameters)[0])


@dataclass(frozen=True)
class CountEstimate:
    """A count model at its maximum, with each row's log-likelihood there."""

    model: CountModel
    parameters: Array
    pointwise: Array

    @property
    def loglik(self) -> float:
        return float(self.model.weights @ self.pointwise)

    def covariance(self) -> Array:
        return invert(cholesky(self.model.curvature(self.parameters).information))


def central_differences(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    """Differentiate a function numerically. The result has one row for each parameter."""
    changes = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.asarray(changes / (2 * steps[:, None]))
