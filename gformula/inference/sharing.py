"""Lets the workers on this machine read one copy of a job, which has no name on any file system.

The system frees it when the last process that has it open ends, however that happens. joblib's
files and `multiprocessing.shared_memory` would both outlast a kill.
"""

import mmap
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import reduction
from pathlib import Path
from typing import IO, Any

import numpy as np

from gformula.numerics.arrays import Array

PROCESSES = Path("/proc")


@dataclass(frozen=True)
class Shared:
    """An array of bytes that is pickled as a short address, and unpickled as a read-only view."""

    payload: Array
    place: Any  # on Windows the tag of some memory, and elsewhere a file descriptor

    def __array__(self, *_: object, **__: object) -> Array:
        """Give the array itself, for when joblib runs the batches in this process after all."""
        return self.payload

    def __reduce__(self) -> tuple[Any, ...]:
        address = self.place
        if sys.platform != "win32":
            # Linux lets a user's processes open each other's files. macOS must hand them over.
            files = PROCESSES / f"{os.getpid()}/fd"
            is_ours = files.exists() and files.stat().st_uid == os.getuid()
            address = files / str(self.place) if is_ours else reduction.DupFd(self.place)
        return _view, (address, len(self.payload))


@contextmanager
def shared(payload: Array) -> Iterator[Shared]:
    """Copy an array of bytes to where the workers can read it, until the `with` block ends."""
    if sys.platform == "win32":
        tag = uuid.uuid4().hex
        with mmap.mmap(-1, len(payload), tag) as memory:
            memory.write(payload.data)
            yield Shared(payload, tag)
    else:
        with _nameless_file() as file:
            file.write(payload.data)
            file.flush()
            yield Shared(payload, file.fileno())


def _nameless_file() -> IO[bytes]:
    """Open a file in memory, or failing that one whose name is removed while it is still empty."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("gformula"), "wb")
    return tempfile.TemporaryFile()


def _view(address: Any, size: int) -> Array:
    """Map the shared bytes into a worker's memory, which copies nothing."""
    if sys.platform == "win32":
        memory = mmap.mmap(-1, size, address, mmap.ACCESS_READ)
    else:
        is_path = isinstance(address, Path)
        with address.open("rb") if is_path else os.fdopen(address.detach(), "rb") as file:
            memory = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
    return np.frombuffer(memory, dtype=np.uint8)
