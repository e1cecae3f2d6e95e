"""Ways of handling a missing confounder, in cohorts where a linear imputation model is wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from studies.runner import Published, Run, Scenario

PEOPLE, RUNS, BOOTSTRAPS = 2000, 200, 25
CONTRAST = "measure == 'risk_difference' and strategy == 'always'"
PUBLISHED: Published = {}


def at_random(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    before = data.groupby("id")["A"].shift(fill_value=0)
    return rng.random(len(data)) < expit(-0.4 + 0.5 * data["W"] - 0.5 * before)


@dataclass(frozen=True)
class HardCohort:
    process: Intervals
    treatment: gf.Binary
    outcome: str
    blanks: Callable[[pd.DataFrame, np.random.Generator], np.ndarray] = at_random

    def analysis(self, run: Run) -> gf.Analysis:
        return gf.Analysis(
            id="id",
            time="t",
            variables=[gf.Normal("L ~ lag(L) + lag(A) + W"), self.treatment],
            outcome=gf.Survival(self.outcome),
            strategies={"never": {"A": 0}, "always": {"A": 1}},
            estimation={
                "reference": "never",
                "simulations": 10_000,
                "times": [self.process.times - 1],
            },
            inference={"bootstraps": min(run.bootstraps, BOOTSTRAPS), "seed": run.seed()},
        )


LINEAR_TREATMENT = gf.Binary("A ~ L + lag(A) + W")
COHORTS = {
    "u_shape": HardCohort(
        Intervals(
            treated=lambda h: h.coin(expit(-1.5 + 0.6 * h.L**2 + 1.5 * h.A1)),
            outcome=lambda h: h.coin(expit(-3.5 + 0.4 * h.L**2 - 0.5 * h.A + 0.3 * h.W)),
        ),
        gf.Binary("A ~ I(L^2) + lag(A)"),
        "Y ~ L + I(L^2) + A + W",
    ),
    "threshold": HardCohort(
        Intervals(
            treated=lambda h: np.maximum(h.A1, h.coin(expit(-3 + 3.5 * (h.L > 0.5)))),
            outcome=lambda h: h.coin(expit(-3.3 + 1.4 * (h.L > 0.5) - 0.5 * h.A + 0.3 * h.W)),
        ),
        gf.Binary("A ~ I(L > 0.5)", absorbing=True),
        "Y ~ I(L > 0.5) + A + W",
    ),
    "alternate_waves": HardCohort(
        Intervals(times=7), LINEAR_TREATMENT, "Y ~ L + A + W", lambda data, _: data["t"] % 2 == 1
    ),
    # The marker's errors are skewed and both of its effects bend, and the analysis knows neither.
    "mildly_wrong": HardCohort(
        Intervals(
            marker=lambda h: (
                0.7 * h.L1 - 0.4 * h.A1 + 0.3 * h.W + 0.35 * (h.rng.gamma(4, size=h.size) - 4)
            ),
            treated=lambda h: h.coin(
                expit(-1 + 0.8 * h.L + 0.15 * h.L**2 + 1.5 * h.A1 - 0.3 * h.W)
            ),
            outcome=lambda h: h.coin(
                expit(-3.1 + 0.6 * h.L + 0.1 * h.L**2 - 0.5 * h.A + 0.3 * h.W)
            ),
        ),
        LINEAR_TREATMENT,
        "Y ~ L + A + W",
    ),
}


def estimate(analysis: gf.Analysis, data: pd.DataFrame) -> pd.DataFrame:
    try:
        return analysis.run(data, n_jobs=1).estimates.query(CONTRAST)
    except gf.GformulaError:  # as when no complete case outlives the first interval
        return pd.DataFrame()


def analyse(cohort: HardCohort, run: Run) -> pd.DataFrame:
    complete, analysis = cohort.process.cohort(PEOPLE, run.rng), cohort.analysis(run)
    data = complete.assign(L=complete["L"].mask(cohort.blanks(complete, run.rng)))
    by_person = data.groupby("id")["L"]
    point = analysis.replace(inference={"bootstraps": 0, "imputations": 2})
    carried = data.assign(L=by_person.ffill().fillna(data["L"].mean()))
    ways = {
        "complete data": (point, complete),
        "joint": (analysis.replace(imputation={"method": "joint"}), data),
        "emb": (point.replace(imputation={"method": "emb"}), data),
        "chained": (point.replace(imputation={"method": "chained"}), data),
        "carried forward": (point, carried),
        "complete cases": (
            point,
            data[by_person.transform("count") == by_person.transform("size")],
        ),
    }
    rows = pd.concat(estimate(*given).assign(method=name) for name, given in ways.items())
    return rows.assign(quantity="risk_difference")


def scenarios() -> list[Scenario]:
    return [
        Scenario(
            name,
            RUNS,
            partial(analyse, cohort),
            {
                "risk_difference": cohort.process.truth(1, 2_000_000)
                - cohort.process.truth(0, 2_000_000)
            },
        )
        for name, cohort in COHORTS.items()
    ]
