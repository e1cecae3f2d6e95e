"""Where compiled code is kept between runs. A cache only saves time, so its faults stop nothing.

numba notices a change only in a function's own file, and not in those that it calls. So each state
of our sources has a folder of its own.
"""

import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

PACKAGE = Path(__file__).parent.parent
DIGITS = 12  # in a folder's name; few, as Windows limits the length of a path
FEW_FUNCTIONS = 10  # which is more than reading the data needs
LAST_USED = "last-used"
UNUSED_SECONDS = 30 * 86400  # after which another version's folder is removed


def compile_cached(
    function: Callable[..., Any], types: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Compile a function for these types of argument, or load it from the cache.

    Each version has a folder of its own, because two workers that saved different versions at once
    could otherwise choose the same file. After any fault, such as a damaged file or a full disk,
    that folder is made afresh. After a second, the function is compiled without it.
    """
    if root := cache_folder():
        version = f"{function.__module__} {function.__qualname__} {types}"
        folder = root / hashlib.sha256(version.encode()).hexdigest()[:DIGITS]
        for _ in range(2):
            try:
                folder.mkdir(exist_ok=True)
                loop = _cached_in(folder, function, options)
                loop.compile(types)
                return loop
            except Exception:
                shutil.rmtree(folder, ignore_errors=True)
    return numba.njit(**options)(function)


def _cached_in(folder: Path, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the function, not yet compiled, with its cache in this folder and nowhere else."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        loop = numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = usual
    if not Path(loop.stats.cache_path).is_relative_to(folder):  # numba fell back on another place
        raise PermissionError(folder)
    return loop


def sources_hash() -> str:
    """Return a short name for the package's sources and for what else shapes the compiled code."""
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:DIGITS]


@cache
def cache_folder() -> Path | None:
    """Return the folder for this state of the sources, in the first place that can be written to.

    We try each place ourselves, as numba's own attempt can take hours to fail on Windows.
    """
    with suppress(OSError):
        name = sources_hash()
        for root in _roots():
            with suppress(OSError):
                (root / name).mkdir(parents=True, exist_ok=True)
                (root / name / LAST_USED).write_text("")
                _remove_unused(root)
                return root / name
    return None


def cache_is_empty() -> bool:
    """Return whether most of the loops are still to be compiled and saved.

    It is False without a folder, as no other process could then fill it.
    """
    folder = cache_folder()
    return folder is not None and len(list(folder.rglob("*.nbi"))) < FEW_FUNCTIONS


def _roots() -> Iterator[Path]:
    """Yield the places where the cache may go, the best first."""
    if chosen := numba.config.CACHE_DIR:
        yield Path(chosen, "gformula").absolute()
    with suppress(KeyError, RuntimeError):  # there is no home folder
        if (root := platformdirs.user_cache_path("gformula", appauthor=False)).is_absolute():
            yield root
    yield _in_temporary_folder()


def _in_temporary_folder() -> Path:
    """Make a folder for the cache among the temporary files.

    The cache holds code, so nobody else may have made the folder or be able to write to it.
    """
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"gformula-cache-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


def _remove_unused(root: Path) -> None:
    """Remove the compiled code of versions that have not been run for a month."""
    for mark in root.glob(f"{'[0-9a-f]' * DIGITS}/{LAST_USED}"):
        with suppress(OSError):
            if time.time() - mark.stat().st_mtime > UNUSED_SECONDS:
                shutil.rmtree(mark.parent)
