"""The analysis again with no adjustment."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.tables import estimate_table, observed_rows
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness.base import Found, Rerun
from gformula.analysis.cohort.robustness.side_by_side import described
from gformula.analysis.results.folder import Folder
from gformula.estimators.cohort.crude import Crude, crude_plan
from gformula.estimators.cohort.curves import quantities
from gformula.estimators.cohort.observed import Observed
from gformula.inference.intervals import INTERVALS
from gformula.inference.job import Job
from gformula.inference.replicates import Replicates, succeeded
from gformula.inference.runner import Execution
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.spec.alternatives import CRUDE


class Unadjusted(Rerun):
    """The crude estimates, and the observed ones, which share each imputation as it is made."""

    found: Found | None = None

    def begin(self, first: FirstFit) -> None:
        self.found = self.found or self._without_models(first)

    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        found = self.found or self._without_models(main.first)
        crude = main.guard.guarded(found.compared[CRUDE])
        return replace(found, compared={CRUDE: crude})

    def _without_models(self, first: FirstFit) -> Found:
        prepared, observed, crude = self.prepared, [], []
        with np.errstate(all="ignore"):
            for imputation in range(prepared.schedule.imputations):
                imputed = first.job.data_sets.imputed(imputation) if imputation else first.imputed
                completed = CompletedCohort(prepared.plan, imputed)
                observed.append(Observed(completed) if imputation else first.diagnostics.observed)
                crude.append(_crude_replicates(Crude(completed), prepared, first.job, imputation))
        return Found(
            compared={
                CRUDE: described(_crude_estimates(prepared, first, crude), prepared, first.people)
            },
            estimates=observed_rows(prepared.plan, observed),
        )


def _crude_replicates(crude: Crude, prepared: Prepared, job: Job, imputation: int) -> Array:
    """The estimate in one imputation, and then in its share of the bootstrap samples."""
    schedule = prepared.schedule
    share = max(-(-schedule.bootstraps // schedule.imputations), 2) if schedule.bootstraps else 0
    samples = map(job.data_sets.times_drawn, range(imputation * share, (imputation + 1) * share))
    return np.array([crude.estimate(None), *map(crude.estimate, samples)])


def _crude_estimates(
    prepared: Prepared, first: FirstFit, by_imputation: Iterable[Array]
) -> pd.DataFrame:
    """Only the rows that are defined, which takes followers at every time."""
    plan, values = crude_plan(prepared.plan), np.array(list(by_imputation))
    listed, names = quantities(plan, CRUDE), tuple(map(str, range(values.shape[2])))
    if not succeeded(values[:, 0]).any():
        return pd.DataFrame()
    imputed, resampled, neither = values[:, 0], values[:, 1:], values[:0]
    if not succeeded(resampled).any():
        method, replicates = "none", Replicates(names, imputed, neither, neither)
    elif len(values) > 1:
        method, replicates = "mi_boot", Replicates(names, imputed, resampled, neither)
    else:
        in_samples = resampled.transpose(1, 0, 2)
        method, replicates = "bootstrap", Replicates(names, imputed, neither, in_samples)
    level = prepared.spec.inference.level
    followers = Followers(plan, first.job.data_sets, first.imputed)
    table = estimate_table(plan, listed, replicates, [INTERVALS[method]], level, followers)[0]
    return table[table["estimate"].notna()]
