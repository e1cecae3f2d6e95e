"""`infer` with the joint imputer, against the coefficients that made the data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from tests.helpers import codes, text_of

POINT = {"methods": "rubin", "bootstraps": 0, "imputations": 4, "seed": 1, "n_jobs": 1}


@pytest.fixture(scope="module")
def complete():
    rng, size = np.random.default_rng(1), 6000
    arm, helper = rng.choice(["control", "drug"], size), rng.normal(size=size)
    x, drug = 0.6 * helper + 0.8 * rng.normal(size=size), arm == "drug"
    return pd.DataFrame(
        {
            "y": x**2 + x * drug + rng.normal(size=size),
            "x": x,
            "arm": arm,
            "helper": helper,
            "event": 1 * (rng.random(size) < expit(-1 + 1.5 * (x > 0.5))),
        }
    )


def blanked(data, response, *columns):
    """The first column is likelier to be missing where the response is high."""
    rng = np.random.default_rng(2)
    chances = [0.25 + 0.3 * (data[response] > data[response].mean()), 0.15, 0.15]
    blanks = zip(columns, chances, strict=False)
    return data.assign(**{c: data[c].mask(rng.random(len(data)) < p) for c, p in blanks})


def estimates(result):
    return result.estimates.set_index("quantity")["estimate"]


def test_a_linear_imputer_names_the_terms_and_its_advice_recovers_them(complete):
    data = blanked(complete.drop(columns="event"), "y", "x", "arm")
    model, expected = gf.linear("y ~ I(x^2) + x * arm"), [0, 1, 0, 0, 1]
    for imputer in ("chained", "emb"):
        linear = gf.infer(data, model, imputer=imputer, **POINT)
        advice = text_of(linear, "imputer_ignores_terms")
        assert "ignore I(x ^ 2), x:arm." in advice and 'imputer="joint"' in advice
        assert estimates(linear)["I(x ^ 2)"] < 0.8
    result = gf.infer(data, model, imputer="joint", **POINT)
    np.testing.assert_allclose(estimates(result), expected, atol=0.08)
    assert "imputer_ignores_terms" not in codes(result)
    assert set(result.tables["convergence"]["variable"]) == {"x", "arm"}


def test_a_threshold_in_a_logistic_model_whose_response_has_blanks_too(complete):
    data = blanked(complete[["event", "x", "helper"]], "event", "x", "event")
    result = gf.infer(data, gf.logistic("event ~ I(x > 0.5)"), imputer="joint", **POINT)
    np.testing.assert_allclose(estimates(result), [-1, 1.5], atol=0.17)


@pytest.mark.parametrize(
    "model",
    [gf.linear("y ~ x + I(x^2)", where="arm == 'drug'"), gf.logistic("I(y > 1) ~ ns(x, 3) * arm")],
)
def test_some_rows_only_and_a_response_that_is_an_expression(complete, model):
    data = complete[["y", "x", "arm"]]
    incomplete = data.assign(x=data["x"].mask(data.index % 3 == 0))
    expected, variances = model(data)
    found = estimates(gf.infer(incomplete, model, imputer="joint", **POINT))
    assert np.abs((found - expected) / np.sqrt(variances)).max() < 2.5


def test_bootstrap_standard_errors_agree_with_rubin_s(complete):
    data = blanked(complete[["y", "x", "arm"]][:600], "y", "x")
    keys = POINT | {"methods": ["rubin", "von_hippel"], "bootstraps": 40}
    result = gf.infer(data, gf.linear("y ~ I(x^2) + x * arm"), imputer="joint", **keys)
    errors = result.estimates.pivot(index="quantity", columns="method", values="se")
    assert (errors["von_hippel"] / errors["rubin"]).mean() == pytest.approx(1, abs=0.15)


def test_a_linear_formula_on_the_imputer_s_scale_gets_no_warning(complete):
    data = blanked(complete.assign(x=np.exp(complete["x"]))[:300], "y", "x")
    result = gf.infer(data, gf.linear("y ~ log(x) + arm"), imputer=gf.EMB({"x": "log"}), **POINT)
    assert "imputer_ignores_terms" not in codes(result)


def test_what_it_cannot_do_is_named(complete):
    data = blanked(complete[:300], "x", "y")
    with pytest.raises(gf.InputError, match=r"needs gformula\.infer with gformula\.linear"):
        gf.infer(data, lambda frame: frame["y"].mean(), imputer="joint")
    with pytest.raises(gf.InputError, match="Make that a column of its own"):
        gf.infer(data, gf.logistic("I(y > 1) ~ x"), imputer="joint")
    with_column = data.assign(high=(1.0 * (data["y"] > 1)).mask(data["y"].isna()))[["high", "x"]]
    found = estimates(gf.infer(with_column, gf.logistic("high ~ I(x^2)"), imputer="joint", **POINT))
    expected, variances = gf.logistic("I(y > 1) ~ I(x^2)")(complete[:300])
    assert np.abs((found - expected) / np.sqrt(variances)).max() < 2.5
