"""`init` finds the structure from the values, and asks where they do not tell."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import gformula as gf
from gformula.cli import main
from tests.cli.test_init import cohort, formulas, kaplan_meier, run
from tests.helpers import POINT, codes, command, shared, text_of, value


def starting_later(size, rng):
    """Treatment does nothing, and begins some time after entry."""
    death, lost, start = rng.exponential([[500], [900], [300]], (3, size)).round() + 1
    end = np.minimum(death, lost).clip(max=1000)
    table = {"age": rng.uniform(40, 80, size).round(1), "arm": rng.integers(0, 2, size)}
    table |= {"end": end, "dead": 1 * (death == end), "start": np.where(start < end, start, np.nan)}
    return pd.DataFrame(table)


@pytest.fixture
def people(rng):
    return starting_later(3000, rng)


def init(data, folder, *options):
    if isinstance(data, pd.DataFrame):
        data.to_csv(folder / "data.csv", index=False)
        data = folder / "data.csv"
    printed = command("init", data, "--out", folder / "a.toml", "--overwrite", *options)
    assert printed.exit_code == 0, printed.output
    return folder / "a.toml", printed.output


def assert_gives_kaplan_meier(path, people, days=1.0):
    result = run(path)
    last = result.estimates.query("estimator == 'observed' and measure == 'risk'").iloc[-1]
    expected = kaplan_meier(people["end"], people["dead"] == 1, last["interval_end"] * days)
    assert last["estimate"] == pytest.approx(expected, abs=0.01)
    assert result.tables["flow"]["people"].iloc[-1] == len(people)


def dated(people, as_years=False):
    entry = pd.Series(np.arange(len(people)) % 700 * 1.0)
    columns = {"k1": entry - people["age"] * 365.25, "k2": entry, "k3": entry + people["end"]}
    columns["k4"] = columns["k3"].where(people["dead"] == 1)
    if as_years:
        return {name: 2000.01 + days / 365.25 for name, days in columns.items()}
    origin = pd.Timestamp("2000-01-01")
    return {name: origin + pd.to_timedelta(days.round(), "D") for name, days in columns.items()}


# Each gives the columns, the outcome, and the days in the draft's unit.
CONVENTIONS = {
    "R's 1 and 2": lambda p: ({"time": p["end"], "status": p["dead"] + 1}, "status", 1),
    "CDISC": lambda p: ({"AVAL": p["end"], "CNSR": 1 - p["dead"]}, "CNSR", 1),
    "Stata": lambda p: ({"_st": 1, "_d": p["dead"], "_t": p["end"], "_t0": 0}, "_d", 1),
    "three bare codes": lambda p: (
        {"time": p["end"], "status": np.where(p["dead"], 1, 2 + (p["end"] < 100))},
        *("status", 1),
    ),
    "no telling names": lambda p: (
        {"q1": p["start"].fillna(p["end"]), "q2": p["end"], "q3": p["dead"]},
        *("q3", 1),
    ),
    "decimal years": lambda p: (
        {"born" if k == "k1" else k: v for k, v in dated(p, as_years=True).items()},
        *("k4", 365.25),
    ),
    "dates and their difference": lambda p: (
        {"k2": dated(p)["k2"], "k3": dated(p)["k3"], "y": p["end"] / 365.25, "chd": p["dead"]},
        *("chd", 30.4375),
    ),
}


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_the_time_that_goes_with_the_outcome_is_found(convention, people, tmp_path):
    columns, outcome, days = CONVENTIONS[convention](people)
    data = people[["arm"]].assign(**columns)
    path, _ = init(data, tmp_path, "--outcome", outcome, "--treatment", "arm")
    assert_gives_kaplan_meier(path, people, days)
    assert not set(re.findall(r"\w+", formulas(path))) & set(columns)


@pytest.mark.slow
@pytest.mark.parametrize("never", ["blank", "exit"])
def test_a_flag_of_ever_is_taken_from_its_time_of_starting(never, rng, tmp_path):
    people = starting_later(10_000, rng)
    data = people.assign(tx=1 * people["start"].notna()).rename(columns={"end": "time"})
    data["q"] = data.pop("start").fillna(data["time"] if never == "exit" else np.nan)
    data["match"] = data["age"].where(data["tx"] == 1) ** 0.5
    path, _ = init(data, tmp_path, "--outcome", "dead", "--treatment", "tx")
    ratio = value(run(path, measures=["hazard_ratio"]), "hazard_ratio", "always")
    assert ratio == pytest.approx(1, abs=0.13) and "match" not in formulas(path)  # 3.5 errors


def test_an_id_is_known_by_its_rows_in_any_order(tmp_path):
    data = cohort(800).rename(columns={"id": "zz"}).iloc[:, ::-1].sample(frac=1, random_state=1)
    path, printed = init(data, tmp_path, "--outcome", "died", "--treatment", "drug")
    assert gf.Analysis.from_file(path).id == "zz" and "800 people" in printed


@pytest.mark.slow
def test_an_unexplained_time_is_asked_about(people, tmp_path):
    people["end"] = np.where(people["dead"], people["end"], 1000)
    data = people[["age", "arm"]].assign(q1=people["end"], y=people["dead"])
    options = "--outcome", "y", "--treatment", "arm"
    path, printed = init(data, tmp_path, *options)
    assert "--exit NAME" in printed and "Candidates: q1." in printed
    assert command("check", path).exit_code == 2
    assert_gives_kaplan_meier(init(data, tmp_path, *options, "--exit", "q1")[0], people)
    assert gf.Analysis.from_file(init(data, tmp_path, *options, "--exit", "none")[0]).visits is None


@pytest.mark.slow
def test_a_repeating_id_without_a_clock_is_asked_about(people, tmp_path):
    eyes = people.drop(columns="start").assign(id=people.index // 2).rename(columns={"end": "time"})
    options = "--outcome", "dead", "--treatment", "arm"
    assert "--id none" in init(eyes, tmp_path, *options)[1]
    path, _ = init(eyes, tmp_path, *options, "--id", "none")
    assert gf.Analysis.from_file(path).cluster == "id"
    assert_gives_kaplan_meier(path, people)


@pytest.mark.slow
def test_spells_that_do_not_join_up_are_asked_about(people, tmp_path):
    people = people.assign(id=people.index)
    first = people.assign(start=0, stop=people["end"].clip(upper=100))
    first["dead"] *= people["end"] <= 100
    first.loc[people["end"].between(101, 110), "stop"] = people["end"]
    first.loc[people["end"].between(101, 110), "dead"] = people["dead"]
    later = people.assign(start=105 + people.index % 5, stop=people["end"]).query("end > 110")
    rows = pd.concat([first, later]).drop(columns="end")
    options = "--outcome", "dead", "--treatment", "arm"
    assert "Candidates: stop." in init(rows, tmp_path, *options)[1]
    path, printed = init(rows, tmp_path, *options, "--time", "start", "--exit", "stop")
    advice = re.search(r'gaps = "followed"', printed)[0]
    path.write_text(path.read_text().replace("\nstop =", f"\n{advice}\nstop ="))
    assert_gives_kaplan_meier(path, people)


def test_at_a_terminal_it_asks(people, tmp_path, monkeypatch):
    monkeypatch.setattr("gformula.cli.starter.drafting.at_a_terminal", lambda: True)
    data = people[["age", "arm", "end", "dead"]].rename(columns={"end": "time", "dead": "status"})
    data.to_csv(tmp_path / "a.csv", index=False)
    words = [
        "init",
        str(tmp_path / "a.csv"),
        "--out",
        str(tmp_path / "a.toml"),
        "--outcome",
        "time",
    ]
    printed = CliRunner().invoke(main, words, input="statos\nstatus\n").output
    assert "seems to be a time of follow-up" in printed and "Did you mean 'status'?" in printed
    assert_gives_kaplan_meier(tmp_path / "a.toml", people)


@pytest.mark.slow
def test_the_reading_is_told_and_a_draft_is_headed_as_one(tmp_path):
    data = cohort(400).assign(id=lambda d: d["id"] + 770_000)
    path, printed = init(data, tmp_path, "--outcome", "died", "--treatment", "drug")
    hazards, by_person = data.groupby("year")["died"].mean(), data.groupby("id")["drug"]
    for shown in (printed, command("check", path).output):
        shown = " ".join(shown.split())
        assert f"{data['died'].sum()} have the event" in shown
        assert f"crude risk by then is {1 - (1 - hazards).prod():.1%}" in shown
        assert f"drug is 1 from the first interval for {by_person.first().sum()}," in shown
        assert len(set(re.findall(r"770\d{3}", shown))) == 2
    analysis = gf.Analysis.from_file(path).replace(inference=POINT, estimation={"simulations": 1})
    assert str(analysis.run(out=tmp_path / "out", n_jobs=1)).startswith("DRAFT")
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<h1>Draft: " in report and "<li>id identifies a person</li>" in report
    assert not re.search(
        r"\b770\d{3}\b", (tmp_path / "out/summary.txt").read_text() + path.read_text()
    )
    assert "DRAFT" not in str(analysis.replace(unconfirmed=()).run())


def by_hand(data, visits, formula="died ~ tx", **keys):
    return gf.Analysis(
        time="t",
        visits={"exit": "end", "status": "dead", "events": {"died": 1}, "limits": range(0, 901, 15)}
        | visits,
        outcome=gf.Survival(formula),
        strategies={"never": {"tx": 0}, "always": {"tx": 1}},
        estimation={"reference": "never", "measures": ["hazard_ratio"]},
        inference=POINT,
        **keys,
    ).run(data)


def test_a_run_warns_of_immortal_time_and_its_advice_ends_it(people):
    data = people.assign(tx=1 * people["start"].notna())
    biased = by_hand(data, {})
    assert value(biased, "hazard_ratio", "always") < 0.5
    advice = tomllib.loads(re.search(r"starts = \{.*\}", text_of(biased, "immortal_time"))[0])
    mended = by_hand(data, advice, variables=[gf.Variable(name="tx", absorbing=True)])
    assert value(mended, "hazard_ratio", "always") == pytest.approx(1, abs=0.13)
    assert "immortal_time" not in codes(mended)


def test_a_dose_or_years_of_use_is_no_time_of_starting(people):
    data = people.assign(tx=people["arm"], start=(people["age"] - 30).where(people["arm"] == 1))
    assert "immortal_time" not in codes(by_hand(data.rename(columns={"start": "years_used"}), {}))


@pytest.mark.slow
def test_a_run_warns_of_deaths_after_the_exit(people):
    died = people["dead"] == 1
    data = people.assign(tx=people["arm"], death_day=people["end"].where(died))
    last_seen = data.assign(end=data["end"].mask(died, data["end"] // 2))
    text = text_of(by_hand(last_seen, {}), "event_after_exit")
    mended = by_hand(last_seen, tomllib.loads(re.search(r"exit = \[.*?\]", text)[0]))
    right = by_hand(data, {})
    assert value(mended, "risk", "never") == pytest.approx(value(right, "risk", "never"))
    assert "event_after_exit" not in codes(right) + codes(mended)


def test_a_run_warns_of_rows_that_count_as_people():
    analysis = gf.Analysis(
        outcome=gf.BinaryOutcome("died ~ drug + simid"),
        strategies={"always": {"drug": 1}},
        inference=POINT,
    )
    data = cohort(300).rename(columns={"id": "simid"})
    assert "only 300 values" in text_of(analysis.run(data), "repeating_id")
    assert "repeating_id" not in codes(analysis.run(data.query("year == 0")))


def test_a_run_warns_of_a_censoring_flag_among_the_covariates():
    data = cohort(1500)
    is_last = ~data["id"].duplicated(keep="last")
    data["gone"] = 1 * (is_last & (data["died"] == 0) & (data["year"] < 5))
    analysis = gf.Analysis(
        id="id",
        time="year",
        variables=[gf.Binary("gone ~ 1"), gf.Binary("drug ~ 1", absorbing=True)],
        outcome=gf.Survival("died ~ drug + gone"),
        inference=POINT,
        estimation={"simulations": 1},
    )
    assert text_of(analysis.check(data), "future_column").startswith("gone seems to reveal")


AT_ENTRY = "all + cmv + male + waitdays + ns(time_since_entry, 3)"
KEIL = {
    "d_rel_yet": "age + lag(treated) + lag(d_pla_yet)",
    "d_pla_yet": "age + lag(treated)",
    "treated": "age + d_pla_yet + d_rel_yet",
    "had_event": "ns(age, 3) + treated + d_pla_yet + d_rel_yet",
}


@pytest.mark.slow
def test_keils_hazard_ratio_from_the_draft(tmp_path):
    path, _ = init(shared("data/gvhd.dat"), tmp_path, "--outcome", "d_dea", "--treatment", "d_gvhd")
    text = re.sub(r"(?m)^limits = .*", "limits = { from = 0, to = 1825, by = 5 }", path.read_text())
    for name, terms in KEIL.items():
        text = re.sub(f'"{name} ~ .*?"', f'"{name} ~ {terms} + {AT_ENTRY}"', text)
    path.write_text(re.sub(r"(?m)^always = .*", "", text))
    result = run(path, measures=["hazard_ratio"], simulations=50_000)
    assert value(result, "hazard_ratio", "natural course") == pytest.approx(1.1, abs=0.06)
