"""The original data, fitted once: what both a check and a run begin with."""

import time
from dataclasses import dataclass, replace

import numpy as np

from gformula.analysis.cohort.checking.original_data import original_data_messages
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.subsample import require_enough
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.stand_ins import natural_course_with_stand_ins
from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.diagnostics import Diagnostics, diagnose
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.imputation.cohort.base import Log
from gformula.inference.job import FIRST_FIT, IMPUTATION, Job
from gformula.messages import Message
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage
from gformula.topics import first_tables
from gformula.topics.base import Study
from gformula.topics.flow import FLOW
from gformula.topics.natural_course import NATURAL_COURSE_TOPIC


@dataclass(frozen=True)
class FirstFit:
    """What fitting the original data once gave."""

    job: Job  # its replicates start from these fits
    study: Study
    messages: list[Message]
    seconds_to_impute: float
    followers: Followers

    @property
    def imputed(self) -> Cohort:
        return self.study.imputed

    @property
    def diagnostics(self) -> Diagnostics:
        return self.study.diagnostics

    @property
    def people(self) -> int:
        """The number of people who are analysed, which may be fewer than the cohort has."""
        return int(self.study.tables[FLOW]["people"].iloc[-1])


def fit_first(prepared: Prepared, seed: int) -> FirstFit:
    """Impute the original data once, fit every estimator to them, and make the first tables."""
    stage("Fitting the original data")
    data_sets = prepared.data_sets(seed)
    log: Log = []
    started = time.perf_counter()
    if prepared.imputer:  # as `data_sets.imputed(0)`, but with a log of how it went
        imputed = prepared.imputer.prepare(prepared.cohort, log)(stream(seed, IMPUTATION, 0))
    else:
        imputed = data_sets.imputed(0)
    seconds = time.perf_counter() - started
    with np.errstate(all="ignore"):
        completed = CompletedCohort(prepared.plan, imputed)
        followers = Followers(prepared.plan, data_sets, imputed)
        require_enough(prepared, followers)
        try:
            diagnostics = diagnose(prepared.estimators, completed, stream(seed, FIRST_FIT))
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
    job = Job(data_sets, prepared.stored)
    job.start_from(0, prepared.stored.on(completed))  # whose designs are gathered already
    return FirstFit(job, study, messages, seconds, followers)


def fit_briefly(prepared: Prepared, seed: int) -> FirstFit:
    """Fit the original data for a check, which need not measure the simulation's noise."""
    return fit_first(replace(prepared, plan=replace(prepared.plan, only_checking=True)), seed)
