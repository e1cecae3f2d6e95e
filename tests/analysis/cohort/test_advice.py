"""Warnings and errors that say what to do: each is followed, and the result is checked."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import BOTH, POINT, codes, messages_of, saturated, text_of, two_times, value
from tests.truths import analysis_of, never_and_always, truths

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
    (meant,) = re.findall(r'"(.*?)"', text_of(piled, "repeated_shift"))
    mended = diet(meant, when=when, otherwise="lag(A)").run(data)
    assert value(mended, "mean_difference", "more") == pytest.approx(4, abs=0.05)
    floored = diet("max(A, 3)", when=when, otherwise="lag(A)").run(data)
    assert "repeated_shift" not in codes(mended) + codes(floored)


def test_a_wave_that_was_not_due_is_given_its_when_and_is_then_left_alone():
    data = DIET.cohort(2000, np.random.default_rng(1))
    data["A"] = data["A"].where(data["t"] % 2 == 0)
    ((when, otherwise),) = re.findall(
        r'when = "(.*?)" and otherwise = "(.*?)"', text_of(diet(4).run(data), "never_recorded")
    )
    mended = diet(4, when=when, otherwise=otherwise).run(data)
    assert value(mended, "mean", "more") == pytest.approx(16, abs=0.05)
    assert "never_recorded" not in codes(mended)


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
    assert "death_as_censoring" in codes(analysis_of(outcome=outcome).run(data))


def test_undefined_ratios_are_one_warning_in_words():
    data = two_times(600)
    data.loc[data["t"] == 0, "Y"] = 0
    analysis = saturated({"on": {"A": 1}, "off": {"A": 0}}, estimation={"simulations": 1})
    result = analysis.run(data)
    (warning,) = messages_of(result, "undefined_ratio")
    assert re.search("risk ratio.*'on', 'off' at t 0,", warning.text)
    assert "undefined_estimate" not in codes(result)


def test_advice_that_holds_for_several_intervals_is_given_once(result):
    imputations, bootstraps = (
        [said.text for said in messages_of(result, code)]
        for code in ("few_imputations", "few_bootstraps")
    )
    # Each code also covers a second piece of advice, which has other figures.
    assert sum("3 imputations" in text for text in imputations) == 1
    assert sum(bool(re.search(r"\d+ times", text)) for text in bootstraps) == 1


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
    return value(result, "risk", "natural course"), result


def test_a_closing_date_is_questioned_where_the_lost_have_no_events(clinic):
    truth = -np.expm1(-12 / 20)
    attending = clinic.query("day < lost")
    known = attending.assign(death=attending["death"].where(attending["death"] < attending["lost"]))
    assert "no_exit" in codes(risk_by_month_12(known)[1])
    too_low, result = risk_by_month_12(known, exit=12)
    assert too_low < truth - 0.1 and "long_silence" in codes(result)
    for data, exit_ in ((known, "lost"), (attending, 12)):
        risk, result = risk_by_month_12(data, exit=exit_)
        assert risk == pytest.approx(truth, abs=0.025)
        assert not {"long_silence", "no_exit", "blank_first_rows"} & set(codes(result))


def test_people_first_seen_long_after_entry_are_shown_the_way_to_late_entry(clinic):
    joined = np.random.default_rng(1).choice([0, 0.5, 4], 5000)
    data = clinic.assign(day=clinic["day"] + joined[clinic["id"]]).query("day < death")
    biased, result = risk_by_month_12(data, "L ~ 1", entry="diagnosed", exit=12)
    advice = text_of(result, "first_value_later")
    assert "late_entry = true" in advice and "'entry' to 'origin'" in advice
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
    assert "before A" in text_of(wrong, "listed_after_treatment") and not right.warnings
    assert never_and_always(right) == pytest.approx(truths(Intervals()), abs=0.015)


def test_an_age_derived_in_the_wrong_unit_is_set_against_the_data():
    data = Intervals().cohort(500, np.random.default_rng(1))
    data["age"] = 50 + data["id"] % 20 + data["t"] / 4

    def drifts(definition):
        analysis = analysis_of({"name": "age", "value": definition}, "A ~ 1", "Y ~ A + age")
        return "derived_drifts" in codes(analysis.run(data))

    assert drifts("lag(age) + 1")
    assert not drifts("lag(age) + 0.25") and not drifts("baseline(age) + t / 4")


def test_a_missing_code_is_declared_for_its_own_column_only():
    data = Intervals().cohort(500, np.random.default_rng(1))
    coded = data.assign(L=data["L"].mask(data["id"] == 3, 99))
    (advice,) = re.findall(
        r"missing = {.*?}", text_of(analysis_of().run(coded), "likely_missing_code")
    )
    declared = analysis_of(**tomllib.loads(advice)).run(coded)
    blank = analysis_of().run(data.assign(L=data["L"].mask(data["id"] == 3)))
    pd.testing.assert_frame_equal(declared.estimates, blank.estimates)


def test_a_treatment_that_no_model_reads_is_a_warning_until_the_outcome_does():
    data = Intervals().cohort(500, np.random.default_rng(1))
    unused = analysis_of("L ~ lag(L)", outcome="Y ~ L").run(data)
    assert "treatment_unused" in codes(unused) and len(set(never_and_always(unused))) == 1
    assert "treatment_unused" not in codes(analysis_of("L ~ lag(L)", outcome="Y ~ L + A").run(data))


def test_a_rule_that_reads_its_treatments_baseline_is_a_warning():
    data = Intervals().cohort(500, np.random.default_rng(1))
    flipped, other = (
        analysis_of(strategies={"rule": {"A": rule}}).run(data)
        for rule in ("1 - baseline(A)", "baseline(L) > 0")
    )
    assert "baseline_is_assigned" in codes(flipped) and "baseline_is_assigned" not in codes(other)


def test_a_strategy_that_many_could_not_follow_is_a_warning_until_they_are_left_out():
    process = Intervals(times=2, treated=lambda h: h.coin(0.6 * (1 - h.W)))
    data, analysis = process.cohort(1000, np.random.default_rng(1)), analysis_of(treatment="A ~ W")
    warning = text_of(analysis.run(data), "unlikely_strategy")
    assert "'always'" in warning and "'never'" not in warning
    assert "unlikely_strategy" not in codes(analysis.replace(eligible="W == 0").run(data))


def test_noisy_simulations_are_a_warning_until_there_are_more():
    process = Intervals(times=2, survival=False, outcome=lambda h: h.L + 0.1 * h.normal())
    data = process.cohort(300, np.random.default_rng(1))
    few, many = (
        analysis_of(
            outcome=gf.ContinuousOutcome("Y ~ L"),
            estimation={"simulations": 3000, "bootstrap_simulations": count},
            inference={"bootstraps": 20, "seed": 1},
        ).run(data, n_jobs=1)
        for count in (1, 6000)
    )
    assert "simulation_noise" in codes(few) and "simulation_noise" not in codes(many)
