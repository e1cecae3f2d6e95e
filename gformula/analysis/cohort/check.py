"""A look at an analysis before it is run."""

import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.alternatives import naming, own_warnings, prepare_alternatives
from gformula.analysis.cohort.first_fit import FirstFit, fit_first
from gformula.analysis.cohort.memory import bytes_per_worker, workers_that_fit
from gformula.analysis.cohort.preparation import Prepared
from gformula.inference.job import BOOTSTRAP_FIRST, IMPUTE_FIRST, Job, Key
from gformula.inference.runner import Execution
from gformula.inference.schedule import Schedule
from gformula.progress import stage
from gformula.reporting.summary import check_text
from gformula.streams import choose_seed

START_UP_SECONDS = 5.0
WORTH_REPEATING_SECONDS = 0.5


@dataclass(frozen=True)
class Check:
    """What `Analysis.check` found. Print it to read it.

    Args:
        tables: The diagnostic tables, as in a `Result`.
        warnings: What to read before trusting a result.
        notes: What was assumed or left out.
        replicates: How many a run needs.
        workers: How many processes it would use.
        seconds: About how long it would take.
        gigabytes_per_worker: About how much memory each would need.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    notes: list[str]
    replicates: int
    workers: int
    seconds: float
    gigabytes_per_worker: float

    def __str__(self) -> str:
        cost = (self.replicates, self.workers, self.seconds, self.gigabytes_per_worker)
        return check_text(self.tables, self.warnings, self.notes, *cost)


def check(prepared: Prepared, n_jobs: int) -> Check:
    alternatives, seed = prepare_alternatives(prepared), choose_seed(prepared.spec.inference.seed)
    analyses = prepared, *alternatives.values()
    workers = Execution(n_jobs, most_workers=min(map(workers_that_fit, analyses))).workers
    first, sensitivity = _fit_briefly(prepared, seed), prepared.spec.sensitivity
    runs = len({0.0, *sensitivity.deltas}) if sensitivity else 1
    replicates, warnings = prepared.schedule.total * runs, list(dict.fromkeys(first.warnings))
    seconds = seconds_for_all(first, prepared.schedule) * runs
    for name, other in alternatives.items():
        with naming(name):
            own = _fit_briefly(other, seed)
        replicates += other.schedule.total
        seconds += seconds_for_all(own, other.schedule)
        warnings += own_warnings(name, own.warnings, first.warnings)
    return Check(
        tables=first.tables,
        warnings=warnings,
        notes=prepared.notes,
        replicates=replicates,
        workers=workers,
        seconds=START_UP_SECONDS + seconds / workers,
        gigabytes_per_worker=max(map(bytes_per_worker, analyses)) / 1e9,
    )


def _fit_briefly(prepared: Prepared, seed: int) -> FirstFit:
    return fit_first(replace(prepared, plan=replace(prepared.plan, only_checking=True)), seed)


def seconds_for_all(first: FirstFit, schedule: Schedule) -> float:
    """From the time of a replicate or two. The original data only simulate more people."""
    stage("Timing a replicate")
    job, simulation = first.job, first.diagnostics.simulation
    # The first replicate of a data set pays for what the others share.
    anew = again = _seconds(job, Key(IMPUTE_FIRST, 0, 0))
    if job.data_sets.imputer or anew < WORTH_REPEATING_SECONDS:
        again = _seconds(job, Key(IMPUTE_FIRST, 0, 1))
    original = anew
    if simulation and simulation.original > simulation.per_replicate:
        original += (simulation.original - simulation.per_replicate) * simulation.seconds_per_person
    (imputed, _), (data_sets, within), (samples, imputations) = schedule.shapes
    each = _seconds(job, Key(BOOTSTRAP_FIRST, 0, 0)) if job.data_sets.imputer and samples else again
    return imputed * original + data_sets * within * again + samples * imputations * each


def _seconds(job: Job, key: Key) -> float:
    started = time.perf_counter()
    job.run(np.array([key]))
    return time.perf_counter() - started
