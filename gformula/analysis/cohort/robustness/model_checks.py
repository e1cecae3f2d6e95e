"""The analysis again with the terms that the data call for."""

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.cost import Cost
from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.robustness.base import Foreseen, Found, Rerun
from gformula.analysis.cohort.screening.search import Search
from gformula.analysis.cohort.screening.trial import Setting
from gformula.analysis.cohort.screening.verdict import judge
from gformula.analysis.results.folder import Folder
from gformula.errors import GformulaError
from gformula.inference.runner import Execution
from gformula.messages import message
from gformula.progress import stage


class ModelChecks(Rerun):
    def foresee(self, first: FirstFit, main: Cost) -> Foreseen:
        stage("Looking for terms that the models lack")
        return Foreseen(Cost(), self._found(first, pd.Series(dtype=float)))

    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        stage("Looking for terms that the models lack")
        names = self.prepared.estimators.names  # those of the first interval method come first
        return self._found(main.first, main.estimates["se"][: len(names)].set_axis(names))

    def _found(self, first: FirstFit, errors: "pd.Series[float]") -> Found:
        setting = Setting.of(self.prepared, first.imputed, first.job.data_sets.seed)
        try:
            with np.errstate(all="ignore"):
                table, messages = judge(Search(setting).run(), errors)
        except GformulaError:  # its message could name a person, and ours are saved
            text = "The models were not screened for terms that they lack, as a refit failed."
            return Found(messages=[message("comparison_skipped", text)])
        return Found(tables={"model_checks": table}, messages=messages)
