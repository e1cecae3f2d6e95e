"""Layouts that exports and registers have. Each must give what the plainest layout gives."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import POINT, codes, shared, text_of, value

LIMITS = {"from": 0, "to": 120, "by": 30}
BY_STATUS = {"exit": "exit", "status": "status", "events": {"died": 1}}
IN_SPELLS = {"date": "from", "stop": "to", "status": "status", "events": {"died": 1}}


@pytest.fixture
def people(rng):
    """Nobody is censored before day 120, so each arm's risk is its share of deaths."""
    arm = rng.integers(0, 2, 600)
    day = np.ceil(rng.exponential(150 + 150 * arm))
    table = {"id": range(600), "A": arm, "exit": day.clip(max=120), "status": 1 * (day <= 120)}
    return pd.DataFrame(table)


def run(data, visits, formula="died ~ A * factor(t)", **keys):
    return gf.Analysis(
        id="id",
        time="t",
        visits=visits and {"limits": LIMITS, **visits},
        outcome=gf.Survival(formula),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        inference=POINT,
        **keys,
    ).run(data)


def assert_gives_the_shares(result, people):
    risks = [value(result, "risk", strategy) for strategy in ("never", "always")]
    assert risks == pytest.approx(people.groupby("A")["status"].mean().tolist(), abs=1e-5)


def advised(data, visits, key):
    """The setting that the refusal names."""
    with pytest.raises(gf.InputError) as refusal:
        run(data, visits)
    assert not re.search(r"(?i)\b(remove|delete|drop)\b", str(refusal.value))
    setting = re.search(rf'{key} = (true|"\w+"|\[.*?\])', str(refusal.value))[0]
    return visits | tomllib.loads(setting)


def spells(people, gap=0):
    first = people.assign(**{"from": 0, "to": people["exit"].clip(upper=45)})
    second = people[people["exit"] > 45 + gap].assign(**{"from": 45 + gap, "to": people["exit"]})
    first = first.assign(status=first["status"].where(~first["id"].isin(second["id"]), 0))
    first["to"] = first["to"].where(first["id"].isin(second["id"]), first["exit"])
    return pd.concat([first, second]).drop(columns="exit")


def test_rows_in_any_order_and_of_no_length(people):
    rows = spells(people)
    empty = rows[rows["from"] == 45].assign(to=45, status=0)
    assert_gives_the_shares(
        run(pd.concat([rows, empty]).sample(frac=1, random_state=1), IN_SPELLS), people
    )


def test_rows_that_cover_their_last_day(people):
    rows = spells(people, gap=1)
    result = run(rows, advised(rows, IN_SPELLS, "stop_included"))
    assert_gives_the_shares(result, people)


def test_included_days_that_end_just_before_each_limit(people):
    days = people.assign(last=people["exit"] - 1).merge(
        pd.DataFrame({"from": [0, 30, 60, 90]}), "cross"
    )
    rows = days[days["from"] <= days["last"]]
    rows = rows.assign(to=np.minimum(rows["from"] + 29, rows["last"]))
    rows["status"] *= rows["to"] == rows["last"]
    result = run(rows, IN_SPELLS | {"stop_included": True})
    assert_gives_the_shares(result, people)
    first = result.estimates.query("estimator == 'observed' and measure == 'risk'").iloc[0]
    assert first["estimate"] == pytest.approx((people["exit"] <= 30).mean())


def test_gaps_in_which_people_were_followed(people):
    rows = spells(people, gap=7)
    assert_gives_the_shares(run(rows, advised(rows, IN_SPELLS, "gaps")), people)


def test_several_codes_for_one_event(people):
    cause = np.where(people["status"], np.where(people["id"] % 3, "cancer", "other"), "alive")
    visits = BY_STATUS | {"events": {"died": ["cancer", "other"]}}
    assert_gives_the_shares(run(people.assign(status=cause), visits), people)


def test_an_exit_in_two_columns(people):
    died = people["status"] == 1
    data = people.assign(death=people["exit"].where(died), exit=people["exit"].mask(died))
    with pytest.raises(gf.InputError, match="list both in 'exit'"):
        run(data, BY_STATUS)
    assert_gives_the_shares(run(data, BY_STATUS | {"exit": ["exit", "death"]}), people)


def test_a_time_and_an_indicator_for_each_event(people):
    visits = {"events": {"died": {"date": "exit", "status": "status"}}}
    assert_gives_the_shares(run(people, visits), people)


def test_two_events_on_one_day(people):
    day = people["exit"].where(people["status"] == 1)
    data = people.assign(stroke=day, death=day.where(people["id"] % 4 == 0))
    visits = {"exit": "exit", "events": {"had_stroke": "stroke", "died": "death"}}
    keys = {"formula": "had_stroke ~ A * factor(t)", "censoring": gf.Censoring(name="died")}
    with pytest.raises(gf.InputError, match='tied_events = "had_stroke"'):
        run(data, visits, **keys)
    assert_gives_the_shares(run(data, visits | {"tied_events": "had_stroke"}, **keys), people)


def test_the_first_of_an_event_that_recurs(people):
    rows = spells(people)
    later = people.query("status == 1 and exit < 110").assign(**{"from": people["exit"], "to": 110})
    later = later.assign(status=later["id"] % 2).drop(columns="exit")
    visits = IN_SPELLS | {"events": {"fell": 1}}
    result = run(pd.concat([rows, later]), visits, "fell ~ A * factor(t)")
    assert_gives_the_shares(result, people)
    assert "ends at the first" in text_of(result, "follow_up")


