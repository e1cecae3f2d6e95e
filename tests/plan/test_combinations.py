"""Features in combination, where a slip would give a plausible wrong number."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import BOTH, POINT, text_of, value

ON_OFF = {"on": {"a": 1}, "off": {"a": 0}}


def panel(size, times):
    return pd.DataFrame(
        {"id": np.repeat(np.arange(size), times), "t": np.tile(np.arange(times), size)}
    )


def analysis(variables, formula, estimator="parametric", **keys):
    estimation = {
        "estimator": estimator,
        "simulations": 1,
        "reference": "off" if keys.get("strategies") is ON_OFF else None,
    }
    base = gf.Analysis(
        id="id",
        time="t",
        variables=variables,
        outcome=gf.ContinuousOutcome(formula),
        estimation=estimation,
        inference=POINT,
        strategies=keys.pop("strategies", {}),
    )
    return base.replace(**keys)


@pytest.mark.parametrize(
    ("right", "lags"),
    [("lag(a) + lag(L)", [1]), ("a + lag(a, 2) + lag(L, 2)", [0, 2]), ("before + lag(L)", [1])],
)
def test_the_sequential_estimator_keeps_what_the_formula_has_only_as_lags(right, lags, rng):
    data = panel(8000, 3).assign(L=rng.normal(size=24_000))
    data["a"] = 1 * (data["L"] + rng.normal(size=24_000) > 0)
    people = data.groupby("id")
    data["y"] = sum(2 * people["a"].shift(lag) for lag in lags) + 3 * people["L"].shift(lags[-1])
    variables = [
        gf.Variable(name="L"),
        gf.Variable(name="a"),
        gf.Variable(name="before", value="lag(a)"),
    ]
    result = analysis(variables, f"y ~ {right}", "sequential", strategies=ON_OFF).run(data)
    assert value(result, "mean_difference", "on") == pytest.approx(2 * len(lags), abs=0.12)
    assert "lags" in text_of(result, "model_terms")


@pytest.mark.parametrize(
    ("term", "before"), [("lag(m)", "zero"), ("lag(m)", "first"), ("baseline(m)", "zero")]
)
def test_the_sequential_estimator_never_holds_a_mediator_fixed(term, before, rng):
    data = panel(8000, 2).assign(a=rng.integers(2, size=16_000))
    data["m"] = data["a"] + rng.normal(size=16_000)
    data["y"] = data.groupby("id")["m"].cumsum()
    variables = [gf.Variable(name="a"), gf.Variable(name="m", before_baseline=before)]
    result = analysis(variables, f"y ~ a + m + {term}", "sequential", strategies=ON_OFF).run(data)
    assert value(result, "mean_difference", "on") == pytest.approx(2, abs=0.1)


def test_text_columns_meet_by_label_and_not_by_code():
    data = panel(60, 1).assign(
        drug=list("ABC") * 20, assigned=list("BC") * 30, y=[0.0, 10, 20] * 20
    )
    keys = {
        "strategies": {"protocol": {"drug": "assigned"}},
        "estimation": {"means": ["drug == assigned"], "estimator": BOTH},
    }
    result = analysis([gf.Variable(name="drug")], "y ~ drug", **keys).run(data)
    assert value(result, "mean", "protocol") == pytest.approx(15)
    assert value(result, "variable_mean", "natural course") == pytest.approx(
        (data["drug"] == data["assigned"]).mean()
    )
    with pytest.raises(gf.InputError, match="holds text and the other numbers"):
        analysis([gf.Variable(name="drug")], "y ~ drug", strategies={"s": {"drug": "t"}}).run(data)


@pytest.mark.parametrize("gap", ["skipped", "blank"])
def test_until_changes_no_earlier_estimate(gap, rng):
    data = panel(1000, 3).assign(
        died=1.0 * (rng.random(3000) < 0.2), t=lambda d: d["t"].map({0: 0, 1: 3, 2: 12})
    )
    data = data[data.groupby("id")["died"].cumsum() - data["died"] == 0]
    hidden = (data["t"] == 3) & (data["died"] == 0) & (data["id"] % 2 == 0)
    data = data[~hidden] if gap == "skipped" else data.assign(died=data["died"].mask(hidden))
    whole = analysis(
        [],
        "died ~ 1",
        outcome=gf.Survival("died ~ factor(t)"),
        estimation={"times": [3], "measures": ["rmst"]},
    )
    columns = ["estimate", "interval_end"]
    np.testing.assert_allclose(
        whole.replace(until=3).run(data).estimates[columns],
        whole.run(data).estimates[columns],
        atol=1e-7,
    )


def test_factor_in_one_formula_leaves_the_column_a_number_in_another(rng):
    data = panel(300, 1).assign(
        e=rng.integers(1, 5, 300), a=rng.integers(2, size=300), y=rng.normal(size=300)
    )
    plain, other = (
        analysis([gf.Binary(f"a ~ {term}")], "y ~ a + e", strategies=ON_OFF).run(data)
        for term in ("e", "factor(e)")
    )
    pd.testing.assert_frame_equal(plain.estimates, other.estimates)


def test_imputed_values_stay_within_numeric_subgroups(rng):
    data = panel(7000, 1).assign(region=rng.integers(1, 15, 7000), x=rng.normal(size=7000))
    data = data.assign(
        y=data["x"], region=data["region"].mask((data["x"] > 0) & (data["id"] % 4 > 0))
    )
    result = analysis([], "y ~ x", estimation={"subgroups": ["region"]}).run(data)
    assert abs(result.estimates["estimate"].median()) < 0.15  # complete cases give -0.48
    assert "region" in text_of(result, "subgroup_unmodelled")


@pytest.fixture
def doses(rng):
    data = panel(1500, 2).assign(a=rng.integers(2, size=3000))
    data["dose"] = data["a"] * np.exp(rng.normal(2, 0.2, 3000))
    return data.assign(y=data.groupby("id")["dose"].cumsum())


DOSING = [gf.Binary("a ~ 1"), gf.Normal("log(dose) ~ 1", when="a == 1", otherwise=0)]


def test_a_transformed_variable_that_is_zero_when_it_does_not_apply(doses):
    result = analysis(DOSING, "y ~ a + dose + lag(dose)", BOTH, strategies=ON_OFF).run(doses)
    assert value(result, "mean", "on", estimator="sequential") == pytest.approx(
        2 * np.exp(2.02), abs=0.2
    )
    assert value(result, "mean", "on") == pytest.approx(2 * np.exp(2.02), abs=0.2)


@pytest.mark.parametrize("method", ["emb", "chained"])
def test_a_value_and_its_condition_settle_each_others_blanks(doses, method):
    data = doses.assign(
        dose=doses["dose"].mask((doses["a"] == 0) & (doses["id"] % 2 == 0)),
        a=doses["a"].mask((doses["a"] == 1) & (doses["id"] % 3 == 0)),
    )
    filled = (
        analysis(DOSING, "y ~ dose", imputation={"method": method})
        .impute(data, imputations=1)
        .query("`.imp` == 1")
    )
    np.testing.assert_array_equal(filled[["a", "dose"]], doses[["a", "dose"]])
