"""The decorators for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from gformula.numerics.cache import with_cache
from gformula.numerics.whole_loops import Loop

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, and cache on disk if that can be done anywhere.

    Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    """
    return _compiled(function)


def inlined(function: Function) -> Function:
    """As `compiled`, for a step so short that calling it would cost as much as doing it."""
    return _compiled(function, forceinline=True)


def _compiled(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return function

    def compile_lazily(cache: bool) -> Loop:
        loop = Loop(function, fastmath={"reassoc", "contract"}, error_model="numpy", **options)
        if cache:
            loop.enable_caching()
        return loop

    return cast(Function, with_cache(compile_lazily))
