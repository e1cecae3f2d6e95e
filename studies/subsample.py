"""Coverage and width where each bootstrap sample is a tenth of the cohort, with missing values.

The full bootstrap is ten times as slow, and is wanted only for its width, so it has fewer runs.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from studies.runner import Published, Run, Scenario

PUBLISHED: Published = {}
PEOPLE, MOST_BOOTSTRAPS = 7000, 100
PROCESS = Intervals(
    times=3, outcome=lambda h: h.coin(expit(-1.8 + 0.7 * h.L - 0.5 * h.A + 0.3 * h.W))
)
ANALYSIS = gf.Analysis(
    id="id",
    time="t",
    variables=[gf.Normal("L ~ lag(L) + lag(A) + W"), gf.Binary("A ~ L + lag(A) + W")],
    outcome=gf.Survival("Y ~ L + A + W"),
    strategies={"never": {"A": 0}, "always": {"A": 1}},
    estimation={"reference": "never", "times": 2, "simulations": 20_000},
)


def cohort(rng: np.random.Generator, people: int = PEOPLE) -> pd.DataFrame:
    """About a quarter of the marker is blank, more often in the treated and before an event."""
    data = PROCESS.cohort(people, rng)
    chance = expit(-1.4 + 0.5 * data["A"] + 0.7 * data["Y"])
    return data.assign(L=data["L"].mask(rng.random(len(data)) < chance))


def analyse(subsample: int | None, run: Run) -> pd.DataFrame:
    settings = {"bootstraps": min(run.bootstraps, MOST_BOOTSTRAPS), "seed": run.seed()}
    analysis = ANALYSIS.replace(inference=settings | {"subsample": subsample})
    rows = analysis.run(cohort(run.rng), n_jobs=1).estimates.query("estimator != 'observed'")
    return rows.assign(quantity=rows["measure"] + ", " + rows["strategy"])


def scenarios() -> list[Scenario]:
    never, always = (PROCESS.truth(rule, 4_000_000) for rule in (0, 1))
    truth = {"risk, never": never, "risk, always": always}
    truth |= {"risk_difference, always": always - never, "risk_ratio, always": always / never}
    return [
        Scenario("a tenth", 200, partial(analyse, PEOPLE // 10), truth),
        Scenario("everyone", 20, partial(analyse, None), truth),
    ]
