"""An estimator in one file: the share with the event at the first time, whatever the strategy."""

import numpy as np
import pandas as pd

from gformula.estimators.cohort.base import CohortEstimator, Findings
from gformula.estimators.cohort.curves import Curves
from gformula.outcomes import EVENT


class Crude(CohortEstimator):
    name = "crude"
    title = "crude share"

    def estimate(self, completed, times_drawn, rng):
        curves, cohort = Curves.zeros(self.plan), completed.cohort
        weights = cohort.risk_sets.select(0, completed.weights(times_drawn))
        curves.outcome[:] = np.average(cohort.endings(0) == EVENT, weights=weights)
        return curves

    def fit_original(self, completed, rng):
        table = pd.DataFrame({"people": [len(completed.cohort)]})
        return Findings(self.estimate(completed, None, rng), tables={"crude_counts": table})

    @classmethod
    def describe(cls, paragraph):
        return [f"We counted {paragraph.outcome} crudely{paragraph.cite('A book on counting.')}."]
