"""Array types and helpers, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
NO_ROW = -1  # in an array of positions
UNBOUNDED = (-np.inf, np.inf)


def take_or_blank(values: Array, rows: Array, blank: float = np.nan) -> Array:
    """The values at these positions, and `blank` for NO_ROW."""
    taken: Array = np.append(values, blank).take(rows)
    return taken


def compiled(function: Function) -> Function:
    """Compile on first use and cache on disk.

    Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    """
    jit = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
    return cast(Function, jit(function))
