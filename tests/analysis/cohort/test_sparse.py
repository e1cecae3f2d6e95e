"""Few events, and few treated clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from scipy.stats.contingency import odds_ratio, relative_risk

import gformula as gf
from studies.processes import Intervals
from tests.helpers import codes, text_of, value
from tests.truths import analysis_of


def two_arms(treated_events, other_events, size=300):
    events = np.r_[np.arange(size) < treated_events, np.arange(size) < other_events]
    return pd.DataFrame({"A": np.repeat([1, 0], size), "Y": 1 * events})


def run(data, estimator="parametric", kind="binary", bootstraps=200, out=None, **keys):
    return gf.Analysis(
        variables=[gf.Binary(f"A ~ {'W' if 'W' in data else 1}")],
        outcome=gf.Outcome("Y ~ A", type=kind),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        estimation={"reference": "never", "estimator": estimator},
        inference={"seed": 1, "bootstraps": bootstraps},
        **keys,
    ).run(data, n_jobs=1, out=out)


def limits(result, measure, strategy="always", **keys):
    return [value(result, measure, strategy, column, **keys) for column in ("lower", "upper")]


@pytest.mark.parametrize("estimator", ["parametric", "sequential", "ipw", "tmle"])
@pytest.mark.parametrize("events", [0, 300])
def test_a_risk_of_zero_or_one_has_the_exact_limit(estimator, events):
    result = run(two_arms(events, 100), estimator, bootstraps=20)
    assert limits(result, "risk") == pytest.approx(binomtest(events, 300).proportion_ci(), abs=1e-6)
    assert f"{events} of the 300 people who followed 'always'" in text_of(result, "few_events")


def test_contrasts_with_an_arm_without_events(tmp_path):
    result = run(two_arms(0, 20), out=tmp_path)
    # Newcombe's rule, from the other arm's own limits and the exact one.
    (low, high), reach = limits(result, "risk", "never"), binomtest(0, 300).proportion_ci().high
    newcombe = [-high, -20 / 300 + np.hypot(20 / 300 - low, reach)]
    assert limits(result, "risk_difference") == pytest.approx(newcombe, abs=1e-6)
    exact = odds_ratio([[0, 300], [20, 280]]).confidence_interval().high
    assert value(result, "risk_ratio", "always") == 0
    assert limits(result, "risk_ratio") == pytest.approx([0, exact], abs=0.03)
    assert "0.00 (0.00 to 0.2" in str(gf.load(tmp_path)) and "undefined_ratio" not in codes(result)


def test_a_ratio_of_a_risk_of_one_is_as_uncertain_as_that_risk():
    data = pd.DataFrame({"A": [0] * 200 + [1] * 15, "Y": [0] * 20 + [1] * 195})
    lower, upper = limits(run(data), "risk_ratio")
    assert lower == pytest.approx(binomtest(15, 15).proportion_ci().low / 0.9, abs=0.01)
    assert upper == pytest.approx(1 / binomtest(180, 200).proportion_ci().low, abs=0.03)


def test_imputed_outcomes_do_not_narrow_an_arm_without_recorded_events(rng):
    data = pd.DataFrame({"A": [0] * 200 + [1] * 60, "Y": [1] * 20 + [0] * 191 + [np.nan] * 49})
    result = run(data.assign(W=rng.normal(size=260)), bootstraps=30)
    assert limits(result, "risk") == pytest.approx(binomtest(0, 11).proportion_ci())
    assert limits(result, "risk_ratio")[1] > 2
    assert "0 of the 11 people" in text_of(result, "few_events")


def test_no_ratio_against_an_arm_without_events():
    result = run(two_arms(5, 0), bootstraps=20)
    assert np.isnan(value(result, "risk_ratio", "always")) and "undefined_ratio" in codes(result)


@pytest.mark.parametrize("imputed", [False, True])
def test_a_ratio_of_few_events_is_kept_with_katzs_interval(imputed, rng):
    data = two_arms(2, 30)
    if imputed:
        data["W"] = np.where(rng.random(600) < 0.2, np.nan, rng.normal(size=600))
    result = run(data, "ipw")
    assert value(result, "risk_ratio", "always") == pytest.approx(2 / 30, rel=0.15)
    katz = relative_risk(2, 300, 30, 300).confidence_interval()
    assert np.log(limits(result, "risk_ratio")) == pytest.approx(np.log(katz), abs=0.3)
    assert "2 of the 300" in text_of(result, "few_events")


def test_no_interval_over_time_lacks_width(rng):
    process = Intervals(times=3, outcome=lambda h: h.coin(0.2 * h.t * (1 - h.A * h.W)))
    analysis = analysis_of(
        estimation={"estimator": "ipw", "subgroups": "W", "measures": ["nnt", "hazard_ratio"]}
    )
    data = process.cohort(600, rng)
    result = analysis.replace(inference={"bootstraps": 20}).run(data, n_jobs=1)
    risks = result.estimates.query("estimator == 'ipw' and measure in ['risk', 'risk_difference']")
    assert (risks["upper"] - risks["lower"] > 0.005).all()
    assert (risks["band_upper"] >= risks["upper"]).all()
    followed = (data.query("W == 1").groupby("id")["A"].sum() == 3).sum()
    exact = binomtest(0, followed).proportion_ci()
    assert limits(result, "risk", subgroup="W = 1") == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("treated", "warns"), [(2, True), (6, True), (20, False)])
def test_every_sample_has_a_treated_cluster(treated, warns, rng):
    site = np.repeat(np.arange(40), 10)
    data = pd.DataFrame({"site": site, "A": 1 * (site < treated)})
    data["Y"] = 2 * data["A"] + rng.normal(0, 0.1, 400)
    result = run(data, kind="continuous", cluster="site")
    assert limits(result, "mean_difference") == pytest.approx([2, 2], abs=0.1)
    assert ("few_clusters" in codes(result)) == warns and not len(result.tables["failures"])
