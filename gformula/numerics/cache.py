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


def with_cache(compile_lazily: Callable[[bool], Any]) -> Any:
    """The numba function that `compile_lazily(cache)` gives, with a cache if it can have ours."""
    if folder := cache_folder():
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            function = compile_lazily(True)
            if Path(function.stats.cache_path).is_relative_to(folder):
                function._cache = _Forgiving(function._cache)  # private, and so within the try
                return function
        except (AttributeError, OSError, RuntimeError):
            pass
        finally:
            numba.config.CACHE_DIR = usual
    return compile_lazily(False)


class _Forgiving:
    """numba's cache of one function, which passes over a full disk or a damaged file."""

    def __init__(self, strict: Any) -> None:
        self.strict = strict

    def load_overload(self, arguments: Any, context: Any) -> Any:
        try:
            found = self.strict.load_overload(arguments, context)
            # Two workers that save versions for different types at once may choose the same file.
            return found if found and found.signature.args == tuple(arguments) else None
        except Exception:
            with suppress(Exception):
                self.strict.flush()  # so that it can be saved afresh
            return None

    def save_overload(self, *compiled: Any) -> None:
        with suppress(Exception):
            self.strict.save_overload(*compiled)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.strict, name)


def sources_hash() -> str:
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:DIGITS]


@cache
def cache_folder() -> Path | None:
    """The first that can be written to. numba's own trial can take hours to fail on Windows."""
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
    """False without a folder, as no other process could then fill it."""
    folder = cache_folder()
    return folder is not None and len(list(folder.rglob("*.nbi"))) < FEW_FUNCTIONS


def _roots() -> Iterator[Path]:
    if chosen := numba.config.CACHE_DIR:
        yield Path(chosen, "gformula").absolute()
    with suppress(KeyError, RuntimeError):  # there is no home folder
        if (root := platformdirs.user_cache_path("gformula", appauthor=False)).is_absolute():
            yield root
    yield _in_temporary_folder()


def _in_temporary_folder() -> Path:
    """The cache holds code, so nobody else may have made the folder or be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"gformula-cache-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


def _remove_unused(root: Path) -> None:
    for mark in root.glob(f"{'[0-9a-f]' * DIGITS}/{LAST_USED}"):
        with suppress(OSError):
            if time.time() - mark.stat().st_mtime > UNUSED_SECONDS:
                shutil.rmtree(mark.parent)
