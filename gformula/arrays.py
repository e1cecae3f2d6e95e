"""Array types and helpers, and the decorator for compiled loops."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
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


def last_rows(person: Array) -> Array:
    """Which rows are a person's last, where each person's rows lie together."""
    return np.append(person[1:] != person[:-1], True)


def compiled(function: Function) -> Function:
    """Compile on first use, and cache on disk if that can be done anywhere.

    Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    """
    return _compiled(function)


def inlined(function: Function) -> Function:
    """As `compiled`, for a step so short that calling it would cost as much as doing it."""
    return _compiled(function, forceinline=True)


def _compiled(function: Function, **options: bool) -> Function:
    jit = partial(numba.njit, fastmath={"reassoc", "contract"}, error_model="numpy", **options)
    with suppress(RuntimeError):  # neither the installation nor the home folder is writable
        return cast(Function, jit(cache=True)(function))
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _private_folder()
        return cast(Function, jit(cache=True)(function))
    except (RuntimeError, OSError):
        return cast(Function, jit(function))
    finally:
        numba.config.CACHE_DIR = usual


def _private_folder() -> str:
    """The cache holds code, so nobody else may have made the folder or be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"gformula-cache-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError(folder)
    return str(folder)
