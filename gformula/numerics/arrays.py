"""Array types and helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NO_ROW = -1  # in an array of positions
UNBOUNDED = (-np.inf, np.inf)
WORTH_PACKING = 0.5  # distinct values, as a share of all, up to which each is best kept only once
SAMPLED = 50_000


def take_or_blank(values: Array, rows: Array, blank: float = np.nan) -> Array:
    """Return the values at these positions, and `blank` for NO_ROW."""
    taken: Array = np.append(values, blank).take(rows)
    return taken


def index_type(size: int) -> np.dtype[Any]:
    """Return the smallest signed integer that holds any number from -size to size."""
    return np.min_scalar_type(-size - 1)


def repeats_often(values: Any) -> bool:
    """Judge whether an array or a series has few distinct values for its length.

    Only a sample is looked at, so the answer may decide only how they are stored.
    """
    sample = values[:: len(values) // SAMPLED + 1].tolist()
    return len(set(sample)) <= WORTH_PACKING * len(sample)


def last_rows(person: Array) -> Array:
    """Flag each person's last row, where each person's rows lie together."""
    return np.append(person[1:] != person[:-1], True)
