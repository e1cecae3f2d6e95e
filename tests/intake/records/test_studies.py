"""Whole analyses of dated tables, against their truths."""

import json
import re
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from tests.helpers import POINT, ROOT, codes, command, shared, text_of, value, warning_codes

WASHOUT = "first_drug - registered >= 365"
TRUTH = gf.examples.REGISTRY_RISKS
ESTIMATORS = ["parametric", "sequential", "ipw", "tmle"]
registry = cache(gf.examples.registry_tables)


def new_users(tables, **changes):
    def made(table, date, take, **keys):
        return {"file": tables[table], "date": date, "take": take, **keys}

    def drugs(take, codes, **keys):
        date, codes = "drug_exposure_start_date", {"drug_source_value": codes}
        return made("drug_exposure", date, take, codes=codes, **keys)

    def conditions(take, codes, **keys):
        date, codes = "condition_start_date", {"condition_source_value": codes}
        return made("condition_occurrence", date, take, codes=codes, **keys)

    analysis = gf.Analysis(
        id="person_id",
        time="day",
        eligible=[WASHOUT, "earlier_stroke == 0"],
        visits={
            "entry": "first_drug",
            "exit": "deregistered",
            "events": {"stroke": "first_stroke", "died": "death"},
            "tied_events": "stroke",
            "ages": {"age": "birth_datetime"},
            "limits": {"from": 0, "to": 720, "by": 90},
        },
        records={
            "registered": made("observation_period", "observation_period_start_date", "date"),
            "deregistered": made("observation_period", "observation_period_end_date", "date"),
            "death": made("death", "death_date", "date"),
            "first_drug": drugs("date", ["C09AA*", "C03AA*"]),
            "ace": drugs("supply", "C09AA*", days="days_supply", stockpile=True),
            "first_stroke": conditions("date", "I63*"),
            "earlier_stroke": conditions("ever", "I63*"),
            "diabetes": conditions("ever", "E11*", within_days=365),
            "sbp": made("measurement", "measurement_date", "last", value="value_as_number"),
        },
        outcome=gf.Survival("stroke ~ ace * day + age + diabetes + sbp"),
        competing={"formula": "died ~ age + diabetes"},
        strategies={"ACE inhibitor": {"ace": 1}, "thiazide": {"ace": 0}},
        estimation={"reference": "thiazide", "simulations": 1},
        inference=POINT,
    )
    return analysis.replace(**changes)


@pytest.mark.slow
def test_new_users_give_the_true_risks():
    """The standard error of each risk is about 0.003."""
    tables = registry(80_000)
    treatment = {"formula": "ace ~ lag(ace) * (age + diabetes + sbp)", "family": "binary"}
    analysis = new_users(tables, variables=[treatment], estimation={"estimator": ESTIMATORS})
    result = analysis.run(tables["person"], n_jobs=1)
    for estimator in ESTIMATORS:
        risks = [value(result, "risk", name, estimator=estimator) for name in analysis.strategies]
        truths = [TRUTH["ACE inhibitor throughout"], TRUTH["thiazide"]]
        assert risks == pytest.approx(truths, abs=0.008)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    tables, folder = registry(4000), tmp_path_factory.mktemp("registry")
    analysis = new_users(tables, alternatives={"gap": {"records": {"ace": {"gap_days": 30}}}})
    return analysis.run(tables["person"], n_jobs=1, out=folder), folder


@pytest.mark.slow
def test_the_flow_and_the_account_agree_with_the_tables(small):
    tables, result = registry(4000), small[0]
    drugs = tables["drug_exposure"].query("drug_source_value.str.startswith('C0')")
    first = drugs.groupby("person_id")["drug_exposure_start_date"].min()
    began = tables["observation_period"].set_index("person_id")["observation_period_start_date"]
    washed_out = int(((first - began).dt.days >= 365).sum())
    assert result.tables["flow"]["people"].tolist()[:3] == [4000, len(first), washed_out]
    account = result.tables["records"].set_index("column").drop(columns="table")
    assert account.loc["first_drug", "read":"matched"].tolist() == [
        len(tables["drug_exposure"]),
        len(drugs),
    ]
    assert account.iloc[:, 2:].sum(axis=1).tolist() == account["matched"].tolist()
    assert account.loc["first_stroke", "in_follow_up"] == result.tables["follow_up"]["events"].sum()
    assert warning_codes(result) == []


@pytest.mark.slow
def test_the_report_defines_each_column_and_keeps_no_record(small):
    result, folder = gf.load(small[1]), small[1]
    protocol = " ".join(result.tables["protocol"]["description"])
    for words in (
        "entered at their first record in the data frame of first_drug with drug_source_value "
        "C09AA* or C03AA*",
        "At time zero, diabetes was whether there had been a record",
        "E11* in the previous 365 days",
        "early refills were added to what was left",
        "We dated stroke by the first record",
    ):
        assert words in protocol
        assert words in result.methods_text()
    assert result.tables["code_lists"]["code"].tolist()[:2] == ["C09AA*", "C03AA*"]
    assert "Appendix: records and codes" in (folder / "report.html").read_text("utf-8")
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    assert manifest["analysis"]["records"]["ace"]["file"] == "<data frame>"


