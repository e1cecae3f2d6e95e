"""The local worker processes. This imports little, so that the command can start them at once."""

import multiprocessing
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import joblib

from gformula.errors import GformulaError
from gformula.signals import ending_as_interrupt, start_worker

MOST_STARTED_EARLY = 2  # as it is not yet known how many fit in memory
_used, _started_early = threading.Event(), threading.Event()
_waiting: list[threading.Thread] = []  # for what the workers do before any replicate


def workers_for(n_jobs: int) -> int:
    """Give the number of workers that `n_jobs` means. A negative one counts back from all cores."""
    return n_jobs if n_jobs > 0 else max(1, int(joblib.cpu_count()) + 1 + n_jobs)


def parallel(n_jobs: int, remote: bool = False) -> Any:
    """Make the joblib runner that yields each result as it finishes."""
    # A cluster gets everything at once, so that workers who join later have their share.
    queued = "all" if remote else "2*n_jobs"
    return joblib.Parallel(
        n_jobs,
        return_as="generator_unordered",
        batch_size=1,
        pre_dispatch=queued,
        max_nbytes=None,  # or joblib would write large arrays, and so the data, to files
    )


@contextmanager
def explaining_no_room() -> Iterator[None]:
    """Turn the system's refusal to start local workers, or to hold their data, into one line."""
    try:
        yield
    except OSError as error:
        raise GformulaError(
            f"the workers cannot be set up: {error.strerror or error}. Free some memory, or space "
            "in the temporary folder or /dev/shm, or use --jobs 1 (n_jobs=1 in Python). Finished "
            "replicates are kept."
        ) from error


def local_backend() -> Any:
    """Choose the local worker processes, as a context manager.

    The settings never vary, so that joblib hands back the same warm workers.
    """
    if "loky" not in joblib.parallel.BACKENDS:  # as when /dev/shm was full as joblib loaded
        raise OSError("the system has no semaphore to give")
    _used.set()
    for thread in () if threading.current_thread() in _waiting else _waiting:
        thread.join()  # or the pool would be resized while at work
    start = {"initializer": start_worker, "initargs": (os.getpid(),)}
    return joblib.parallel_config("loky", inner_max_num_threads=1, **start)


def map_on_workers(
    function: Callable[[Any], Any], items: Iterable[Any], workers: int
) -> Iterator[Any]:
    """Apply a function to each item on the local workers, and give the results in any order."""
    if workers == 1:
        return map(function, items)
    with ending_as_interrupt(), explaining_no_room(), local_backend():
        return iter(list(parallel(workers)(map(joblib.delayed(function), items))))


@contextmanager
def starting_early(n_jobs: int, warm_up: Callable[[], None]) -> Iterator[None]:
    """Let workers load the package while this process does so too, and reads the data."""
    workers = min(workers_for(n_jobs), MOST_STARTED_EARLY)
    if workers == 1:
        yield
        return

    others = multiprocessing.active_children()
    _started_early.set()
    _in_the_background([warm_up] * workers)
    try:
        yield
    finally:
        _started_early.clear()
        if any(thread.is_alive() for thread in _waiting):  # an early error should not wait for them
            for worker in set(multiprocessing.active_children()).difference(others):
                worker.terminate()
        while _waiting:
            _waiting.pop().join()


def _in_the_background(tasks: list[Callable[[], None]]) -> None:
    def run() -> None:
        with suppress(Exception):  # whatever is wrong will show when they are given real work
            list(map_on_workers(operator.call, tasks, MOST_STARTED_EARLY))

    _waiting.append(threading.Thread(target=run, daemon=True))
    _waiting[-1].start()


def leave_to_a_worker(task: Callable[[], None]) -> None:
    """Give a task to a worker that was started early. Nothing waits for it, and it may fail."""
    _in_the_background([task])


def started_early() -> bool:
    """Whether the command started workers before it read the data."""
    return _started_early.is_set()


def are_warm() -> bool:
    """Whether this process has used workers, which joblib keeps for some minutes."""
    return _used.is_set()
