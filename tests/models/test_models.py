"""Solvers and families against statsmodels, SciPy and stored R output."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gformula as gf
from gformula.data.table import table_from_frame
from gformula.expressions.formula import parse_formula
from gformula.expressions.timeline import table_scope, table_snapshot
from gformula.models import logistic, solvers, splines
from gformula.models.design import MatrixRows, SnapshotRows, learn_design, resolve_terms
from gformula.models.families import FAMILIES
from gformula.models.families.base import Noise, Sample
from gformula.models.model import Model
from tests.helpers import REFERENCE, r_values

SIZE = 1300
SIMULATED = pd.read_csv(REFERENCE / "simulated.csv")


@pytest.fixture
def x(rng):
    return np.array(
        [np.ones(SIZE), rng.normal(size=SIZE), 50 * rng.random(SIZE), rng.random(SIZE) < 0.3]
    )


@pytest.fixture
def eta(x):
    return np.array([-0.5, 0.8, 0.02, -0.6]) @ x


@pytest.fixture
def counts(rng):
    return rng.poisson(1.0, SIZE)


def repeated(counts, *arrays):
    return [np.repeat(array.T, counts, axis=0) for array in arrays]


def draws_at(fit, column, rng, size=100_000):
    return fit.draw(MatrixRows(np.tile(column[:, None], size)), Noise(rng, size))


def test_least_squares(x, eta, rng):
    y, weights = 1e6 + eta + rng.normal(size=SIZE), rng.random(SIZE)
    ours, theirs = solvers.least_squares(x, y, weights), sm.WLS(y, x.T, weights).fit()
    np.testing.assert_allclose(ours.coef, theirs.params, rtol=0, atol=1e-6)
    assert ours.squares == pytest.approx(theirs.ssr, rel=1e-8)


@pytest.mark.parametrize("start", [None, np.array([0.0, 1, 0, 0]), np.array([9.0, -9, 1, 9])])
@pytest.mark.parametrize("fractional", [False, True])
def test_logistic(x, eta, rng, start, fractional):
    y = expit(eta + rng.normal(size=SIZE)) if fractional else 1.0 * (rng.random(SIZE) < expit(eta))
    weights = rng.random(SIZE)
    theirs = sm.GLM(y, x.T, sm.families.Binomial(), var_weights=weights).fit(tol=1e-12)
    ours = logistic.logistic(x, y, weights, start=start)
    np.testing.assert_allclose(ours.coef, theirs.params, rtol=0, atol=1e-6)


def test_the_compiled_expit():
    logits = np.r_[np.linspace(-36, 36, 999), np.nan]
    np.testing.assert_allclose(logistic.expit(logits), expit(logits), rtol=1e-13)


@pytest.mark.parametrize("solver", [solvers.least_squares, logistic.logistic])
def test_aliased_terms_and_absent_levels_get_zero(x, eta, rng, solver):
    y, weights = 1.0 * (rng.random(SIZE) < expit(eta)), 1 - x[3]
    wider = np.vstack([x, 2 * x[1] - x[2] / 7 + 3])
    options = {"start": np.full(5, 0.01)} if solver is logistic.logistic else {}
    expected = np.r_[solver(x[:3], y, weights).coef, 0, 0]
    np.testing.assert_allclose(solver(wider, y, weights, **options).coef, expected, atol=1e-6)


def test_separation_leaves_the_other_coefficients_right(x, eta, rng):
    y = (rng.random(SIZE) < expit(eta)) * (1 - x[3])
    coef = logistic.logistic(x, y, np.ones(SIZE)).coef
    rest = x[3] == 0
    np.testing.assert_allclose(
        coef[:3], sm.Logit(y[rest], x[:3, rest].T).fit(disp=0).params, atol=1e-6
    )
    assert expit(coef @ x)[~rest].max() < 1e-7
    complete = 1.0 * (x[1] > 0)
    fitted = expit(logistic.logistic(x, complete, np.ones(SIZE)).coef @ x)
    np.testing.assert_allclose(fitted, complete, atol=1e-5)


def test_categorical(x, eta, counts, rng):
    y = 10.0 * np.argmax(np.outer([0, 1, -1, 0.5], eta) + rng.gumbel(size=(4, SIZE)), axis=0)
    fit = FAMILIES["categorical"].fit(Sample(x, y, 1.0 * counts))
    theirs = sm.MNLogit(*repeated(counts, y, x)).fit(disp=0)
    np.testing.assert_allclose(list(fit.coefficients().values()), theirs.params.T, atol=1e-6)
    shares = np.unique(draws_at(fit, x[:, 0], rng), return_counts=True)[1] / 100_000
    np.testing.assert_allclose(shares, theirs.predict(x.T[:1])[0], atol=0.006)


def test_categorical_with_many_rare_and_absent_levels(x, rng):
    y = np.minimum(rng.geometric(0.25, SIZE), 25.0)
    weights = 1.0 * (y != 2)
    fit = FAMILIES["categorical"].fit(Sample(x, y, weights))
    assert 2 not in fit.levels and np.bincount(y.astype(int)).tolist().count(1) > 0
    # At the maximum, each level's fitted count equals its observed one.
    observed = [(y == level).sum() for level in fit.levels]
    np.testing.assert_allclose(fit.probabilities(MatrixRows(x)) @ weights, observed, atol=1e-4)


def test_ordinal(x, eta, counts, rng):
    y = 1.0 * np.digitize(eta + rng.logistic(size=SIZE), [-1, 0.2, 1.5])
    fit = FAMILIES["ordinal"].fit(Sample(x, y, 1.0 * counts))
    theirs = OrderedModel(*repeated(counts, y, x[1:]), distr="logit").fit(method="newton", disp=0)
    np.testing.assert_allclose(
        fit.probabilities(MatrixRows(x)).T, theirs.predict(x[1:].T), atol=1e-5
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts(x, eta, counts, rng, family):
    y = 1.0 * rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, SIZE))
    fit = FAMILIES[family].fit(Sample(x, y, 1.0 * counts))
    model = sm.Poisson if family == "poisson" else sm.NegativeBinomial
    start = model(*repeated(counts, y, x)).fit(disp=0, maxiter=200).params
    theirs = model(*repeated(counts, y, x)).fit(start, method="newton", disp=0)
    np.testing.assert_allclose(
        np.r_[fit.coef, fit.dispersion][: len(start)], theirs.params, atol=1e-6
    )
    assert fit.aic == pytest.approx(theirs.aic)
    for shift in (0, 7):  # small means, and large ones
        column = x[:, 0] + [0, shift / fit.coef[1], 0, 0]
        mean, drawn = np.exp(fit.coef @ column), draws_at(fit, column, rng, 20_000)
        assert drawn.mean() == pytest.approx(mean, rel=0.03)
        assert drawn.var() == pytest.approx(mean * (1 + fit.dispersion * mean), rel=0.08)


@pytest.mark.parametrize("bounds", [(0.0, np.inf), (-1.0, 2.0)])
def test_truncated_normal(x, eta, rng, bounds):
    def law(centre, sd):
        return stats.truncnorm((bounds[0] - centre) / sd, (bounds[1] - centre) / sd, centre, sd)

    y = law(eta, 1.2).rvs(random_state=rng)
    fit = FAMILIES["truncated_normal"].fit(Sample(x, y, np.ones(SIZE), bounds=bounds))
    best = optimize.minimize(
        lambda p: -law(p[:4] @ x, np.exp(p[4])).logpdf(y).sum(), np.zeros(5), method="BFGS"
    )
    np.testing.assert_allclose(np.r_[fit.coef, np.log(fit.sd)], best.x, atol=1e-4)
    expected = law(fit.coef @ x[:, 0], fit.sd)
    assert fit.mean(MatrixRows(x))[0] == pytest.approx(expected.mean())
    assert stats.kstest(draws_at(fit, x[:, 0], rng, 20_000), expected.cdf).statistic < 0.015


def test_zero_inflated_lognormal(x, eta, rng):
    positive = rng.random(SIZE) < expit(eta)
    y = positive * np.exp(rng.normal(eta / 2, 0.5))
    fit = FAMILIES["zero_inflated_lognormal"].fit(Sample(x, y, np.ones(SIZE)))
    chance, size = (
        sm.Logit(positive, x.T).fit(disp=0),
        sm.OLS(np.log(y[positive]), x.T[positive]).fit(),
    )
    np.testing.assert_allclose(
        list(fit.coefficients().values()), [chance.params, size.params], atol=1e-6
    )
    drawn = draws_at(fit, x[:, 0], rng)
    assert (drawn > 0).mean() == pytest.approx(chance.predict(x.T)[0], abs=0.006)
    assert np.log(drawn[drawn > 0]).std() == pytest.approx(np.sqrt(size.ssr / size.nobs), rel=0.02)


def design_for(right, frame=SIMULATED):
    table = table_from_frame(frame)[0]
    scope, selection = table_scope(table), [(table_snapshot(table), None)]
    design = learn_design(resolve_terms(parse_formula(f"y ~ {right}"), scope), scope, selection)
    return design, design.matrix(selection)


def moment_of(**columns):
    return table_snapshot(table_from_frame(pd.DataFrame(columns))[0])


@pytest.mark.parametrize(
    ("term", "stored"),
    [
        ("ns(x, 4)", "ns_df4"),
        ("ns(x, knots=c(2, 4))", "ns_knots"),
        ("rcs(x, 3)", "rcs_3"),
        ("rcs(x)", "rcs_5"),
    ],
)
def test_splines_equal_r(term, stored):
    design, _ = design_for(term)
    basis = design.matrix([(moment_of(x=r_values("points")), None)])[1:] + design.centres[1:, None]
    np.testing.assert_allclose(basis.ravel(), r_values(stored), atol=1e-9)


def test_tied_knots_are_merged_and_giving_those_of_r_matches_it():
    tied = pd.DataFrame({"x": np.r_[np.zeros(60), 1:41]})
    assert len(design_for("rcs(x, 5)", tied)[1]) == 1 + 2
    design, _ = design_for(f"rcs(x, {r_values('rcs_knots_tied').tolist()})", tied)
    basis = design.matrix([(moment_of(x=r_values("points")), None)])[1:] + design.centres[1:, None]
    np.testing.assert_allclose(basis.ravel(), r_values("rcs_tied"), atol=1e-9)


def test_rcs_knots_in_a_small_sample():
    np.testing.assert_allclose(
        splines.rcs_knots(SIMULATED["x"][:60].to_numpy(), 4), r_values("rcs_knots_small")
    )


@pytest.mark.parametrize(
    ("family", "left", "right"), [("normal", "y", "s(x) + s(z, k=6)"), ("binary", "b", "s(x)")]
)
def test_smooths_equal_mgcv(family, left, right, rng):
    design, x = design_for(right)
    fit = (
        Model("", design, FAMILIES[family])
        .fit(x, 1.0 * SIMULATED[left].to_numpy(), np.ones(300), rng)
        .fit
    )
    grid = moment_of(x=[0.5, 1, 2, 3.3, 6], z=[-1, 0, 0.5, 1, 2])
    np.testing.assert_allclose(
        fit.mean(SnapshotRows(design, grid, {})), r_values(f"smooth_{family}"), atol=1e-3
    )


@pytest.mark.parametrize(
    "family",
    [
        "categorical",
        "ordinal",
        "poisson",
        "negative_binomial",
        "truncated_normal",
        "zero_inflated_lognormal",
    ],
)
def test_every_family_follows_a_curve_with_a_smooth(family, rng):
    frame = pd.DataFrame({"x": rng.uniform(0, 6, 800)})
    truth = 1 + 0.8 * np.sin(frame["x"].to_numpy())
    y = rng.binomial(2, truth / 2) if family in ("categorical", "ordinal") else rng.poisson(truth)
    y = rng.normal(truth, 0.1) if family == "truncated_normal" else y
    design, x = design_for("s(x, 7)", frame)
    fit = (
        Model("", design, FAMILIES[family], bounds=(-1, np.inf))
        .fit(x, 1.0 * y, np.ones(800), rng)
        .fit
    )
    assert np.abs(fit.mean(MatrixRows(x)) - truth).mean() < 0.12  # a straight line gives 0.3


def test_selection_by_aic_equals_r(rng):
    design, x = design_for("x + z + w + I(z^2) + b")
    model, y = (
        Model("", design, FAMILIES["normal"], selects=True),
        SIMULATED["y"].to_numpy(copy=True),
    )
    dropped = model.fit(x, y, np.ones(300), rng).choice.dropped
    assert dropped and [term.label not in dropped for term in design.terms] == list(
        r_values("aic_terms")
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("site * z + I(year^2) + year", "site * z + I((year - 2000)**2) + year"),
        ("site:z", "site:z"),
        ("factor(b):site", "C(b):site"),
        ("cut(x, [2, 4]) * b", "pd.cut(x, [0, 2, 4, 99]) * b"),
        ("cut(x, c(-Inf, 0, 3, 1000))", "I(x > 3)"),
    ],
)
def test_designs_span_what_statsmodels_spans(ours, theirs, rng):
    frame = SIMULATED.assign(site=rng.choice(list("abc"), 300), year=rng.integers(1995, 2006, 300))
    _, x = design_for(ours, frame)
    coef = solvers.least_squares(x, frame["y"].to_numpy(copy=True), np.ones(300)).coef
    np.testing.assert_allclose(
        coef @ x, smf.ols(f"y ~ {theirs}", frame).fit().fittedvalues, atol=1e-6
    )


def test_ready_made_regressions_equal_statsmodels():
    frame = SIMULATED[["x", "z", "y", "b"]].assign(time=lambda d: d["x"].round())
    pairs = [
        (gf.linear("y ~ x + z", where="b == 1"), smf.ols("y ~ x + z", frame.query("b == 1")).fit()),
        (gf.logistic("b ~ x + y"), smf.logit("b ~ x + y", frame).fit(disp=0)),
        (
            gf.cox("y + z", time="time", event="b"),
            smf.phreg("time ~ y + z", frame, status=frame["b"], ties="efron").fit(),
        ),
    ]
    for estimator, fit in pairs:
        np.testing.assert_allclose(estimator(frame), [fit.params, fit.bse**2], atol=1e-6)


def test_cox_counts_equal_repeated_rows(rng):
    frame = SIMULATED[["x", "y", "b"]]
    table, counts, estimator = (
        table_from_frame(frame)[0],
        rng.poisson(1.0, 300),
        gf.cox("y", time="x", event="b"),
    )
    weighted = estimator.bind(table).prepare(table)(counts, rng)[0]
    np.testing.assert_allclose(
        weighted, estimator(frame.loc[frame.index.repeat(counts)])[0], atol=1e-6
    )


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
@pytest.mark.parametrize(("size", "stay"), [(300, 0.95), (2000, 0.8), (3000, 0.99)])
@pytest.mark.parametrize("seed", range(3))
def test_many_levels_with_empty_transitions_reach_the_maximum(family, size, stay, seed):
    rng, chances = np.random.default_rng(seed), 0.7 ** np.arange(15) / (0.7 ** np.arange(15)).sum()
    before = rng.choice(15, size, p=chances)
    now = np.where(rng.random(size) < stay, before, rng.choice(15, size, p=chances))
    x = np.array([np.ones(size), *(before == np.arange(1, 15)[:, None]), rng.normal(size=size)])
    fit = FAMILIES[family].fit(Sample(x, 1.0 * now, np.ones(size)))
    fitted = fit.probabilities(MatrixRows(x))
    if family == "categorical":  # at the maximum, fitted and observed transitions agree
        np.testing.assert_allclose(fitted @ x.T, (now == fit.levels[:, None]) @ x.T, atol=1e-3)
    else:  # and here the chance of a lower level equals that of a higher one, for every term
        lower, higher = (
            fitted * compare(fit.levels[:, None], now) for compare in (np.less, np.greater)
        )
        np.testing.assert_allclose(x @ lower.sum(axis=0), x @ higher.sum(axis=0), atol=1e-3)
