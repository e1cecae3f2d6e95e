"""What a result must not show: descriptions of a few people, and under `min_count` small counts."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gformula as gf
from gformula import topics
from gformula.disclosure import Disclosure, cells_to_withhold, pool_ends
from gformula.messages.redaction import Redaction
from gformula.topics.base import Guard
from gformula.topics.bookkeeping import RESEMBLANCE
from tests.helpers import POINT, codes, command, hiv_analysis, text_of, value

COUNT_COLUMNS = {
    *("people", "left_out", "missing", "count", "intervals", "events", "competing", "censored"),
    *("completed", "at_risk", "values", "followed", "followers", "effective_size", "records"),
}
SECRET = 8765.4321


def trial(seed=1, size=400):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.normal(50, 9, size), "A": rng.integers(2, size=size)})
    data["site"] = ["far", *rng.choice(["east", "west", "north"], size - 1, p=[0.5, 0.4, 0.1])]
    return data.assign(Y=data["A"] + rng.normal(size=size))


def run(data, formula="Y ~ A + age", kind="continuous", **changes):
    analysis = gf.Analysis(
        outcome={"formula": formula, "type": kind},
        strategies={"no": {"A": 0}, "yes": {"A": 1}},
        estimation={"reference": "no"},
        inference=POINT,
    )
    return analysis.replace(**changes).run(data, n_jobs=1)


def test_four_people_are_never_described_even_if_they_are_the_whole_file():
    data, plain = trial(), {"formula": "Y ~ 1", "strategies": {}, "estimation": {"reference": None}}
    data["row"] = range(len(data))
    assert run(data[:5], **plain).estimates["estimate"][0] == pytest.approx(data["Y"][:5].mean())
    assert run(data[:4], **plain).estimates["estimate"].isna().all()
    assert run(data, **plain, eligible="row < 4").estimates["estimate"].isna().all()


def test_the_one_person_at_the_median_does_not_hide_a_slope():
    assert run(trial()[:101].assign(age=range(101))).tables["coefficients"]["note"].eq("").all()


def test_a_subgroup_of_one_is_not_estimated_nor_left_to_subtraction():
    data = trial()
    data.loc[0, "Y"] = SECRET
    result = run(data, "Y ~ A + site", estimation={"subgroups": ["site", "site == 'far'"]})
    assert set(result.estimates["subgroup"]) == {"", "site = east", "site = west"}
    assert not [name for name in result.replicates.names if "far" in name]
    assert "site = far, site = north" in text_of(result, "estimate_withheld")
    assert result.tables["coefficients"].query("note == 'withheld'")["term"].tolist() == [
        "site[far]"
    ]
    for table in (result.estimates, *result.tables.values()):
        assert not (table.select_dtypes("number").abs() > SECRET / 2).any().any()


def test_two_subgroups_that_differ_by_one_person_are_not_both_estimated():
    data = trial()
    cuts = np.sort(data["age"])[[200, 201, 300]]
    result = run(data, estimation={"subgroups": [f"age < {cut}" for cut in cuts]})
    assert sorted(set(re.findall(r"[\d.]+", " ".join(result.estimates["subgroup"])))) == [
        str(cuts[0]),
        str(cuts[2]),
    ]


def test_a_small_arm_does_not_follow_from_the_others():
    data = trial().assign(A=np.repeat([0, 1, 2], [250, 147, 3]))
    strategies = {f"arm {arm}": {"A": arm} for arm in range(3)}
    result = run(
        data, "Y ~ factor(A) + age", strategies=strategies, estimation={"reference": "arm 0"}
    )
    ages = result.tables["baseline"].set_index("group")
    assert ages["people"].tolist() == [400, 250, 147, 3]
    assert ages["mean"].notna().tolist() == [True, True, False, False]
    assert ages["standardised_difference"].isna().all()
    assert [np.isnan(value(result, "mean", name)) for name in strategies] == [False, True, True]
    assert "withheld" in result.table()
    assert result.tables["alternatives"].query("strategy == 'arm 2'")["estimate"].isna().all()


def test_an_ordinary_analysis_withholds_nothing():
    result = run(trial(), estimation={"subgroups": "age > 50"})
    assert "withheld" not in result.estimates
    assert not {"withheld", "estimate_withheld"} & set(codes(result))


def sparse_cohort():
    data = gf.examples.hiv_cohort(900, seed=3)
    first = data["month"] == 0
    data.loc[first & data["child"].isin([5, 6]), "waz"] = -99  # a warning quotes this
    data["rare"] = 1 * (data["child"] % 300 == 0)
    data["stays"] = 1 * (data["child"] % 250 != 1)
    return data


def sparse_analysis(**report):
    outcome = hiv_analysis().outcome.formula + " + rare"
    return hiv_analysis(
        eligible=["age >= 1.2", "stays == 1", "age < 4.8"],
        outcome={"formula": outcome},
        estimation={"estimator": ["parametric", "ipw"], "subgroups": "south"},
        alternatives={"younger": {"eligible": ["age >= 1.2", "stays == 1", "age < 4.79"]}},
        report=report,
    )


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("released"), sparse_cohort()
    exact = sparse_analysis().run(data, n_jobs=1)
    return exact, sparse_analysis(min_count=10).run(data, n_jobs=1, out=folder), folder


def counts_in(result):
    for name, table in result.tables.items():
        for key in COUNT_COLUMNS & set(table):
            yield f"{name}.{key}", table[key].dropna().to_numpy(float)


def small(counts, least=10):
    return bool(np.any((np.abs(counts) > 0) & (np.abs(counts) < least)))


@pytest.mark.slow
def test_no_small_count_appears(released):
    exact, result, _ = released
    assert sum(small(counts) for _, counts in counts_in(exact)) >= 4
    assert [name for name, counts in counts_in(result) if small(counts)] == []


@pytest.mark.slow
def test_no_small_count_follows_by_subtraction(released):
    exact, tables = released[0].tables, released[1].tables
    assert (
        tables["flow"]["people"].iloc[[0, -1]].tolist()
        == exact["flow"]["people"].iloc[[0, -1]].tolist()
    )
    sizes = [*tables["flow"]["people"], *tables["alternatives"]["people"].dropna()]
    assert not small(np.subtract.outer(sizes, sizes))
    for name, key in (("follow_up", "at_risk"), ("support", "followed"), ("weights", "followers")):
        assert not small(np.diff(tables[name][key].dropna()))
    ended = tables["person_time"].set_index("group")
    ended = ended[["people", "events", "competing", "censored", "completed"]]
    assert not small(ended["people"] - ended.iloc[:, 1:].sum(axis=1))
    assert not small(ended.iloc[0] - ended.iloc[1:].sum())
    assert ended.loc["", "events"] == exact["person_time"]["events"][0]
    rare = tables["baseline"].query("variable == 'rare'")
    assert rare[["count", "share", "standardised_difference"]].isna().all().all()


@pytest.mark.slow
def test_a_curve_has_no_step_of_a_few_events(released):
    exact, result, _ = released
    events = exact.tables["follow_up"].set_index("time")["events"].cumsum()
    assert small(np.diff(events))
    for _, rows in result.estimates.groupby(["estimator", "measure", "strategy", "subgroup"]):
        assert not small(np.diff(events[rows["time"].unique()], prepend=0))
    assert value(result, "risk", "immediate") == round(value(exact, "risk", "immediate"), 4)


@pytest.mark.slow
def test_no_message_has_a_count_or_a_value_and_the_report_states_the_rule(released):
    exact, result, folder = released
    assert "-99" in text_of(exact, "likely_missing_code")
    assert not re.search(r"\d", text_of(result, "likely_missing_code"))
    assert "people who fail stays == 1" in text_of(result, "people_left_out")
    for path in folder.rglob("*"):
        if path.suffix in (".txt", ".html", ".json", ".md", ".tex", ".svg"):
            text = re.sub(r"base64,[^\"]*", "", path.read_text("utf-8"))
            assert not re.search(r"(?<![\d,.])[1-9] (person|people|rows?|events?)\b", text), path
            assert not re.search(r"n = [1-9]\b(?!,)|\bnan\b", text), path
    assert "Counts of fewer than 10 are withheld" in (folder / "report.html").read_text("utf-8")
    assert "Counts of fewer than 10 are withheld" in gf.load(folder).methods_text()


@pytest.mark.slow
def test_every_count_is_rounded_and_the_replicates_are_reused(released, tmp_path):
    result = sparse_analysis(min_count=8, round_counts=5).run(sparse_cohort(), n_jobs=1)
    for name, counts in counts_in(result):
        assert not small(counts, 8), name
        assert not (counts % 5).any(), name
    assert result.manifest["facts"]["people"] % 5 == 0
    levels = result.tables["baseline"].dropna(subset="share")
    assert np.allclose(levels["share"], levels["count"] / (levels["people"] - levels["missing"]))
    (tmp_path / "other.toml").write_text('[outcome]\nformula = "y ~ 1"\ntype = "binary"\n')
    assert (
        "run the analysis again"
        in command("report", released[2], "--analysis", tmp_path / "other.toml").output
    )


def test_a_risk_from_a_few_events_in_one_arm_is_withheld_with_its_complement():
    data = pd.DataFrame({"A": np.repeat([1, 0], 300), "Y": 0})
    data.loc[[0, 1, 2, *range(560, 600)], "Y"] = 1
    result = run(data, "Y ~ A", "binary", report={"min_count": 5})
    assert np.isnan([value(result, "risk", name) for name in ("no", "yes")]).all()
    assert result.tables["coefficients"].query("term == 'A'")["coefficient"].isna().all()
    assert value(result, "risk", "natural course") == round(43 / 600, 4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "a.csv, line 12: for one person cd4 is -99.5.",
            "a.csv, line […]: for […] people cd4 is […].",
        ),
        ("Left out: 1 person who fail age >= 2.", "Left out: […] people who fail age >= 2."),
        ("1,204 rows, 3% of 'Ms X', see 'limits'.", "[…] rows, […] of […], see 'limits'."),
        ("age >= 25 on 2015-06-30 in 410 records", "age >= […] on […] in […] records"),
    ],
)
def test_only_the_users_own_numbers_stay_in_a_message(text, expected):
    assert Redaction(["age >= 2", "limits", "cd4", "410"]).of_text(text) == expected


cells = st.lists(st.lists(st.integers(0, 25), min_size=2, max_size=2), min_size=1, max_size=7)


@given(cells)
@settings(derandomize=True, deadline=None)
def test_what_is_withheld_never_adds_up_to_a_small_count(counts):
    counts = np.array(counts)
    withheld, totals = cells_to_withhold(counts, 10), counts.sum(axis=0)
    assert not small(counts[~withheld])
    assert not small(counts[withheld].sum(axis=0)[totals >= 10])
    if not small(totals):
        shown = np.cumsum(counts, axis=0)[pool_ends(np.cumsum(counts, axis=0), 10)]
        assert not small(np.diff(shown, axis=0, prepend=0))


def test_rounding_never_gives_a_small_count_or_a_false_zero():
    counts = np.arange(60)
    for least, step in itertools.product((3, 8, 11), (None, 2, 5, 10)):
        rule = Disclosure.of(least, step)
        for shown in (rule.shown(counts), rule.coarse(counts)):
            assert np.isnan(shown[1:least]).all()
            assert shown[0] == 0
            assert shown[least:].min() >= least
            assert not (shown[least:] % (step or 1)).any()


def test_a_coverage_studys_counts_are_rounded_and_its_means_are_not():
    quantities = ["people", "events", "mean bp missing", "mean A"]
    table = pd.DataFrame(
        {"quantity": quantities, "cohort": [604, 3, 2, 0.4], "simulated": [604, 21.5, 0, 0.5]}
    )
    shown = topics.released(Guard(Disclosure(10), {RESEMBLANCE: table}))["resemblance"]
    assert shown["quantity"].tolist() == quantities
    np.testing.assert_array_equal(shown["cohort"], [600, np.nan, np.nan, 0.4])
    np.testing.assert_array_equal(shown["simulated"], [600, 20, 0, 0.5])
