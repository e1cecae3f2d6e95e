"""A statsmodels fit as the estimator of `infer`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gformula as gf

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"x": RNG.normal(size=200), "old": RNG.integers(2, size=200)})
DATA["y"] = DATA["x"] * DATA["old"] + RNG.normal(size=200)
DATA["visits"] = RNG.poisson(np.exp(DATA["y"] / 2))
DATA["site"] = np.arange(200) // 25
GAPS = DATA.assign(x=DATA["x"].mask(DATA.index % 7 == 0), old=DATA["old"].mask(DATA.index < 9))
POISSON = sm.families.Poisson()
MORE_THAN_A_FORMULA = {
    "subset": lambda d: smf.ols("y ~ x", d, subset=d["old"] == 1).fit(),
    "some rows": lambda d: smf.ols("y ~ x", d[d["old"] == 1]).fit(),
    "all rows but one": lambda d: smf.ols("y ~ x", d[:-1]).fit(),
    "estimated scale": lambda d: smf.glm("visits ~ x", d, family=POISSON).fit(scale="X2"),
    "fixed scale": lambda d: smf.glm("y ~ x", d).fit(scale=4.0),
    "dropped column": lambda d: smf.ols("y ~ x + old", d, drop_cols=["old"]).fit(),
    "penalty": lambda d: smf.poisson("visits ~ x", d).fit_regularized(alpha=20, disp=False),
}


@pytest.mark.parametrize("data", [DATA, GAPS], ids=["complete", "gaps"])
@pytest.mark.parametrize("option", MORE_THAN_A_FORMULA)
def test_a_fit_that_a_refit_does_not_reproduce_is_refused(option, data):
    with pytest.raises(gf.InputError, match="Pass a function"):
        gf.infer(data, MORE_THAN_A_FORMULA[option](data), methods="rubin")


@pytest.mark.parametrize("option", ["subset", "estimated scale"])
def test_the_function_that_is_advised_keeps_the_option(option):
    fit = MORE_THAN_A_FORMULA[option](DATA)
    found = gf.infer(DATA, MORE_THAN_A_FORMULA[option], methods="rubin").estimates
    np.testing.assert_allclose(found[["estimate", "se"]].T, [fit.params, fit.bse])


@pytest.mark.parametrize("fitted_to", [GAPS, GAPS.dropna(), GAPS.fillna(0)])
def test_a_plain_fit_to_everyone_is_repeated(fitted_to):
    def fit(frame):
        return smf.poisson("visits ~ x", frame).fit(method="bfgs", disp=False)

    given, made = (
        gf.infer(GAPS, estimator, methods="rubin", imputations=5, seed=1).estimates
        for estimator in (fit(fitted_to), fit)
    )
    np.testing.assert_allclose(given["estimate"], made["estimate"], atol=1e-4)


def test_a_cluster_robust_fit_keeps_its_own_degrees_of_freedom():
    def robust(frame):
        groups = {"groups": frame["site"]}
        return smf.ols("y ~ x", frame).fit(cov_type="cluster", cov_kwds=groups, use_t=True)

    found = gf.infer(DATA, robust, methods="rubin").estimates
    assert found["df"].tolist() == [7, 7]
    np.testing.assert_allclose(found[["lower", "upper"]], robust(DATA).conf_int())
