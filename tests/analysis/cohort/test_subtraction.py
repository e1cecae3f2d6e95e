"""Nobody's values follow from what is released: not directly, and not by subtraction."""

import re
import zipfile
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import matrix_rank as rank

import gformula as gf
from gformula.analysis.cohort.withholding.overlaps import Overlaps
from gformula.disclosure import Disclosure
from tests.helpers import codes

PEOPLE = 300
PLANTED = {"y": 9.87654, "x": -7.65432}  # the first person's, far from everyone else's
ARMS = {"no": {"a": 0}, "yes": {"a": 1}}
POINT = {"bootstraps": 0, "seed": 1}
# Each singles out the first person, who alone is 50 years old and alone lacks `z`.
WAYS = {
    "complete cases": {"outcome": gf.ContinuousOutcome("y ~ a + x + z", repeated=True)},
    "alternative": {"alternatives": {"other": {"eligible": "age != 50"}}},
    "two alternatives": {
        "alternatives": {"young": {"eligible": "age < 50"}, "to 50": {"eligible": "age <= 50"}}
    },
    "alternative within an arm": {
        "alternatives": {"other": {"eligible": "age != 50 and (arm == 0 or age > 30)"}}
    },
    "alternative and subgroup": {
        "estimation": {"subgroups": ["age <= 50"]},
        "alternatives": {"young": {"eligible": "age < 50"}},
    },
    # These two are not even estimated, so they need no gate.
    "subgroups": {"estimation": {"subgroups": ["age < 50", "age <= 50"]}},
    "sweep": {
        "strategies": {"over {limit}": {"a": "age > {limit}"}},
        "sweep": {"limit": [30, 49.9, 50, 70]},
    },
}


def planted_cohort(rng, times=1):
    people = pd.DataFrame({"id": range(PEOPLE), "age": rng.uniform(20, 80, PEOPLE).round()})
    people = people.assign(x=rng.normal(size=PEOPLE), z=rng.normal(size=PEOPLE))
    people["arm"] = people["a"] = rng.integers(2, size=PEOPLE)
    people.loc[people["age"] == 50, "age"] = 51
    people.loc[0, ["age", "x", "z", "arm", "a"]] = 50, PLANTED["x"], np.nan, 0, 0
    rows = people.merge(pd.DataFrame({"t": range(times)}), how="cross")
    rows["y"] = np.where(rows["id"] == 0, PLANTED["y"], rows["a"] + rng.normal(size=len(rows)))
    return rows


def analysis_of(way, estimator="ipw", **keys):
    usual = {
        "id": "id",
        "time": "t",
        "variables": [gf.Binary("a ~ 1")],
        "outcome": gf.ContinuousOutcome("y ~ a + x", repeated=True),
        "strategies": ARMS,
        "inference": POINT,
    }
    analysis = gf.Analysis(**usual | WAYS.get(way, {}) | keys)
    return analysis.replace(estimation={"estimator": estimator})


def numbers_in(result):
    tables = (result.estimates, *result.tables.values())
    values = [table.select_dtypes("number").to_numpy(float).ravel() for table in tables]
    return np.unique(np.concatenate(values))


def recovered(numbers):
    """The planted values that are a number, or (n + 1) times one less n times another."""
    numbers = numbers[np.isfinite(numbers) & (numbers != numbers.round())]
    ours, theirs = numbers[:, None], numbers[None]
    found = set()
    for name, value in PLANTED.items():
        with np.errstate(all="ignore"):
            others = (value - ours) / (ours - theirs)
            is_count = (
                (np.abs(others - others.round()) < 1e-9) & (others > -0.5) & (others < PEOPLE)
            )
        if is_count.any():
            found.add(name)
    return found


