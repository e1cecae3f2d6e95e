import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import chdtrc, expit

from gformula.models.families import FAMILIES
from gformula.models.families.base import Sample
from gformula.models.score_tests import residuals_of, score_statistics


def statistics(family, x, y, added, clusters=None):
    weights = np.ones(len(y))
    fit = FAMILIES[family].fit(Sample(x, y, weights))
    return [score_statistics(x, added, part, weights, clusters) for part in residuals_of(fit, x, y)]


@pytest.mark.parametrize(
    ("family", "theirs", "draw"),
    [
        ("normal", sm.families.Gaussian, lambda rng, linear: rng.normal(linear)),
        ("binary", sm.families.Binomial, lambda rng, linear: 1.0 * rng.binomial(1, expit(linear))),
        ("poisson", sm.families.Poisson, lambda rng, linear: 1.0 * rng.poisson(np.exp(linear))),
    ],
)
def test_the_statistic_is_the_smaller_of_raos_and_the_robust_one(family, theirs, draw, rng):
    x, z = np.vstack([np.ones(5000), rng.normal(size=5000)]), rng.normal(size=(2, 5000))
    z[0] += x[1]
    y = draw(rng, 0.3 * x[1] + 0.05 * z[0])
    [[(statistic, df), aliased]] = statistics(family, x, y, [z, 2 * x[1:] + 1])
    fit = sm.GLM(y, x.T, theirs()).fit()
    dispersion = np.sum(fit.resid_response**2) / np.sum(fit.family.variance(fit.mu)) / fit.scale
    raos, robust = (fit.score_test(exog_extra=z.T, cov_type=c)[0] for c in ("nonrobust", "HC0"))
    robust = np.squeeze(robust) * 5000 / 4999  # theirs centres the scores, which ours does not
    expected = min(np.squeeze(raos) / dispersion, robust / (1 + robust / 5000))
    assert (statistic, df) == (pytest.approx(expected, rel=1e-4), 2)
    assert aliased.tolist() == [0, 0]


@pytest.mark.parametrize("trap", ["unequal variances", "rare events", "clusters"])
def test_it_keeps_its_level(trap, rng):
    x, clusters, rejected = np.ones((1, 600)), np.arange(600) // 10, 0
    for _ in range(400):
        z, family = rng.lognormal(size=(1, 600)), "normal"
        y = rng.normal(size=600) * z[0]
        if trap == "rare events":
            y, family = 1.0 * (rng.random(600) < 0.02), "binary"
        elif trap == "clusters":
            z, y = rng.normal(size=(1, 60))[:, clusters], rng.normal(size=60)[clusters]
        [[(statistic, df)]] = statistics(
            family, x, y, [z], clusters if trap == "clusters" else None
        )
        rejected += chdtrc(df, statistic) < 0.01
    assert rejected <= 10  # 4 are expected, and over 10 have a chance of 0.3%
