"""Linear regression with normal errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gformula.models.algebra import add_scaled, effective_parameters
from gformula.models.families.base import Fit, Noise, ParametricFit, Rows, Sample
from gformula.models.person_sums import PersonSums
from gformula.models.solvers import Solution, least_squares
from gformula.numerics.arrays import Array


def normal_log_density(y: Array, mean: Array, sd: float) -> Array:
    """Return the log of the normal density at each `y`."""
    return np.asarray(-(((y - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi)))


@dataclass
class NormalFit(ParametricFit):
    """A fitted linear regression, with its residual sd."""

    solution: Solution
    sd: float

    def mean(self, rows: Rows) -> Array:
        return rows.linear(self.solution.coef)

    def draw(self, rows: Rows, noise: Noise) -> Array:
        values = rows.linear(self.solution.coef)
        add_scaled(values, self.sd, noise.normal())
        return values

    def log_density(self, rows: Rows, y: Array) -> Array:
        return normal_log_density(y, self.mean(rows), self.sd)

    def person_sums(self, x: Array, y: Array, people: Array) -> PersonSums:
        """Sum the cross-products by person, from which any bootstrap sample can be fitted."""
        return PersonSums(x, np.ones(len(y)), y - y[0], people)

    def coefficients(self) -> dict[str, Array]:
        return {"mean": self.solution.coef}

    def extras(self) -> dict[str, float]:
        return {"residual sd": self.sd}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        return NormalFit(self.solution._replace(coef=coefficients[0]), extras[0])

    def units(self) -> list[float]:
        return [self.sd, self.sd]

    def criterion(self, sample: Sample) -> float:
        size = sample.weights.sum()
        used = effective_parameters(self.solution.factor, sample.penalty)
        fit = size * np.log(max(self.solution.squares, 1e-300))
        if sample.penalty is None:
            return float(fit + 2 * used)
        # Generalised cross-validation, which is AIC to first order.
        return float(fit - 2 * size * np.log(max(1 - used / size, 1e-300)))


class NormalFamily:
    """Linear regression with normal errors, by weighted least squares."""

    name = "normal"
    regression = "linear"

    def fit(self, sample: Sample) -> NormalFit:
        solution = least_squares(
            sample.x, sample.y, sample.weights, sample.penalty, sample.products
        )
        # The maximum-likelihood variance does not depend on how the weights are scaled.
        return NormalFit(solution, float(np.sqrt(solution.squares) / solution.factor[0, 0]))
