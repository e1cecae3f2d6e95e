"""Keeps two runs from writing to one folder, on file systems with locks and without."""

import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from gformula.errors import InputError

LOCK, OWNER = ".lock", ".owner"


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _clear_if_stale(folder / OWNER)
            if _has_locks(folder):  # such a lock goes with its process, however that ends
                stack.enter_context(FileLock(folder / LOCK).acquire(timeout=0))
            else:
                with (folder / OWNER).open("x", encoding="utf-8") as owner:
                    stack.callback((folder / OWNER).unlink, missing_ok=True)
                    owner.write(f"{os.getpid()} {platform.node()}")
        except Timeout:
            raise _taken(folder / LOCK, "") from None
        except OSError as error:
            if isinstance(error, FileExistsError) and folder.is_dir():
                raise _taken(folder / OWNER, "") from None
            raise InputError(f"{folder} cannot be used as a folder: {error.strerror}.") from None
        yield


def _has_locks(folder: Path) -> bool:
    """Tried on a file of its own, where a refusal cannot mean that another run holds it."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _clear_if_stale(owner: Path) -> None:
    """Only on the owner's own machine can it be known to have ended."""
    if not owner.is_file():
        return
    process, _, machine = owner.read_text("utf-8", "replace").partition(" ")
    if not process.isdigit():
        raise _taken(owner, "")
    if machine != platform.node() or psutil.pid_exists(int(process)):
        raise _taken(owner, f" (process {process} on {machine})")
    owner.unlink(missing_ok=True)


def _taken(lock: Path, by: str) -> InputError:
    return InputError(
        f"another run is writing to {lock.parent}{by}. Wait, or use another folder. If that run "
        f"has ended, its lock is stale: delete {lock}."
    )
