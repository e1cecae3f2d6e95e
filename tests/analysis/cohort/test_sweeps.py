"""Families of rules, and which of them could be best."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import gformula as gf
from gformula.inference.comparisons import could_be_least
from gformula.inference.intervals import INTERVALS
from studies import best_rule
from tests.helpers import POINT, codes, hiv_analysis, text_of, value


@cache
def peaked(people=4000):
    return best_rule.cohort(np.random.default_rng(1), 0.8, people).dropna()[lambda d: d["t"] == 0]


def one_decision(**changes):
    analysis = gf.Analysis(
        variables=[gf.Binary("A ~ L")],
        outcome=gf.BinaryOutcome("Y ~ A * L"),
        strategies={"never": {"A": 0}, "above {cut}": {"A": "L > {cut}"}},
        sweep={"cut": {"from": -1.5, "to": 2.5, "by": 0.5}},
        inference={"bootstraps": 40, "seed": 1},
    )
    return analysis.replace(**changes)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    labels = {"cut": "marker", "above {cut}": "Over {cut}"}
    return one_decision(report={"labels": labels}).run(peaked(), n_jobs=1, out=folder), folder


def test_a_sweep_is_its_strategies_typed_out(swept):
    typed = {f"above {cut:g}": {"A": f"L > {cut}"} for cut in np.arange(-1.5, 2.6, 0.5)}
    by_hand = one_decision(strategies={"never": {"A": 0}} | typed, sweep={}).run(peaked(), n_jobs=1)
    pd.testing.assert_frame_equal(swept[0].estimates, by_hand.estimates)
    assert len(by_hand.plot_thresholds().lines) > 9


def test_the_set_holds_the_best_and_is_told_in_the_users_words(swept):
    result = gf.load(swept[1])
    best = result.tables["best"]
    pd.testing.assert_frame_equal(best, swept[0].tables["best"], check_dtype=False)
    kept = best["cut"][best["could_be_best"]]
    assert 0.5 in set(kept)
    assert kept.between(-0.5, 1.5).all()
    assert ((best["band_lower"] < best["lower"]) & (best["upper"] < best["band_upper"])).all()
    page = (swept[1] / "report.html").read_text("utf-8")
    assert re.search(r"“Over [\d.]+” gives the lowest.*marker [^.]*\d.* could be best", page)
    assert page.count("Under “") < 4
    assert "9 strategies, with marker at -1.5 to 2.5 in steps of 0.5" in result.methods_text()
    assert 'A = "L > {cut}"' in page.replace("&#34;", '"').replace("&gt;", ">")


def test_the_curve_has_a_band_and_the_other_strategies_as_lines(swept):
    ax = swept[0].plot_thresholds()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 100 * swept[0].tables["best"]["estimate"])
    assert ax.get_xlabel() == "marker"
    assert {"Could be best", "Ruled out", "95% band", "never", "natural course"} <= set(
        ax.get_legend_handles_labels()[1]
    )


def test_higher_may_be_better_and_a_mean_does_not_say_which():
    data = peaked().assign(Y=lambda rows: -1.0 * rows["Y"] + 0.01 * rows["id"] % 0.02)
    analysis = one_decision(outcome=gf.ContinuousOutcome("Y ~ A * L"))
    undecided = analysis.run(data, n_jobs=1)
    assert undecided.tables["best"]["could_be_best"].all()
    assert "gives the" not in str(undecided)
    assert 'better = "lower" or "higher"' in text_of(undecided, "comparison_skipped")
    best = analysis.replace(outcome={"better": "higher"}).run(data, n_jobs=1).tables["best"]
    assert best["cut"][best["could_be_best"]].between(-0.5, 1.5).all()


@pytest.mark.slow
def test_two_numbers_and_a_grace_period_give_a_map_with_every_estimator(tmp_path):
    estimators = ["parametric", "sequential", "ipw", "tmle"]
    result = hiv_analysis(
        strategies={"{limit} in {g}": {"art": "start_when(cd4 < {limit}, grace = {g})"}},
        sweep={"limit": [200, 500, 800], "g": [0, 1]},
        estimation={"estimator": estimators, "reference": "200 in 0", "times": 6},
        inference={"bootstraps": 10},
        alternatives={"wider": {"sweep": {"limit": [200, 1000]}}},
    ).run(gf.examples.hiv_cohort(1500, missing=False), n_jobs=1, out=tmp_path)
    best = result.tables["best"]
    assert best.groupby("estimator", sort=False).size().to_dict() == dict.fromkeys(estimators, 6)
    assert best.groupby("estimator")["could_be_best"].any().all()
    shown = result.plot_thresholds().collections[0].get_array().reshape(2, 3)
    assert shown[1, 2] == pytest.approx(100 * value(result, "risk", "800 in 1"))
    assert "1000 in 1" in set(result.tables["alternatives"]["strategy"])


def test_a_swept_dose_and_a_negative_power():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"dose": rng.normal(size=2000)})
    data["Y"] = (data["dose"] - 1) ** 2 + rng.normal(size=2000)
    result = gf.Analysis(
        outcome={"formula": "Y ~ dose + I(dose^2)", "type": "continuous", "better": "lower"},
        strategies={"at {d}": {"dose": "{d}"}, "squared {d}": {"dose": "{d}^2"}},
        sweep={"d": [-1, 0, 1, 2]},
        inference={"bootstraps": 20, "seed": 1},
    ).run(data, n_jobs=1)
    best = result.tables["best"]
    assert best["strategy"][best["could_be_best"]].tolist() == ["at 1", "squared -1", "squared 1"]
    assert "followed" not in str(result)
    assert "identical_strategies" in codes(result)


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"sweep": {}}, r"Give its values under \[sweep\]"),
        ({"sweep": {"cat": [1, 2]}}, "Did you mean 'cat'"),
        ({"sweep": {"cut": [1]}}, "two or more values"),
        ({"strategies": {"above": {"A": "L > {cut}"}}}, 'as in "above {cut}"'),
        ({"strategies": {"above {cut}": {"A": 1}}}, "none of its rules"),
        ({"strategies": {"a {cut}": {"A": "{cut}"}, "a 1": {"A": 0}}}, "the same name"),
        ({"sweep": {"cut": range(501)}}, "longer steps"),
        ({"estimation": {"reference": "above 9"}}, "is no strategy"),
    ],
)
def test_a_wrong_sweep(changes, error):
    with pytest.raises(gf.InputError, match=error):
        one_decision(**changes)


def test_without_intervals_nothing_is_ruled_out():
    result = one_decision(inference=POINT).run(peaked(), n_jobs=1)
    assert result.tables["best"]["could_be_best"].all()
    assert "Without bootstrap intervals" in str(result)


def replicates_of(estimate, draws):
    names = tuple(map(str, range(len(estimate))))
    return gf.Replicates(names, np.array([estimate]), np.empty((0, 0, len(names))), draws[:, None])


def test_with_two_rules_it_is_a_one_sided_t_test():
    draws = np.random.default_rng(1).normal(size=(30, 2))
    limit = student.ppf(0.95, 29) * np.diff(draws).std(ddof=1)
    for gap, expected in ((0.97 * limit, True), (1.03 * limit, False)):
        kept = could_be_least(
            replicates_of([0, gap], draws), np.arange(2), INTERVALS["bootstrap"], 0.95
        )
        assert kept.tolist() == [True, expected]


def test_among_equally_good_rules_each_is_kept_as_often_as_promised():
    rng = np.random.default_rng(1)
    kept = [
        could_be_least(
            replicates_of(rng.normal(size=12), rng.normal(size=(200, 12))),
            np.arange(12),
            INTERVALS["bootstrap"],
            0.95,
        )
        for _ in range(120)
    ]
    assert np.mean(kept) == pytest.approx(0.95, abs=0.02)
