"""Runs batches of a job in this process, on local workers or on a Dask cluster."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from gformula.errors import InputError
from gformula.inference.cluster import client_of_joblib, connected, map_on_cluster
from gformula.inference.job import Batch, Job
from gformula.inference.packing import pack, unpack
from gformula.inference.pool import explaining_no_room, local_backend, parallel
from gformula.inference.sharing import Shared, shared
from gformula.numerics.arrays import Array
from gformula.version import __version__

BATCHES_IN_A_ROUND = 8  # for each worker
ON_THIS_MACHINE = ("LokyBackend", "MultiprocessingBackend")

_unpacked: dict[str, Job] = {}


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    # Freeing one large block makes glibc keep memory between replicates, not fault it in anew.
    np.empty(30_000_000, dtype=np.uint8)
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, so that sums are the same on any number of workers."""
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1)
    return limit


def _backend_name() -> str:
    return type(joblib.parallel.get_active_backend()[0]).__name__


def backend_is_active() -> bool:
    """Whether the caller chose a joblib backend of their own."""
    return _backend_name() not in ("LokyBackend", "ThreadingBackend", "SequentialBackend")


def _run_batch(token: str, payload: Array | Shared, keys: Array) -> Batch:
    """Compute one batch in a worker, which unpacks each job only once."""
    if not token.endswith(__version__):
        raise InputError(f"a worker has gformula {__version__}. Install the same version on all.")
    job = _unpacked.get(token)
    if job is None:
        _unpacked.clear()
        job = _unpacked[token] = unpack(np.asarray(payload))
    with one_thread():
        return job.run(keys)


def run_on_workers(
    job: Job, batches: Sequence[Array], n_jobs: int, scheduler: str | None, remote: bool
) -> Iterator[Batch]:
    """Run the batches on local workers or on a cluster, and yield each as it finishes."""
    payload = pack(job)
    run_batch = partial(_run_batch, f"{uuid.uuid4().hex}-{__version__}")
    if scheduler:
        with connected(scheduler) as client:
            yield from map_on_cluster(client, run_batch, payload, batches)
    elif client := client_of_joblib():
        yield from map_on_cluster(client, run_batch, payload, batches)
    else:
        with (
            explaining_no_room(),
            nullcontext() if backend_is_active() else local_backend(),
            shared(payload) if _backend_name() in ON_THIS_MACHINE else nullcontext(payload) as sent,
        ):
            calls = [joblib.delayed(run_batch)(sent, keys) for keys in batches]
            if joblib.parallel.get_active_backend()[0].supports_return_generator:
                yield from parallel(n_jobs, remote)(calls)
            else:
                yield from _in_rounds(calls, n_jobs)


def _in_rounds(calls: list[Any], n_jobs: int) -> Iterator[Batch]:
    """Run a few batches at a time, so that they are saved early even by a backend that returns its
    results all at once.
    """
    size = BATCHES_IN_A_ROUND * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs, batch_size=1, max_nbytes=None) as in_one_round:
        for start in range(0, len(calls), size):
            yield from in_one_round(calls[start : start + size])


def is_lost_worker(error: BaseException) -> bool:
    """Whether this error means that a worker died. It goes by name, as Dask may be absent."""
    lost = {"TerminatedWorkerError", "KilledWorker", "CancelledError", "CommClosedError"}
    return any(kind.__name__ in lost for kind in type(error).__mro__)
