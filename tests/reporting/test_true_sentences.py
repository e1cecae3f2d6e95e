"""The methods paragraph and the protocol say only what was done."""

import re
from dataclasses import replace

import numpy as np
import pytest

import gformula as gf
from tests.generated.cohorts import Shape, long_cohort
from tests.helpers import POINT, text_of

ESTIMATORS = ["parametric", "sequential", "ipw", "tmle"]
ON_OFF = {"on": {"A": 1}, "off": {"A": 0}}


def run(estimator="parametric", strategies=ON_OFF, formula="Y ~ A + L + age", keys=(), **shape):
    usual = Shape("long", 3, "survival", False, "normal", "switching", False, "none", ())
    shape = replace(usual, **shape)
    analysis = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Normal("L ~ lag(L) + lag(A)"), gf.Binary("A ~ L + age")],
        outcome=gf.Outcome(formula, type=shape.outcome, repeated=shape.repeated),
        strategies=strategies,
        estimation={"estimator": estimator, "simulations": 1},
        inference=POINT,
    )
    return analysis.replace(**dict(keys)).run(long_cohort(np.random.default_rng(1), shape))


def adjustment(result):
    return re.search(r"e adjusted for (.*?)\.", result.methods_text())[1]


def protocol(result, component):
    return result.tables["protocol"].set_index("component")["description"][component]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("outcome", ["survival", "binary", "continuous"])
@pytest.mark.parametrize("times", [1, 3])
def test_the_outcome_is_never_adjusted_for(estimator, outcome, times):
    result = run(estimator, outcome=outcome, times=times)
    over_time = "age at baseline, and for L over time"
    assert adjustment(result) == ("age and L" if times == 1 else over_time)
    if times == 1:
        assert not re.search("pooled|each time|departed|per-protocol", result.methods_text())


@pytest.mark.parametrize(("lag", "varying"), [("", "L"), ("+ lag(Y)", "L and earlier Y")])
def test_a_repeated_outcome_is_adjusted_for_only_through_its_lag(lag, varying):
    result = run(formula=f"Y ~ A + L {lag}", outcome="continuous", repeated=True)
    assert adjustment(result).rpartition("for ")[2] == f"{varying} over time"


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_a_result_of_a_single_treatment_is_not_adjusted_for(estimator):
    variables = [gf.Binary("A ~ age"), gf.Normal("L ~ A")]
    assert adjustment(run(estimator, times=1, keys={"variables": variables})) == "age"


def test_weights_adjust_for_what_the_treatments_model_reads():
    formula = "Y ~ A + s(L) + sex"
    result = run("ipw", formula=formula, treatment="fixed", censoring="silent")
    assert adjustment(result) == "age and L at baseline"
    assert (
        "leaving between intervals by pooled logistic regression on A, L, age, sex and t"
        in result.methods_text()
    )
    assert "how that was chosen" in text_of(result, "treatment_timing")  # the weights use it
    uncensored = run("ipw", formula=formula).methods_text()
    assert "we modelled A by logistic regression. " in uncensored and "Smoothness" not in uncensored


def test_a_prevented_competing_event_is_named_among_the_weights():
    keys = {"competing": gf.Competing("D ~ L", effect="direct")}
    assert (
        "D by pooled logistic regression on L."
        in run("tmle", competing=True, keys=keys).methods_text()
    )


@pytest.mark.parametrize(
    ("shape", "rule", "kind"),
    [
        ({"treatment": "fixed"}, 1, "intention-to-treat"),
        ({"treatment": "fixed"}, "L > 0", "intention-to-treat"),
        ({"treatment": "fixed"}, "t > 0", "per-protocol"),
        ({"times": 1}, 1, "intention-to-treat"),
        ({}, "where(t == 0, 1, A)", "intention-to-treat"),
        ({}, "where(t > 0, A, L > 0)", "intention-to-treat"),
        ({}, [1, "A", "A"], "intention-to-treat"),
        ({}, "where(t < 2, 1, A)", "per-protocol"),
        ({}, "where(L > 0, 1, A)", "per-protocol"),
        ({}, 1, "per-protocol"),
    ],
)
def test_the_kind_of_effect(shape, rule, kind):
    contrast = protocol(run(strategies={"it": {"A": rule}}, **shape), "Contrast")
    assert re.findall("intention-to-treat|per-protocol", contrast) == [kind]


def test_each_strategy_has_its_own_kind_of_effect():
    result = run(strategies={"start": {"A": [1, "A", "A"]}, "stay": {"A": 1}})
    assert re.search(
        "“start” sets.*intention.*“stay” sets.*per-protocol", protocol(result, "Contrast")
    )


def test_time_zero_is_not_the_first_row_where_earlier_ones_go_unread():
    keys = {"time_zero": 1, "variables": [gf.Normal("L ~ age"), gf.Binary("A ~ L")]}
    assert "first row" not in protocol(run(keys=keys), "Time zero")


def test_an_influence_curve_is_not_credited_to_the_bootstrap():
    inference = {"methods": ["rubin", "mi_boot_pooled"], "bootstraps": 3}
    text = run("tmle", incomplete=("L",), keys={"inference": inference}).methods_text()
    assert "are from TMLE's influence curve" in text and "percentiles of all estimates" in text
