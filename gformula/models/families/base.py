"""What a family is given, and what it must provide."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gformula.models.person_sums import Products
from gformula.numerics.arrays import Array


@dataclass
class Sample:
    """The data for one fit. `x` has one row per term, the first being the intercept."""

    x: Array
    y: Array
    weights: Array
    levels: tuple[float, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    penalty: Array | None = None
    start: Any = None  # this model's fit to the original data
    rng: np.random.Generator | None = None
    products: Products | None = None  # of the weighted rows, by the fit's own `person_sums`


class Rows(Protocol):
    """The people to predict for."""

    def linear(self, coef: Array) -> Array:
        """Return each row's linear predictor under these coefficients, as a new array."""

    def matrix(self) -> Array:
        """Return the design, with one row per term and one column per person."""


class Noise:
    """One variable's random numbers at one time, shared by all strategies."""

    def __init__(self, rng: np.random.Generator, size: int) -> None:
        self._rng, self._size = rng, size
        self._normal: Array | None = None
        self._uniform: Array | None = None

    def normal(self) -> Array:
        """Return one standard normal number per person, the same each time."""
        if self._normal is None:
            self._normal = self._rng.standard_normal(self._size)
        return self._normal

    def uniform(self) -> Array:
        """Return one uniform number per person, the same each time."""
        if self._uniform is None:
            self._uniform = self._rng.random(self._size)
        return self._uniform


class Fit(Protocol):
    """A fitted model, which can predict and simulate."""

    def mean(self, rows: Rows) -> Array:
        """Predict each row's mean."""

    def draw(self, rows: Rows, noise: Noise) -> Array:
        """Simulate each row's value, with random numbers from the noise alone."""


class Family(Protocol):
    """A kind of regression."""

    def fit(self, sample: Sample) -> Fit:
        """Fit it to a weighted sample, or raise `FitError`."""


class NamedFamily(Family, Protocol):
    """A family that an analysis file can name."""

    name: str
    regression: str  # as in "by logistic regression"


class ParametricFit:
    """A fit that can show its coefficients and be compared with others."""

    aic: float  # kept from fitting, unless the family overrides `criterion`

    def coefficients(self) -> dict[str, Array]:
        """Return the coefficients on the design's columns, by part of the model."""
        raise NotImplementedError

    def extras(self) -> dict[str, float]:
        """Return any other parameters by name, such as a residual sd."""
        return {}

    def with_parameters(self, coefficients: Sequence[Array], extras: Sequence[float]) -> Fit | None:
        """Return the same distribution at other coefficients and extras, or None if it cannot."""
        return None

    def units(self) -> list[float]:
        """Give, for each part and then each extra, a change that is large to one row."""
        return [1.0] * (len(self.coefficients()) + len(self.extras()))

    def criterion(self, sample: Sample) -> float:
        """Return AIC up to a constant, counting a penalised term by its effective size."""
        return self.aic


class LevelsFit:
    """A fit that gives each level's probability."""

    levels: Array

    def probabilities(self, rows: Rows) -> Array:
        """Predict the chance of each level, with one row per level."""
        raise NotImplementedError

    def mean(self, rows: Rows) -> Array:
        return np.asarray(self.levels @ self.probabilities(rows))

    def draw(self, rows: Rows, noise: Noise) -> Array:
        cumulative = np.cumsum(self.probabilities(rows), axis=0)
        drawn = self.levels[(cumulative[:-1] <= noise.uniform() * cumulative[-1]).sum(axis=0)]
        return np.asarray(drawn + 0.0 * cumulative[-1])  # keeps an undefined prediction undefined

    def log_density(self, rows: Rows, y: Array) -> Array:
        chance = (self.probabilities(rows) * (y == self.levels[:, None])).sum(axis=0)
        return np.asarray(np.log(np.maximum(chance, 1e-300)))
