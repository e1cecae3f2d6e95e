"""Normal regression truncated to the variable's bounds, by maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gformula.errors import FitError
from gformula.models.algebra import gram_of
from gformula.models.families.base import Fit, Noise, ParametricFit, Rows, Sample
from gformula.models.families.normal import NormalFamily, normal_log_density
from gformula.models.solvers import Curvature, maximise
from gformula.numerics.arrays import Array


def _log_mass(low: Array, high: Array) -> Array:
    """Return log P(low < Z < high), worked out in the lower tail where it is accurate."""
    flip = low > 0
    bottom, top = log_ndtr(np.where(flip, -high, low)), log_ndtr(np.where(flip, -low, high))
    return np.asarray(top + np.log(-np.expm1(bottom - top)))


def _standard_moments(low: Array, high: Array, log_mass: Array) -> list[Array]:
    """Return the first four moments of a standard normal variable truncated to (low, high)."""
    density = [np.exp(-(end**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for end in (low, high)]
    ends = [np.where(np.isfinite(end), end, 0.0) for end in (low, high)]
    moments = [np.zeros(len(low)), np.ones(len(low))]
    for power in range(4):
        edges = ends[0] ** power * density[0] - ends[1] ** power * density[1]
        moments.append(power * moments[-2] + edges)
    return moments[2:]


def draw_truncated(centre: Array, sd: float, bounds: tuple[float, float], uniform: Array) -> Array:
    """Draw from normal distributions cut off at the bounds, from one uniform number each."""
    low, high = ((bound - centre) / sd for bound in bounds)
    flip = low > 0
    start = log_ndtr(np.where(flip, -high, low))
    share = np.where(flip, 1 - uniform, uniform)
    standard = ndtri_exp(np.logaddexp(start, np.log(share) + _log_mass(low, high)))
    return np.asarray(centre + sd * np.where(flip, -standard, standard))


@dataclass
class TruncatedNormalFit(ParametricFit):
    """A fitted truncated normal regression. Its parameters are those before truncation."""

    coef: Array
    sd: float
    bounds: tuple[float, float]
    aic: float

    def mean(self, rows: Rows) -> Array:
        centre = rows.linear(self.coef)
        low, high = ((bound - centre) / self.sd for bound in self.bounds)
        return np.asarray(centre + self.sd * _standard_moments(low, high, _log_mass(low, high))[0])

    def draw(self, rows: Rows, noise: Noise) -> Array:
        return draw_truncated(rows.linear(self.coef), self.sd, self.bounds, noise.uniform())

    def log_density(self, rows: Rows, y: Array) -> Array:
        centre = rows.linear(self.coef)
        low, high = ((bound - centre) / self.sd for bound in self.bounds)
        return np.asarray(normal_log_density(y, centre, self.sd) - _log_mass(low, high))

    def coefficients(self) -> dict[str, Array]:
        return {"mean before truncation": self.coef}

    def extras(self) -> dict[str, float]:
        return {"sd before truncation": self.sd}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        return TruncatedNormalFit(coefficients[0], extras[0], self.bounds, self.aic)

    def units(self) -> list[float]:
        return [self.sd, self.sd]


class TruncatedNormalFamily:
    """Normal regression that is cut off at the variable's bounds."""

    name = "truncated_normal"
    regression = "truncated normal"

    def fit(self, sample: Sample) -> TruncatedNormalFit:
        plain = NormalFamily().fit(sample)
        if not plain.sd:
            raise FitError("its terms predict it exactly")
        # The likelihood is concave in (coef / variance, 1 / variance) of the standardised response.
        x, weights, origin = sample.x, sample.weights, np.average(sample.y, weights=sample.weights)
        y = (sample.y - origin) / plain.sd
        bounds = [(bound - origin) / plain.sd for bound in sample.bounds]

        def objective(parameters: Array) -> Curvature:
            sd = parameters[-1] ** -0.5
            centre = parameters[:-1] @ x * sd**2
            low, high = ((bound - centre) / sd for bound in bounds)
            log_mass = _log_mass(low, high)
            z1, z2, z3, z4 = _standard_moments(low, high, log_mass)
            variance, skew = sd**2 * (z2 - z1**2), sd**3 * (z3 - z1 * z2)
            mean = centre + sd * z1
            with_square = skew + 2 * centre * variance
            of_square = sd**4 * (z4 - z2**2) + 4 * centre * skew + 4 * centre**2 * variance
            information = np.empty((len(parameters), len(parameters)))
            information[:-1, :-1] = gram_of(x, weights * variance)
            information[-1, :-1] = information[:-1, -1] = -x @ (weights * with_square) / 2
            information[-1, -1] = weights @ of_square / 4
            return Curvature(
                -weights @ (((y - centre) / sd) ** 2 / 2 + np.log(sd) + log_mass),
                np.r_[x @ (weights * (y - mean)), weights @ (variance + mean**2 - y**2) / 2],
                information,
            )

        start = np.r_[plain.solution.coef / plain.sd, 1.0]
        start[0] -= origin / plain.sd
        try:
            best = maximise(objective, start, sample.penalty)
        except FitError:
            raise FitError(
                "no truncated normal distribution fits it, as happens with flat or very skewed "
                "values. Transform the left side, or use the normal family"
            ) from None
        coef = best.parameters[:-1] / best.parameters[-1] * plain.sd
        coef[0] += origin
        aic = best._replace(loglik=best.loglik - weights.sum() * np.log(plain.sd)).aic
        return TruncatedNormalFit(coef, plain.sd * best.parameters[-1] ** -0.5, sample.bounds, aic)
