"""The sequential estimator asks for the terms that a rule needs, and is right with them."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import BOTH, POINT, codes, hiv_analysis, text_of, value
from tests.truths import analysis_of


def lasting_treatment(formula, rule="start_when(L == 1)", **estimation):
    """Y is 10 if treated by the second time. L stays as it was with chance 0.9."""
    rng, size = np.random.default_rng(1), 40_000
    first = rng.random(size) < 0.5
    second = first ^ (rng.random(size) < 0.1)
    early = rng.random(size) < 0.3 + 0.5 * first
    late = early | (rng.random(size) < 0.5)
    data = pd.DataFrame(
        {
            "id": np.tile(np.arange(size), 2),
            "t": np.repeat([0, 1], size),
            "L": 1 * np.r_[first, second],
            "A": 1 * np.r_[early, late],
            "Y": np.r_[np.full(size, np.nan), rng.normal(10 * late, 0.1)],
        }
    )
    return gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Binary("L ~ lag(L)"), gf.Binary("A ~ L", absorbing=True)],
        outcome=gf.ContinuousOutcome(formula),
        strategies={"rule": {"A": rule}},
        estimation={"estimator": "sequential", "simulations": 200_000, **estimation},
        inference=POINT,
    ).run(data)


@pytest.mark.parametrize(
    ("formula", "settings", "biased"),
    [
        ("Y ~ A + L", {}, True),
        ("Y ~ A + L", {"rule": "lag(A) == 1 or L == 1"}, True),
        ("Y ~ A * L", {}, False),
        ("Y ~ A + L + I(A * L)", {}, False),
        ("Y ~ A + L", {"stratified": True}, False),
        ("Y ~ A + L", {"estimator": "parametric"}, False),
    ],
)
def test_a_rule_that_keeps_people_treated_warns_just_where_it_is_biased(formula, settings, biased):
    result = lasting_treatment(formula, **settings)
    error = value(result, "mean", "rule") - 10 * (0.5 + 0.5 * 0.1)
    assert abs(error) > 0.5 if biased else abs(error) < 0.1  # the standard error is 0.025
    assert ("sequential_terms" in codes(result)) == biased
    if biased:
        assert 'sequential_formula = "Y ~ A + L + A * (L)"' in text_of(result, "sequential_terms")


@pytest.mark.parametrize(("rule", "truth"), [(1, 10), ("L == 1", 5), ("start_when(t == 1)", 10)])
def test_other_rules_need_no_interaction(rule, truth):
    result = lasting_treatment("Y ~ A + L", rule)
    assert value(result, "mean", "rule") == pytest.approx(truth, abs=0.1)
    assert "sequential_terms" not in codes(result)


@pytest.mark.parametrize(
    ("term", "advised"),
    [("sqrt(cd4)", "sqrt(cd4)"), ("ns(cd4, 3)", "ns(cd4, 3)"), ("s(sqrt(cd4))", "sqrt(cd4)")],
)
def test_the_advised_interactions_can_be_pasted_in(term, advised, complete_children):
    def run(formula):
        analysis = hiv_analysis(
            outcome=gf.Survival(formula), estimation={"estimator": "sequential"}
        )
        return analysis.run(complete_children)

    formula, advice = f"died ~ art + {term} + cd4pct", f"art * ({advised} + cd4pct)"
    assert f'sequential_formula = "{formula} + {advice}"' in text_of(
        run(formula), "sequential_terms"
    )
    assert "sequential_terms" not in codes(run(f"{formula} + {advice}"))


def with_advised_formula(analysis, result):
    (advice,) = re.findall(r"sequential_formula = .*", text_of(result, "sequential_terms"))
    return analysis.replace(outcome=tomllib.loads(advice))


SLOW_TO_START = Intervals(
    times=5,
    first=lambda h: h.coin(0.4),
    marker=lambda h: h.coin(expit(-1.5 + 2 * h.L1)),
    treated=lambda h: np.maximum(h.A1, h.coin(0.2)),
    outcome=lambda h: h.coin(expit(-1.3 + 0.3 * h.L - 2.5 * h.A)),
)


def risk_under_grace(grace, timing, size=400_000):
    rng = np.random.default_rng(0)
    marker, treated, clock, alive = rng.random(size) < 0.4, np.zeros(size, bool), 0, 1.0
    for time in range(5):
        marker = rng.random(size) < expit(-1.5 + 2 * marker) if time else marker
        clock = clock + ((clock > 0) | marker)
        chance = 0.2 if timing == "natural" else 1 / np.maximum(grace + 2 - clock, 1)
        treated |= (clock > grace) | ((clock > 0) & (rng.random(size) < chance))
        alive = alive * (1 - expit(-1.3 + 0.3 * marker - 2.5 * treated))
    return 1 - alive.mean()


@pytest.mark.parametrize(("grace", "timing"), [(1, "natural"), (2, "natural"), (3, "uniform")])
def test_a_grace_period_gets_its_clock_and_the_parametric_model_stays(grace, timing):
    data, truth = (
        SLOW_TO_START.cohort(60_000, np.random.default_rng(1)),
        risk_under_grace(grace, timing),
    )
    analysis = analysis_of(
        gf.Binary("L ~ lag(L)"),
        gf.Binary("A ~ 1", absorbing=True),
        "Y ~ L * A",
        strategies={"grace": {"A": f"start_when(L == 1, {grace}, '{timing}')"}},
        estimation={"estimator": BOTH, "times": [4]},
    )
    before = analysis.run(data)
    after = with_advised_formula(analysis, before).run(data)
    errors = [value(r, "risk", "grace", estimator="sequential") - truth for r in (before, after)]
    assert abs(errors[1]) < 0.007 < abs(errors[0])  # the standard error is 0.0025
    assert "sequential_terms" not in codes(after)
    assert value(after, "risk", "grace") == value(before, "risk", "grace")


def test_the_advised_formula_has_the_rules_own_summaries_of_the_past():
    analysis = analysis_of(
        treatment="A ~ L + lag(A)",
        strategies={"fall": {"A": "start_when(L < baseline(L) - 0.5 or cumavg(L) > 1)"}},
        estimation={"estimator": BOTH},
    )
    data = Intervals(times=4).cohort(30_000, np.random.default_rng(1))
    mended = with_advised_formula(analysis, analysis.run(data))
    assert mended.outcome.sequential_formula.endswith("A * (L + baseline(L) + cumavg(L))")
    result = mended.run(data)
    risks = [value(result, "risk", "fall", estimator=estimator) for estimator in BOTH]
    assert risks[1] == pytest.approx(risks[0], abs=0.008)
    assert "sequential_terms" not in codes(result)
