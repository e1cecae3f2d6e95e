"""Each family's standard errors, and its statsmodels result, against statsmodels' own fits."""

import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import truncnorm
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

import gformula as gf
from tests.helpers import hiv_analysis, saturated, two_times

FAMILIES = {
    "level": "normal",
    "ill": "binary",
    "kind": "categorical",
    "stage": "ordinal",
    "visits": "poisson",
    "spells": "negative_binomial",
    "cost": "zero_inflated_lognormal",
    "score": "truncated_normal",
}


@cache
def cohort():
    rng, size = np.random.default_rng(1), 1200
    x = np.repeat(rng.normal(50, 10, size // 2), 2)
    z = (x - 50) / 10
    columns = {
        "id": np.arange(size) // 2,
        "t": np.arange(size) % 2,
        "x": x,
        "w": np.exp(z / 2),
        "site": np.arange(size) // 40,
        "level": 300 * (z + rng.normal(size=size)),
        "ill": 1 * (z + rng.logistic(size=size) > 0),
        "kind": np.argmax(np.c_[0 * z, z, -z] + rng.gumbel(size=(size, 3)), axis=1),
        "stage": np.digitize(z + rng.logistic(size=size), [-1, 0, 1.5]),
        "visits": rng.poisson(np.exp(z / 2)),
        "spells": rng.poisson(np.exp(z / 2) * rng.gamma(2, 0.5, size)),
        "cost": (z + rng.logistic(size=size) > 0) * np.exp(z + rng.normal(0, 0.5, size)),
        "score": truncnorm.rvs(-z / 2, np.inf, z / 2, random_state=rng),
        "y": np.sin(2 * z) + rng.normal(size=size),
    }
    return pd.DataFrame(columns)


def analysis(**changes):
    variables = [gf.Variable(f"{name} ~ x", family=family) for name, family in FAMILIES.items()]
    variables[-1] = variables[-1].replace(bounds=[0, np.inf])
    keys = {"id": "id", "time": "t", "variables": variables, "estimation": {"simulations": 1}}
    keys |= {"outcome": gf.ContinuousOutcome("y ~ s(x) + I(2 * ill) + ill")}
    return gf.Analysis(**keys, inference={"bootstraps": 0}).replace(**changes)


@cache
def table(**changes):
    return analysis(**changes).run(cohort()).tables["coefficients"]


def ours(model, **changes):
    return table(**changes).query("model == @model")["se"].to_numpy()


def test_standard_errors_are_those_of_statsmodels():
    later = cohort().query("t == 1")
    positive, same = later.query("cost > 0"), np.testing.assert_allclose
    same(ours("level")[:2], smf.ols("level ~ x", later).fit().bse, rtol=1e-5)
    same(ours("ill"), smf.logit("ill ~ x", later).fit(disp=0).bse, rtol=1e-5)
    same(ours("kind"), smf.mnlogit("kind ~ x", later).fit(disp=0).bse.T.to_numpy().ravel(), 1e-4)
    same(ours("visits"), smf.poisson("visits ~ x", later).fit(disp=0).bse, rtol=1e-5)
    spells = smf.negativebinomial("spells ~ x", later).fit(disp=0, maxiter=200)
    same(ours("spells"), spells.bse, rtol=1e-3)
    ordered = OrderedModel(later["stage"], later[["x"]], distr="logit")
    same(ours("stage")[[1, 0]], ordered.fit(method="newton", disp=0).bse[:2], rtol=1e-3)
    any_cost = smf.logit("any ~ x", later.assign(any=1 * (later["cost"] > 0))).fit(disp=0)
    same(ours("cost")[:2], any_cost.bse, rtol=1e-4)
    same(ours("cost")[2:4], smf.ols("np.log(cost) ~ x", positive).fit().bse, rtol=0.005)

    def loglik(at):
        mean = at[0] + at[1] * later["x"]
        return truncnorm.logpdf(later["score"], -mean / at[2], np.inf, mean, at[2]).sum()

    best = table().query("model == 'score'")["coefficient"].to_numpy()
    same(ours("score"), np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, loglik)))), rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "groups"), [({"weights": "w"}, "id"), ({"cluster": "site"}, "site")]
)
def test_weights_and_clusters_get_the_sandwich(changes, groups):
    later = cohort().query("t == 1")
    weights = later["w"] if "weights" in changes else 1 + 0 * later["w"]
    keys = {"groups": later[groups], "use_correction": False}
    linear = smf.wls("level ~ x", later, weights=weights).fit(cov_type="cluster", cov_kwds=keys)
    np.testing.assert_allclose(ours("level", **changes)[:2], linear.bse, rtol=1e-5)
    x = sm.add_constant(later["x"]).to_numpy()
    coef = table(**changes).query("model == 'ill'")["coefficient"].to_numpy()
    fitted = 1 / (1 + np.exp(-x @ coef))
    bread = np.linalg.inv(x.T * (weights * fitted * (1 - fitted)).to_numpy() @ x)
    scores = pd.DataFrame(x * (weights * (later["ill"] - fitted)).to_numpy()[:, None])
    scores = scores.groupby(later[groups].to_numpy()).sum().to_numpy()
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose(ours("ill", **changes), expected, rtol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"weights": "w"}], ids=["plain", "weighted"])
@pytest.mark.parametrize("model", [*FAMILIES, "y"])
def test_every_regression_can_be_had_from_statsmodels(model, changes):
    fit = analysis(**changes).to_statsmodels(model, cohort())
    rows = table(**changes).query("model == @model").dropna(subset="se")
    count = np.size(fit.params)
    assert count >= (rows["part"] != "other").sum() and "std err" in str(fit.summary())
    for theirs, column in ((fit.params, "coefficient"), (fit.bse, "se")):
        np.testing.assert_allclose(np.ravel(np.transpose(theirs)), rows[column][:count], rtol=1e-3)
    if model != "kind":
        residuals = fit.resid_response if hasattr(fit, "resid_response") else fit.resid
        recorded = cohort().astype({"id": str, "t": float}).set_index(["id", "t"])[model]
        np.testing.assert_allclose(
            residuals + fit.fittedvalues, recorded[residuals.index], atol=1e-9
        )


