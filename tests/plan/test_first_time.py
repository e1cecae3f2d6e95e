"""The first time has no past: its own models, derived variables' starts, and lags' stand-ins."""

import numpy as np
import pytest
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import BOTH, codes, text_of, value
from tests.truths import analysis_of, never_and_always, truths

SIZE = 30_000


def cohort(process):
    return process.cohort(SIZE, np.random.default_rng(1))


SCORES = Intervals(
    survival=False,
    treated=lambda h: h.coin(expit(0.1 * (h.Y1 - 50))) if h.t else h.coin(0.5),
    outcome=lambda h: (
        10 + 0.8 * h.Y1 - 3 * h.A + 4 * h.normal() if h.t else 50 - 5 * h.A + 10 * h.normal()
    ),
)


@pytest.mark.parametrize(
    "formula", ["Y ~ lag(Y) + A", "Y ~ lag(Y) * A + ns(t, 2)", "Y / 10 ~ lag(Y / 10) + A"]
)
def test_a_repeated_outcome_with_its_own_lag(formula):
    outcome = gf.ContinuousOutcome(formula, repeated=True)
    result = analysis_of(None, {"name": "A"}, outcome).run(cohort(SCORES))
    assert never_and_always(result) == pytest.approx(truths(SCORES), abs=0.35)
    assert value(result, "mean_difference", "always", time=0) == pytest.approx(-5, abs=0.35)
    assert "lag_stand_in" not in codes(result)


@pytest.mark.parametrize("before_baseline", ["zero", "first"])
def test_a_marker_after_the_treatment_responds_at_once_through_a_derived_variable(before_baseline):
    process = Intervals(
        times=2,
        marker_follows_treatment=True,
        first=lambda h: h.normal() - 1.5 * h.A + h.W,
        marker=lambda h: 0.5 * h.L1 - h.A + h.W + h.normal(),
        treated=lambda h: h.coin(expit(-1 + h.W + 0.5 * h.L1)),
    )
    variables = [
        gf.Binary("A ~ lag(L) + W", before_baseline=before_baseline),
        gf.Variable(name="dose", value="10 * A"),
        gf.Normal("L ~ lag(L) + lag(A) + dose + W", before_baseline=before_baseline),
    ]
    result = analysis_of(variables=variables).run(cohort(process))
    assert never_and_always(result) == pytest.approx(truths(process), abs=0.012)


def test_a_mediator_at_a_single_time_is_redrawn_or_named():
    process = Intervals(
        times=1, marker_follows_treatment=True, first=lambda h: h.normal() + 2 - 2 * h.A
    )
    data, treatment = cohort(process), gf.Variable(name="A")
    unmodelled = analysis_of(variables=[treatment, {"name": "L"}]).run(data)
    assert "give it a formula" in text_of(unmodelled, "listed_after_treatment")
    result = analysis_of(variables=[treatment, gf.Normal("L ~ A + W")]).run(data)
    assert never_and_always(result) == pytest.approx(truths(process), abs=0.01)


AGES = Intervals(
    first=lambda h: 55 + 8 * h.normal(),
    marker=lambda h: h.L1 + 1,
    treated=lambda h: h.coin(expit(0.12 * (h.L - 55))),
    outcome=lambda h: h.coin(expit(-2.8 + 0.07 * (h.L - 55) - 0.3 * h.A)),
)


@pytest.mark.parametrize("definition", ["lag(L) + 1", "baseline(L) + t", "min(lag(L) + 1, 120)"])
@pytest.mark.parametrize("column", ["updated", "at entry only"])
def test_age_starts_from_its_recorded_value(definition, column):
    data = cohort(AGES)
    expected = (
        analysis_of(None, "A ~ 1", "Y ~ age + A")
        .replace(variables=[{"name": "age", "value": "start + t"}, gf.Binary("A ~ age")])
        .run(data.assign(start=data.groupby("id")["L"].transform("first")))
    )
    if column == "at entry only":
        data["L"] = data["L"].where(data["t"] == 0)
    result = analysis_of({"name": "L", "value": definition}, "A ~ L", "Y ~ L + A").run(data)
    assert never_and_always(result) == pytest.approx(never_and_always(expected))
    assert never_and_always(result) == pytest.approx(truths(AGES), abs=0.015)


