"""Eligibility, the flow of people, and the tables that describe them, against pandas."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import POINT, hiv_analysis, text_of, value, visit_records

SIMPLE = gf.Analysis(
    id="child",
    time="month",
    variables=[gf.Normal("cd4 ~ lag(cd4) + lag(art)"), gf.Variable(name="art")],
    outcome=gf.Survival("died ~ cd4 + art + age"),
    strategies={"never": {"art": 0}, "always": {"art": 1}},
    estimation={"simulations": 1},
    inference=POINT,
)
DATED = {"date": "visit_date", "entry": "entry_date", "exit": "exit_date", "status": "status"}
DATED |= {"events": {"died": "dead"}, "limits": [0, 60, 120, 180], "carry_forward": 200}


def test_the_flow_counts_each_step_and_the_analysis_is_of_the_eligible_alone(children):
    # waz changes over time, and no model uses it.
    analysis = SIMPLE.replace(eligible=["age >= 2", "waz < 0"], imputation={"method": "emb"})
    result, first = analysis.run(children), children.query("month == 0")
    older = first.query("age >= 2")
    kept, unknown = older.query("waz < 0"), older["waz"].isna().sum()
    flow = result.tables["flow"]
    assert list(flow["people"]) == [600, len(older), len(kept) + unknown, len(kept), len(kept)]
    assert flow["left_out"].sum() == 600 - len(kept)
    alone = analysis.replace(eligible=()).run(children[children["child"].isin(kept["child"])])
    pd.testing.assert_frame_equal(result.estimates, alone.estimates, check_exact=True)
    assert f" {unknown} people" in text_of(result, "unknown_eligibility")
    assert "at time zero, age is at least 2; and waz is below 0" in result.methods_text()


def test_the_advice_on_unknown_eligibility_removes_the_bias():
    rng, size = np.random.default_rng(1), 12_000
    level, treated = rng.normal(size=size), rng.integers(0, 2, size)
    y = level + treated + rng.normal(size=size)
    seen = np.where(rng.random(size) < 0.1 + 0.6 * (y > 1), np.nan, level)
    data = pd.DataFrame({"level": seen, "treated": treated, "y": y})
    analysis = gf.Analysis(
        outcome=gf.ContinuousOutcome("y ~ level + treated"),
        strategies={"no": {"treated": 0}, "yes": {"treated": 1}},
        eligible="level > 0",
        inference=POINT,
    )
    truth, biased = 1 + np.sqrt(2 / np.pi), analysis.run(data)
    assert value(biased, "mean", "yes") < truth - 0.25
    assert "'subgroups'" in text_of(biased, "unknown_eligibility")
    advised = analysis.replace(eligible=(), estimation={"subgroups": "level > 0"}).run(data)
    assert value(advised, "mean", "yes", subgroup="level > 0") == pytest.approx(truth, abs=0.06)


def test_new_users_are_found_from_history_that_no_model_reads(complete_children):
    data = complete_children
    analysis = SIMPLE.replace(time_zero=6, eligible="lag(art, 3) == 0")
    present = data.query("month == 6")["child"]
    new = data.query("month == 0 and art == 0 and child in @present")
    assert list(analysis.check(data).tables["flow"]["people"]) == [
        600,
        len(present),
        *[len(new)] * 2,
    ]


def test_eligibility_in_other_layouts(complete_children):
    first = complete_children.query("month == 0")
    wanted = len(first.query("male == 1 and cd4 < 700"))
    analysis = SIMPLE.replace(eligible="male == 1 and cd4 < 700")
    people = first[["child", "male"]]
    dated = analysis.replace(visits=DATED).run(visit_records(complete_children), baseline=people)
    one_row = gf.Analysis(
        outcome=gf.ContinuousOutcome("waz ~ cd4"), eligible=analysis.eligible, inference=POINT
    ).run(first.set_axis([7] * len(first)))
    copies = pd.concat([complete_children.assign(**{".imp": number}) for number in (1, 2)])
    for result in (dated, one_row, analysis.run(copies)):
        assert list(result.tables["flow"]["people"]) == [600, wanted, wanted]
    expected = first.query("male == 1 and cd4 < 700")["waz"].mean()
    assert value(one_row, "mean", "natural course") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eligible": "died == 0"}, "'eligible' uses died. Choosing people by what happens after"),
        ({"eligible": "status == 'dead'", "visits": DATED}, "'eligible' uses status"),
        ({"eligible": "agee > 2"}, "'eligible': the data frame has no column 'agee'"),
        ({"eligible": "age"}, "age is neither true nor false"),
        ({"eligible": "age >"}, "'eligible': expected"),
        ({"eligible": "year(age) > 2013"}, "needs a column of dates"),
        ({"eligible": "age > 9"}, "leaves nobody after age > 9"),
        ({"eligible": "lag(art) == 0"}, "no rows come before time zero"),
        *(
            (
                {"eligible": text, "variables": [*SIMPLE.variables, gf.Variable(name="waz")]},
                "waz comes after the treatment",
            )
            for text in ("waz < 0", "baseline(waz) < 0")
        ),
    ],
)
def test_faults_in_eligibility(children, changes, message):
    with pytest.raises(gf.InputError, match=message):
        SIMPLE.replace(**changes).run(children)


def test_the_baseline_table_is_that_of_pandas(result, children):
    table = result.tables["baseline"].set_index(["variable", "group"])
    first = children.query("month == 0")
    assert set(table.index.levels[0]) == {"age", "haz", "south", "cd4", "cd4pct", "waz"}
    groups = {"": first, "0": first.query("art == 0"), "1": first.query("art == 1")}
    for group, rows in groups.items():
        for name in ("age", "haz", "cd4"):
            described, values = table.loc[name, group], rows[name]
            found = described[["people", "missing", "mean", "sd", "lower_quartile", "median"]]
            expected = [len(rows), values.isna().sum(), values.mean(), values.std()]
            assert list(found) == pytest.approx([*expected, *values.quantile([0.25, 0.5])])
        assert table.loc[("south", group), "count"] == rows["south"].sum()
    means, variances = (
        first.groupby("art")[["cd4", "south"]].agg(statistic) for statistic in ("mean", "var")
    )
    variances["south"] = means["south"] * (1 - means["south"])
    for name, expected in ((means.loc[1] - means.loc[0]) / variances.mean() ** 0.5).items():
        assert table.loc[(name, "1"), "standardised_difference"] == pytest.approx(expected)


def test_person_time_and_endings_are_those_of_pandas(result, children, complete_children):
    last = children.groupby("child").tail(1).set_index("child")
    ends = last["month"].map({0: 1, 1: 3, 3: 6, 6: 9})
    time = ends.where(last["died"] == 0, (last["month"] + ends) / 2)
    treated = children.query("month == 0").set_index("child")["art"] == 1
    row = result.tables["person_time"].set_index("group").loc["1"]
    assert row["person_time"] == time[treated].sum()
    assert row["intervals"] == children["child"].isin(last.index[treated]).sum()
    expected = [last["died"][treated].sum(), last["lost"][treated].sum(), treated.sum()]
    assert [
        row["events"],
        row["censored"],
        row[["events", "censored", "completed"]].sum(),
    ] == expected
    records = visit_records(complete_children)
    people = records.drop_duplicates("child")
    days = (people["exit_date"] - people["entry_date"]).dt.days.clip(upper=180)
    dated = SIMPLE.replace(visits=DATED).check(records).tables["person_time"]
    assert dated["person_time"][0] == days.sum()


def test_a_tiny_group_is_counted_and_not_described(complete_children):
    data = complete_children.assign(
        art=lambda d: d["art"].mask(d["month"] == 0, 1 * (d["child"] < 3))
    )
    tables = SIMPLE.check(data).tables
    for name, columns in (
        ("baseline", ["mean", "median"]),
        ("person_time", ["person_time", "events"]),
    ):
        rows = tables[name].query("group == '1'")
        assert set(rows["people"]) == {2} and rows[columns].isna().all(axis=None)


def test_a_dose_is_split_and_a_missing_treatment_is_a_group_of_its_own(children):
    first = children.query("month == 0")
    analysis = hiv_analysis(imputation={"method": "emb"}).replace(
        strategies={"a": {"cd4pct": 20}}, estimation={"reference": None}
    )
    table = analysis.check(children).tables["person_time"]
    middle = float(f"{first['cd4pct'].median():.3g}")
    assert dict(zip(table["group"], table["people"], strict=True)) == {
        "": 600,
        f"up to {middle:g}": (first["cd4pct"] <= middle).sum(),
        f"over {middle:g}": (first["cd4pct"] > middle).sum(),
        "(missing)": first["cd4pct"].isna().sum(),
    }


def test_eligibility_in_a_wide_table_and_for_late_entrants(complete_children):
    data = complete_children[["child", "month", "age", "cd4", "waz", "art", "died"]]
    analysis = SIMPLE.replace(eligible="waz < -1")
    wide = data.pivot(index=["child", "age"], columns="month")
    wide = wide.set_axis([f"{name}_{month}" for name, month in wide.columns], axis=1).reset_index()
    found = analysis.replace(wide=True, id=None).check(wide).tables["flow"]
    assert found["people"].iloc[-1] == len(data.query("month == 0 and waz < -1"))
    late = data.query("child <= 300 or month >= 3")
    on_joining = late.groupby("child").head(1).query("waz < -1")
    tables = analysis.replace(late_entry=True).check(late).tables
    assert tables["flow"]["people"].iloc[-1] == len(on_joining)
    described = tables["baseline"].query("variable == 'cd4' and group == ''")
    assert described["mean"].item() == pytest.approx(on_joining["cd4"].mean())


def test_a_value_first_recorded_later_does_not_make_anyone_eligible(complete_children):
    """Those who have it had to survive until then."""
    data = complete_children
    is_tested = data["month"] == np.where(data["child"] <= 400, 0, 6)
    lab, analysis = data["waz"].where(is_tested), SIMPLE.replace(eligible="lab < 9")
    dated = analysis.replace(visits=DATED).check(visit_records(data).assign(lab=lab))
    for found in (analysis.check(data.assign(lab=lab)), dated):
        assert found.tables["flow"]["people"].iloc[-1] == 400
    # A value on the earliest row of history alone is a baseline value.
    once = data.assign(lab=data["waz"].where(data["month"] == 0))
    flow = analysis.replace(time_zero=6).check(once).tables["flow"]
    assert flow["people"].iloc[-1] == (data["month"] == 6).sum()


@pytest.mark.parametrize("method", ["joint", "emb", "chained"])
def test_a_covariate_that_is_constant_among_the_eligible_is_harmless(children, method):
    data = children.assign(sex=children["male"].map({0: "F", 1: "M"}))
    analysis = SIMPLE.replace(
        eligible="sex == 'F'",
        imputation={"method": method},
        variables=[gf.Normal("cd4 ~ lag(cd4) + sex"), gf.Binary("art ~ cd4 * sex", absorbing=True)],
        outcome=gf.Survival("died ~ cd4 + art + sex"),
        estimation={"estimator": ["parametric", "tmle"]},
    )
    table = analysis.run(data).tables["coefficients"]
    assert list(table.query("model == 'died' and strategy == ''")["term"]) == [
        "intercept",
        "cd4",
        "art",
    ]


def test_the_advice_for_an_unused_event_counts_it_as_censoring(complete_children):
    records = visit_records(complete_children)
    records["status"] = records["status"].mask(records["child"] % 9 == 0, "moved")
    analysis = SIMPLE.replace(visits=DATED | {"events": {"died": "dead", "moved": "moved"}})
    with pytest.raises(gf.InputError, match=r'write name = "moved" under \[censoring\]'):
        analysis.check(records)
    advised = analysis.replace(censoring={"name": "moved"}).check(records).tables["follow_up"]
    pd.testing.assert_frame_equal(
        advised, SIMPLE.replace(visits=DATED).check(records).tables["follow_up"]
    )
