"""The original data, fitted once: what both a check and a run begin with."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gformula.analysis.cohort.cautions import cautions
from gformula.analysis.cohort.participants import participant_tables
from gformula.analysis.cohort.preparation import Prepared
from gformula.analysis.cohort.tables import data_tables
from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.diagnostics import Diagnostics, diagnose
from gformula.imputation.cohort.base import Log
from gformula.inference.job import FIRST_FIT, IMPUTATION, Job
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage
from gformula.streams import stream


@dataclass(frozen=True)
class FirstFit:
    job: Job  # its replicates start from these fits
    imputed: Cohort
    diagnostics: Diagnostics
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def fit_first(prepared: Prepared, seed: int) -> FirstFit:
    stage("Fitting the original data")
    data_sets = prepared.data_sets(seed)
    log: Log = []
    if prepared.imputer:  # as `data_sets.imputed(0)`, but with a log of how it went
        imputed = prepared.imputer.prepare(prepared.cohort, log)(stream(seed, IMPUTATION, 0))
    else:
        imputed = data_sets.imputed(0)
    with np.errstate(all="ignore"):
        completed = CompletedCohort(prepared.plan, imputed)
        try:
            diagnostics = diagnose(prepared.estimators, completed, stream(seed, FIRST_FIT))
        except FitError as error:
            raise FitError(f"On the original data, {str(error).rstrip('.')}.") from None
        tables = participant_tables(prepared) | data_tables(prepared, imputed, log)
        tables |= diagnostics.tables
    warnings = [*prepared.warnings, *cautions(prepared, diagnostics, tables)]
    return FirstFit(Job(data_sets, prepared.estimators), imputed, diagnostics, tables, warnings)
