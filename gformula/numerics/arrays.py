"""Array types and helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NO_ROW = -1  # in an array of positions
UNBOUNDED = (-np.inf, np.inf)


def take_or_blank(values: Array, rows: Array, blank: float = np.nan) -> Array:
    """The values at these positions, and `blank` for NO_ROW."""
    taken: Array = np.append(values, blank).take(rows)
    return taken


def last_rows(person: Array) -> Array:
    """Which rows are a person's last, where each person's rows lie together."""
    return np.append(person[1:] != person[:-1], True)