@pytest.mark.parametrize("knows_registration", [True, False])
def test_without_a_washout_the_advice_gives_one(knows_registration):
    tables = registry(4000)
    analysis = new_users(tables, eligible=[])
    if not knows_registration:
        records = {name: keys for name, keys in analysis.records.items() if name != "registered"}
        analysis = analysis.replace(records=records)
    said = text_of(analysis.check(tables["person"]), "short_look_back")
    assert "diabetes looks back 365 days" in said
    assert "will not be new users" in said
    advised = analysis.replace(eligible=re.findall(r'Add "(.*?)" to', said)).check(tables["person"])
    assert "short_look_back" not in codes(advised)
    if knows_registration:
        expected = new_users(tables, eligible=WASHOUT).check(tables["person"])
        assert (
            advised.tables["flow"]["people"].iloc[-1] == expected.tables["flow"]["people"].iloc[-1]
        )


def test_deaths_of_the_wrong_people_are_noticed():
    tables = dict(registry(4000))
    tables["death"] = tables["death"].assign(person_id=lambda rows: rows["person_id"] % 4000 + 1)
    assert "records_after_death" in codes(new_users(tables).check(tables["person"]))


def test_a_date_that_some_lack_at_time_zero_is_no_covariate():
    tables = registry(4000)
    analysis = new_users(tables)
    records = analysis.records | {
        "tested": analysis.records["sbp"].replace(take="date", value=None)
    }
    outcome = {"formula": "stroke ~ ace + year(tested)"}
    with pytest.raises(gf.InputError, match='set take = "ever"'):
        analysis.replace(records=records, outcome=outcome).check(tables["person"])
    with pytest.raises(gf.InputError, match="'eligible' uses first_stroke"):
        analysis.replace(eligible="first_stroke > '2015-01-01'").check(tables["person"])


def useless_drug(rng, people=30_000):
    """Refills come at random, more often after a diagnosis that also doubles the hazard."""
    ill = np.where(rng.random(people) < 0.4, -1, np.inf)
    death = np.ceil(rng.exponential(1500 / (1 + (ill < 0))))
    who = np.repeat(np.arange(people), rng.poisson(5 + 4 * (ill < 0)))
    fills = pd.DataFrame({"id": who, "day": rng.integers(-360, 360, len(who))})
    cohort = pd.DataFrame({"id": range(people), "left": death, "status": 1})
    return cohort, fills[fills["day"] < death[who]], cohort[ill < 0].assign(day=-1)


