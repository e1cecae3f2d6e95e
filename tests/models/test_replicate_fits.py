"""A replicate's fit is that of its own sample, whatever the original data's fit was."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit, log_expit

import gformula as gf
from gformula.models.cox import fit_cox
from gformula.models.design import MatrixRows
from gformula.models.families import FAMILIES
from gformula.models.families.base import Sample
from gformula.models.families.binary import BinaryFit
from gformula.models.families.normal import NormalFit
from gformula.models.model import Model
from tests.helpers import shared, value

HARDSHIPS = ["none", "separation", "rare levels", "rare reference", "rare events"]


def hard_design(rng, hardship):
    """A design and a linear predictor for it."""
    size = int(rng.choice([40, 150, 600]))
    numbers = np.array([rng.normal(size=size), 20 * rng.exponential(size=size)])
    level = rng.integers(3, size=size)
    if hardship == "rare levels":
        level = np.where(np.arange(size) < rng.integers(2, 7), 1 + level % 2, 0)
    elif hardship == "rare reference":
        level = np.where(np.arange(size) < rng.integers(1, 5), 0, 1 + level % 2)
    x = np.vstack([np.ones(size), numbers - numbers.mean(axis=1)[:, None], level == 1, level == 2])
    linear = x[1] + 0.02 * x[2] + rng.normal(0, 2, 3)[level]
    if hardship == "separation":
        linear = linear * rng.choice([5, 30])
    elif hardship != "none":
        linear = linear - rng.choice([2, 5])
    if hardship == "rare reference":
        linear[level == 0] = 0.0
    return x, linear


def responses(rng, kind, linear):
    size, mild = len(linear), np.clip(linear, -8, 3)
    latent = linear + rng.logistic(size=size)
    return {
        "binary": 1.0 * (latent > 0),
        "fractional": np.where(rng.random(size) < 0.05, 1.0, expit(rng.choice([1, 8]) * latent)),
        "normal": latent,
        "categorical": 1.0 * np.digitize(latent, [-1, 1]),
        "ordinal": 1.0 * np.digitize(latent, [-1, 1]),
        "poisson": 1.0 * rng.poisson(np.exp(mild)),
        "negative_binomial": 1.0 * rng.poisson(np.exp(mild) * rng.exponential(size=size)),
        "truncated_normal": 50 + rng.normal(mild),
        "zero_inflated_lognormal": (latent > 0) * np.exp(rng.normal(0.1 * mild)),
    }[kind]


def samples(kind, hardship, cohorts, each=6):
    """For each cohort: its design, its responses and some bootstrap samples."""
    for seed in range(cohorts):
        rng = np.random.default_rng([seed, HARDSHIPS.index(hardship)])
        x, linear = hard_design(rng, hardship)
        y, size = responses(rng, kind, linear), len(linear)
        yield x, y, 1.0 * rng.multinomial(size, np.full(size, 1 / size), each)


def predictions(family, sample):
    """For everyone, as the g-formula predicts for those outside the sample too."""
    try:
        return family.fit(sample).mean(MatrixRows(sample.x))
    except gf.FitError:
        return np.full(len(sample.y), np.nan)


@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("kind", [*FAMILIES, "fractional"])
@np.errstate(all="ignore")
def test_a_replicate_equals_a_fresh_fit(kind, hardship):
    family, compared = FAMILIES.get(kind, FAMILIES["binary"]), 0
    is_logistic = kind in ("binary", "fractional", "zero_inflated_lognormal")
    for x, y, bootstraps in samples(kind, hardship, 40 if is_logistic else 3):
        try:
            first = family.fit(Sample(x, y, np.ones(len(y)), bounds=(0, 100)))
        except gf.FitError:
            continue
        for weights in bootstraps:
            fresh = predictions(family, Sample(x, y, weights, bounds=(0, 100)))
            shortcuts = [None]
            if isinstance(first, NormalFit | BinaryFit):
                shortcuts.append(first.person_sums(x, y, np.arange(len(y))).weighted(weights))
            for products in shortcuts:
                sample = Sample(x, y, weights, bounds=(0, 100), start=first, products=products)
                np.testing.assert_allclose(predictions(family, sample), fresh, 1e-4, 1e-5)
            compared += np.isfinite(fresh).all()
    assert compared >= 6


def least_deviance(x, y, weights):
    """By SciPy, with a penalty too slight to matter that keeps separated terms finite."""
    x = x / np.abs(x).max(axis=1, keepdims=True).clip(1)

    def loss(coef):
        logit = coef @ x
        slope = x @ (weights * (expit(logit) - y)) + 1e-9 * coef
        return deviance(logit, y, weights) / 2 + 1e-9 * coef @ coef / 2, slope

    best = optimize.minimize(loss, np.zeros(len(x)), jac=True, method="BFGS")
    return deviance(best.x @ x, y, weights)


def deviance(logit, y, weights):
    return -2 * weights @ (y * log_expit(logit) + (1 - y) * log_expit(-logit))


@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("kind", ["binary", "fractional"])
def test_a_fresh_logistic_fit_reaches_the_maximum(kind, hardship):
    for x, y, bootstraps in samples(kind, hardship, 30, each=2):
        for weights in bootstraps:
            coef = FAMILIES["binary"].fit(Sample(x, y, weights)).solution.coef
            assert deviance(coef @ x, y, weights) < least_deviance(x, y, weights) + 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_a_rare_reference_level_with_a_high_risk_keeps_its_own_risk(seed):
    """The first step suits the many, and throws these few to a risk of 1."""
    rng, size = np.random.default_rng(seed), 20_000
    level = np.where(np.arange(size) < 6, 0, rng.integers(1, 3, size))
    x = np.array([np.ones(size), rng.normal(size=size), level == 1, level == 2])
    y = np.r_[1, 1, 1, 1, 0, 0, rng.random(size - 6) < expit(x[1, 6:] - 5.5)]
    fit = FAMILIES["binary"].fit(Sample(x, 1.0 * y, np.ones(size)))
    assert fit.mean(MatrixRows(x))[:6].mean() == pytest.approx(4 / 6, abs=1e-4)


@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_a_cox_replicate_equals_a_fresh_fit(hardship):
    compared = 0
    for x, latent, bootstraps in samples("normal", hardship, 20):
        order = np.argsort(latent)
        x, time = np.ascontiguousarray(x[1:, order]), -latent[order]
        event, cold = 1.0 * (np.arange(len(time)) % 3 > 0), np.zeros(len(x))

        def finite(weights, start, x=x, time=time, event=event):
            try:
                best = fit_cox(x, time, event, weights, start)
            except gf.FitError:
                return None
            is_finite = (1e3 * best.factor.diagonal() > np.abs(x).max(axis=1)).all()
            return best.parameters if is_finite else None

        if (first := finite(np.ones(len(time)), cold)) is None:
            continue
        for weights in bootstraps:
            if (fresh := finite(weights, cold)) is not None:
                np.testing.assert_allclose(finite(weights, first), fresh, 1e-4, 1e-4)
                compared += 1
    assert compared >= 6


@pytest.mark.slow
def test_replicates_of_a_cohort_with_few_events_are_those_of_cold_starts(monkeypatch):
    data = gf.read_table(shared("data/haartdat.rda")).rename(columns={"cd4.sqrt": "cd4"})
    analysis = gf.Analysis(
        id="patient",
        time="fuptime",
        variables=[
            gf.Variable(name="cd4"),
            gf.Binary("haartind ~ cd4 + sex + age + fuptime", absorbing=True),
        ],
        outcome=gf.Survival("event ~ haartind + cd4 + sex + age + fuptime"),
        strategies={"never": {"haartind": 0}},
        estimation={"estimator": ["tmle", "sequential"], "times": [3000]},
        inference={"bootstraps": 30, "seed": 1},
    )
    warm, fit = analysis.run(data, n_jobs=1), Model.fit
    monkeypatch.setattr(Model, "fit", lambda model, *given: fit(model, *given[:4]))
    cold = analysis.run(data, n_jobs=1)
    np.testing.assert_allclose(
        warm.replicates.bootstrap_first, cold.replicates.bootstrap_first, atol=1e-4
    )
    assert value(warm, "risk", "natural course", "upper") < 0.12


def test_a_dispersion_next_to_zero_converges(rng):
    """There rounding blurs it. A growing weight on one high count takes it up through zero."""
    x = np.vstack([np.ones(2000), rng.normal(size=2000)])
    y = 1.0 * rng.binomial(200, np.exp(0.5 + 0.3 * x[1]) / 200)

    def dispersion(weight):
        weights = np.r_[weight, np.ones(1999)]
        return (
            FAMILIES["negative_binomial"]
            .fit(Sample(x, np.r_[25, np.minimum(y[1:], 4)], weights))
            .dispersion
        )

    low, high = 0.0, 50.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if dispersion(middle) else (middle, high)
    found = [dispersion(high + extra) for extra in np.linspace(0, 0.01, 30)]
    assert 0 < found[-1] < 0.001 and np.diff(found).min() > -2e-5