@pytest.mark.parametrize("way", [way for way in WAYS if way != "subgroups"])
def test_each_way_would_give_the_person_away_but_for_the_gate(way, rng, monkeypatch):
    data = planted_cohort(rng)
    assert not recovered(numbers_in(analysis_of(way).run(data)))
    monkeypatch.setattr(Overlaps, "gives_away_few", lambda *_: False)
    assert "y" in recovered(numbers_in(analysis_of(way).run(data)))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 40))]
)
def test_no_file_gives_a_planted_person_away(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    estimator = rng.choice(["ipw", "parametric", "sequential", "tmle"], 2, replace=False).tolist()
    analysis = analysis_of(
        rng.choice(list(WAYS)),
        estimator,
        inference={"bootstraps": int(rng.choice([0, 4])), "seed": seed},
        report={"min_count": int(rng.choice([5, 11]))} if seed % 2 else {},
    )
    data = planted_cohort(rng, times=rng.integers(1, 3))
    # The gate must hold by itself, and rounding would hide a gap in it from this test.
    monkeypatch.setattr(Disclosure, "with_rough", lambda _, table, *values, within=0: table)
    is_saved = seed % 8 == 1
    result = analysis.run(data, n_jobs=1, out=tmp_path if is_saved else None)
    assert not recovered(numbers_in(result))
    for file in tmp_path.rglob("*.*"):
        if file.suffix in (".csv", ".txt", ".html", ".json", ".md", ".tex", ".svg", ".docx"):
            content = file.read_bytes()
            if file.suffix == ".docx":
                content = zipfile.ZipFile(file).read("word/document.xml")
            assert not re.search(rb"(?<![\d.])(9\.87[67]|7\.654)", content), file.name
            if file.suffix == ".csv":
                numbers = pd.read_csv(file).select_dtypes("number").to_numpy(float)
                assert np.isin(
                    numbers[np.isfinite(numbers)].round(9), numbers_in(result).round(9)
                ).all()


def test_three_subgroups_cannot_leave_out_one_person(rng):
    thirds = ["age < 35", "age >= 35 and age < 50", "age > 50"]
    result = analysis_of("", estimation={"subgroups": thirds}).run(planted_cohort(rng))
    means = result.estimates.query("estimator == 'ipw' and strategy == 'natural course'")
    shown = means.query("measure == 'mean'").set_index("subgroup")["estimate"].notna()
    assert shown[""] and shown[thirds].sum() == 2


def test_an_analysis_that_is_withheld_is_named_and_the_others_stay(rng):
    others = {"one fewer": {"eligible": "age != 50"}, "older": {"eligible": "age > 40"}}
    result = analysis_of("", alternatives=others).run(planted_cohort(rng))
    shown = result.tables["alternatives"].groupby("analysis")["estimate"].count()
    assert shown["one fewer"] == 0 and shown["older"] == shown["main"] > 0
    assert any("'one fewer'" in note and "subtraction" in note for note in result.notes)


def test_groups_of_five_are_not_withheld(rng):
    data = planted_cohort(rng).assign(site=lambda d: [f"s{min(i // 5, 3)}" for i in d["id"]])
    keys = {"subgroups": ["site"]}
    result = analysis_of("", "parametric", estimation=keys, strategies={}, variables=[]).run(data)
    assert result.estimates["subgroup"].nunique() == 5 and "withheld" not in result.estimates


@pytest.mark.parametrize("seed", range(50))
def test_a_group_is_stopped_if_one_person_follows_from_it_and_only_if_a_few_do(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 7, 30], 6)
    by_cell, cells = 1 * (rng.random((7, 6)) < 0.5), np.repeat(np.arange(6), sizes)
    overlaps, passed = Overlaps(by_cell[:, cells] == 1, np.arange(len(cells)), least=5), []
    for place, group in enumerate(by_cell):
        known = by_cell[[*passed, place]]
        if overlaps.gives_away_few(place):
            # Some combination of the groups is zero but in a few people.
            few = (flags for flags in product((0, 1), repeat=6) if sizes @ flags < 5)
            assert any(rank(known * np.equal(flags, 0)) < rank(known) for flags in few)
            continue
        sums = np.array(list(product((-1, 0, 1), repeat=len(passed)))) @ by_cell[passed]
        if rank(known) > rank(known * (np.arange(len(known)) < len(passed))[:, None]):
            assert (np.abs(group - sums) @ sizes).min() > 1
        overlaps.show(place)
        passed.append(place)


def test_one_person_in_many_trials_is_still_one_person():
    persons = np.r_[np.zeros(12, int), np.arange(1, 50)]
    overlaps = Overlaps(np.array([persons >= 0, persons > 0, persons > 5]), persons, least=5)
    overlaps.show(0)
    assert overlaps.gives_away_few(1) and not overlaps.gives_away_few(2)


def test_under_the_rule_every_number_is_rounded_and_no_interval_collapses(rng):
    data = planted_cohort(rng, times=2).assign(y=lambda d: 14_000 + d["y"])
    data["x"] = data["x"].mask(data["id"] % 7 == 3)
    keys = {"inference": {"bootstraps": 10, "seed": 1}, "estimation": {"subgroups": ["age < 40"]}}
    analysis = analysis_of("", ["ipw", "parametric"], **keys)
    exact = analysis.run(data, n_jobs=1).estimates.dropna(subset="se")
    result = analysis.replace(report={"min_count": 5}).run(data, n_jobs=1)
    for name, table in {"estimates": result.estimates, **result.tables}.items():
        # A share is the ratio of two counts that stand beside it.
        values = (
            table.drop(columns="share", errors="ignore").select_dtypes("float").stack().dropna()
        )
        assert all(float(f"{value:.8g}") == value for value in values), name
    rough = result.estimates.dropna(subset="se")
    for column in ("estimate", "lower", "upper"):
        assert (np.abs(rough[column] - exact[column]) <= exact["se"] / 6).all()


def test_an_ordinary_mean_is_shown_but_not_that_of_a_number_which_few_have(rng):
    data = planted_cohort(rng)[:299].assign(z=lambda d: d["id"].where(d["id"] < 4, 0) * 1.5)
    keys = {"outcome": gf.ContinuousOutcome("y ~ a + x + z"), "report": {"min_count": 8}}
    means = analysis_of("", **keys).run(data).tables["baseline"].groupby("variable")["mean"].count()
    assert means.to_dict() == {"x": 3, "z": 0}


