"""Warnings and errors that say what to do: each is followed, and the result is checked."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import BOTH, POINT, saturated, two_times, value
from tests.truths import analysis_of, never_and_always, said, truths

DIET = Intervals(
    times=4,
    survival=False,
    treated=lambda h: h.A1 if h.t % 2 else 3 + h.normal(),
    outcome=lambda h: h.sum_A + 0.1 * h.normal(),
)


def diet(rule="A + 1", **restriction):
    return analysis_of(
        None,
        gf.Normal("A ~ 1", bounds="none", **restriction),
        gf.ContinuousOutcome("Y ~ cumsum(A)"),
        strategies={"more": {"A": rule}},
    )


@pytest.mark.parametrize("when", ["t %% 2 == 0", "t == 2"])
def test_a_shift_of_a_carried_value_is_shown_the_rule_that_was_meant(when):
    data = DIET.cohort(2000, np.random.default_rng(1))
    piled = diet(when=when, otherwise="lag(A)").run(data)
    assert value(piled, "mean_difference", "more") == pytest.approx(6, abs=0.05)
    (meant,) = re.findall(r'shift each value once, write "(.*?)"', said(piled))
    mended = diet(meant, when=when, otherwise="lag(A)").run(data)
    assert value(mended, "mean_difference", "more") == pytest.approx(4, abs=0.05)
    assert "piles up" not in said(mended) + said(
        diet("max(A, 3)", when=when, otherwise="lag(A)").run(data)
    )


def test_a_wave_that_was_not_due_is_given_its_when_and_is_then_left_alone():
    data = DIET.cohort(2000, np.random.default_rng(1))
    data["A"] = data["A"].where(data["t"] % 2 == 0)
    ((when, otherwise),) = re.findall(
        r'when = "(.*?)" and otherwise = "(.*?)"', said(diet(4).run(data))
    )
    mended = diet(4, when=when, otherwise=otherwise).run(data)
    assert value(mended, "mean", "more") == pytest.approx(16, abs=0.05)
    assert "never recorded" not in said(mended)


@pytest.fixture(scope="module")
def scores_until_death():
    process = Intervals(times=3, survival=False, outcome=lambda h: h.L - h.A + h.normal())
    rng = np.random.default_rng(1)
    data = process.cohort(20_000, rng)
    data["died"] = 1 * (rng.random(len(data)) < expit(-2 + data["L"]))
    data = data[data.groupby("id")["died"].cumsum() == data["died"]]
    return data.assign(Y=data["Y"].mask(data["died"] == 1)), process


def test_the_dead_get_no_score_and_the_output_says_had_nobody_died(scores_until_death):
    data, process = scores_until_death
    outcome = gf.ContinuousOutcome("Y ~ L + A", repeated=True)
    with pytest.raises(gf.InputError, match='Set effect = "direct"'):
        analysis_of(outcome=outcome, competing={"name": "died"})
    direct = {"formula": "died ~ L", "effect": "direct"}
    result = analysis_of(outcome=outcome, competing=direct, estimation={"estimator": BOTH}).run(
        data
    )
    for estimator in BOTH:
        assert never_and_always(result, estimator) == pytest.approx(truths(process), abs=0.05)
    assert "No values were missing" in result.methods_text()
    assert "had nobody died" in result.methods_text() and "had nobody died" in result.table()
    assert "had nobody died" in str(
        analysis_of(outcome=outcome, censoring={"name": "died"}).run(data)
    )
    assert "put it under [competing]" in said(analysis_of(outcome=outcome).run(data))


def test_undefined_ratios_are_one_warning_in_words():
    data = two_times(600)
    data.loc[data["t"] == 0, "Y"] = 0
    analysis = saturated({"on": {"A": 1}, "off": {"A": 0}}, estimation={"simulations": 1})
    (warning,) = [text for text in analysis.run(data).warnings if "blank" in text]
    assert warning.startswith("The risk ratio is left blank for 'on', 'off' at t 0, because a risk")


def test_advice_that_holds_for_several_intervals_is_given_once(result):
    assert sum("imputations cannot measure" in text for text in result.warnings) == 1
    assert sum("times as many bootstraps" in text for text in result.warnings) == 1


@pytest.mark.parametrize("repeated", [True, False])
def test_adjusting_for_the_first_score_is_pointed_to_its_value_at_entry(repeated):
    rng, size = np.random.default_rng(1), 4000
    level = rng.normal(size=size)
    treated = 1 * (rng.random(size) < expit(2 * level))
    scores = [level, *(level + 2 * treated + rng.normal(size=(2, size)))]
    data = pd.concat(
        pd.DataFrame({"id": range(size), "day": day, "A": treated, "Y": score})
        for day, score in enumerate(scores)
    )

    def run(term):
        outcome = gf.ContinuousOutcome(f"Y ~ A + {term}", repeated=repeated)
        return analysis_of(
            None, {"name": "A"}, outcome, visits={"date": "day", "limits": [0, 1, 2]}
        ).run(data)

    with pytest.raises(gf.InputError, match="write Y_at_entry"):
        run("baseline(Y)")
    assert value(run("Y_at_entry"), "mean_difference", "always") == pytest.approx(2, abs=0.12)


@pytest.fixture(scope="module")
def clinic():
    """Seen monthly until death, at a rate of 0.05 a month, or until they are lost unnoticed."""
    rng, size = np.random.default_rng(1), 5000
    death, lost = rng.exponential(20, size), rng.exponential(15, size)
    people = pd.DataFrame({"id": range(size), "diagnosed": 0, "death": death, "lost": lost})
    return pd.concat(people.assign(day=day, L=rng.normal(size=size)) for day in range(13)).query(
        "day < death"
    )


def risk_by_month_12(data, marker=None, late_entry=False, **visits):
    keys = {"date": "day", "limits": list(range(13)), "events": {"Y": "death"}, **visits}
    result = gf.Analysis(
        id="id",
        time="t",
        late_entry=late_entry,
        visits=keys,
        variables=[gf.Normal(marker)] if marker else [],
        outcome=gf.Survival("Y ~ 1"),
        estimation={"simulations": 1},
        inference=POINT,
    ).run(data)
    return value(result, "risk", "natural course"), said(result)


def test_a_closing_date_is_questioned_where_the_lost_have_no_events(clinic):
    truth = -np.expm1(-12 / 20)
    attending = clinic.query("day < lost")
    known = attending.assign(death=attending["death"].where(attending["death"] < attending["lost"]))
    assert "the date on which each person was lost" in risk_by_month_12(known)[1]
    too_low, warnings = risk_by_month_12(known, exit=12)
    assert too_low < truth - 0.1 and "risks are too low" in warnings
    for data, exit_ in ((known, "lost"), (attending, 12)):
        risk, warnings = risk_by_month_12(data, exit=exit_)
        assert risk == pytest.approx(truth, abs=0.025) and "risks are too" not in warnings


def test_people_first_seen_long_after_entry_are_shown_the_way_to_late_entry(clinic):
    joined = np.random.default_rng(1).choice([0, 0.5, 4], 5000)
    data = clinic.assign(day=clinic["day"] + joined[clinic["id"]]).query("day < death")
    biased, warnings = risk_by_month_12(data, "L ~ 1", entry="diagnosed", exit=12)
    assert "set late_entry = true in [data], and rename 'entry' to 'origin'" in warnings
    risk = risk_by_month_12(data, "L ~ 1", late_entry=True, origin="diagnosed", exit=12)[0]
    assert biased < risk - 0.03 and risk == pytest.approx(-np.expm1(-12 / 20), abs=0.025)


def test_a_confounder_listed_after_the_treatment_is_a_warning_for_the_sequential_estimator():
    data, variables = (
        Intervals().cohort(30_000, np.random.default_rng(1)),
        [{"name": "A"}, {"name": "L"}],
    )
    wrong, right = (
        analysis_of(variables=order, estimation={"estimator": "sequential"}).run(data)
        for order in (variables, variables[::-1])
    )
    assert "List before A whatever was known" in said(wrong) and not right.warnings
    assert never_and_always(right) == pytest.approx(truths(Intervals()), abs=0.015)


def test_an_age_derived_in_the_wrong_unit_is_set_against_the_data():
    data = Intervals().cohort(500, np.random.default_rng(1))
    data["age"] = 50 + data["id"] % 20 + data["t"] / 4

    def warnings(definition):
        return said(
            analysis_of({"name": "age", "value": definition}, "A ~ 1", "Y ~ A + age").run(data)
        )

    assert "the unit of time" in warnings("lag(age) + 1")
    assert "the unit of time" not in warnings("lag(age) + 0.25") + warnings("baseline(age) + t / 4")


def test_a_missing_code_is_declared_for_its_own_column_only():
    data = Intervals().cohort(500, np.random.default_rng(1))
    coded = data.assign(L=data["L"].mask(data["id"] == 3, 99))
    (advice,) = re.findall(r"missing = {.*?}", said(analysis_of().run(coded)))
    declared = analysis_of(**tomllib.loads(advice)).run(coded)
    blank = analysis_of().run(data.assign(L=data["L"].mask(data["id"] == 3)))
    pd.testing.assert_frame_equal(declared.estimates, blank.estimates)
