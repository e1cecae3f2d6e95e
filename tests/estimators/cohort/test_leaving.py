"""People who leave for a reason: in the weights, the backward pass and the observed course."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import codes, text_of, value
from tests.truths import analysis_of, never_and_always, truths

TRIAL = Intervals(
    times=4,
    survival=False,
    treated=lambda h: h.A1 if h.t else h.coin(0.5),
    outcome=lambda h: (
        15 + 0.7 * h.Y1 - 3 * h.A + 7 * h.normal() if h.t else 50 - 3 * h.A + 10 * h.normal()
    ),
    leaves=lambda h: h.coin(expit(-1.8 + 0.1 * (h.Y - 50))),
)
SCORES = gf.ContinuousOutcome("Y ~ lag(Y) + A", repeated=True)
SICK_LEAVE = Intervals(
    times=4,
    treated=lambda h: h.coin(expit(-1 + 0.4 * h.L + 2 * h.A1)),
    leaves=lambda h: h.coin(expit(-1.7 + h.L)),
)


def trial(estimator, **changes):
    return analysis_of(None, "A ~ 1", SCORES, estimation={"estimator": estimator}, **changes)


@pytest.mark.parametrize("lost", [None, lambda h: h.coin(0.05)])
def test_leaving_on_the_last_score_biases_no_estimator(lost, rng):
    """Those who stay score over 2 points less."""
    estimators, process = ["sequential", "ipw", "tmle"], replace(TRIAL, lost=lost)
    analysis = trial(estimators, censoring=gf.Censoring("C ~ A") if lost else None)
    result, truth = analysis.run(process.cohort(20_000, rng)), truths(TRIAL)
    for estimator in estimators:
        assert never_and_always(result, estimator) == pytest.approx(truth, abs=0.5)
    observed = value(result, "mean", "natural course", estimator="observed")
    assert observed == pytest.approx(np.mean(truth), abs=0.4)
    assert not result.warnings


@pytest.mark.parametrize("estimator", ["ipw", "sequential"])
@pytest.mark.parametrize("main", [False, True])
def test_a_delta_reaches_those_who_left(estimator, main, rng):
    data = TRIAL.cohort(3000, rng)
    people = data.groupby("id").last()
    gone = (people["t"] < 3).groupby(people["A"]).mean()
    before = never_and_always(trial(estimator).run(data))
    if main:
        keys = {"imputation": {"delta": {"Y": 10}, "delta_when": "A == 1"}}
        after = never_and_always(trial(estimator, **keys).run(data))
    else:
        keys = {"sensitivity": {"variable": "Y", "deltas": [10], "when": "A == 1"}}
        rows = trial(estimator, **keys).run(data).tables["sensitivity"]
        rows = rows.query("delta == 10 and time == 3 and measure == 'mean'").set_index("strategy")
        after = rows["estimate"][["never", "always"]]
    assert np.subtract(after, before).tolist() == pytest.approx([0, 10 * gone[1]], abs=0.6)


@pytest.mark.slow
def test_a_deltas_condition_stays_as_it_was_when_someone_was_lost(rng):
    process = Intervals(
        times=2, survival=False, outcome=lambda h: h.normal(), lost=lambda h: h.coin(0.2)
    )
    data = process.cohort(3000, rng)
    data["Y"] = data["Y"].where(data["t"] == 1)
    last = data.groupby("id").last()

    def shift(when):
        analysis = analysis_of(
            outcome=gf.ContinuousOutcome("Y ~ L + A + W"),
            censoring=gf.Censoring("C ~ L + A"),
            sensitivity={"variable": "Y", "deltas": [10], "when": when},
        )
        rows = analysis.run(data).tables["sensitivity"]
        return rows.query("strategy == 'natural course' and measure == 'mean'")["estimate"].diff()

    lost_on_treatment = ((last["C"] == 1) & (last["A"] == 1)).mean()
    assert shift("A == 1").iloc[-1] == pytest.approx(10 * lost_on_treatment, abs=0.25)
    with pytest.raises(gf.InputError, match="1 on every row of a new column"):
        shift("C == 1")
    data["lost"] = data["id"].map(last["C"])
    assert shift("lost == 1").iloc[-1] == pytest.approx(10 * last["C"].mean(), abs=0.25)


def test_a_delta_on_complete_rows_has_intervals_and_a_figure(rng, tmp_path):
    analysis = trial("ipw", sensitivity={"variable": "Y", "deltas": [5]})
    result = analysis.replace(inference={"bootstraps": 5}).run(
        TRIAL.cohort(300, rng), n_jobs=1, out=tmp_path
    )
    table = result.tables["sensitivity"]
    assert set(table["method"]) == {"bootstrap"} and table["upper"].notna().all()
    assert any((tmp_path / "figures").glob("sensitivity.*"))


def test_leaving_borrows_the_treatments_terms(rng):
    analysis = analysis_of(
        gf.Variable(name="L"), "A ~ L + lag(A)", "Y ~ A", estimation={"estimator": "ipw"}
    )
    found = never_and_always(analysis.run(SICK_LEAVE.cohort(60_000, rng)))
    assert found == pytest.approx(truths(SICK_LEAVE), abs=0.012)  # 0.021 off without them


def test_a_random_rule_meets_no_floor_by_its_own_coins(rng):
    process = Intervals(
        times=12,
        treated=lambda h: h.coin(expit(0.5 * h.L)),
        outcome=lambda h: h.coin(expit(-3.6 + 0.7 * h.L - 0.5 * h.A + 0.3 * h.W)),
        rules=(lambda h: h.coin(0.4), lambda h: h.coin(0.6)),
    )
    rules = {"never": {"A": "bernoulli(0.4)"}, "always": {"A": "bernoulli(0.6)"}}
    result = analysis_of(strategies=rules, estimation={"estimator": "ipw"}).run(
        process.cohort(15_000, rng)
    )
    assert np.diff(never_and_always(result)) == pytest.approx(np.diff(truths(process)), abs=0.015)
    assert 20 < result.tables["weights"]["max"].max() <= 100


@pytest.mark.parametrize("censoring", [None, gf.Censoring("C ~ L")])
def test_the_natural_course_does_not_drift_for_those_who_leave(censoring, rng):
    process = replace(SICK_LEAVE, lost=lambda h: h.coin(expit(-3 + h.L)))
    result = analysis_of(censoring=censoring).run(process.cohort(10_000, rng))
    assert not result.warnings
    course = result.tables["natural_course"].query("variable == 'L'")
    assert course["observed"].tolist() == pytest.approx(course["modelled"].tolist(), abs=0.05)


def test_without_a_formula_the_observed_risk_stays_kaplan_and_meiers(rng):
    data = SICK_LEAVE.cohort(2000, rng)
    observed = value(analysis_of().run(data), "risk", "natural course", estimator="observed")
    assert observed == pytest.approx(1 - (1 - data.groupby("t")["Y"].mean()).prod())


@pytest.mark.parametrize("treatment", [gf.Binary("A ~ L + lag(A) + W"), gf.Variable(name="A")])
def test_a_competing_event_may_drift_at_an_unreported_time(treatment, rng):
    process = Intervals(competing=lambda h: h.coin(expit(-0.9 - 0.7 * h.t)))
    data = process.cohort(4000, rng)
    analysis = analysis_of(treatment=treatment, estimation={"times": [4]})
    result = analysis.replace(competing=gf.Competing("D ~ 1")).run(data)
    assert "at t 0 the risk of D" in text_of(result, "natural_course_drifts")
    mended = analysis.replace(competing=gf.Competing("D ~ t")).run(data)
    assert "natural_course_drifts" not in codes(mended) and len(mended.tables["natural_course"])
