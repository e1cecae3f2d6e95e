"""Runs batches on a Dask cluster, with Dask's own futures.

joblib's Dask backend never learns that a task has failed for good, and with one worker it runs
everything in the client.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import joblib

from gformula.errors import GformulaError, InputError
from gformula.inference.job import Batch
from gformula.numerics.arrays import Array

CONNECT_SECONDS = 15
WORKER_WAIT_SECONDS = 600
QUIET_SECONDS = 2.0  # without a result, before looking whether any worker is left


def connected(address: str) -> Any:
    """Connect to a Dask scheduler. The client closes as a context manager."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask. Install it: pip install ".[cluster]"') from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Start one with 'dask scheduler'."
        ) from None


def client_of_joblib() -> Any:
    """Give the caller's own Dask client, within `joblib.parallel_config("dask")`, or else None."""
    backend = joblib.parallel.get_active_backend()[0]
    return backend.client if type(backend).__name__ == "DaskDistributedBackend" else None


def map_on_cluster(
    client: Any, run_batch: Callable[..., Batch], payload: Array, batches: Sequence[Array]
) -> Iterator[Batch]:
    """Run the batches on a cluster, and yield each as it finishes.

    All are submitted at once, so that workers who join later have their share.
    """
    _wait_for_a_worker(client)
    (shared,) = client.scatter([payload], broadcast=True, hash=False)
    futures = client.map(run_batch, [shared] * len(batches), list(batches), pure=False)
    finished: SimpleQueue[Any] = SimpleQueue()
    try:
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            future = _next_finished(finished, client)
            yield future.result()
            future.release()  # or it would be computed again if its worker left
    finally:
        with suppress(Exception):  # the connection may be what failed
            client.cancel([*futures, shared])


def _next_finished(finished: SimpleQueue[Any], client: Any) -> Any:
    while True:
        with suppress(Empty):
            return finished.get(timeout=QUIET_SECONDS)
        _wait_for_a_worker(client)


def _wait_for_a_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise GformulaError(
            f"no worker has joined {client.scheduler.address}. Start some with 'dask worker', and "
            "run the same command again."
        ) from None
