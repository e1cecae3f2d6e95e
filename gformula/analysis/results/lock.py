"""Keeps two runs from writing to one folder, on file systems with locks and without."""

from contextlib import AbstractContextManager
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from gformula.errors import InputError

LOCK, OWNER = ".lock", ".owner"
STALE_SECONDS = 0.2  # time for a second attempt, after the first has cleared a stale owner


def sole_writer(folder: Path) -> AbstractContextManager[object]:
    """Make a folder and lock it until the `with` block ends, or refuse if another run has it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return _locked(folder)
    except Timeout as taken:
        raise InputError(
            f"another run is writing to {folder}. Wait, or use another folder. If that run has "
            f"ended, its lock is stale: delete {taken.lock_file}."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be used as a folder: {error.strerror}.") from None


def _locked(folder: Path) -> AbstractContextManager[object]:
    """Take the system's lock, which goes with its process however that ends.

    Some clusters have none. A file that names its owner then serves, and only the owner's machine
    can tell when it is stale. filelock's own fallback covers just one of the ways to say so.
    """
    try:
        if not (folder / OWNER).exists():
            return FileLock(folder / LOCK, fallback_to_soft=False).acquire(timeout=0)
    except (Timeout, PermissionError):
        raise
    except OSError:
        pass
    return SoftFileLock(folder / OWNER).acquire(timeout=STALE_SECONDS)
