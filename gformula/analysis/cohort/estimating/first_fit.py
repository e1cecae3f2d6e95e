"""The original data, fitted once: what both a check and a run begin with."""

import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.checking.original_data import original_data_messages
from gformula.analysis.cohort.checking.shapes import shape_messages
from gformula.analysis.cohort.describing.participants import participant_tables
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.subsample import require_enough
from gformula.analysis.cohort.estimating.tables import data_tables
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.natural_course import natural_course_with_stand_ins
from gformula.analysis.cohort.screening.trial import Setting
from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.diagnostics import Diagnostics, diagnose
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.imputation.cohort.base import Log
from gformula.inference.job import FIRST_FIT, IMPUTATION, Job
from gformula.messages import Message, message
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage


@dataclass(frozen=True)
class FirstFit:
    job: Job  # its replicates start from these fits
    imputed: Cohort
    diagnostics: Diagnostics
    tables: dict[str, pd.DataFrame]
    messages: list[Message]
    seconds_to_impute: float
    followers: Followers

    @property
    def people(self) -> int:
        """Those who are analysed. In a sequence of trials, the cohort has the ineligible too."""
        return int(self.tables["flow"]["people"].iloc[-1])


def fit_first(prepared: Prepared, seed: int) -> FirstFit:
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
        tables = participant_tables(prepared, completed) | data_tables(prepared, imputed, log)
        tables |= diagnostics.tables
        if Parametric.name in diagnostics.findings and tables["natural_course"].empty:
            setting = Setting.of(prepared, imputed, seed)
            tables["natural_course"] = natural_course_with_stand_ins(setting)
    messages = [*prepared.messages, *original_data_messages(prepared, diagnostics, tables)]
    messages += shape_messages(prepared, imputed)
    if prepared.written.sweep and not (
        prepared.spec.outcome.better or prepared.plan.outcome_kind.better
    ):
        text = (
            "No rule of the sweep is called best, as the outcome might be wanted low or high. "
            'Set better = "lower" or "higher" in [outcome], which needs no new replicate.'
        )
        messages.append(message("comparison_skipped", text))
    job = Job(data_sets, prepared.stored)
    job.start_from(0, prepared.stored.on(completed))  # whose designs are gathered already
    return FirstFit(job, imputed, diagnostics, tables, messages, seconds, followers)


def fit_briefly(prepared: Prepared, seed: int) -> FirstFit:
    """For a check, which need not measure the simulation's noise."""
    return fit_first(replace(prepared, plan=replace(prepared.plan, only_checking=True)), seed)
