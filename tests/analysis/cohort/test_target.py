"""Estimates averaged over another population, against derived truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from studies.processes import Intervals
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
