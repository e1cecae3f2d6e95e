"""Fits the original data once, as both a check and a run begin, and times a replicate."""

import time
from dataclasses import dataclass, replace

import numpy as np

from gformula.analysis.cohort.checking.original_data import original_data_messages
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.subsample import require_enough
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.stand_ins import natural_course_with_stand_ins
from gformula.errors import FitError
from gformula.estimators.cohort.combined import diagnose
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.imputation.cohort.base import Log
from gformula.inference import job
from gformula.inference.job import Job
from gformula.inference.schedule import Schedule
from gformula.messages import Message
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage
from gformula.topics import first_tables
from gformula.topics.base import Study
from gformula.topics.natural_course import NATURAL_COURSE_TOPIC

START_UP_SECONDS = 5.0
WORTH_REPEATING_SECONDS = 0.5


@dataclass(frozen=True)
class FirstFit:
    """What fitting the original data once gave."""

    job: Job  # its replicates start from these fits
    study: Study
    messages: list[Message]
    seconds_to_impute: float
    followers: Followers


def fit_first(prepared: Prepared, seed: int, briefly: bool = False) -> FirstFit:
    """Impute the original data once, fit every estimator to them, and make the first tables.

    A check does so `briefly`, as it need not measure the simulation's noise.
    """
    if briefly:
        prepared = replace(prepared, plan=replace(prepared.plan, only_checking=True))
    stage("Fitting the original data")
    data_sets = prepared.data_sets(seed)
    log: Log = []
    started = time.perf_counter()
    if prepared.imputer:  # as `data_sets.imputed(0)`, but with a log of how it went
        imputed = prepared.imputer.prepare(prepared.cohort, log)(stream(seed, job.IMPUTATION, 0))
    else:
        imputed = data_sets.imputed(0)
    seconds = time.perf_counter() - started
    with np.errstate(all="ignore"):
        completed = CompletedCohort(prepared.plan, imputed)
        followers = Followers(prepared.plan, data_sets, imputed)
        require_enough(prepared, followers)
        try:
            diagnostics = diagnose(prepared.estimators, completed, stream(seed, job.FIRST_FIT))
        except FitError as error:
            raise FitError(f"On the original data, {str(error).rstrip('.')}.") from None
        study = Study(
            spec=prepared.spec,
            plan=prepared.plan,
            cohort=prepared.cohort,
            provenance=prepared.provenance,
            steps=prepared.flow.steps,
            stored=prepared.stored,
            schedule=prepared.schedule,
            imputer=prepared.imputer,
            log=log,
            imputed=imputed,
            completed=completed,
            diagnostics=diagnostics,
        )
        tables = study.tables
        tables |= first_tables(study)
        if Parametric.name in diagnostics.findings and tables[NATURAL_COURSE_TOPIC].empty:
            tables[NATURAL_COURSE_TOPIC] = natural_course_with_stand_ins(prepared, imputed, seed)
    messages = list(original_data_messages(prepared, study))
    study.let_go()
    begun = Job(data_sets, prepared.stored)
    begun.start_from(0, prepared.stored.on(completed))  # whose designs are gathered already
    return FirstFit(begun, study, messages, seconds, followers)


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
    simulation, imputer = first.study.diagnostics.simulation, first.job.data_sets.imputer
    (imputed, _), (data_sets, within), (samples, imputations) = schedule.shapes

    def timed(order: int, number: int = 0) -> float:
        """Time one replicate of the first data set, in this order of imputing and resampling."""
        started = time.perf_counter()
        first.job.run(np.array([job.Key(order, 0, number)]))
        return time.perf_counter() - started

    if first.job.data_sets.share < 1:
        whole = first.seconds_to_impute + timed(job.IMPUTED)
        each = timed(job.BOOTSTRAP_FIRST if samples else job.IMPUTE_FIRST)
        seconds = (imputed + data_sets) * whole + (schedule.total - imputed) * each
        return Cost(schedule.total, seconds)
    # The first replicate of a data set pays for what the others share.
    anew = again = timed(job.IMPUTE_FIRST)
    if imputer or anew < WORTH_REPEATING_SECONDS:
        again = timed(job.IMPUTE_FIRST, 1)
    original = anew + first.seconds_to_impute
    if simulation and simulation.original > simulation.per_replicate:
        original += (simulation.original - simulation.per_replicate) * simulation.seconds_per_person
    each = timed(job.BOOTSTRAP_FIRST) if imputer and samples else again
    seconds = imputed * original + data_sets * within * again + samples * imputations * each
    return Cost(schedule.total, seconds)
