"""Turns a job, with the user's own functions, into bytes for a worker and back."""

import io
import pickle
import pkgutil
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from gformula.errors import InputError
from gformula.inference.job import Job
from gformula.numerics.arrays import Array

WORTH_SHARING, ALIGNMENT = 1_000_000, 64  # in bytes
SIZES = np.dtype("<i8")


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, item: Any) -> Any:
        # A ufunc such as expit knows no module, so pickle may look for it in the user's script,
        # which the workers do not have.
        if isinstance(item, np.ufunc):
            name = item.__name__
            for module in ("numpy", "scipy.special"):
                if vars(import_module(module)).get(name) is item:
                    return pkgutil.resolve_name, (f"{module}:{name}",)
        return super().reducer_override(item)


def pack(job: Job) -> Array:
    """Turn a job into one array of bytes.

    Local workers share that array, and each remote one is sent it once.
    """
    content, shared = io.BytesIO(), list[memoryview]()

    def is_copied(buffer: pickle.PickleBuffer) -> bool:
        """Whether each worker gets a copy of this buffer.

        Workers only take subsamples from a large cohort, so there they can all read one copy.
        """
        if job.data_sets.share == 1 or buffer.raw().nbytes < WORTH_SHARING:
            return True
        shared.append(buffer.raw())
        return False

    try:
        _Pickler(content, protocol=5, buffer_callback=is_copied).dump(job)
    except Exception as error:
        raise InputError(
            f"a function or learner cannot be sent to other processes ({error}). Use n_jobs=1."
        ) from error
    parts = [content.getbuffer(), *shared]
    sizes = np.array([len(parts), *(part.nbytes for part in parts)], dtype=SIZES)
    payload = np.zeros(_starts(sizes)[-1], dtype=np.uint8)
    for start, part in zip(_starts(sizes), [sizes.data, *parts], strict=False):
        payload[start : start + part.nbytes] = np.frombuffer(part, dtype=np.uint8)
    return payload


def _starts(sizes: Array) -> list[int]:
    """Give where the list of sizes starts in the payload, then each part, and then its end."""
    rounded = -(-np.r_[sizes.nbytes, sizes[1:]] // ALIGNMENT) * ALIGNMENT
    return [0, *np.cumsum(rounded).tolist()]


def unpack(payload: Array) -> Job:
    """Turn the bytes from `pack` into a job again."""
    count = int(payload[: SIZES.itemsize].view(SIZES)[0])
    sizes = payload[: SIZES.itemsize * (count + 1)].view(SIZES)
    places = zip(_starts(sizes)[1:], sizes[1:].tolist(), strict=False)
    content, *shared = (payload[start : start + size].data for start, size in places)
    try:
        job: Job = cloudpickle.loads(content, buffers=shared)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a worker cannot load a function or learner ({error}). Install its module on every "
            "worker, or use n_jobs=1."
        ) from error
    return job