def test_a_handful_have_no_quartiles_which_with_their_mean_would_give_every_value(rng):
    data = planted_cohort(rng).assign(a=lambda d: 1 * (d["id"] >= 5))
    table = analysis_of("").run(data).tables["baseline"].set_index("group")
    assert table["mean"].notna().all()
    assert table["median"].notna().to_dict() == {"": True, "0": False, "1": True}


def test_balance_describes_no_rare_level(rng):
    data = planted_cohort(rng).assign(
        site=lambda d: np.where(d["id"] < 3, "c", np.where(d["id"] % 2, "a", "b"))
    )
    data.loc[:2, "a"] = 0, 1, 1
    terms = analysis_of("", variables=[gf.Binary("a ~ x + site")]).run(data).tables["balance"]
    assert len(set(terms["term"])) == 2 and not terms["term"].str.contains("c").any()


def test_balance_does_not_describe_the_one_person_who_left_a_strategy(rng):
    data = planted_cohort(rng, times=2).assign(a=lambda d: d["arm"].mask(d["id"] == 0, d["t"]))
    data.loc[(data["t"] == 1) & (data["id"] % 4 == 1) & (data["arm"] == 1), "a"] = 0
    table = analysis_of("", variables=[gf.Binary("a ~ lag(a) + x")]).run(data).tables["balance"]
    assert table.groupby("strategy")["time"].max().to_dict() == {"no": 0, "yes": 1}


@pytest.mark.parametrize("trials", [None, {"follow_up": 1}])
def test_the_last_person_at_risk_has_no_outcome_shown(rng, trials):
    lengths = np.r_[4, rng.integers(1, 4, PEOPLE - 1)]
    data = pd.DataFrame({"id": np.repeat(range(PEOPLE), lengths)})
    data = data.assign(t=data.groupby("id").cumcount(), a=rng.integers(2, size=len(data)))
    data["died"] = 1 * ((data["t"] == lengths[data["id"]] - 1) & (data["id"] % 3 == 0))
    keys = {"outcome": gf.Survival("died ~ a"), "trials": trials}
    result = analysis_of("", "parametric", **keys).run(data)
    for name in ("follow_up", "trials") if trials else ("follow_up",):
        table = result.tables[name]
        assert table["at_risk"].iloc[-1] == 1
        # The time before covers it, since the events' total is shown.
        assert table["events"].isna().tolist() == [False, False, True, True]
    risks = result.estimates.query("measure == 'risk' and strategy == 'natural course'")
    shown = risks.groupby("estimator")["estimate"].count().to_dict()
    assert shown == (
        {"observed": 1, "parametric": 1} if trials else {"observed": 2, "parametric": 4}
    )
    assert "estimate_withheld" not in codes(result)


def test_the_many_records_of_one_person_are_a_small_count(rng):
    people = planted_cohort(rng).assign(entry=0, left=400)[["id", "a", "y", "entry", "left"]]
    records = pd.DataFrame({"id": [0] * 24 + list(range(100, 156)), "day": -5})
    records["code"] = ["B20"] * 24 + ["E10"] * 16 + ["E11"] * 40
    columns = {
        name: {"file": records, "date": "day", "codes": {"code": listed}, "take": "ever"}
        for name, listed in {"hiv": ["B20"], "ill": ["B20", "E10", "E11"]}.items()
    }
    analysis = gf.Analysis(
        id="id",
        time="t",
        visits={"entry": "entry", "exit": "left", "limits": [0, 365]},
        records=columns,
        outcome=gf.ContinuousOutcome("y ~ a + hiv + ill"),
        strategies=ARMS,
        inference=POINT,
        report={"min_count": 8},
    )
    tables = analysis.run(people).tables
    # The next code of the list covers it, as the total of those matched is shown.
    assert tables["code_lists"]["records"].fillna(-1).tolist() == [-1, -1, -1, 40]
    assert tables["records"][["matched", "before_follow_up"]].isna().sum(axis=1).tolist() == [2, 0]


def test_a_weighted_curve_has_no_step_of_its_last_followers_but_keeps_its_last_risk(rng):
    data = pd.DataFrame({"id": np.repeat(range(PEOPLE), 4), "t": np.tile(range(4), PEOPLE)})
    start = np.r_[4, 4, rng.integers(3, size=PEOPLE - 2)]  # only two stay untreated after time 1
    data["a"] = 1 * (data["t"] >= start[data["id"]])
    data["died"] = 1 * (data["t"] == np.r_[2, 9, rng.integers(12, size=PEOPLE - 2)][data["id"]])
    data = data[data.groupby("id")["died"].cumsum() - data["died"] == 0]
    keys = {"outcome": gf.Survival("died ~ a"), "variables": [gf.Binary("a ~ t", absorbing=True)]}
    rows = analysis_of("", **keys).run(data).estimates.query("estimator == 'ipw'")
    risks = rows.query("measure == 'risk' and strategy == 'no'")["estimate"]
    assert risks.notna().tolist() == [True, False, False, True]
