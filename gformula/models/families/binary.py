"""Logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gformula.models.algebra import effective_parameters
from gformula.models.families.base import Fit, Noise, ParametricFit, Rows, Sample
from gformula.models.logistic import expit, first_step, logistic, logistic_deviance
from gformula.models.person_sums import PersonSums
from gformula.models.solvers import Solution
from gformula.numerics.arrays import Array


def draw_binary(probability: Array, uniform: Array) -> Array:
    """Draw 0 or 1 with these probabilities, from one uniform number each."""
    # Rounding up gives 1 or 0 like a comparison, but leaves an undefined probability undefined.
    return np.asarray(np.ceil(probability - uniform) + 0.0)


@dataclass
class BinaryFit(ParametricFit):
    """A fitted logistic regression."""

    solution: Solution

    def mean(self, rows: Rows) -> Array:
        return expit(rows.linear(self.solution.coef))

    def draw(self, rows: Rows, noise: Noise) -> Array:
        return draw_binary(self.mean(rows), noise.uniform())

    def log_density(self, rows: Rows, y: Array) -> Array:
        return np.asarray(np.log(expit(rows.linear(self.solution.coef) * (2 * y - 1))))

    def person_sums(self, x: Array, y: Array, people: Array) -> PersonSums:
        """Sum the information and score at this fit by person, for a refit's first step."""
        fitted = expit(self.solution.coef @ x)
        return PersonSums(x, fitted * (1 - fitted), y - fitted, people)

    def coefficients(self) -> dict[str, Array]:
        return {"log odds": self.solution.coef}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        return BinaryFit(self.solution._replace(coef=coefficients[0]))

    def criterion(self, sample: Sample) -> float:
        deviance = logistic_deviance(self.solution.coef @ sample.x, sample.y, sample.weights)
        return deviance + 2 * effective_parameters(self.solution.factor, sample.penalty)


class BinaryFamily:
    """Logistic regression, which starts from the fit to the original data if there is one."""

    name = "binary"
    regression = "logistic"

    def fit(self, sample: Sample) -> BinaryFit:
        first = sample.start.solution if sample.start else None
        start = first.coef if first and not first.is_separated else None
        if start is not None and sample.products:
            start = first_step(start, sample.products, sample.penalty)
        return BinaryFit(logistic(sample.x, sample.y, sample.weights, sample.penalty, start))
