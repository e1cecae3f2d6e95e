"""Turns a job, with the user's own functions, into bytes for a worker and back."""

import io
import pkgutil
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from gformula.errors import InputError
from gformula.inference.job import Job
from gformula.numerics.arrays import Array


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
    """As one array, the job is shared between local workers and sent once to each remote one."""
    content = io.BytesIO()
    try:
        _Pickler(content).dump(job)
    except Exception as error:
        raise InputError(
            f"a function or learner cannot be sent to other processes ({error}). Use n_jobs=1."
        ) from error
    return np.frombuffer(content.getvalue(), dtype=np.uint8)


def unpack(payload: Array) -> Job:
    try:
        job: Job = cloudpickle.loads(payload.data)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a worker cannot load a function or learner ({error}). Install its module on every "
            "worker, or use n_jobs=1."
        ) from error
    return job
