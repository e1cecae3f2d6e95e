"""Works through a job's replicates, saving them as they finish."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gformula.errors import GformulaError, InputError
from gformula.inference.job import BOOTSTRAP_FIRST, IMPUTE_FIRST, IMPUTED, Batch, Job
from gformula.inference.ledger import Ledger
from gformula.inference.pool import are_warm, started_early, workers_for
from gformula.inference.replicates import ORDERS
from gformula.inference.store import Store
from gformula.inference.workers import backend_is_active, is_lost_worker, run_on_workers
from gformula.numerics.arrays import Array
from gformula.progress import stage
from gformula.signals import ending_as_interrupt

BATCH_SECONDS, FEWEST_BATCHES = 0.5, 8
TIMING_SECONDS = 1.0  # the workers wait meanwhile
# Less work than this is done before workers would have started, or been sent the job.
WORTH_STARTING_SECONDS, WORTH_SENDING_SECONDS = 4.0, 0.5
RETRIES = 3


@dataclass(frozen=True)
class Execution:
    """Where replicates are computed, on how many workers, and whether progress is shown."""

    n_jobs: int = -1
    scheduler: str | None = None
    progress: bool = False
    gigabytes: float | None = None  # of memory, where the user overrules what seems to be free
    most_workers: int | None = None  # as memory allows
    title: str = ""  # of the progress bar
    # Work that must be done anyway, and that this process may do while it waits for workers.
    meanwhile: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        if not isinstance(self.n_jobs, int | np.integer) or self.n_jobs == 0:
            raise InputError(f"n_jobs is {self.n_jobs!r}. Give a number of workers, or -1 for all.")
        if self.gigabytes is not None and not self.gigabytes > 0:
            raise InputError(f"memory is {self.gigabytes!r}. Give the gigabytes that may be used.")

    @property
    def remote(self) -> bool:
        return self.scheduler is not None or backend_is_active()

    @property
    def workers(self) -> int:
        asked = workers_for(self.n_jobs)
        return min(asked, self.most_workers or asked)

    @property
    def warm_workers(self) -> int:
        """How many workers are running already, for work that is not worth starting any."""
        return self.workers if are_warm() and not self.remote else 1


def complete(job: Job, ledger: Ledger, execution: Execution, store: Store | None = None) -> None:
    """Compute the replicates that the ledger lacks, after taking any that the store holds."""
    from tqdm import tqdm

    if store:
        store.restore(job, ledger)
    ledger.check_failures()
    total = sum(done.size for done in ledger.done)
    stage("" if total > 1 else "Estimating")
    bar = tqdm(
        total=total,
        desc=execution.title,
        initial=total - len(ledger.remaining()),
        unit=f" {ledger.unit}",
        smoothing=0.1,
        mininterval=0.5,
        disable=not execution.progress or total == 1,
    )

    def record(batch: Batch) -> None:
        if store:
            store.save(batch)
        ledger.add(batch)
        bar.update(len(batch.keys))
        if any(batch.causes):
            ledger.check_failures()

    with bar, ending_as_interrupt():
        _work(job, ledger, execution, record)
    stage("Summarising")
    if store:
        store.consolidate()


def _work(job: Job, ledger: Ledger, execution: Execution, record: Callable[[Batch], None]) -> None:
    """Share out the remaining replicates, and try again where a worker is lost."""
    # Beside subsamples, this process estimates the whole cohort, so that no worker needs room to.
    keeps_the_whole = job.data_sets.share < 1 and not execution.remote

    def of_the_whole(most: int | None = None) -> None:
        waiting = ledger.remaining()
        for key in waiting[(waiting[:, 0] == IMPUTED) & keeps_the_whole][:most]:
            record(job.run(key[None]))

    def to_share() -> Array:
        waiting = ledger.remaining()
        return np.asarray(waiting[(waiting[:, 0] != IMPUTED) | (not keeps_the_whole)])

    of_the_whole(most=1)  # while the first imputation is at hand
    if not len(remaining := to_share()):
        of_the_whole()
        return
    seconds = _time_replicates(job, remaining, record)
    worthwhile = WORTH_SENDING_SECONDS if started_early() else WORTH_STARTING_SECONDS
    small = execution.n_jobs < 0 and seconds[remaining[:, 0]].sum() < worthwhile
    in_process = not execution.remote and (execution.workers == 1 or small)
    sizes = np.minimum(BATCH_SECONDS // seconds, len(remaining) // FEWEST_BATCHES).clip(1)
    for attempt in range(RETRIES + 1):
        batches = list(_batches(to_share(), sizes))
        n_jobs = execution.n_jobs if execution.remote else execution.workers
        try:
            if in_process or not batches:
                finished: Iterator[Batch] = map(job.run, batches)
            else:
                finished = run_on_workers(
                    job, batches, n_jobs, execution.scheduler, execution.remote
                )
            for count, batch in enumerate(finished):
                record(batch)
                if not (count or in_process):
                    of_the_whole()
                    execution.meanwhile()
            of_the_whole()
            break
        except Exception as error:
            if not is_lost_worker(error):
                raise
            if attempt == RETRIES:
                raise GformulaError(
                    "workers keep dying, most likely for lack of memory. Use fewer of them, or "
                    "give each more."
                ) from error


def _time_replicates(job: Job, remaining: Array, record: Callable[[Batch], None]) -> Array:
    """Run a few replicates here, and give the seconds that one of each order takes.

    Where they are slow, one stands for all. The first of an order also loads code, and pays for
    what the next ones share.
    """
    resampled = [
        remaining[remaining[:, 0] == order][:2] for order in (BOOTSTRAP_FIRST, IMPUTE_FIRST)
    ]
    seconds, began = np.zeros(len(ORDERS)), time.perf_counter()
    for key in np.concatenate(resampled).tolist() or remaining[:1].tolist():
        started = time.perf_counter()
        batch = job.run(np.array([key]))
        seconds[key[0]] = time.perf_counter() - started
        record(batch)
        if time.perf_counter() - began > TIMING_SECONDS:
            break
    return np.where(seconds > 0, seconds, seconds.max())


def _batches(keys: Array, sizes: Array) -> Iterator[Array]:
    """Divide the keys into batches of about `sizes`, which is by order.

    Estimates of the original data are slow, and go alone. A bootstrap sample's imputations share
    work, and go together.
    """
    start = 0
    for stop in range(1, len(keys)):
        order, _, inner = keys[stop]
        size = sizes[order]
        may_split = order != BOOTSTRAP_FIRST or not inner or stop - start >= 4 * size
        if (
            keys[start, 0] == IMPUTED
            or order != keys[start, 0]
            or (may_split and stop - start >= size)
        ):
            yield keys[start:stop]
            start = stop
    if len(keys):
        yield keys[start:]
