"""The crude and complete-case estimates, alternatives, and E-values."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import gformula as gf
from gformula.inference.job import Job
from tests.helpers import hiv_analysis, linear_cohort, saturated, text_of, two_times, value

FILE = """
[data]
file = "cohort.csv"
id = "child"
time = "month"
[[variables]]
formula = "cd4 ~ lag(cd4) + lag(art)"
family = "normal"
[[variables]]
name = "art"
[outcome]
formula = "died ~ cd4 + art + age"
type = "survival"
[strategies]
never = { art = 0 }
always = { art = 1 }
[estimation]
simulations = 1
bootstrap_simulations = 1
[inference]
bootstraps = 5
[alternatives.older]
data.eligible = "age > 2"
[alternatives."other file"]
file = "half.csv"
variables.cd4.formula = "cd4 ~ lag(cd4)"
[alternatives.shorter]
until = 3
estimation.estimator = "sequential"
strategies.always = { art = "start_when(cd4 < 500)" }
"""


def row(result, analysis, measure, strategy):
    rows = result.tables["alternatives"].query("analysis == @analysis and measure == @measure")
    return rows[rows["strategy"] == strategy].iloc[0]


@pytest.fixture
def analysis(complete_children, tmp_path, monkeypatch):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    complete_children.to_csv(tmp_path / "cohort.csv", index=False)
    complete_children.query("child > 300").to_csv(tmp_path / "half.csv", index=False)
    (tmp_path / "analysis.toml").write_text(FILE)
    return gf.Analysis.from_file(tmp_path / "analysis.toml")


def test_each_alternative_is_the_changed_analysis_on_the_same_seed(analysis, tmp_path):
    result = analysis.run(n_jobs=1)
    plain = analysis.replace(alternatives={}, inference={"seed": result.seed})
    by_hand = {
        "older": plain.replace(eligible="age > 2"),
        "other file": plain.replace(
            file=tmp_path / "half.csv", variables=[gf.Normal("cd4 ~ lag(cd4)"), plain.variables[1]]
        ),
        "shorter": plain.replace(
            until=3,
            estimation={"estimator": "sequential", "reference": "never"},
            strategies={"never": {"art": 0}, "always": {"art": "start_when(cd4 < 500)"}},
        ),
        "main": plain,
    }
    for name, changed in by_hand.items():
        alone = changed.run(n_jobs=1)
        for column in ("estimate", "upper"):
            found = row(result, name, "risk_difference", "always")[column]
            assert found == value(alone, "risk_difference", "always", column)
    assert row(result, "other file", "risk", "never")["people"] == 300
    assert "shorter (sequential g-formula, at month 6)" in repr(result)
    assert "[alternatives.shorter.outcome]" in text_of(result, "sequential_terms")
    assert str(tmp_path) not in str(result.manifest)
    assert analysis.check().replicates == 4 * 6


def test_a_changed_alternative_is_computed_afresh_and_nothing_else_is(
    analysis, tmp_path, monkeypatch
):
    analysis = analysis.replace(alternatives={"some": {"eligible": "age > 2"}})
    before, done, run = analysis.run(out=tmp_path / "out", n_jobs=1), [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, keys: done.append(len(keys)) or run(job, keys))
    changed = analysis.replace(alternatives={"some": {"eligible": "age > 3"}})
    after = changed.run(out=tmp_path / "out", n_jobs=1)
    assert sum(done) == 2 + 6  # one of each order in the main analysis is done again, as a check
    assert (
        row(after, "some", "risk", "never").estimate
        != row(before, "some", "risk", "never").estimate
    )
    assert len(gf.load(tmp_path / "out").tables["alternatives"]) == len(
        after.tables["alternatives"]
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator": "ipw"}, "name its table too, as in estimation.estimator"),
        ({"estimation": {"estimater": "ipw"}}, "estimation: unknown key 'estimater'. Did you mean"),
        ({"inference": {"seed": 2}}, "'seed' must be that of the main analysis"),
        ({"inference": {"level": 0.9}}, "'level' must be that of the main analysis"),
        ({"report": {"title": "x"}}, "belongs to the main analysis alone"),
        (
            {"variables": {"cd5": {"formula": "cd5 ~ 1"}}},
            "cd5 is not among them. Did you mean 'cd4'",
        ),
        ({"strategies": {"late": False}}, "there is no 'late' to remove"),
        ({"outcome": {"formula": "died ~ wax"}}, "In the alternative 'other': .*no column 'wax'"),
    ],
)
def test_a_fault_in_an_alternative_stops_the_run_before_it_starts(
    children, changes, message, tmp_path
):
    with pytest.raises(gf.InputError, match=f"(?=.*'other').*{message}"):
        hiv_analysis(alternatives={"other": changes}).run(children, out=tmp_path)
    assert not (tmp_path / "replicates").exists()


def test_false_or_none_removes_a_key():
    changes = {
        "censoring": None,
        "strategies": {"deferred": False},
        "imputation": {"method": False},
    }
    changes["variables"] = {"waz": {"family": "truncated_normal"}, "cd4pct": False}
    other = hiv_analysis(alternatives={"less": changes}).alternative("less")
    assert (other.censoring, list(other.strategies)) == (None, ["immediate"])
    assert other.imputation.method == "joint"
    assert [variable.family for variable in other.variables] == [
        "normal",
        "truncated_normal",
        "binary",
    ]
    with pytest.raises(gf.InputError, match="Rename it"):
        hiv_analysis(alternatives={"Crude": {}})


def test_the_crude_risk_is_kaplan_and_meiers_among_followers():
    data = two_times(censoring=True)
    strategies = {"always": {"A": 1}, "by coin": {"A": "bernoulli(0.5)"}}
    analysis = saturated(
        strategies,
        outcome=gf.Survival("Y ~ L + A"),
        estimation={"estimator": "sequential"},
        inference={"bootstraps": 150},
    )
    result = analysis.run(data, n_jobs=1)
    followed = data[(data.groupby("id")["A"].cummin() == 1) & data["Y"].notna()]
    last = followed.groupby("id").tail(1)
    expected, crude = SurvfuncRight(last["t"], last["Y"]), row(result, "crude", "risk", "always")
    assert crude.estimate == pytest.approx(1 - expected.surv_prob[-1])
    assert crude.se == pytest.approx(expected.surv_prob_se[-1], rel=0.2)
    assert "by coin" not in set(result.tables["alternatives"].query("analysis == 'crude'").strategy)


def test_the_crude_risk_allows_for_a_competing_event_and_the_crude_mean_for_weights():
    data, sequential = two_times(competing=True), {"estimator": "sequential"}
    competing = saturated({}, competing=gf.Competing(name="D"), estimation=sequential).run(data)
    expected = (data["Y"] == 1).sum() / data["id"].nunique()
    assert row(competing, "crude", "risk", "natural course").estimate == pytest.approx(expected)
    people = linear_cohort(300, np.random.default_rng(1), times=1)
    people = people.assign(A=1 * (people["A"] > 0), w=np.exp(people["L"] / 2))
    result = gf.Analysis(
        outcome=gf.ContinuousOutcome("Y ~ L + A"),
        strategies={"no": {"A": 0}, "yes": {"A": 1}},
        weights="w",
        inference={"bootstraps": 0},
    ).run(people)
    treated = people.query("A == 1")
    expected = np.average(treated["Y"], weights=treated["w"])
    assert row(result, "crude", "mean", "yes").estimate == pytest.approx(expected)


def test_the_complete_case_estimate_is_that_of_the_complete_people_alone(result, children):
    has_blank = children[["cd4", "cd4pct", "waz", "haz"]].isna().any(axis=1)
    complete = children[~has_blank.groupby(children["child"]).transform("any")]
    assert "complete-case" in text_of(result, "comparison_skipped") and complete["died"].sum() < 5
    data = two_times().assign(L=lambda d: d["L"].mask(d.index % 7 == 0), extra=np.nan)
    data.loc[data.index % 2 == 0, "extra"] = (
        np.arange(len(data))[::2] % 50
    )  # its blanks do not count
    analysis = saturated(
        {"always": {"A": 1}},
        estimation={"estimator": "sequential"},
        imputation={"method": "emb", "auxiliary": "extra"},
        inference={"bootstraps": 4},
    )
    found = row(analysis.run(data, n_jobs=1), "complete cases", "risk_difference", "always")
    complete = data[data.groupby("id")["L"].transform(lambda levels: levels.notna().all())]
    alone = analysis.replace(imputation={"auxiliary": ()}).run(complete, n_jobs=1)
    assert found.people == complete["id"].nunique()
    for column in ("estimate", "lower"):
        assert found[column] == pytest.approx(value(alone, "risk_difference", "always", column))


def test_e_values_follow_their_formula(result):
    def e_value(ratio):
        ratio = max(ratio, 1 / ratio)
        return ratio + (ratio * (ratio - 1)) ** 0.5

    assert e_value(3.9) == pytest.approx(7.26, abs=0.005)  # VanderWeele and Ding's example
    harmful = saturated({"never": {"A": 0}, "always": {"A": 1}}, inference={"bootstraps": 8})
    harmful = harmful.replace(estimation={"estimator": "sequential"}).run(two_times(), n_jobs=1)
    rows, kinds = pd.concat([result.estimates, harmful.estimates]), set()
    for ratio in rows.query("measure == 'risk_ratio'").itertuples():
        nearest = ratio.lower if ratio.lower > 1 else ratio.upper if ratio.upper < 1 else 1
        kinds.add(np.sign(nearest - 1))
        assert (ratio.e_value, ratio.e_value_limit) == pytest.approx(
            (e_value(ratio.estimate), e_value(nearest))
        )
    assert kinds == {-1, 0, 1}
    assert rows.query("measure != 'risk_ratio'")[["e_value", "e_value_limit"]].isna().all(axis=None)


@pytest.mark.slow
def test_the_advice_for_an_alternative_removes_its_bias():
    sequential = {"estimation": {"estimator": "sequential"}}
    analysis = hiv_analysis(estimation={"times": [33]}, alternatives={"other": sequential})
    data = gf.examples.hiv_cohort(60_000, missing=False)
    truth = gf.examples.TRUE_RISKS["deferred"] - gf.examples.TRUE_RISKS["immediate"]
    before = analysis.run(data)
    advice = text_of(before, "sequential_terms")
    (setting,) = re.findall(r"\[alternatives\.other\.outcome\].*(sequential_formula = .*)", advice)
    keys = tomllib.loads(setting)
    after = analysis.replace(alternatives={"other": sequential | {"outcome": keys}}).run(data)
    errors = [
        row(result, "other", "risk_difference", "deferred").estimate - truth
        for result in (before, after)
    ]
    assert abs(errors[1]) < 0.003 < abs(errors[0])


def test_complete_cases_in_clusters_and_without_a_level_of_treatment():
    data = two_times(1500, doses=3).assign(g=lambda d: d["id"] // 3)
    analysis = saturated(
        {"none": {"A": 0}, "most": {"A": 2}},
        doses=3,
        outcome=gf.Survival("Y ~ L + A"),
        cluster="g",
        estimation={"estimator": "tmle"},
        imputation={"method": "emb"},
        inference={"methods": "rubin"},
    )
    blank = data["id"] % 7 == 0
    found = analysis.run(data.assign(L=data["L"].mask(blank))).tables["alternatives"]
    found = found.query("analysis == 'complete cases' and measure == 'risk' and strategy == 'most'")
    assert found["se"].item() == pytest.approx(
        value(analysis.run(data[~blank]), "risk", "most", "se"), rel=1e-4
    )
    lacking = analysis.run(data.assign(L=data["L"].mask(data["A"] == 2)))
    assert "complete cases" not in set(lacking.tables["alternatives"]["analysis"])


def test_the_report_says_what_an_alternative_no_longer_shares(complete_children):
    changes = {"eligible": "age < 4", "time_zero": 3, "censoring": False}
    changes["outcome"] = {"formula": "gone ~ art + cd4"}
    data = complete_children.assign(gone=complete_children["died"].fillna(1))
    result = hiv_analysis(eligible="age > 2", alternatives={"other": changes}).run(data)
    assert "other (for gone, from 3 months)" in repr(result)
    assert "age > 2" in text_of(result, "eligibility_differs")
