"""A user's function of the long frame as a cohort's imputer."""

from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort, cohort_frame
from gformula.data.table import completed_values
from gformula.imputation.cohort.base import CohortImputer, CohortImputing, ImputationTask
from gformula.imputation.diagnostics import Log
from gformula.imputation.table.base import call_imputer
from gformula.prose import Paragraph


class CohortFunction(CohortImputer):
    """Imputes by calling the user's function on the cohort's long frame.

    People are numbered afresh, so that the copies in a bootstrap sample are told apart.
    """

    name = "function"

    def __init__(self, task: ImputationTask) -> None:
        super().__init__(task)
        self.function, self.request = task.settings.method, task.request

    @classmethod
    def describe(cls, paragraph: Paragraph) -> str:
        return "a function of our own"

    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        data = self.restrictions.deduce(data)[0]
        frame = cohort_frame(data, self.request, np.arange(len(data)))
        back, risk_sets, everyone = np.argsort(frame.index), data.risk_sets, np.arange(len(data))
        first_rows = risk_sets.row_of(everyone, risk_sets.first)
        last_rows = risk_sets.row_of(everyone, risk_sets.last)

        def impute(rng: np.random.Generator) -> Cohort:
            filled = call_imputer(self.function, frame.reset_index(drop=True), rng).take(back)
            varying = np.empty((len(data.varying), data.rows))
            baseline = np.empty_like(data.baseline)
            for column, values in zip(data.columns.values(), (*varying, *baseline), strict=True):
                name, series = column.name, filled[column.name]
                if column in data.baseline_columns:
                    series = series.take(last_rows if name == data.outcome else first_rows)
                values[:] = completed_values(column, data.values(name), series, data.exists(name))
            by_time = tuple(map(np.ascontiguousarray, risk_sets.split(varying)))
            completed = replace(data, by_time=by_time, baseline=baseline)
            self.restrictions.enforce(completed, data)
            return completed

        return impute
