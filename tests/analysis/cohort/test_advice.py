"""Warnings and errors that say what to do: each is followed, and the result is checked."""

import re

import numpy as np
import pytest
from scipy.special import expit

import gformula as gf
from tests.helpers import BOTH, saturated, two_times, value
from tests.processes import Intervals, analysis_of, never_and_always, said, truths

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
