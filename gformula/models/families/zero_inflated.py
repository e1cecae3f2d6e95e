"""A logistic model for being above zero, and a linear model for the log of positive values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gformula.models.families.base import Family, Fit, Noise, ParametricFit, Rows, Sample
from gformula.models.families.binary import BinaryFamily
from gformula.models.families.normal import NormalFamily
from gformula.numerics.arrays import Array


def _parts(sample: Sample) -> tuple[Sample, Sample]:
    """Split a sample into one for being positive, and one for the log of the positive values."""
    positive = sample.y > 0
    start, logs = sample.start, np.log(np.where(positive, sample.y, 1.0))
    return (
        replace(sample, y=positive.astype(np.float64), start=start and start.positive),
        replace(sample, y=logs, weights=sample.weights * positive, start=start and start.size),
    )


@dataclass
class ZeroInflatedFit(ParametricFit):
    """A fit for the chance of being positive, and a fit for the log of the positive values."""

    positive: Any
    size: Any
    bounds: tuple[float, float]  # of the positive values

    def mean(self, rows: Rows) -> Array:
        means: Array = self.positive.mean(rows) * np.exp(self.size.mean(rows) + self.size.sd**2 / 2)
        return means

    def draw(self, rows: Rows, noise: Noise) -> Array:
        amounts = np.clip(np.exp(self.size.draw(rows, noise)), *self.bounds)
        return np.asarray(self.positive.draw(rows, noise) * amounts)

    def log_density(self, rows: Rows, y: Array) -> Array:
        logs = np.log(np.where(y > 0, y, 1.0))
        of_size = np.where(y > 0, self.size.log_density(rows, logs) - logs, 0.0)
        return np.asarray(self.positive.log_density(rows, 1.0 * (y > 0)) + of_size)

    def coefficients(self) -> dict[str, Array]:
        if not isinstance(self.size, ParametricFit):
            return {}
        return {
            "log odds of being positive": self.positive.solution.coef,
            "mean of the log": self.size.coefficients()["mean"],
        }

    def extras(self) -> dict[str, float]:
        return {"residual sd of the log": self.size.sd}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit:
        positive = self.positive.with_parameters(coefficients[:1], [])
        size = self.size.with_parameters(coefficients[1:], extras)
        return ZeroInflatedFit(positive, size, self.bounds)

    def units(self) -> list[float]:
        return [*self.positive.units(), *self.size.units()]

    def criterion(self, sample: Sample) -> float:
        positive, size = _parts(sample)
        return float(self.positive.criterion(positive) + self.size.criterion(size))


class ZeroInflatedLognormalFamily:
    """A regression in two parts, either of which a learner may replace."""

    name = "zero_inflated_lognormal"
    regression = "two-part logistic and log-normal"

    def __init__(self, positive: Family | None = None, size: Family | None = None) -> None:
        self.positive = positive or BinaryFamily()
        self.size = size or NormalFamily()

    def fit(self, sample: Sample) -> ZeroInflatedFit:
        positive, size = _parts(sample)
        return ZeroInflatedFit(self.positive.fit(positive), self.size.fit(size), sample.bounds)
