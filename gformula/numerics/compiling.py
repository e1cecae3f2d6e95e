"""The decorators for compiled loops."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba

from gformula.numerics.cache import with_cache

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, and cache on disk if that can be done anywhere.

    Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    """
    return _compiled(function)


def inlined(function: Function) -> Function:
    """As `compiled`, for a step so short that calling it would cost as much as doing it.

    Also for one whose own copy and its callers' copies round differently. A fresh compilation and
    a cache choose differently between those, so workers would disagree in the last digits.
    """
    return _compiled(function, forceinline=True)


def _compiled(function: Function, **options: bool) -> Function:
    jit = partial(numba.njit, fastmath={"reassoc", "contract"}, error_model="numpy", **options)
    return cast(Function, with_cache(lambda cache: jit(cache=cache)(function)))
