"""Coverage in a sequence of trials, where the marker that decides eligibility is often blank.

People worsen, so later trials are of sicker people. A blank is likelier in those who go on to
have the event.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from studies.runner import Published, Run, Scenario

PUBLISHED: Published = {}
PEOPLE, FOLLOW_UP, MOST_BOOTSTRAPS = 1000, 3, 100
WORSENING = Intervals(
    times=6,
    first=lambda h: 0.7 * h.normal() - 0.4,
    marker=lambda h: 0.8 * h.L1 + 0.15 - 0.3 * h.A1 + 0.5 * h.normal(),
    treated=lambda h: h.coin(expit(-1.8 + 0.6 * h.L + 3.8 * h.A1)),
    outcome=lambda h: h.coin(expit(-2.9 + 0.7 * h.L - 0.5 * h.A + 0.3 * h.W)),
)
DESIGN = {
    "id": "id",
    "time": "t",
    "trials": {"follow_up": FOLLOW_UP},
    "eligible": ["lag(ever(A)) == 0", "L > -0.5"],
    "variables": [gf.Normal("L ~ lag(L) + lag(A)"), gf.Binary("A ~ L + lag(A)")],
    "outcome": gf.Survival("Y ~ L + A + W"),
}
ANALYSIS = gf.Analysis(
    **DESIGN,
    strategies={"never": {"A": 0}, "always": {"A": 1}},
    estimation={"estimator": ["parametric", "ipw"], "reference": "never", "simulations": 5000},
)


def is_eligible(h) -> np.ndarray:
    return (h.sum_A == h.A) & (h.L > -0.5)


def cohort(rng: np.random.Generator, people: int = PEOPLE) -> pd.DataFrame:
    data = WORSENING.cohort(people, rng)
    has_event = data.groupby("id")["Y"].transform("max")
    return data.assign(L=data["L"].mask(rng.random(len(data)) < expit(-1.1 + 0.8 * has_event)))


def analyse(run: Run) -> pd.DataFrame:
    settings = {"bootstraps": min(run.bootstraps, MOST_BOOTSTRAPS), "seed": run.seed()}
    rows = ANALYSIS.replace(inference=settings).run(cohort(run.rng), n_jobs=1).estimates
    rows = rows[(rows["time"] == FOLLOW_UP - 1) & (rows["estimator"] != "observed")]
    return rows.assign(
        quantity=rows["measure"] + ", " + rows["strategy"], variant=", " + rows["estimator"]
    )


def scenarios() -> list[Scenario]:
    never, always = (
        WORSENING.truth_of_trials(rule, is_eligible, FOLLOW_UP, 1_000_000) for rule in (0, 1)
    )
    truth = {
        "risk, never": never,
        "risk, always": always,
        "risk_difference, always": always - never,
    }
    return [Scenario("blank eligibility", 200, analyse, truth)]