def test_a_running_total_starts_from_its_record_and_responds_to_the_first_treatment():
    data = Intervals(times=2).cohort(200, np.random.default_rng(1))
    data["total"] = 20 + data.groupby("id")["A"].cumsum()

    def totals(definition, data):
        analysis = analysis_of()
        analysis = analysis.replace(
            variables=[*analysis.variables, {"name": "total", "value": definition}]
        )
        return analysis.simulate(data).groupby(["strategy", "t"])["total"].mean()

    assert totals("lag(total) + A", data)[["never", "always"]].tolist() == [20, 20, 21, 22]
    assert totals("lag(total) + A", data.drop(columns="total"))["always"].tolist() == [1, 2]
    ever = data.assign(total=data.groupby("id")["A"].cummax())
    assert totals("max(lag(total), A)", ever)[["never", "always"]].tolist() == [0, 0, 1, 1]
    with pytest.raises(gf.InputError, match="depends both on an unrecorded past and on A"):
        totals("max(lag(total), A)", data)
    with pytest.raises(gf.InputError, match="needs a column total"):
        totals("baseline(total) + t", data.drop(columns="total"))


def test_a_stand_in_far_from_the_data_is_a_warning_whose_term_mends_it():
    process = Intervals(
        first=lambda h: 50 + h.normal(),
        marker=lambda h: 35 + 0.3 * h.L1 + h.normal(),
        treated=lambda h: h.coin(expit(1.5 * (h.L1 - 50) * (h.t > 0))),
        outcome=lambda h: h.coin(expit(-2.5 + (h.L1 - 50) * (h.t > 0) - 0.5 * h.A)),
    )
    data = cohort(process)
    pooled = analysis_of("L ~ lag(L)", {"name": "A"}, "Y ~ lag(L) + A").run(data)
    assert "I(t < 1)" in text_of(pooled, "lag_stand_in")
    assert abs(never_and_always(pooled)[0] - process.truth(0)) > 0.05
    mended = analysis_of("L ~ lag(L)", {"name": "A"}, "Y ~ lag(L) + A + I(t < 1)").run(data)
    assert never_and_always(mended) == pytest.approx(truths(process), abs=0.015)
    assert "lag_stand_in" not in codes(mended)


def test_a_confounder_that_later_acts_through_the_lag_is_adjusted_for_at_the_first_time():
    process = Intervals(
        times=3,
        marker_follows_treatment=True,
        first=lambda h: h.normal() + 2 * h.W - 0.5 * h.A,
        marker=lambda h: 0.8 * h.L1 - 0.3 * h.A + 0.5 * h.normal(),
        treated=lambda h: h.coin(expit(-1.5 + 3 * h.W)),
    )
    result = analysis_of(variables=[gf.Binary("A ~ W"), gf.Normal("L ~ lag(L) + A")]).run(
        cohort(process)
    )
    assert never_and_always(result) == pytest.approx(truths(process), abs=0.015)


def test_so_it_is_for_a_repeated_outcome_and_the_sequential_estimator_asks_for_it():
    process = Intervals(
        times=2,
        survival=False,
        treated=lambda h: h.coin(0.5 if h.t else expit(-1.5 + 3 * h.W)),
        outcome=lambda h: 0.8 * h.Y1 - h.A + h.normal() + (0 if h.t else 5 * h.W),
    )
    outcome = gf.ContinuousOutcome("Y ~ lag(Y) + A", repeated=True)
    analysis, data = (
        analysis_of(None, "A ~ W * t", outcome, estimation={"estimator": BOTH}),
        cohort(process),
    )
    advice = text_of(analysis.run(data), "sequential_terms")
    assert 'sequential_formula = "Y ~ lag(Y) + A + W"' in advice
    result = analysis.replace(outcome={"sequential_formula": "Y ~ lag(Y) + A + W"}).run(data)
    for estimator in BOTH:
        assert never_and_always(result, estimator) == pytest.approx(truths(process), abs=0.06)
