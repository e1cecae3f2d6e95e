"""The starter file is advice, so each test runs it unedited and checks the number."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from tests.helpers import (
    FILES,
    codes,
    command,
    messages_of,
    shared,
    text_of,
    two_times,
    value,
    visit_records,
)


def wide(data):
    table = data.pivot(index=["child", "age"], columns="month", values=["cd4", "art", "died"])
    return table.set_axis([f"{name}_{time}" for name, time in table.columns], axis=1).reset_index()


LAYOUTS = {
    "long": (lambda d: d, {"time": "month", "outcome": "died", "treatment": "art"}),
    "odd names": (
        lambda d: d.rename(columns={"cd4": "CD4 count", "art": "on drug", "child": "Patient ID"}),
        {"time": "month", "outcome": "died", "treatment": "on drug"},
    ),
    "competing": (
        lambda _: two_times(800, competing=True, censoring=True),
        {"time": "t", "outcome": "Y", "treatment": "A"},
    ),
    "wide": (wide, {"time": "time", "outcome": "died", "treatment": "art"}),
    "one row each": (
        lambda d: d.query("month == 0")[["age", "art", "cd4", "waz"]].rename(columns={"waz": "y"}),
        {"time": None, "outcome": "y", "treatment": "art"},
    ),
    "dates for events": (
        lambda d: (
            visit_records(d)
            .assign(
                death_date=lambda v: v["exit_date"].where(v["status"] == "dead"),
                art_start=lambda v: (
                    v["visit_date"].where(v["art"] == 1).groupby(v["child"]).transform("min")
                ),
            )
            .drop(columns=["art", "status"])
        ),
        {"time": "time_since_entry", "outcome": "had_event", "treatment": "treated"},
    ),
    "visits": (
        visit_records,
        {"time": "time_since_entry", "outcome": "had_event", "treatment": "art"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_init_writes_an_analysis_that_runs(layout, children, tmp_path):
    make, expected = LAYOUTS[layout]
    make(children).to_csv(tmp_path / "data.csv", index=False)
    path = tmp_path / "new/analysis.toml"
    assert command("init", tmp_path / "data.csv", "--out", path).exit_code == 0
    analysis = gf.Analysis.from_file(path)
    found = {
        "time": analysis.time,
        "outcome": analysis.outcome.column,
        "treatment": next(iter(analysis.strategies["always"])),
    }
    assert found == expected and "GUESS" in path.read_text()
    assert layout == "competing" or {"cd4", "CD4 count"} & set(
        re.findall(r"cd4|CD4 count", analysis.outcome.formula)
    )
    result = analysis.replace(
        inference={"bootstraps": 0, "imputations": 1}, estimation={"simulations": 1}
    ).run()
    assert np.isfinite(result.estimates["estimate"].iloc[-1])
    path.write_text("# mine")
    assert command("init", tmp_path / "data.csv", "--out", path).exit_code == 2


def test_init_points_out_a_column_that_it_cannot_read(children, tmp_path):
    children.assign(viral=pd.Series(["50 copies", "100"] * len(children))).to_csv(
        tmp_path / "a.csv", index=False
    )
    command("init", tmp_path / "a.csv", "--out", tmp_path / "a.toml")
    assert (
        "viral is left out. a.csv, line 2: viral is '50 copies'"
        in (tmp_path / "a.toml").read_text()
    )


def starter(data, folder, outcome=None, treatment=None):
    if isinstance(data, pd.DataFrame):
        data.to_csv(folder / "data.csv", index=False)
        data = folder / "data.csv"
    named = {"--outcome": outcome, "--treatment": treatment}
    options = [part for option in named.items() if option[1] for part in option]
    printed = command("init", data, "--out", folder / "a.toml", "--overwrite", *options)
    assert printed.exit_code == 0, printed.output
    return folder / "a.toml"


def run(path, **estimation):
    analysis = gf.Analysis.from_file(path)
    return analysis.replace(
        inference={"bootstraps": 0, "imputations": 1},
        estimation={"simulations": 4000, **estimation},
    ).run()


def formulas(path):
    return " ".join(re.findall(r'(?m)^(?:formula|value) = "(.*?)"', path.read_text()))


def kaplan_meier(ends, events, until):
    times = np.unique(ends[events & (ends <= until)])
    return 1 - np.prod([1 - (events & (ends == t)).sum() / (ends >= t).sum() for t in times])


def test_start_and_stop_rows_with_each_persons_end_of_follow_up(tmp_path):
    data = pd.read_csv(FILES / "follow_up_time_column.csv")
    path = starter(data, tmp_path, "event", "haart")
    assert not re.search("fuptime|endtime|tstart", formulas(path))
    last, result = data.groupby("patient").last(), run(path)
    observed = kaplan_meier(last["fuptime"], last["event"] == 1, np.inf)
    assert value(result, "risk", "natural course") == pytest.approx(observed, abs=0.02)
    assert "future_column" not in codes(result)
    for name in ("endtime", "fuptime"):
        analysis = gf.Analysis.from_file(path)
        analysis = analysis.replace(
            variables=[
                *([gf.Normal("fuptime ~ 1")] if name == "fuptime" else []),
                *analysis.variables,
            ],
            outcome=gf.Survival(f"had_event ~ haart + cd4 + {name}"),
        )
        assert re.search(f"{name} .* when", text_of(analysis.check(), "future_column"))


def test_one_row_each_with_the_exit_as_the_start_of_those_never_treated(tmp_path):
    result = run(
        starter(FILES / "never_coded_as_exit.csv", tmp_path, "dead", "tx_day"),
        measures=["hazard_ratio"],
    )
    assert value(result, "hazard_ratio", "always") == pytest.approx(1, abs=0.1)  # 2.5 errors
    assert "1,344 people" in text_of(result, "treatment_timing")


def test_visits_of_a_trial(tmp_path):
    path = starter(FILES / "trial_visits.csv", tmp_path, "status", "trt")
    result, people = run(path), pd.read_csv(FILES / "trial_visits.csv").groupby("id").first()
    assert "futime" not in formulas(path) and "trt ~" not in formulas(path)
    for strategy, arm in (("always", 1), ("never", 0)):
        in_arm = people[people["trt"] == arm]
        observed = kaplan_meier(in_arm["futime"], in_arm["status"] == 1, 1826)
        assert value(result, "risk", strategy) == pytest.approx(observed, abs=0.04)


@pytest.mark.parametrize(("outcome", "column"), [("y", "y3"), ("y3", "y3"), ("Y2", "y2")])
def test_a_wide_trial(outcome, column, tmp_path):
    result = run(starter(FILES / "wide_trial.csv", tmp_path, outcome, "trt"))
    means = pd.read_csv(FILES / "wide_trial.csv").groupby("trt")[column].mean()
    assert value(result, "mean_difference", "always") == pytest.approx(
        means[1] - means[0], abs=0.02
    )


def test_a_wide_table_without_an_id(tmp_path):
    path = starter(FILES / "wide_without_id.csv", tmp_path, "VL", "adherence")
    analysis = gf.Analysis.from_file(path)
    assert analysis.wide and not analysis.id and analysis.outcome.repeated
    observed = pd.read_csv(FILES / "wide_without_id.csv")["VL.3"].mean()
    assert value(run(path), "risk", "natural course") == pytest.approx(observed, abs=0.03)


@pytest.mark.parametrize("name", ["long_ids.csv", "space_before_quote.csv", "two_line_note.csv"])
def test_the_small_cohort_in_any_spelling(name, tmp_path):
    result = run(starter(FILES / name, tmp_path, "died", "art"))
    hazards = pd.read_csv(FILES / "long_ids.csv").groupby("time")["died"].mean()
    assert value(result, "risk", "natural course") == pytest.approx(
        1 - (1 - hazards).prod(), abs=0.02
    )


@pytest.mark.parametrize(
    ("name", "outcome", "treatment", "ends", "code"),
    [
        ("stanford_heart", "event", "transplant", "stop", 1),
        ("pbc_visits", "status", "trt", "futime", 2),
    ],
)
def test_real_cohorts(name, outcome, treatment, ends, code, tmp_path):
    data = pd.read_csv(shared(f"data/{name}.csv"))
    data = data.drop(columns=data.columns[7:].difference(["bili", "albumin"]))  # for speed
    result, last = run(starter(data, tmp_path, outcome, treatment)), data.groupby("id").last()
    risks = result.estimates.query("measure == 'risk' and strategy == 'natural course'")
    risks = risks.pivot(index="interval_end", columns="estimator", values="estimate")
    limits = risks.index.to_numpy() * (365.25 if code == 2 else 1)
    expected = np.array([kaplan_meier(last[ends], last[outcome] == code, end) for end in limits])
    assert risks["observed"].to_numpy() == pytest.approx(expected, abs=0.01)
    # With fewer left, the Kaplan-Meier curve is itself too uncertain to judge a model by.
    latest = np.flatnonzero(limits <= last[ends].quantile(0.9))[-1]
    assert risks["parametric"].iloc[latest] == pytest.approx(expected[latest], abs=0.05)


def cohort(size=3000, times=6, seed=1):
    """Treatment does nothing, and is started by the sick and the old."""
    rng, frames = np.random.default_rng(seed), []
    age, level = rng.uniform(40, 80, size).round(1), rng.normal(size=size)
    entered = rng.integers(2000, 2006, size)
    here, treated = np.ones(size, bool), np.zeros(size, bool)
    for year in range(times):
        level = 0.7 * level + rng.normal(size=size)
        treated |= rng.random(size) < expit(-2 + level + (age + year - 60) / 20)
        died = rng.random(size) < expit(-3 + 0.6 * level + (age + year - 60) / 15)
        columns = {"year": year, "age": age + year, "entered": entered, "level": level.round(2)}
        frame = pd.DataFrame({"id": range(size), **columns, "drug": 1 * treated, "died": 1 * died})
        frames.append(frame[here])
        here &= ~died & (entered + year < 2007)  # the study closes
    return pd.concat(frames).sort_values(["id", "year"], ignore_index=True)


def by_person(data, column, how):
    return data.groupby("id")[column].transform(how)


FUTURES = {
    "follow-up": lambda d: by_person(d, "year", "max") + 0.5,
    "number of rows": lambda d: by_person(d, "year", "size"),
    "age at exit": lambda d: by_person(d, "age", "max"),
    "time left": lambda d: by_person(d, "year", "max") - d["year"],
    "final status": lambda d: by_person(d, "died", "max"),
    "cause": lambda d: by_person(d, "died", "max").replace(0, np.nan) * (d["id"] % 3),
    "ever treated": lambda d: by_person(d, "drug", "max"),
    "start of treatment": lambda d: (
        d["year"].where(d["drug"] == 1).groupby(d["id"]).transform("min")
    ),
    "worst level": lambda d: by_person(d, "level", "max"),
    "next level": lambda d: d.groupby("id")["level"].shift(-1),
}


@pytest.mark.parametrize("future", FUTURES)
def test_a_column_that_reveals_the_future_is_never_offered(future, tmp_path):
    data = cohort(1500).assign(v=FUTURES[future])
    assert set(re.findall(r"[a-z]+", formulas(starter(data, tmp_path)))) & {"v", "entered"} == {
        "entered"
    }


@pytest.mark.parametrize(
    "future", [None, "follow-up", "age at exit", "final status", "ever treated"]
)
def test_check_warns_of_such_a_column_and_of_no_other(future):
    data = cohort(1500).assign(v=FUTURES.get(future, lambda d: d["id"] % 3))
    analysis = gf.Analysis(
        id="id",
        time="year",
        variables=[gf.Normal("level ~ lag(level)"), gf.Binary("drug ~ level", absorbing=True)],
        outcome=gf.Survival("died ~ drug + level + first_age + entered + v"),
        inference={"bootstraps": 0},
        estimation={"simulations": 1},
    )
    check = analysis.check(data.assign(first_age=by_person(data, "age", "min")))
    named = [said.text.split()[0] for said in messages_of(check, "future_column")]
    assert named == (["v"] if future else [])


@pytest.mark.parametrize("layout", ["whole years", "age as the clock", "start and stop"])
def test_age_at_each_visit_is_worked_out_and_no_effect_is_invented(layout, tmp_path):
    data = cohort(6000)
    if layout == "whole years":
        data["age"] = data["age"].astype(int)
    elif layout == "age as the clock":
        data = data.assign(exit_age=by_person(data, "age", "max") + 1).drop(columns="year")
        data["died"] = by_person(data, "died", "max")
    else:
        data = data.assign(begin=365 * data["year"], end=365 * data.pop("year") + 365)
        data = data.sample(frac=1, random_state=1)
    path = starter(data, tmp_path)
    assert "age ~" not in formulas(path) and "baseline(age) + " in formulas(path)
    result = run(path)
    assert value(result, "risk_difference", "always") == pytest.approx(0, abs=0.04)  # 2.5 errors
    hazards = cohort(6000).groupby("year")["died"].mean()
    assert value(result, "risk", "natural course") == pytest.approx(
        1 - (1 - hazards).prod(), abs=0.02
    )


def test_other_events_in_a_table_of_people_are_no_covariates(tmp_path):
    rng = np.random.default_rng(1)
    leaves, falls, starts = rng.exponential([[400], [600], [300]], (3, 2000)).round() + 1
    entry = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 900, 2000), "D")
    people = pd.DataFrame({"dose_per_day": rng.uniform(1, 9, 2000).round(1), "status": "Dead"})
    people = people.assign(t2=np.minimum(falls, leaves), s2=1 * (falls < leaves))
    people.loc[::5, "status"] = "Alive"
    numbers = people.assign(time=leaves, wait=np.where(starts < leaves, starts, np.nan))
    dates = people[["dose_per_day", "status"]].assign(
        enrolled=entry,
        last_seen=entry + pd.to_timedelta(leaves, "D"),
        wait=entry + pd.to_timedelta(numbers["wait"], "D"),
    )
    for data in (numbers, dates):
        path = starter(data, tmp_path, "status", "wait")
        assert "dose_per_day" in formulas(path) and not re.search(r"t2|s2\b", formulas(path))
        ratio = value(run(path, measures=["hazard_ratio"]), "hazard_ratio", "always")
        assert ratio == pytest.approx(1, abs=0.15)  # 2.5 errors


@pytest.mark.parametrize("arms", [(1, 2), ("placebo", "tablet")])
def test_arms_that_are_not_0_and_1(arms, tmp_path):
    data = pd.read_csv(FILES / "wide_trial.csv")[["trt", "y3"]].rename(columns={"y3": "score"})
    result = run(starter(data.assign(trt=np.take(arms, data["trt"])), tmp_path, "score"))
    expected = data.groupby("trt")["score"].mean().diff()[1]
    assert value(result, "mean_difference", f"trt {arms[1]}") == pytest.approx(expected)


def test_what_cannot_be_told_is_a_gap_with_candidates(tmp_path):
    data = FILES / "wide_without_id.csv"
    refused = command("run", starter(data, tmp_path), "--out", tmp_path / "results")
    assert refused.exit_code == 2 and not (tmp_path / "results").exists()
    assert "--outcome NAME --overwrite. Candidates: w, adherence, VL" in refused.output
    assert "--treatment NAME --overwrite. Candidates: adherence, VL" in refused.output
    assert command("check", starter(data, tmp_path, "VL", "adherence")).exit_code == 0
    misspelt = command("init", data, "--out", tmp_path / "b.toml", "--treatment", "adherance")
    assert misspelt.exit_code == 2 and "Did you mean 'adherence'?" in misspelt.output


def test_the_sheet_with_the_named_columns_is_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"name": ["id"], "meaning": ["a"], "unit": ["b"]}).to_excel(book, index=False)
        pd.read_csv(FILES / "wide_trial.csv").to_excel(book, sheet_name="trial", index=False)
    assert gf.Analysis.from_file(starter(tmp_path / "a.xlsx", tmp_path, "y")).sheet == "trial"


@pytest.mark.parametrize("cell", ["", "about 5", "#REF!"])
@pytest.mark.parametrize(
    ("name", "column"),
    [("follow_up_time_column", "tstart"), ("long_ids", "time"), ("trial_visits", "futime")],
)
def test_one_bad_cell_does_not_change_the_guesses(name, column, cell, tmp_path):
    data = pd.read_csv(FILES / f"{name}.csv", dtype=str)[:1500]
    clean = formulas(starter(data, tmp_path))
    data.loc[40, column] = cell
    assert formulas(starter(data, tmp_path)) == clean
    if cell or column != "futime":  # a person's exit may stand on any of their rows
        with pytest.raises(gf.InputError, match=f"line 42: .*{column}"):
            run(tmp_path / "a.toml")
