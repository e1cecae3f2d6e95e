"""A family for a column that piles up at a floor or a ceiling: which end, and else how far."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gformula.imputation.shapes import Piles
from gformula.models.families.base import Noise, Rows, Sample
from gformula.models.families.binary import BinaryFamily, BinaryFit
from gformula.models.families.normal import NormalFamily, NormalFit
from gformula.models.logistic import expit
from gformula.numerics.arrays import Array

PILED = "two-part"


@dataclass(frozen=True)
class PiledFamily:
    """Models a column whose values pile up at a floor, a ceiling or both.

    Each pile has a logistic model, and the other values a linear one: of the log odds of their
    place between two piles, or of a `power` of their distance from one.
    """

    piles: Piles
    power: float

    @property
    def ends(self) -> list[float]:
        """The values at which the piles lie."""
        return [end for end in self.piles if np.isfinite(end)]

    @property
    def is_folded(self) -> bool:
        """Whether the scale is a root of a distance, whose negative counts as the positive one."""
        return len(self.ends) == 1 and self.power > 0

    def forward(self, y: Array) -> Array:
        """Put values on the linear model's scale. Those in a pile get any finite number."""
        first, *second = (
            np.where(self.piles.between(y), np.abs(y - end), 1.0) for end in self.ends
        )
        if second:
            return np.asarray(np.log(first / second[0]))
        return np.asarray(first**self.power if self.power else np.log(first))

    def inverse(self, scaled: Array) -> Array:
        """Bring values back from the linear model's scale."""
        floor, ceiling = self.piles
        if len(self.ends) == 2:
            return np.asarray(floor + (ceiling - floor) * expit(scaled))
        distance = np.abs(scaled) ** (1 / self.power) if self.power else np.exp(scaled)
        return np.asarray(floor + distance if np.isfinite(floor) else ceiling - distance)

    def parts(self, sample: Sample) -> list[Sample]:
        """Split a sample into one for each pile's model, and one for the linear model.

        Each has only the rows that are in no earlier pile.
        """
        parts, weights = [], sample.weights
        for end in self.ends:
            parts.append(replace(sample, y=1.0 * (sample.y == end), weights=weights, start=None))
            weights = weights * (sample.y != end)
        return [*parts, replace(sample, y=self.forward(sample.y), weights=weights, start=None)]

    def fit(self, sample: Sample) -> "PiledFit":
        *of_piles, of_others = self.parts(sample)
        starts: list[Any] = sample.start.in_pile if sample.start else [None] * len(of_piles)
        in_pile = [
            BinaryFamily().fit(replace(part, start=start))
            for part, start in zip(of_piles, starts, strict=True)
        ]
        return PiledFit(self, in_pile, NormalFamily().fit(of_others))


@dataclass
class PiledFit:
    """A logistic fit for each pile, and a linear fit for the other values."""

    family: PiledFamily
    in_pile: list[BinaryFit]
    others: NormalFit

    def mean(self, rows: Rows) -> Array:
        raise NotImplementedError("an imputer only draws")

    def draw(self, rows: Rows, noise: Noise) -> Array:
        values = self.family.inverse(self.others.draw(rows, noise))
        left: Array | float = 1.0  # the chance of being in no pile so far
        for end, fit in zip(self.family.ends, self.in_pile, strict=True):
            beyond = left * (1 - fit.mean(rows))
            values[(noise.uniform() < left) & (noise.uniform() >= beyond)], left = end, beyond
        return values

    def log_density(self, rows: Rows, y: Array) -> Array:
        """Return the log density, but for a term in `y` alone, which cancels in every ratio."""
        total, left = np.zeros(len(y)), np.ones(len(y), dtype=bool)
        for end, fit in zip(self.family.ends, self.in_pile, strict=True):
            total += left * fit.log_density(rows, 1.0 * (y == end))
            left &= y != end
        scaled = self.family.forward(y)
        of_others = self.others.log_density(rows, scaled)
        if self.family.is_folded:
            of_others = np.logaddexp(of_others, self.others.log_density(rows, -scaled))
        return np.asarray(total + left * of_others)

    def criterion(self, sample: Sample) -> float:
        fits: list[BinaryFit | NormalFit] = [*self.in_pile, self.others]
        pairs = zip(fits, self.family.parts(sample), strict=True)
        return sum(fit.criterion(part) for fit, part in pairs)
