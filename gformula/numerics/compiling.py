"""The decorator that compiles a loop to machine code, with numba."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from gformula.numerics.cache import compile_cached

Function = TypeVar("Function", bound=Callable[..., Any])
OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Compile a function when it is first called with each combination of types.

    Python and other compiled functions may both call it, with every argument by position. Sums may
    be reordered so that they vectorise; NaN and infinity keep their meaning. Compiling is a step
    apart from calling, so that a fault of the cache is never mistaken for one of the function.
    """
    if numba.config.DISABLE_JIT:
        return function
    versions: dict[object, Callable[..., Any]] = {}

    @cache
    def version_for(types: tuple[Any, ...]) -> Any:
        return compile_cached(function, types, OPTIONS)

    @wraps(function)
    def loop(*arguments: Any) -> Any:
        kinds = _kinds(arguments)
        if (version := versions.get(kinds)) is None:
            version = versions[kinds] = version_for(tuple(map(numba.typeof, arguments)))
        return version(*arguments)

    # A compiled caller gets a copy of its own, so its sums do not depend on what else is loaded.
    overload(loop, OPTIONS | {"forceinline": True}, strict=False)(lambda *_: function)
    return cast(Function, loop)


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a key that tells numba's types apart, many times faster than `numba.typeof`."""
    kinds: list[Any] = [type(values)]
    for value in values:
        if isinstance(value, np.ndarray):
            kinds += value.dtype, value.ndim, value.flags.num
        else:
            kinds.append(_kinds(value) if isinstance(value, tuple) else type(value))
    return tuple(kinds)