def test_undated_rows_that_hold_a_persons_own_facts(people):
    start = pd.Timestamp("2020-01-01")
    visit = people[["id", "A"]].assign(date=start)
    closing = people[["id", "status"]].assign(exit=start + pd.to_timedelta(people["exit"], "D"))
    result = run(pd.concat([visit, closing]), BY_STATUS | {"date": "date"})
    assert_gives_the_shares(result, people)


@pytest.mark.parametrize(("how", "expected"), [("first", 100), ("last", 140), ("mean", 120)])
def test_two_values_on_one_day(how, expected):
    records = pd.DataFrame({"id": 1, "day": [0, 0, 12], "sbp": [100, 140, 90], "exit": 20})
    keys = {
        "id": "id",
        "date": "day",
        "exit": "exit",
        "limits": [0, 10, 20],
        "measurements": ["sbp"],
    }
    with pytest.raises(gf.InputError, match="same_day"):
        gf.visits_to_grid(records, **keys)
    assert gf.visits_to_grid(records, same_day=how, **keys)["sbp"].iloc[0] == expected


def test_times_of_day_count_where_intervals_divide_days(people):
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(people["id"] * 37, "min")
    data = people.assign(entry=entry, exit=entry + pd.to_timedelta(people["exit"], "h"))
    visits = BY_STATUS | {"entry": "entry", "unit": "hours"}
    assert_gives_the_shares(run(data.astype({"entry": str, "exit": str}), visits), people)
    assert "no_time_of_day" in codes(run(data.assign(entry=entry.dt.floor("D")), visits))


def test_treated_and_dead_on_the_day_of_entry(people):
    people.loc[people["exit"] < 20, "exit"] = 0
    data = people.assign(began=np.where(people.pop("A"), 0, np.nan))
    people["A"] = 1 * data["began"].notna()
    visits = BY_STATUS | {"starts": {"A": "began"}}
    assert_gives_the_shares(run(data, visits, variables=[gf.Variable(name="A")]), people)
    in_doubt = data.assign(began=data["began"].fillna(data["exit"]))
    assert "start_on_exit" in codes(run(in_doubt, visits, variables=[gf.Variable(name="A")]))


def test_wide_columns_that_mean_by_then(people):
    by_then = {
        f"died_{day}": people["status"] * (people["exit"] <= day) for day in (30, 60, 90, 120)
    }
    data = people[["id", "A"]].assign(**by_then)
    assert_gives_the_shares(run(data, None, wide=True, wide_events="end"), people)


@pytest.mark.parametrize(
    "condition", ["entry >= '2020-01-01'", "year(entry) > 2019", "entry - diagnosed >= 100"]
)
def test_calendar_dates_choose_people(condition, people):
    entry = pd.Timestamp("2019-12-30") + pd.to_timedelta(people["id"] % 4, "D")
    data = people.assign(entry=entry.astype(str), diagnosed="2019-09-23")
    assert_gives_the_shares(run(data, BY_STATUS, eligible=condition), people[people["id"] % 4 > 1])
    with pytest.raises(gf.InputError, match=r"year\(entry\)"):
        run(data, BY_STATUS, eligible="entry > 2019")


def test_a_year_in_a_formula(people):
    data = people.assign(entry=np.where(people["id"] % 2, "2018-12-31", "2019-01-01"))
    by_date = run(data, BY_STATUS, "died ~ A + year(entry)")
    by_hand = run(data.assign(y=2019 - data["id"] % 2), BY_STATUS, "died ~ A + y")
    assert value(by_date, "risk", "always") == pytest.approx(value(by_hand, "risk", "always"))


def test_months_stay_months_when_subtracted(people):
    since = pd.Period("2020-01", "M")
    data = people.assign(a=[since + int(n) % 4 for n in people["id"]], b=since)
    result = run(data, BY_STATUS, eligible="a - b >= 2")
    assert_gives_the_shares(result, people[people["id"] % 4 > 1])


def test_people_in_no_arm_are_counted_out(people):
    data = people.assign(A=people["A"].mask(people["id"] < 50))
    with pytest.raises(gf.InputError, match="no arm") as refusal:
        run(data, BY_STATUS)
    setting = tomllib.loads(re.search(r'eligible = ".*?"', str(refusal.value))[0])
    assert_gives_the_shares(run(data, BY_STATUS, **setting), people[50:])


def test_a_row_of_totals_is_no_person(people):
    total = people.sum().to_frame().T.assign(id="Total")
    with pytest.raises(gf.InputError, match="sum up the others"):
        run(pd.concat([people, total], ignore_index=True), BY_STATUS)


def test_a_run_of_numbers_must_reach_its_end():
    assert gf.Visits(exit="exit", limits={"from": 0, "to": 0.3, "by": 0.1}).limits == (
        0,
        0.1,
        0.2,
        0.3,
    )
    with pytest.raises(gf.InputError, match="whole number"):
        gf.Visits(exit="exit", limits={"from": 0, "to": 10, "by": 3})


@pytest.mark.slow
def test_all_deaths_in_a_cancer_register():
    result = gf.Analysis(
        id="id",
        time="year",
        visits={
            **{"entry": "dx", "exit": "exit", "status": "status", "unit": "years"},
            "events": {"died": ["Dead: cancer", "Dead: other"]},
            "limits": {"from": 0, "to": 10, "by": 0.25},
        },
        outcome=gf.Survival("died ~ sex * factor(year)"),
        strategies={"men": {"sex": "'Male'"}, "women": {"sex": "'Female'"}},
        inference=POINT,
    ).run(shared("data/colon_register.rda"))
    risks = [value(result, "risk", group) for group in ("men", "women")]
    assert risks == pytest.approx([0.759, 0.740], abs=0.002)  # Kaplan-Meier's, from R
