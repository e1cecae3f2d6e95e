"""The analysis again for each delta of [sensitivity], on the same random numbers."""

from dataclasses import replace

import pandas as pd

from gformula.analysis.cohort.estimating.cost import Cost
from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.estimating.replicated import replicate
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness.base import Foreseen, Found, Rerun
from gformula.analysis.results.folder import Folder
from gformula.imputation.cohort.base import CohortImputer
from gformula.imputation.cohort.choosing import make_imputer
from gformula.inference.job import Job
from gformula.inference.runner import Execution
from gformula.messages import message
from gformula.prose import joined


class Deltas(Rerun):
    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        self.settings = prepared.spec.sensitivity
        self.deltas = sorted({0.0, *self.settings.deltas}) if self.settings else []
        if self.settings and (imputer := self._imputer(1.0)):
            imputer.prepare(prepared.cohort)  # to show any fault in its condition

    def _imputer(self, delta: float) -> CohortImputer | None:
        assert self.settings
        main, shift = self.prepared, {self.settings.variable: delta}
        settings = main.spec.imputation.replace(delta=shift, delta_when=self.settings.when)
        return make_imputer(settings, main.plan, main.cohort, main.request, [], main.imputer)

    def _is_the_main_analysis(self, delta: float) -> bool:
        return not (delta or self.prepared.spec.imputation.delta)

    def foresee(self, first: FirstFit, main: Cost) -> Foreseen:
        further = (main for delta in self.deltas if not self._is_the_main_analysis(delta))
        return Foreseen(sum(further, Cost()), Found())

    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        if not self.settings:
            return Found()
        job, varied, failing = main.first.job, [], {}
        for delta in self.deltas:
            estimates = main.estimates
            if not self._is_the_main_analysis(delta):
                shifted = Job(replace(job.data_sets, imputer=self._imputer(delta)), job.estimator)
                variant = [self.settings.variable, self.settings.when, delta]
                store = folder.store_for(variant) if folder else None
                titled = replace(execution, title=f"delta {delta:g}")
                replicated = replicate(self.prepared, shifted, titled, store)
                estimates = replicated.estimates
                if replicated.ledger.causes:
                    failing[f"{delta:g}"] = replicated.ledger.failures_in_words()
            varied.append(estimates.assign(delta=delta))
        found = Found(tables={"sensitivity": pd.concat(varied, ignore_index=True)})
        if failing:
            text = (
                f"With a delta of {joined(list(failing))}, replicates failed. At the first, "
                f"{next(iter(failing.values()))}"
            )
            found.messages.append(message("failed_replicates", text))
        return found
