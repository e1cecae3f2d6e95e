"""Estimates averaged over another population, against derived truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from studies.trials import DESIGN, WORSENING
from tests.helpers import (
    BOTH,
    codes,
    command,
    nonparametric,
    saturated,
    text_of,
    two_times,
    value,
    warning_codes,
)
from tests.truths import analysis_of, never_and_always, truths


@pytest.fixture
def saved(tmp_path):
    def save(frame):
        frame.to_csv(tmp_path / "target.csv", index=False)
        return tmp_path / "target.csv"

    return save


def trial(rng, size=4000):
    """The effect is 1 + x, and 1 more in the north."""
    x, arm = rng.normal(size=size), rng.integers(2, size=size)
    region = rng.choice(["east", "north", "west"], size)
    y = x + arm * (1 + x + (region == "north")) + 0.3 * rng.normal(size=size)
    return pd.DataFrame({"x": x, "region": region, "arm": arm, "y": y})


def of_trial(target, **changes):
    return gf.Analysis(
        target_file=target,
        outcome=gf.ContinuousOutcome("y ~ arm * (x + region)"),
        strategies={"control": {"arm": 0}, "treated": {"arm": 1}},
        estimation={"estimator": BOTH},
        inference={"bootstraps": 0, "seed": 1},
    ).replace(**changes)


def test_an_effect_is_carried_to_a_population_with_other_levels_and_no_treatment(rng, saved):
    target = pd.DataFrame({"Region": ["West", "north"] * 50, "x": np.linspace(0, 1, 100)})
    result = of_trial(saved(target)).run(trial(rng))
    for estimator in BOTH:
        found = value(result, "mean_difference", "treated", estimator=estimator)
        assert found == pytest.approx(2, abs=0.04)
    assert "no natural course" in text_of(result, "target_population") and not result.warnings
    assert "in the target population" in result.table()
    assert "a sample of 100 people from the target population" in result.methods_text()


def test_saturated_models_give_the_g_formula_from_the_targets_first_rows(saved):
    data, target = two_times(), pd.DataFrame({"L": [1, 1, 1, 0], "w": [1, 1, 2, 1]})
    analysis = saturated({"s": {"A": "L == 1"}}, target_file=saved(target), weights="w")
    result, first = analysis.run(data.assign(w=1)), data.groupby("id")["L"].transform("first")
    low, high = (
        nonparametric(data[first == level], lambda t, low, *_: {low: 1}) for level in (1, 0)
    )
    for estimator, close in (("parametric", 1e-3), ("sequential", 1e-6)):
        found = value(result, "risk", "s", estimator=estimator)
        assert found == pytest.approx(0.8 * low + 0.2 * high, abs=close)


def test_a_sicker_population_over_time_while_the_checks_stay_with_the_cohort(rng, saved):
    process = Intervals()
    sicker = replace(process, baseline=lambda h: h.coin(0.9), first=lambda h: 1 + 0.5 * h.normal())
    analysis = analysis_of(
        target_file=saved(sicker.cohort(5000, rng)), estimation={"estimator": BOTH}
    )
    data = process.cohort(30_000, rng)
    result = analysis.run(data.assign(L=data["L"].mask(rng.random(len(data)) < 0.1)))
    for estimator in BOTH:
        assert never_and_always(result, estimator) == pytest.approx(truths(sicker), abs=0.025)
    assert truths(sicker)[0] > truths(process)[0] + 0.1
    assert "rows at t 0" in text_of(result, "target_population")
    assert not {"natural_course_drifts", "imputation_unsettled"} & set(codes(result))


def test_the_interval_allows_for_a_small_target_in_every_order(rng, saved):
    target, data = pd.DataFrame({"region": "east", "x": rng.normal(size=40)}), trial(rng, 1500)
    data.loc[:30, "y"] = np.nan
    inference = {"bootstraps": 150, "imputations": 2, "methods": ["von_hippel", "mi_boot"]}
    analysis = of_trial(saved(target), inference=inference, estimation={"estimator": "parametric"})
    result = analysis.run(data, n_jobs=1)
    for method in inference["methods"]:
        se = value(result, "mean_difference", "treated", "se", method=method)
        assert se == pytest.approx(target["x"].sem(), rel=0.2)


def test_extrapolation_warns_until_the_target_is_restricted(rng, saved):
    data, target = trial(rng), pd.DataFrame({"region": "east", "x": np.linspace(0, 10, 200)})
    share = (target["x"] > data["x"].max()).mean()
    beyond = of_trial(saved(target)).run(data)
    assert warning_codes(beyond) == ["outside_cohort"]
    assert f" x ({share:.1%})" in text_of(beyond, "outside_cohort")
    result = of_trial(saved(target[target["x"] <= 2])).run(data)
    assert not result.warnings
    assert value(result, "mean_difference", "treated") == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "target, changes, message",
    [
        ({"x": [1, None], "region": "east"}, {}, "target.csv, line 3: x .* not imputed"),
        ({"x": [1, 2], "region": ["east", "south"]}, {}, "line 3: .* only east, north, west"),
        ({"x": [1, 2], "region": [1, 2]}, {}, "line 2: .* only east, north, west"),
        ({"x": ["low", "high"], "region": "east"}, {}, "that column holds numbers"),
        ({"x": [1, 2]}, {}, "target.csv has no column 'region'"),
        (
            {"x": [1, 2], "region": "east"},
            {"strategies": {"more": {"arm": "max(arm, x > 0)"}}},
            "no column 'arm', and 'more' depends on",
        ),
        (
            {"x": [1, 2], "region": "east"},
            {"variables": [gf.Binary("arm ~ 1")], "estimation": {"estimator": "tmle"}},
            '"tmle" cannot average over',
        ),
    ],
)
def test_a_target_that_cannot_be_used_is_refused(rng, saved, target, changes, message):
    with pytest.raises(gf.InputError, match=message):
        of_trial(saved(pd.DataFrame(target)), **changes).run(trial(rng, 200))


def test_someone_without_a_first_row_is_not_left_out_silently(rng, saved):
    data = Intervals().cohort(300, rng)
    target = data[(data["id"] != data["id"][data["t"] == 1].iloc[0]) | (data["t"] > 0)]
    with pytest.raises(gf.InputError, match="needs one row at t 0"):
        analysis_of(target_file=saved(target)).run(data)


def test_the_file_is_beside_the_analysis_and_belongs_to_its_results(rng, saved, tmp_path):
    trial(rng, 300).to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "a.toml").write_text(
        """data = { file = "trial.csv", target_file = "target.csv" }
        outcome = { formula = "y ~ arm * x", type = "continuous" }
        strategies = { control = { arm = 0 }, treated = { arm = 1 } }
        inference = { bootstraps = 0 }"""
    )
    line = "run", tmp_path / "a.toml", "--out", tmp_path / "out"
    saved(pd.DataFrame({"x": [0.5, 1]}))
    assert command(*line).exit_code == 0
    saved(pd.DataFrame({"x": [0.5, 2]}))
    assert "differs in data" in command(*line).output


# Beside a subsample


@pytest.mark.parametrize("people", [4, 40])
@pytest.mark.parametrize("subsample", [None, 600])
def test_a_targets_noise_is_that_of_its_mean_whatever_the_cohorts_samples(
    rng, saved, people, subsample
):
    target = pd.DataFrame({"region": "east", "x": rng.normal(size=people)})
    inference = {"bootstraps": 300, "subsample": subsample}
    result = of_trial(saved(target), inference=inference).run(trial(rng, 6000), n_jobs=1)
    for estimator in BOTH:
        se = value(result, "mean_difference", "treated", "se", estimator=estimator)
        assert se == pytest.approx(target["x"].sem(), rel=0.15)


def risks(rng, size):
    x, arm = rng.normal(size=size), rng.integers(2, size=size)
    return pd.DataFrame({"x": x, "arm": arm, "y": 1 * (rng.random(size) < expit(x * arm - 0.5))})


def of_risks(target, **inference):
    changes = {
        "outcome": gf.BinaryOutcome("y ~ arm * x"),
        "estimation": {"estimator": "sequential"},
    }
    return of_trial(target, **changes, inference={"subsample": 1000} | inference)


@pytest.mark.parametrize("people", [8, 2000])
def test_a_ratio_has_the_noise_of_both_samples_in_every_order(rng, saved, people):
    """By the delta method. The small target's noise is most of it, and the large one's a third."""
    data, target = risks(rng, 20_000), pd.DataFrame({"x": rng.normal(size=people)})
    data.loc[:200, "y"] = np.nan
    fit = smf.logit("y ~ arm * x", data).fit(disp=0)
    of_people, of_fit = 0, 0
    for arm, sign in ((1, 1), (0, -1)):
        risk = fit.predict(target.assign(arm=arm)).to_numpy()
        design = np.c_[np.ones(people), np.full(people, arm), target["x"], arm * target["x"]]
        of_people += sign * risk / risk.mean()
        of_fit += sign * (risk * (1 - risk)) @ design / risk.sum()
    expected = np.sqrt(of_people.var(ddof=1) / people + of_fit @ fit.cov_params() @ of_fit)

    methods = ["von_hippel", "mi_boot"]
    analysis = of_risks(saved(target), bootstraps=150, imputations=2, methods=methods)
    result = analysis.replace(imputation={"method": "emb"}).run(data, n_jobs=1)
    for method in methods:
        lower, upper = (
            value(result, "risk_ratio", "treated", limit, method=method)
            for limit in ("lower", "upper")
        )
        assert np.log(upper / lower) / (2 * 1.98) == pytest.approx(expected, rel=0.2)


def test_both_kinds_of_noise_are_saved_and_serve_another_reference(rng, saved, tmp_path):
    data, out = risks(rng, 5000), tmp_path / "out"
    analysis = of_risks(saved(pd.DataFrame({"x": rng.normal(size=8)})), bootstraps=20)
    first = analysis.run(data, n_jobs=1, out=out).replicates.bootstrap_first
    np.testing.assert_allclose(gf.load(out).replicates.bootstrap_first, first)
    other = analysis.replace(estimation={"reference": "treated"})
    np.testing.assert_allclose(
        other.run(data, n_jobs=1, out=out).estimates["se"],
        other.run(data, n_jobs=1).estimates["se"],
    )


def test_a_delta_that_reaches_the_lost_keeps_the_targets_noise(rng, saved):
    target, data = pd.DataFrame({"region": "east", "x": rng.normal(size=10)}), trial(rng)
    data["lost"] = 1 * (data.index < 40)
    analysis = of_trial(
        saved(target),
        censoring=gf.Censoring(name="lost"),
        sensitivity={"variable": "y", "deltas": [1]},
        imputation={"method": "emb"},
        estimation={"estimator": "sequential"},
        inference={"bootstraps": 100, "subsample": 500},
    )
    table = analysis.run(data.assign(y=data["y"].mask(data["lost"] == 1)), n_jobs=1).tables
    rows = table["sensitivity"].query("delta == 1 and measure == 'mean_difference'")
    assert rows["se"].item() == pytest.approx(target["x"].sem(), rel=0.25)


def test_replicates_that_lack_the_targets_own_noise_are_not_reused(rng, saved, tmp_path):
    data, out = risks(rng, 5000), tmp_path / "out"
    analysis = of_risks(saved(pd.DataFrame({"x": [0, 1, 2]})), bootstraps=5)
    analysis.run(data, n_jobs=1, out=out)
    (file,) = out.rglob("all.npz")
    arrays = dict(np.load(file))
    np.savez(
        file, **arrays | {key: np.hsplit(arrays[key], 2)[0] for key in ("values", "variances")}
    )
    with pytest.raises(gf.InputError, match="does not reproduce"):
        analysis.run(data, n_jobs=1, out=out)


# With history, in a sequence of trials, and by subgroup


@pytest.fixture(scope="module")
def cohort():
    return WORSENING.cohort(1500, np.random.default_rng(3))


def over_time(design, **changes):
    """The past is read at the start: a lag by the outcome, and the whole of it by a rule."""
    keys = {"eligible": (), "trials": None, "time_zero": 2} if design == "history" else {}
    return gf.Analysis(
        **DESIGN | keys | {"outcome": gf.Survival("Y ~ L + lag(L) + A + W")},
        strategies={"never": {"A": 0}, "once high": {"A": "ever(L > 1)"}},
        estimation={"estimator": BOTH, "simulations": 30_000},
        inference={"bootstraps": 0, "seed": 1},
    ).replace(**changes)


def there_at(cohort, time):
    return cohort[cohort.groupby("id")["t"].transform("max") >= time]


@pytest.mark.parametrize("by_subgroup", [False, True])
@pytest.mark.parametrize("design", ["history", "trials"])
def test_a_part_of_the_cohort_as_the_target_gives_that_subgroups_estimate(
    cohort, saved, design, by_subgroup
):
    analysis = over_time(design, estimation={"subgroups": ["W"], "by_subgroup": by_subgroup})
    own = analysis.run(cohort)
    target = there_at(cohort, 2 * (design == "history")).query("W == 1").drop(columns="Y")
    result = analysis.replace(target_file=saved(target.sample(frac=1, random_state=1))).run(cohort)
    for estimator, close in (("parametric", 0.004), ("sequential", 1e-8)):
        for strategy in ("never", "once high"):
            expected = value(own, "risk", strategy, estimator=estimator, subgroup="W = 1")
            assert abs(expected - value(own, "risk", strategy, estimator=estimator)) > 0.01
            found = value(result, "risk", strategy, estimator=estimator)
            assert found == pytest.approx(expected, abs=close)


def test_models_of_each_subgroup_are_averaged_by_the_targets_shares(rng, saved):
    """The formula lacks the region, so only its own fits know that the north gains more."""
    target = pd.DataFrame({"region": ["north"] * 30 + ["east"] * 10, "x": rng.normal(size=40)})
    effects, data = 1 + target["x"] + (target["region"] == "north"), trial(rng, 9000)
    analysis = of_trial(
        saved(target),
        outcome={"formula": "y ~ arm * x"},
        estimation={"subgroups": ["region"], "by_subgroup": True},
        inference={"bootstraps": 150, "subsample": 900},
    )
    result = analysis.run(data, n_jobs=1)
    for estimator in BOTH:
        for subgroup, theirs in (("", effects), ("region = north", effects[:30])):
            which = {"estimator": estimator, "subgroup": subgroup}
            found = value(result, "mean_difference", "treated", **which)
            assert found == pytest.approx(theirs.mean(), abs=0.03)
            se = value(result, "mean_difference", "treated", "se", **which)
            assert se == pytest.approx(theirs.sem(), rel=0.2)
    assert "no estimates for region = west" in text_of(result, "target_population")


def test_a_person_of_the_target_is_one_sample_in_all_their_trials(cohort, saved):
    """Four starts with the same values say no more than one does."""
    people = pd.DataFrame({"id": range(12), "L": np.linspace(0, 3, 12), "W": 1, "A": 0})
    analysis = over_time(
        "trials",
        outcome={"formula": "Y ~ L + A + W"},
        strategies={"never": {"A": 0}},
        estimation={"estimator": "sequential"},
        inference={"bootstraps": 100, "subsample": 1400},
    )
    errors = []
    for times in ([0], [0, 1, 2, 3]):
        target = saved(people.merge(pd.DataFrame({"t": times}), how="cross"))
        result = analysis.replace(target_file=target).run(cohort, n_jobs=1)
        errors.append(value(result, "risk", "never", "se"))
    assert errors[1] == pytest.approx(errors[0], rel=0.02)
    assert "12 of its 12 people do, 48 times" in text_of(result, "target_population")


def test_only_the_history_that_is_read_is_needed_and_no_treatment_at_the_start(cohort, saved):
    analysis = over_time("history", strategies={"never": {"A": 0}, "always": {"A": 1}})
    whole = there_at(cohort, 2)
    least = whole.query("t in (1, 2)").assign(A=np.nan)
    results = [analysis.replace(target_file=saved(rows)).run(cohort) for rows in (whole, least)]
    full, found = (value(one, "risk", "always", estimator="sequential") for one in results)
    assert found == pytest.approx(full, abs=1e-10)
    assert "no natural course" in text_of(results[1], "target_population")


@pytest.mark.parametrize(
    "design, rows, message",
    [
        ("history", lambda rows: rows.query("t == 2"), r"line 2: .* reads lag\(L\) .* t and L"),
        ("history", lambda rows: rows.query("t > 0"), r"reads lag\(ever\(L > 1\)\)"),
        ("history", lambda rows: rows.query("t < 2"), "needs one row at t 2"),
        ("trials", lambda rows: rows.query("t == 2"), "and one for each t before it"),
        ("trials", lambda rows: rows.query("t != 1"), "and one for each t before it"),
        ("trials", lambda rows: rows.drop(columns="A"), r"reads lag\(ever\(A\)\)"),
        ("trials", lambda rows: rows.assign(L=-2), "nobody in .* is 'eligible'"),
    ],
)
def test_a_target_without_the_past_that_is_read_is_refused(cohort, saved, design, rows, message):
    with pytest.raises(gf.InputError, match=message):
        over_time(design, target_file=saved(rows(there_at(cohort, 2)))).run(cohort)
