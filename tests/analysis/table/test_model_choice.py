import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import gformula as gf
from tests.helpers import shared

ZINB = "zero_inflated_negative_binomial"


def counts(size, dispersed, inflated, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size), "g": rng.integers(2, size=size)})
    mean = np.exp(1.5 + 0.4 * data["x"] - 0.3 * data["g"]) * (
        rng.gamma(3, 1 / 3, size) if dispersed else 1
    )
    return data.assign(y=rng.poisson(mean) * (rng.random(size) > 0.3 * inflated))


def test_the_figures_from_pscl():
    articles, formula = (
        pd.read_csv(shared("data/articles.csv")),
        "art ~ fem + mar + kid5 + phd + ment",
    )
    comparison = gf.compare_count_models(articles, formula)
    fits = comparison.statistics.set_index("model")
    logliks = fits["loglik"][[ZINB, "zero_inflated_poisson", "negative_binomial"]]
    np.testing.assert_allclose(logliks, [-1549.99089, -1604.77285, -1560.95834], atol=1e-4)
    assert fits["dispersion"][ZINB] == pytest.approx(0.37668, abs=2e-5)
    vuong = comparison.tests.query("test == 'vuong' and model == @ZINB and correction == 'none'")
    assert vuong["statistic"].item() == pytest.approx(2.2418, abs=1e-4)
    assert gf.marginal_effect(formula, "fem", model=ZINB)(articles)[0][
        "fem[Women vs Men]"
    ] == pytest.approx(-0.36308, abs=2e-5)


@pytest.mark.parametrize(
    ("dispersed", "inflated", "expected"),
    [(0, 0, "poisson"), (1, 0, "negative_binomial"), (0, 1, "zero_inflated_poisson"), (1, 1, ZINB)],
)
def test_the_majority_finds_the_true_model(dispersed, inflated, expected):
    data = counts(800, dispersed, inflated)
    data.loc[::15, "g"] = np.nan
    comparison = gf.compare_count_models(data, "y ~ x + g", inflation="1", imputations=3, seed=1)
    assert comparison.verdict == expected
    assert len(comparison.statistics) == 12


def test_zero_inflated_fits_and_the_boundary_test_equal_statsmodels():
    data = counts(400, True, True)
    comparison, x = gf.compare_count_models(data, "y ~ x + g"), sm.add_constant(data[["x", "g"]])
    theirs = sm.ZeroInflatedPoisson(data["y"], x, x).fit(disp=0, maxiter=500)
    assert comparison.statistics["loglik"][2] == pytest.approx(theirs.llf, abs=1e-4)
    test = gf.compare_count_models(
        counts(100, False, False, 3).assign(
            y=lambda d: d["y"] + 3 * (d.index % 5 == 0) * d["y"] // 4
        ),
        "y ~ x",
    ).tests.iloc[0]
    assert 0 < test.statistic < 30 and test.p_value == pytest.approx(
        stats.chi2.sf(test.statistic, 1) / 2
    )


@pytest.mark.parametrize("variable", ["x", "g"])
def test_marginal_effects_equal_statsmodels(variable):
    data = counts(500, False, False)
    theirs = (
        smf.poisson("y ~ x + g", data)
        .fit(disp=0)
        .get_margeff(dummy=True)
        .summary_frame()
        .loc[variable]
    )
    effect = gf.marginal_effect("y ~ x + g", variable)
    estimate, variance = effect(data)
    assert [estimate.item(), variance.item() ** 0.5] == pytest.approx(
        theirs.iloc[:2].tolist(), rel=1e-5
    )
    data.loc[::20, "x"] = np.nan
    pooled = gf.infer(
        data, effect, methods=["rubin", "mi_boot"], imputations=3, bootstraps=50, seed=1, n_jobs=1
    )
    delta, bootstrap = pooled.estimates["se"]
    assert bootstrap == pytest.approx(delta, rel=0.25)


def test_any_candidates():
    data = counts(300, False, False).assign(y=lambda d: np.where(d.index % 9, d["y"], np.nan))
    candidates = {
        right: lambda d, right=right: smf.ols(f"y ~ {right}", d).fit() for right in ("g", "x + g")
    }
    comparison = gf.compare_models(data, candidates, criterion="bic", imputations=3, seed=1)
    assert (comparison.verdict, comparison.votes.tolist()) == ("x + g", [3])
    with pytest.raises(gf.FitError, match="'bad' raised KeyError in imputation 1"):
        gf.compare_models(data, {**candidates, "bad": lambda d: d["nope"]})