@pytest.mark.parametrize(
    ("gap", "stockpile"),
    [
        (60, True),
        *(pytest.param(*p, marks=pytest.mark.slow) for p in [(0, False), (0, True), (90, False)]),
    ],
)
def test_a_useless_drug_shows_no_effect(gap, stockpile):
    cohort, fills, diagnoses = useless_drug(np.random.default_rng(1))
    supply = {"take": "supply", "days": 30, "gap_days": gap, "stockpile": stockpile}
    result = gf.Analysis(
        id="id",
        time="t",
        visits={
            "exit": "left",
            "status": "status",
            "events": {"Y": 1},
            "limits": range(0, 361, 30),
        },
        records={
            "A": {"file": fills, "date": "day"} | supply,
            "ill": {"file": diagnoses, "date": "day", "take": "ever"},
        },
        variables=[{"name": "A"}],
        outcome=gf.Survival("Y ~ A + ill"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        estimation={"reference": "never", "simulations": 1},
        inference=POINT,
    ).run(cohort, n_jobs=1)
    assert value(result, "risk_ratio", "always") == pytest.approx(1, abs=0.07)  # its SE is 0.025


def monthly_tests(rng, people, treat=None):
    """Each month's test leads to a dispensing that day. The drug lowers the marker and the risk."""
    marker, taking, death, rows = rng.normal(size=people), 0, np.full(people, np.inf), []
    for day in range(0, 180, 30):
        marker = 0.7 * marker - 0.4 * taking + 0.7 * rng.normal(size=people)
        taking = rng.random(people) < expit(-0.7 + marker + taking) if treat is None else treat
        table = pd.DataFrame({"id": range(people), "day": day, "value": marker, "taking": taking})
        rows.append(table[np.isinf(death)])
        dies = rng.random(people) < expit(-3 + 0.6 * marker - 0.3 * taking)
        death = np.fmin(death, np.where(dies, day + rng.integers(1, 31, people), np.inf))
    return pd.DataFrame({"id": range(people), "death": death}).replace(np.inf, np.nan), rows


@pytest.mark.slow
@pytest.mark.parametrize("imputer", ["joint", "emb", "chained"])
def test_a_marker_and_a_supply_over_time_with_missed_tests(imputer):
    rng = np.random.default_rng(1)
    truths = [monthly_tests(rng, 400_000, treat)[0]["death"].notna().mean() for treat in (0, 1)]
    cohort, rows = monthly_tests(rng, 20_000)
    tests = pd.concat(rows)
    marker = {"take": "last", "value": "value", "within_days": 30}
    result = gf.Analysis(
        id="id",
        time="t",
        visits={"exit": 180, "events": {"Y": "death"}, "limits": range(0, 181, 30)},
        records={
            "L": {"file": tests.sample(frac=0.8, random_state=rng), "date": "day"} | marker,
            "A": {"file": tests[tests["taking"]], "date": "day", "take": "supply", "days": 30},
        },
        variables=[gf.Normal("L ~ lag(L) + lag(A)"), gf.Binary("A ~ L + lag(A)")],
        outcome=gf.Survival("Y ~ L + A"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        estimation={"estimator": ESTIMATORS},
        imputation={"method": imputer},
        inference=POINT,
    ).run(cohort, n_jobs=1)
    for estimator in ESTIMATORS:
        risks = [value(result, "risk", name, estimator=estimator) for name in ("never", "always")]
        # Weighting has few who were always treated, and a standard error of 0.013.
        assert risks == pytest.approx(truths, abs=0.04 if estimator in ("ipw", "tmle") else 0.015)
    assert "coarse_grid" not in codes(result)


def test_the_last_value_as_a_measured_outcome():
    rng = np.random.default_rng(1)
    cohort = pd.DataFrame({"id": range(2000), "arm": rng.integers(2, size=2000)})
    start = rng.normal(size=2000)
    later = start - 2 * cohort["arm"] + rng.normal(size=2000)
    days = {-9: start, 80: later, 91: later + 50}
    tests = pd.concat([cohort.assign(day=day, value=values) for day, values in days.items()])
    result = gf.Analysis(
        id="id",
        time="t",
        visits={"exit": 400, "limits": [0, 90]},
        records={"ldl": {"file": tests, "date": "day", "take": "last", "value": "value"}},
        outcome={"formula": "ldl ~ arm + ldl_at_entry", "type": "continuous"},
        strategies={"no": {"arm": 0}, "yes": {"arm": 1}},
        inference=POINT,
    ).run(cohort, n_jobs=1)
    assert [value(result, "mean", name) for name in ("no", "yes")] == pytest.approx(
        [0, -2], abs=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("treatment", "expected"),
    [
        ("C09AA,C03AA", {"C09AA*": TRUTH["ACE inhibitor"], "C03AA*": TRUTH["thiazide"]}),
        ("C09AA", {"continue": None, "stop": None}),
    ],
)
def test_the_draft_from_several_files_runs(tmp_path, treatment, expected):
    tables = registry(30_000)
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    file, options = tmp_path / "analysis.toml", ["--outcome", "I63", "--treatment", treatment]
    assert command("init", *tmp_path.glob("*.csv"), *options, "--out", file).exit_code == 0
    draft = gf.Analysis.from_file(file)
    two_years = draft.replace(visits={"limits": range(0, 25, 3)}, inference=POINT)
    result = two_years.run(n_jobs=1)
    risks = {name: value(result, "risk", name) for name in expected}
    if treatment == "C09AA":  # three of the 24 months are treated in both
        assert 0.55 < risks["continue"] / risks["stop"] < 0.75
    else:  # the draft keeps the 4% who had had a stroke, at 2.7 times the hazard
        assert risks == pytest.approx({name: 1.06 * p for name, p in expected.items()}, abs=0.013)


def test_a_draft_without_a_treatment_offers_the_codes_and_drafts_entries(tmp_path):
    for name, table in registry(4000).items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    file = tmp_path / "analysis.toml"
    output = command("init", *tmp_path.glob("*.parquet"), "--out", file).output
    assert "C09AA02" in output
    assert 'file = "person.parquet"' in file.read_text()
    assert "[records.SBP]" in file.read_text()


@pytest.mark.slow
def test_nafld_reaches_a_report_from_an_analysis_file(tmp_path):
    shutil.copy(shared("data/nafld.rda"), tmp_path)
    shutil.copy(ROOT / "docs/examples/nafld.toml", tmp_path)
    analysis = gf.Analysis.from_file(tmp_path / "nafld.toml").replace(inference=POINT)
    result = analysis.run(out=tmp_path / "results", n_jobs=1)
    assert result.tables["follow_up"]["at_risk"].tolist()[:2] == [17_549, 16_859]
    baseline = result.tables["baseline"].query("group == ''").set_index("variable")
    assert baseline.loc["diabetes", "count"] == 2_394
    assert round(baseline.loc["hdl", "mean"], 2) == 53.03
    assert (tmp_path / "results" / "report.html").stat().st_size
