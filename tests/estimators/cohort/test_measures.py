"""Measures derived from the curves, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import gformula as gf
from gformula.estimators.cohort.hazard_ratio import hazard_ratios
from tests.helpers import BOTH, hiv_analysis, value


def test_restricted_mean_hazard_ratio_and_number_needed_to_treat():
    # Exactly 20% of the untreated and 10% of the treated die in each interval.
    rows = [
        (f"{a}-{person}", t, a, int(person >= 1000 * survival ** (step + 1) - 0.5))
        for a, survival in ((0, 0.8), (1, 0.9))
        for step, t in enumerate((0, 1, 4))
        for person in range(round(1000 * survival**step))
    ]
    result = gf.Analysis(
        id="id",
        time="t",
        end=6,
        variables=[gf.Variable(name="A")],
        outcome=gf.Survival("Y ~ A"),
        strategies={"off": {"A": 0}, "on": {"A": 1}},
        estimation={
            "estimator": BOTH,
            "measures": ["rmst", "nnt", "hazard_ratio"],
            "simulations": 1,
            "times": [4],
        },
        inference={"bootstraps": 20, "seed": 1},
    ).run(pd.DataFrame(rows, columns=["id", "t", "A", "Y"]), n_jobs=1)
    rmst = {
        name: np.trapezoid(s ** np.arange(4), [0, 1, 4, 6])
        for name, s in (("off", 0.8), ("on", 0.9))
    }
    for estimator in BOTH:
        found = [
            value(result, m, "on", estimator=estimator)
            for m in ("rmst", "rmst_difference", "hazard_ratio", "nnt")
        ]
        assert found == pytest.approx(
            [rmst["on"], rmst["on"] - rmst["off"], 0.5, 1 / (0.9**3 - 0.8**3)], rel=1e-6
        )
    for measure in ("rmst", "hazard_ratio", "nnt"):
        assert (
            0
            < value(result, measure, "on", "lower")
            < value(result, measure, "on")
            < value(result, measure, "on", "upper")
        )
    assert value(result, "nnt", "on", "upper") == -1 / value(
        result, "risk_difference", "on", "upper"
    )


def test_the_average_hazard_ratio_solves_the_cox_score(complete_children):
    result = hiv_analysis(
        estimation={"measures": ["hazard_ratio"]}, inference={"imputations": 1}
    ).run(complete_children)
    risks = result.estimates.query("measure == 'risk' and estimator == 'parametric'").pivot(
        index="time", columns="strategy", values="estimate"
    )
    before = 1 - risks.shift(fill_value=0)
    deaths = risks - (1 - before)

    def score(ratio):
        share = ratio * before["deferred"] / (before["immediate"] + ratio * before["deferred"])
        return (deaths["deferred"] - (deaths["deferred"] + deaths["immediate"]) * share).sum()

    assert value(result, "hazard_ratio", "deferred") == pytest.approx(
        optimize.brentq(score, 0.1, 10)
    )


@pytest.mark.parametrize("ratios", [(0.5, 0.5), (1e-4, 30), (2000, 0.01)])
def test_running_sums_give_the_hazard_ratio_at_every_time(ratios):
    """Beside the plain way, where the ratio swings widely and one arm has no events at first."""
    rng = np.random.default_rng(1)
    other = rng.exponential(2e-4, 300) * (np.arange(300) >= 5)
    hazards = np.minimum(rng.exponential(2e-4, 300) * np.repeat(ratios, 150), 0.05)
    exposed, other_exposed = (np.cumprod(np.r_[1, 1 - hazard[:-1]]) for hazard in (hazards, other))
    events, other_events = hazards * exposed, other * other_exposed

    def score(log_ratio, times):
        share = 1 / (1 + other_exposed / (np.exp(log_ratio) * exposed))
        return (events - (events + other_events) * share)[:times].sum()

    found = hazard_ratios(events, exposed, other_events, other_exposed, 1e-12)
    expected = [np.exp(optimize.brentq(score, -30, 30, (times,))) for times in range(6, 301)]
    assert np.isnan(found[:5]).all() and found[5:] == pytest.approx(expected, rel=1e-9)
