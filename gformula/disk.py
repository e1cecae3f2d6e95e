"""Reads, writes and removes files so that a crash, or a program that holds one, loses nothing."""

import errno
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import TypeVar

from gformula.errors import GformulaError, OutputWarning
from gformula.signals import uninterrupted

PARTIAL = ".partial"  # ends the name of a file that is being written
WITHDRAWN = ".withdrawn"  # and of one that is being removed
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)  # the disk is full, or the user's share of it
# On Windows, a virus scanner or a syncing program holds each new file for a moment.
PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 1.0)  # in seconds

Returned = TypeVar("Returned")


def _patiently(action: Callable[[], Returned]) -> Returned:
    """Do something to a file, and try again for a few seconds while another program holds it."""
    for pause in PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextmanager
def _explaining(path: Path, done: str) -> Iterator[None]:
    """Turn a failure of the disk into an error that names the file and the fix."""
    try:
        yield
    except OSError as error:
        fix = "Free some space there" if error.errno in NO_ROOM else "Fix that"
        if isinstance(error, PermissionError):
            fix = "If another program such as Excel has it open, close it there"
        raise GformulaError(
            f"{path} cannot be {done}: {str(error.strerror or error).rstrip('.')}. {fix}, and run "
            "the same command again. Finished replicates are kept."
        ) from error


def read(path: Path) -> bytes:
    """Read a file, waiting a moment if another program holds it."""
    with _explaining(path, "read"):
        return _patiently(path.read_bytes)


def move(path: Path, to: Path) -> None:
    """Move a file over any other of that name, waiting a moment if either is held."""
    with _explaining(path, "replaced"):
        to.parent.mkdir(parents=True, exist_ok=True)
        _patiently(partial(path.replace, to))


def remove(path: Path) -> None:
    """Remove a file if it is there, waiting a moment if another program holds it."""
    with _explaining(path, "removed"):
        _patiently(partial(path.unlink, missing_ok=True))


def discard(path: Path) -> None:
    """Remove a file that does no harm if it has to stay."""
    with suppress(OSError):
        path.unlink()


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that the old one or the whole new one remains if this process is killed."""
    unfinished = path.with_name(path.name + PARTIAL)

    def write() -> None:
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    try:
        with _explaining(path, "written"):
            path.parent.mkdir(parents=True, exist_ok=True)
            _patiently(write)
            _patiently(partial(unfinished.replace, path))
    except BaseException:
        discard(unfinished)
        raise


@contextmanager
def withdrawing(paths: Iterable[Path]) -> Iterator[None]:
    """Remove all these files, in their order. If one is held, or the body fails, none is lost."""
    moved: dict[Path, Path] = {}
    with uninterrupted():
        try:
            for path in paths:
                move(path, aside := path.with_name(path.name + WITHDRAWN))
                moved[path] = aside
            yield
        except BaseException:
            for path, aside in moved.items():
                move(aside, path)
            raise
        for aside in moved.values():
            with suppress(GformulaError):
                remove(aside)


def free_name(path: Path) -> Path:
    """Give this path, or if it is taken, the first like `curves.kept.png` that is not."""
    marks = (f"kept{number if number > 1 else ''}" for number in count(1))
    names = (path.with_name(f"{path.stem}.{mark}{path.suffix}") for mark in marks)
    return next(name for name in chain([path], names) if not os.path.lexists(name))


def set_aside(path: Path) -> None:
    """Rename a file that the user changed, with a warning, so that it is not overwritten."""
    kept = free_name(path)
    warnings.warn(
        f"{path} is not as gformula wrote it, so it is kept as {kept.name}.",
        OutputWarning,
        stacklevel=2,
    )
    move(path, kept)
