"""The sequential estimator asks for the terms that a rule needs, and is right with them."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import POINT, hiv_analysis, value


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
    assert ("Add A * (L)." in " ".join(result.warnings)) == biased


@pytest.mark.parametrize(("rule", "truth"), [(1, 10), ("L == 1", 5), ("start_when(t == 1)", 10)])
def test_other_rules_need_no_interaction(rule, truth):
    result = lasting_treatment("Y ~ A + L", rule)
    assert value(result, "mean", "rule") == pytest.approx(truth, abs=0.1)
    assert "no such interaction" not in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("term", "advised"),
    [("sqrt(cd4)", "sqrt(cd4)"), ("ns(cd4, 3)", "ns(cd4, 3)"), ("s(sqrt(cd4))", "sqrt(cd4)")],
)
def test_the_advised_interactions_can_be_pasted_in(term, advised, complete_children):
    def said(formula):
        analysis = hiv_analysis(
            outcome=gf.Survival(formula), estimation={"estimator": "sequential"}
        )
        return " ".join(analysis.run(complete_children).warnings)

    formula, advice = f"died ~ art + {term} + cd4pct", f"art * ({advised} + cd4pct)"
    assert f"Add {advice}." in said(formula)
    assert "no such interaction" not in said(f"{formula} + {advice}")