def test_the_first_imputation_is_that_of_the_table(result, children):
    analysis = hiv_analysis()
    rows = result.tables["coefficients"].query("model == 'sqrt(cd4)' and part == 'mean'")
    np.testing.assert_allclose(analysis.to_statsmodels("cd4", children).params, rows["coefficient"])
    second = analysis.to_statsmodels("sqrt(cd4)", children, imputation=2)
    assert not np.allclose(second.params, rows["coefficient"])
    with pytest.raises(gf.InputError, match="no model for 'dead'"):
        analysis.to_statsmodels("dead", children)


def test_sequential_regressions_and_the_model_for_leaving():
    data = two_times().drop(index=range(3000, 3300))
    analysis = saturated(
        {"always": {"A": 1}},
        outcome=gf.Survival("Y ~ L + A"),
        estimation={"estimator": ["sequential", "ipw"]},
    )
    table = analysis.run(data).tables["coefficients"]
    steps = table.query("strategy == 'always'")
    for time in (0, 1):
        fit = analysis.to_statsmodels("Y", data, strategy="always", time=time)
        np.testing.assert_allclose(fit.params, steps.query("time == @time")["coefficient"], 1e-5)
    last = smf.logit("Y ~ L + A", data.query("t == 1")).fit(disp=0)
    np.testing.assert_allclose(steps.query("time == 1")["se"], last.bse, rtol=1e-5)
    assert steps.query("time == 0")["se"].isna().all()
    stayed = data.query("t == 0 and Y == 0")
    left = stayed.assign(left=1 * ~stayed["id"].isin(data.query("t == 1")["id"]))
    expected, name = smf.logit("left ~ L + A", left).fit(disp=0).bse, "leaving between intervals"
    np.testing.assert_allclose(
        table[table["model"].str.contains(name)]["se"][:3], expected, rtol=1e-5
    )
    np.testing.assert_allclose(analysis.to_statsmodels(name, data).bse, expected, rtol=1e-5)


def test_the_regressions_of_a_flat_table():
    people = cohort().query("t == 0").assign(days=lambda d: np.exp(d["y"]))
    for estimator in (
        gf.linear("level ~ x + factor(kind)", where="ill == 1"),
        gf.logistic("ill ~ ns(x, 2)"),
        gf.cox("x + level", time="days", event="ill"),
    ):
        (estimates, variances), fit = estimator(people), estimator.to_statsmodels(people)
        np.testing.assert_allclose(fit.params, estimates, rtol=1e-5)
        np.testing.assert_allclose(fit.bse, np.sqrt(variances), rtol=1e-4)


@pytest.mark.slow
def test_statsmodels_is_imported_only_when_asked_for():
    code = "import sys, gformula.api; sys.exit('statsmodels' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
