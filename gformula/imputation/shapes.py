"""What a column's recorded values look like: piled up at an end, counted, or skewed."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from gformula.numerics.arrays import Array

LEAST_PILE = 0.05  # of the values, and
PILE_HEIGHT = 3.0  # times as many as the next value has
LEAST_OTHERS = 30
SKEWED = 1.0
SMALL_COUNT = 10  # a median above which whole numbers are as good as continuous
POWERS = (1.0, 1 / 2, 1 / 3, 0.0)  # 0 stands for the logarithm


class Piles(NamedTuple):
    """The floor and ceiling at which a column's values pile up. Each is infinite if none do."""

    floor: float = -np.inf
    ceiling: float = np.inf

    def between(self, values: Array) -> Array:
        """Flag the values that are in neither pile."""
        return np.asarray((values > self.floor) & (values < self.ceiling))


def piles_of(values: Array) -> Piles | None:
    """Find any pile at the least or the greatest value, if enough other values remain."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3:
        return None
    at_floor, at_ceiling = (
        counts[end] >= max(LEAST_PILE * len(values), PILE_HEIGHT * counts[neighbour])
        for end, neighbour in ((0, 1), (-1, -2))
    )
    piles = Piles(distinct[0] if at_floor else -np.inf, distinct[-1] if at_ceiling else np.inf)
    has_others = np.count_nonzero(piles.between(values)) >= LEAST_OTHERS
    return piles if (at_floor or at_ceiling) and has_others else None


def skewness(values: Array) -> float:
    return float(np.mean((values - values.mean()) ** 3) / max(values.std() ** 3, 1e-300))


def most_symmetric_power(values: Array) -> float:
    """Choose the one of POWERS that leaves these values, none negative, least skewed."""
    usable = [power for power in POWERS if power or values.min() > 0]
    return min(usable, key=lambda power: abs(skewness(values**power if power else np.log(values))))


def is_skewed(values: Array) -> bool:
    """Return whether a root or a logarithm would suit these values much better."""
    return bool(values.min() >= 0 and skewness(values) > SKEWED)


def are_counts(values: Array) -> bool:
    """Return whether these values are small, skewed whole numbers."""
    whole = values.min() >= 0 and not (values % 1).any()
    return bool(whole and np.median(values) <= SMALL_COUNT and skewness(values) > SKEWED / 2)


def is_lognormal_within_limits(values: Array, ranges: Array) -> bool:
    """Return whether values with limits of detection are likelier lognormal than normal.

    Skewness cannot tell, since a limit cuts off a tail.
    """
    if values.min() <= 0:
        return False
    is_above, is_below = np.isfinite(ranges)
    is_exact = ~(is_above | is_below)

    def greatest_log_likelihood(scaled: Array) -> float:
        unit = scaled.std() or 1.0
        standard = (scaled - scaled.mean()) / unit

        def deviance(parameters: Array) -> float:
            z = (standard - parameters[0]) / np.exp(parameters[1])
            exact = 0.5 * z[is_exact] @ z[is_exact] + is_exact.sum() * parameters[1]
            return float(exact - log_ndtr(z[is_below]).sum() - log_ndtr(-z[is_above]).sum())

        return float(-minimize(deviance, [0.0, 0.0]).fun - is_exact.sum() * np.log(unit))

    logs = np.log(values)
    return bool(
        greatest_log_likelihood(logs) - logs[is_exact].sum() > greatest_log_likelihood(values)
    )
