"""Dated records against truths: above all, that a treatment which does nothing shows no effect."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import BOTH, codes, text_of, value
from tests.truths import analysis_of, never_and_always

PEOPLE, YEARS = 12_000, 4


def useless_treatment(rng, start_rate=0.4, loss_rate=0.15, size=PEOPLE):
    """Deaths at a rate of 0.15, doubled by a marker that also makes treatment likelier."""
    marker = 1.0 * (rng.random(size) < 0.5)
    death, loss = rng.exponential(1 / (0.15 * (1 + marker))), rng.exponential(1 / loss_rate, size)
    start = rng.exponential(1 / (start_rate * (1 + marker)))
    exit_ = np.minimum(death, loss)
    start = np.where(rng.random(size) < 0.1, 0, np.where(start < exit_, start, np.nan))
    return pd.DataFrame(
        {
            "id": range(size),
            "L": marker,
            "started": start,
            "exit": exit_,
            "status": 1 * (death < loss),
        }
    )


def as_visits(people, rng):
    """A visit at entry, one at the start of treatment, and others at random while alive."""
    days = [0.0, people["started"], *rng.uniform(0, YEARS, (6, len(people)))]
    visits = pd.concat([people.assign(day=day) for day in days]).query("day <= exit")
    return visits.assign(A=1 * (visits["started"] <= visits["day"])).drop_duplicates(["id", "day"])


def as_spells(people):
    untreated = people.assign(day=0.0, stop=people["started"].fillna(people["exit"]), A=0)
    untreated["status"] *= people["started"].isna()
    treated = people.dropna().assign(day=lambda d: d["started"], stop=lambda d: d["exit"], A=1)
    return pd.concat([untreated, treated])


def laid_out(layout, people, rng):
    starts = {"exit": "exit", "starts": {"A": "started"}}
    if layout == "one row":
        return people, starts
    if layout == "start and stop":
        return as_spells(people), {"date": "day", "stop": "stop"}
    keys = starts if layout == "visits with starts" else {"exit": "exit"}
    return as_visits(people, rng), {"date": "day", "carry_forward": 9, **keys}


def dated(visits, step=1.0, outcome="Y ~ L + A", **changes):
    keys = {"recorded_in": "years", "status": "status", "events": {"Y": 1}}
    keys["limits"] = np.arange(0, YEARS + 0.01, step).tolist()
    variables = [gf.Variable(name="A", absorbing=True)]
    return analysis_of(
        outcome=outcome,
        visits=keys | visits,
        **{"variables": variables, "estimation": {"simulations": 1}} | changes,
    )


@settings(max_examples=20)
@given(
    layout=st.sampled_from(
        ["one row", "start and stop", "visits with starts", "visits with a column"]
    ),
    step=st.sampled_from([0.5, 1, 2]),
    nearest=st.sampled_from(["before", "middle", "start"]),
    censoring=st.sampled_from(["nearest", "interval"]),
    after_entry=st.sampled_from([0, 0.5]),
    start_rate=st.sampled_from([0.2, 0.8]),
    timing=st.sampled_from([{}, {"time_zero": 2}, {"late_entry": True}]),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_no_layout_grid_or_setting_shows_an_effect(
    layout, step, nearest, censoring, after_entry, start_rate, timing, seed
):
    rng = np.random.default_rng(seed)
    people = useless_treatment(rng, start_rate)
    data, keys = laid_out(layout, people, rng)
    if "late_entry" in timing:
        joined = rng.uniform(-1, 2, PEOPLE).clip(0)
        data = data.assign(joined=joined[data["id"]]).query("joined < exit")
        keys["entry"] = "joined"
    keys |= {
        "nearest": nearest,
        "censoring": censoring,
        "after_entry": after_entry,
        "before_entry": 9,
    }
    result = dated(keys, step, estimation={"estimator": BOTH, "simulations": 1}, **timing).run(data)
    # The log odds ratio's error, from the events among the treated and untreated in the grid.
    (coefficient,) = result.tables["coefficients"].query(
        "estimator == 'parametric' and term == 'A'"
    )["coefficient"]
    events = result.tables["follow_up"]["events"].sum()
    assert abs(coefficient) < 4 * np.sqrt(1 / (0.1 * events) + 1 / (0.9 * events))
    for estimator in BOTH:
        never, always = never_and_always(result, estimator)
        assert abs(always - never) < 4 / np.sqrt(events)


def test_that_check_would_catch_immortal_time():
    people = useless_treatment(np.random.default_rng(1))
    data, keys = laid_out("one row", people.assign(started=np.floor(people["started"])), None)
    result = dated(keys).run(data)
    never, always = never_and_always(result)
    assert abs(always - never) > 8 / np.sqrt(result.tables["follow_up"]["events"].sum())


@pytest.mark.slow
def test_a_coarse_grid_is_a_warning_and_halving_it_reaches_the_truth():
    rng, size = np.random.default_rng(1), 8000
    start, death = rng.exponential(1.0, size), rng.exponential(1 / 0.3, size)
    death = np.where(death > start, start + rng.exponential(1 / 0.05, size), death)
    people = pd.DataFrame({"id": range(size), "started": start, "exit": death, "status": 1})
    truth, errors, warned = -np.expm1(-0.3 * YEARS), [], []
    for step in (1, 1 / 32):
        result = dated(laid_out("one row", people, None)[1], step, "Y ~ A").run(people)
        errors.append(value(result, "risk", "never") - truth)
        warned.append("coarse_grid" in codes(result))
    assert errors[0] < -0.08 and abs(errors[1]) < 0.02 and warned[0]
    assert set(result.tables["finer_grid"]["measure"]) == {"risk", "risk_difference"}


def test_a_grid_that_is_fine_enough_gives_no_warning_and_grace_is_not_compared():
    data, keys = laid_out("one row", useless_treatment(np.random.default_rng(1), size=3000), None)
    strategies = {
        "never": {"A": 0},
        "soon": {"A": "start_when(t > 1, 1, 'uniform')"},
        "list": {"A": [0] * 8 + [1] * 8},
    }
    result = dated(keys, 0.25, strategies=strategies, inference={"bootstraps": 40, "seed": 1}).run(
        data, n_jobs=1
    )
    assert "coarse_grid" not in codes(result)
    assert "'soon'" in text_of(result, "comparison_skipped")
    assert set(result.tables["finer_grid"]["strategy"]) == {"never", "list"}


def test_a_closing_date_inside_an_interval_asks_for_a_limit_there():
    death = np.random.default_rng(1).exponential(5, 20_000)
    people = pd.DataFrame(
        {"id": range(20_000), "exit": death.clip(max=2.6), "status": 1 * (death < 2.6)}
    )
    analysis = dated({"exit": "exit"}, outcome="Y ~ factor(t)", variables=[], strategies={})
    assert re.search(r" 2\.6 years.* from 2\b", text_of(analysis.run(people), "rounded_follow_up"))
    mended = analysis.replace(visits={"limits": [0, 1, 2, 2.6]}).run(people)
    assert value(mended, "risk", "natural course") == pytest.approx(-np.expm1(-2.6 / 5), abs=0.01)
    assert "rounded_follow_up" not in codes(mended)


@pytest.mark.parametrize("estimator", BOTH)
def test_a_score_that_prompts_treatment_is_not_taken_for_its_result(estimator):
    rng, size = np.random.default_rng(1), 8000
    score, started, visits = rng.normal(50, 10, size), np.full(size, np.nan), []
    for year in range(YEARS + 1):
        visits.append(pd.DataFrame({"id": range(size), "day": year, "Y": score}))
        started[np.isnan(started) & (rng.random(size) < expit(-1 - 0.15 * (score - 50)))] = year
        score = 10 + 0.8 * score + rng.normal(0, 4, size)
    data = pd.concat(visits).assign(started=lambda d: started[d["id"]])
    keys = {"date": "day", "starts": {"A": "started"}, "status": None, "events": {}}
    outcome = gf.ContinuousOutcome("Y ~ lag(Y) + A", repeated=True)
    result = dated(keys, outcome=outcome, estimation={"estimator": estimator}).run(data)
    assert never_and_always(result) == pytest.approx([50, 50], abs=0.6)
    assert "Estimates at 4 years" in str(result)


def test_a_column_that_is_blank_until_treatment_starts_is_no_arm():
    rng = np.random.default_rng(1)
    visits = as_visits(useless_treatment(rng), rng)
    visits["A"] = visits["A"].mask(visits["day"] < visits["started"])
    result = dated({"date": "day", "exit": "exit", "carry_forward": 9}).run(visits)
    never, always = never_and_always(result)
    assert abs(always - never) < 0.035 and "first_treatment_unrecorded" in codes(result)
    rows = Intervals(treated=lambda h: np.maximum(h.A1, h.coin(0.3))).cohort(300, rng)
    rows["A"] = rows["A"].mask(rows["A"] < rows.groupby("id")["A"].transform("max"))
    with pytest.raises(gf.InputError, match="seem to mean 'not started yet'"):
        analysis_of(treatment={"name": "A"}).run(rows)


@pytest.mark.slow
def test_a_censoring_model_also_weights_for_those_rounded_to_an_intervals_end():
    rng, size = np.random.default_rng(1), 60_000
    frail = 1 * (rng.random(size) < 0.5)
    death, loss = (
        rng.exponential(1 / rates[frail]) for rates in np.array([[0.02, 0.3], [0.02, 0.4]])
    )
    people = pd.DataFrame(
        {
            "id": range(size),
            "L": frail,
            "exit": np.minimum(death, loss),
            "status": 1 * (death < loss),
        }
    )
    keys = {"variables": [], "strategies": {}, "censoring": {"formula": "lost ~ L"}}
    result = dated({"exit": "exit"}, 0.25, "Y ~ L", **keys).run(people)
    truth = -np.expm1(-YEARS * np.array([0.02, 0.3])).mean()
    assert value(result, "risk", "natural course", estimator="observed") == pytest.approx(
        truth, abs=0.008
    )
