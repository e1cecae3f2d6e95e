"""A factor with many levels, held as an index, against the same factor as columns."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import gformula as gf
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.imputation.cohort.joint.indexed import Levels, logistic_fit, normal_fit
from gformula.models.families.base import Sample
from studies.processes import Intervals
from tests.truths import analysis_of

ROWS, LEVELS, RIDGE = 600, 40, 0.3
PRIOR = np.diag([0, 0.5, 2.0])


@pytest.fixture
def rows(rng):
    """The last level has no rows."""
    x, codes = np.vstack([np.ones(ROWS), rng.normal(size=(2, ROWS))]), rng.integers(39, size=ROWS)
    dense = np.hstack([x.T, np.eye(LEVELS)[codes]])
    penalty = np.append(PRIOR.diagonal(), np.full(LEVELS, RIDGE))
    linear = dense @ rng.normal(size=3 + LEVELS)
    return x, Levels(codes, LEVELS), dense, penalty, linear, rng.standard_exponential(ROWS)


def test_a_linear_fit_is_ridge_regression_on_a_column_for_each_level(rows, rng):
    x, levels, dense, penalty, linear, weights = rows
    y = 100 + linear + rng.normal(size=ROWS)
    fit, _ = normal_fit(Sample(x, y, weights, penalty=PRIOR), levels, RIDGE)
    expected = np.linalg.solve(dense.T * weights @ dense + np.diag(penalty), dense.T * weights @ y)
    np.testing.assert_allclose(fit.solution.coef, expected, atol=1e-8)
    assert fit.sd**2 == pytest.approx(np.average((y - dense @ expected) ** 2, weights=weights))


def test_a_logistic_fit_is_the_penalised_maximum_even_from_a_far_start(rows, rng):
    x, levels, dense, penalty, linear, weights = rows
    y = 1.0 * (rng.random(ROWS) < expit(linear - 2))

    def loss(coef):
        logit = dense @ coef
        value = weights @ (np.logaddexp(0, logit) - y * logit) + penalty @ coef**2 / 2
        return value, weights * (expit(logit) - y) @ dense + penalty * coef

    expected = minimize(loss, np.zeros(3 + LEVELS), jac=True).x
    fit = logistic_fit(Sample(x, y, weights, penalty=PRIOR), levels, RIDGE)
    far = fit.with_parameters([rng.normal(0, 8, 3 + LEVELS)], [])
    again = logistic_fit(Sample(x, y, weights, penalty=PRIOR, start=far), levels, RIDGE)
    for found in (fit, again):
        np.testing.assert_allclose(found.solution.coef, expected, atol=0.01)


@pytest.mark.parametrize(
    "variable",
    [
        gf.Normal("L ~ lag(L)"),
        gf.Normal("L ~ lag(L) + site"),
        gf.Normal("L ~ lag(L) + site", when="t > 0", otherwise=0),
        gf.Binary("L ~ lag(L)"),
        gf.Poisson("L ~ lag(L) + site"),
    ],
    ids=["added", "written", "with otherwise", "binary", "another family"],
)
def test_imputed_values_follow_their_site(variable, rng):
    data = Intervals(times=3).cohort(2500, rng)
    site, effect = data["id"] % 25, np.linspace(-1.5, 1.5, 25)[data["id"] % 25]
    complete = {
        "normal": 2 * effect + rng.normal(size=len(data)),
        "binary": 1.0 * (rng.random(len(data)) < expit(2 * effect)),
        "poisson": rng.poisson(np.exp(0.5 + effect)),
    }[variable.family] * np.where(variable.when is None or data["t"] > 0, 1.0, 0.0)
    blank = (rng.random(len(data)) < 0.3) & (data["t"] > 0)
    data = data.assign(
        site="s" + site.astype(str), L=np.where(blank, np.nan, complete), was=complete
    )
    analysis = analysis_of(variable, outcome="Y ~ L + A + site")
    imputer = prepare(analysis, data).imputer
    assert len(imputer.model.design) < 15
    assert imputer.models().set_index("variable").loc["L", "predictors"].endswith("site")
    drawn = analysis.impute(data, imputations=1).query("`.imp` == 1").astype({"id": int})
    both = data[blank].merge(drawn[["id", "t", "L"]], on=["id", "t"], suffixes=("_blank", ""))
    errors = (both["L"] - both["was"]).groupby(both["site"])
    # The sites' own estimated effects add a little to the variance.
    assert ((errors.mean() / errors.sem()) ** 2).mean() < 2.5
    assert both["L"].std() == pytest.approx(both["was"].std(), rel=0.08)


def test_a_logistic_reader_allows_for_the_site(rng):
    """Those treated where few are have high values. Only the treatment's model can tell."""
    data = Intervals(times=2).cohort(6000, rng)
    effect, marker = np.where(data["id"] % 30 < 15, -3, 3), rng.normal(size=len(data))
    treated = rng.random(len(data)) < expit(effect + 2 * marker)
    blank = rng.random(len(data)) < 0.3
    data = data.assign(
        site="s" + (data["id"] % 30).astype(str), A=1 * treated, L=np.where(blank, np.nan, marker)
    )
    drawn = analysis_of(treatment="A ~ L + site").impute(data, imputations=1).query("`.imp` == 1")
    drawn = data[["id", "t"]].merge(drawn.astype({"id": int}), on=["id", "t"])["L"]
    for chosen in (blank & treated & (effect < 0), blank & ~treated & (effect > 0)):
        assert drawn[chosen].mean() == pytest.approx(marker[chosen].mean(), abs=0.25)
        assert abs(marker[chosen].mean()) > 0.9
