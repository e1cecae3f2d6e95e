"""How long an analysis's replicates would take."""

import time
from dataclasses import dataclass

import numpy as np

from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.inference.job import BOOTSTRAP_FIRST, IMPUTE_FIRST, IMPUTED, Job, Key
from gformula.inference.schedule import Schedule
from gformula.progress import stage

START_UP_SECONDS = 5.0
WORTH_REPEATING_SECONDS = 0.5


@dataclass(frozen=True)
class Cost:
    """A number of replicates, and the time that they take."""

    replicates: int = 0
    seconds: float = 0.0  # on one worker

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.replicates + other.replicates, self.seconds + other.seconds)


def cost_of(first: FirstFit, schedule: Schedule) -> Cost:
    """Estimate how long a schedule's replicates would take, by timing one or two.

    The original data cost as much as a replicate, but for simulating more people.
    """
    stage("Timing a replicate")
    job, simulation = first.job, first.diagnostics.simulation
    (imputed, _), (data_sets, within), (samples, imputations) = schedule.shapes
    if job.data_sets.share < 1:
        whole = first.seconds_to_impute + _seconds(job, Key(IMPUTED, 0, 0))
        each = _seconds(job, Key(BOOTSTRAP_FIRST if samples else IMPUTE_FIRST, 0, 0))
        return Cost(
            schedule.total, (imputed + data_sets) * whole + (schedule.total - imputed) * each
        )
    # The first replicate of a data set pays for what the others share.
    anew = again = _seconds(job, Key(IMPUTE_FIRST, 0, 0))
    if job.data_sets.imputer or anew < WORTH_REPEATING_SECONDS:
        again = _seconds(job, Key(IMPUTE_FIRST, 0, 1))
    original = anew + first.seconds_to_impute
    if simulation and simulation.original > simulation.per_replicate:
        original += (simulation.original - simulation.per_replicate) * simulation.seconds_per_person
    each = _seconds(job, Key(BOOTSTRAP_FIRST, 0, 0)) if job.data_sets.imputer and samples else again
    seconds = imputed * original + data_sets * within * again + samples * imputations * each
    return Cost(schedule.total, seconds)


def _seconds(job: Job, key: Key) -> float:
    started = time.perf_counter()
    job.run(np.array([key]))
    return time.perf_counter() - started
