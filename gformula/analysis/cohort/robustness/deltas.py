"""The analysis again for each delta of [sensitivity], on the same random numbers."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from gformula.analysis.cohort.estimating.cost import Cost
from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.estimating.replicated import replicate
from gformula.analysis.cohort.preparing.preparation import Prepared, prepare
from gformula.analysis.cohort.robustness.base import Foreseen, Found, Rerun
from gformula.analysis.results.folder import Folder
from gformula.data.cohort import CENSORED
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
        self.shifted = self._with_the_lost(prepared)
        if self.settings and (imputer := self._imputer(1.0)):
            imputer.prepare(self.shifted.cohort)  # to show any fault in its condition

    def _with_the_lost(self, main: Prepared) -> Prepared:
        """A delta on the outcome must reach those who were lost, so they get rows to impute."""
        settings, cohort = self.settings, main.cohort
        anyone_lost = (cohort.ending == CENSORED).any() or cohort.follow_up.leaving_times
        if not (settings and settings.variable == cohort.outcome and anyone_lost):
            return main
        delta = {"delta": {settings.variable: 1.0}, "delta_when": settings.when}
        shifted = prepare(main.spec.replace(imputation=delta), *main.given)
        if main.imputer:
            return replace(shifted, schedule=main.schedule)
        # The percentile bootstrap holds for the mean over each sample's imputations too.
        imputations = shifted.schedule.imputations
        return replace(shifted, schedule=replace(main.schedule, imputations=imputations))

    @property
    def analyses(self) -> Sequence[Prepared]:
        return [] if self.shifted is self.prepared else [self.shifted]

    def _imputer(self, delta: float) -> CohortImputer | None:
        assert self.settings
        base, shift = self.shifted, {self.settings.variable: delta}
        settings = base.spec.imputation.replace(delta=shift, delta_when=self.settings.when)
        return make_imputer(
            settings, base.plan_for_imputing, base.cohort, base.request, [], base.imputer
        )

    def _is_the_main_analysis(self, delta: float) -> bool:
        return not (delta or self.prepared.spec.imputation.delta)

    def foresee(self, first: FirstFit, main: Cost) -> Foreseen:
        further = (main for delta in self.deltas if not self._is_the_main_analysis(delta))
        return Foreseen(sum(further, Cost()), Found())

    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        if not self.settings:
            return Found()
        base, varied, failing = self.shifted, [], {}
        for delta in self.deltas:
            estimates = main.estimates
            if not self._is_the_main_analysis(delta):
                data_sets = replace(base.data_sets(main.seed), imputer=self._imputer(delta))
                variant = [self.settings.variable, self.settings.when, delta]
                store = folder.store_for(variant) if folder else None
                titled = replace(execution, title=f"delta {delta:g}")
                replicated = replicate(base, Job(data_sets, base.stored), titled, store)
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
