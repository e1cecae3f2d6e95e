"""Marginal structural models and truncated weights, against statsmodels and against truths."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import gformula as gf
from gformula.estimators.cohort.weighting.weights import truncated
from studies.processes import Intervals
from studies.trials import WORSENING, is_eligible
from studies.worlds import with_advice
from tests.helpers import POINT, codes, shared, text_of, value, warning_codes
from tests.populations.test_trials import chances_of_treatment, expanded, trials

LOSING = Intervals(times=4, lost=lambda h: h.coin(expit(-2.6 + 0.6 * h.L)))
STATIC = {"never": 0, "always": 1}


def structural(formula="Y ~ A + t + W", **changes):
    return gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Variable(name="L"), gf.Binary("A ~ L + lag(A) + W")],
        censoring=gf.Censoring("C ~ L"),
        outcome=gf.Survival("Y ~ L + A + W", msm_formula=formula),
        strategies={name: {"A": rule} for name, rule in STATIC.items()},
        estimation={"estimator": "msm", "reference": "never"},
        inference=POINT,
    ).replace(**changes)


@pytest.fixture(scope="module")
def data():
    return LOSING.cohort(2000, np.random.default_rng(1))


def fitted(formula, rows, weights=None):
    return smf.glm(formula, rows, family=sm.families.Binomial(), var_weights=weights).fit(tol=1e-12)


def recorded_chance(formula, rows):
    one = fitted(formula, rows).predict(rows)
    return one.where(rows[formula[0]] == 1, 1 - one)


def stabilised(data):
    rows = data.assign(A1=data.groupby("id")["A"].shift(fill_value=0))
    first, later = rows.query("t == 0"), rows.query("t > 0")
    ratios = pd.concat(
        [
            recorded_chance("A ~ W", first) / recorded_chance("A ~ L + W", first),
            recorded_chance("A ~ W + A1", later) / recorded_chance("A ~ L + A1 + W", later),
        ]
    )
    ratios *= recorded_chance("C ~ W + A", rows) / recorded_chance("C ~ L", rows)
    return rows.assign(weight=ratios.sort_index().groupby(rows["id"]).cumprod()).query("C == 0")


def risk_under(fit, people, times, clock="t", **treatment):
    hazards = [fit.predict(people.assign(**{clock: time}, **treatment)) for time in range(times)]
    return 1 - np.prod(1 - np.array(hazards), axis=0).mean()


@pytest.mark.parametrize("percentiles", [None, (2, 95)])
def test_it_is_the_textbook_regression(data, percentiles):
    rows = stabilised(data)
    if percentiles:
        rows["weight"] = rows["weight"].clip(*np.percentile(rows["weight"], percentiles))
    fit = fitted("Y ~ A + t + W", rows, rows["weight"])
    result = structural().replace(estimation={"truncate": percentiles}).run(data)
    found = result.tables["msm_coefficients"].set_index("term")["estimate"]
    np.testing.assert_allclose(found[["A", "t", "W"]], np.exp(fit.params[1:]), rtol=1e-5)
    for name, level in STATIC.items():
        expected = risk_under(fit, data.query("t == 0"), 4, A=level)
        assert value(result, "risk", name) == pytest.approx(expected, abs=1e-6)
    by_time = rows.groupby("t")["weight"].agg(["mean", "min", "max"])
    np.testing.assert_allclose(result.tables["stabilised_weights"][list(by_time)], by_time, 1e-4)
    assert ("truncated at percentiles 2 and 95" in result.methods_text()) == bool(percentiles)


def test_within_trials_it_gives_the_intention_to_treat_effect():
    data = WORSENING.cohort(1500, np.random.default_rng(1))
    table = expanded(data)
    first = table.query("k == 0")
    ratio = recorded_chance("A ~ L", first) / chances_of_treatment(table)[first.index]
    fit = fitted("Y ~ A0 + k + L0", table, ratio.reindex(table.index).ffill())
    arms = {f"start {level}": f"where(trial_time == 0, {level}, A)" for level in (0, 1)}
    formula = "Y ~ baseline(A) + trial_time + baseline(L)"
    result = trials("msm", arms, outcome={"msm_formula": formula}).run(data)
    for level in (0, 1):
        expected = risk_under(fit, first, 3, "k", A0=level)
        assert value(result, "risk", f"start {level}") == pytest.approx(expected, abs=1e-6)


def test_coefficients_have_the_intervals_of_their_replicates(data, tmp_path, monkeypatch):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    analysis = structural(inference={"bootstraps": 30})
    result = analysis.run(data, n_jobs=1, out=tmp_path)
    row = result.tables["msm_coefficients"].query("term == 'A'").iloc[0]
    place = result.replicates.names.index("msm / coefficient / Y / A")
    limits = np.exp(np.quantile(result.replicates.bootstrap_first[:, 0, place], [0.025, 0.975]))
    np.testing.assert_allclose(row[["lower", "upper"]].astype(float), limits)
    rows = stabilised(data)
    model = smf.glm(
        "Y ~ A + t + W", rows, family=sm.families.Binomial(), var_weights=rows["weight"]
    )
    assert row["se"] == pytest.approx(model.fit(cov_type="HC0").bse["A"], rel=0.35)
    assert f"{row['estimate']:.2f} ({row['lower']:.2f} to" in str(result)
    again = analysis.replace(estimation={"reference": "always"}).run(data, n_jobs=1, out=tmp_path)
    pd.testing.assert_frame_equal(
        again.tables["msm_coefficients"], result.tables["msm_coefficients"]
    )


def test_by_subgroup_each_has_its_coefficients(data):
    settings = {"subgroups": "W", "by_subgroup": True}
    result = structural("Y ~ A + t").replace(estimation=settings).run(data)
    alone = structural("Y ~ A + t").run(data.query("W == 1")).tables["msm_coefficients"]
    found = result.tables["msm_coefficients"].query("subgroup == 'W = 1'")
    np.testing.assert_allclose(found["estimate"], alone["estimate"], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"outcome": {"msm_formula": "Y ~ A + L"}},
            r"L is a time-varying confounder.*baseline\(L\)",
        ),
        ({"outcome": {"msm_formula": "Y ~ A * lag(L)"}}, r"lag\(L\) is a time-varying confounder"),
        ({"outcome": {"msm_formula": "Y ~ t"}}, "lacks A"),
        ({"outcome": {"msm_formula": "Y ~ baseline(A)"}}, "would give the intention-to-treat"),
        ({"outcome": {"msm_formula": None}}, r'msm_formula = "Y ~ A \+ factor\(t\)"'),
        ({"strategies": {"never": {"A": 0}, "b": {"A": "L > 0"}}}, "is for static strategies"),
        ({"strategies": {"never": {"A": "bernoulli(0.5)"}}}, "is for static strategies"),
        ({"strategies": {"never": {"A": [0, 0, "A", "A"]}}}, "is for static strategies"),
        ({"strategies": {"never": {"A": "where(t == 0, 0, A)"}}}, r"Write baseline\(A\)"),
        ({"strategies": {"never": {"A": 0}, "b": {"A": "where(t == 0, 1, A)"}}}, "Keep one kind"),
        ({"estimation": {"subgroups": "L > 0"}}, "cannot tell its subgroups apart"),
        ({"estimation": {"estimator": "ipw"}}, "'msm_formula' is for the estimator"),
        ({"estimation": {"min_probability": 0.1}}, "'min_probability' is for"),
        ({"estimation": {"truncate": [0.01, 0.99]}}, "on either side of 50"),
        ({"estimation": {"truncate": 99}}, r"write \[0, 99\]"),
    ],
)
def test_bad_input_is_refused_by_name(data, changes, words):
    with pytest.raises(gf.InputError, match=words):
        structural().replace(**changes).run(data)


def test_truncation_needs_weights(data):
    analysis = structural(None).replace(estimation={"estimator": "sequential", "truncate": [1, 99]})
    with pytest.raises(gf.InputError, match="'truncate' is for"):
        analysis.run(data)


def test_a_bootstrap_sample_is_truncated_as_its_repeated_weights_would_be(rng):
    weights, counts = rng.lognormal(size=200) * (rng.random(200) < 0.8), rng.poisson(1, 200)
    repeated = np.repeat(weights, counts)
    expected = np.clip(weights, *np.percentile(repeated[repeated > 0], [3, 90])) * (weights > 0)
    np.testing.assert_allclose(truncated(weights, counts, [3, 90]), expected)


def test_truncation_for_followers_is_within_each_strategy_and_time(data):
    rows = data.query("t == 0 and C == 0").drop(columns="C")
    weights = (1 / recorded_chance("A ~ L + W", rows))[rows["A"] == 1]
    cut = weights.clip(*np.percentile(weights, [5, 90]))
    analysis = gf.Analysis(
        variables=[gf.Binary("A ~ L + W")],
        outcome=gf.BinaryOutcome("Y ~ A"),
        strategies={"always": {"A": 1}},
        estimation={"estimator": ["ipw", "tmle"], "truncate": [5, 90]},
        inference=POINT,
    )
    result = analysis.run(rows.drop(columns=["id", "t"]))
    for estimator in ("ipw", "tmle"):  # with no covariate in its regression, TMLE is weighting
        found = value(result, "risk", "always", estimator=estimator)
        assert found == pytest.approx(np.average(rows["Y"][cut.index], weights=cut), abs=1e-6)
    spread = result.tables["stabilised_weights"].query("strategy == 'always'").iloc[0]
    assert spread["max"] == pytest.approx(cut.max() * rows["A"].mean(), rel=1e-4)
    assert spread["untruncated_mean"] == pytest.approx(weights.mean() * rows["A"].mean(), rel=1e-4)


@pytest.mark.slow
def test_truncation_that_lets_confounding_back_is_reported():
    data = LOSING.cohort(20_000, np.random.default_rng(1))
    analysis = structural("Y ~ (A + lag(A) + cumsum(A)) * factor(t)")
    assert "weights_truncated" in codes(
        analysis.replace(estimation={"truncate": [20, 80]}).run(data)
    )
    result = analysis.replace(estimation={"truncate": [0, 99.99]}).run(data)
    assert not warning_codes(result)
    assert value(result, "risk", "always") == pytest.approx(LOSING.truth(1), abs=0.012)


@pytest.mark.slow
def test_the_model_check_mends_a_structural_model():
    """The drug acts only through the marker, so its effect builds up."""
    process = replace(
        LOSING,
        marker=lambda h: 0.9 * h.L1 - 0.8 * h.A1 + 0.5 * h.normal(),
        treated=lambda h: h.coin(expit(-0.5 + 0.5 * h.L + h.A1)),
        outcome=lambda h: h.coin(expit(-2.2 + 0.7 * h.L)),
    )
    data, analysis = process.cohort(30_000, np.random.default_rng(1)), structural("Y ~ A + t")
    truth, result = process.truth(1) - process.truth(0), analysis.run(data)
    assert abs(value(result, "risk_difference", "always") - truth) > 0.05
    mended = with_advice(analysis, text_of(result, "model_lacks_terms")).run(data)
    assert value(mended, "risk_difference", "always") == pytest.approx(truth, abs=0.015)
    assert "model_lacks_terms" not in codes(mended)


@pytest.mark.slow
def test_within_trials_and_with_a_competing_event_it_gives_the_truth():
    process = replace(WORSENING, competing=lambda h: h.coin(expit(-2.5 + 0.6 * h.L - h.A)))
    formula = "Y ~ (A + cumsum(A)) * factor(trial_time) + baseline(L)"
    analysis = trials("msm", STATIC, outcome={"msm_formula": formula}, competing={"name": "D"})
    result = analysis.run(process.cohort(60_000, np.random.default_rng(1)))
    for name, rule in STATIC.items():
        truth = process.truth_of_trials(rule, is_eligible, 3)
        assert value(result, "risk", name) == pytest.approx(truth, abs=0.008)


def test_the_textbook_cohort_gives_the_hazard_ratio_of_a_weighted_cox_model():
    """R's ipwtm and coxph give 0.392."""
    analysis = gf.Analysis.from_file(Path(__file__).parents[3] / "docs/examples/haartdat.toml")
    result = analysis.replace(inference=POINT).run(shared("data/haartdat.rda"))
    assert 0.33 < result.tables["msm_coefficients"].set_index("term")["estimate"]["haartind"] < 0.47
    assert not [said for said in result.messages if said.is_serious]
