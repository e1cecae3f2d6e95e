import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import multivariate_normal, norm

import gformula as gf
from gformula.inference.bands import critical_value, with_bands
from gformula.inference.intervals import INTERVALS
from gformula.inference.summary import summarise


def test_the_critical_value_is_the_quantile_of_the_largest_deviation():
    rng = np.random.default_rng(1)
    walk = rng.normal(size=(4000, 3)).cumsum(axis=1)
    law = multivariate_normal(cov=np.corrcoef(walk.T), seed=1)
    exact = brentq(lambda c: law.cdf([c] * 3, lower_limit=[-c] * 3) - 0.95, 1, 4, xtol=1e-3)
    assert critical_value(walk * [1, 50, 0.1], 0.95) == pytest.approx(exact, abs=0.04)
    # Times that are constant or undefined add nothing, and nor do copies.
    padded = np.c_[walk[:, [0, 0]], np.ones(4000), np.full(4000, np.nan)]
    assert critical_value(padded, 0.95) == pytest.approx(1.96, abs=0.04)
    assert critical_value(np.empty((0, 10)), 0.95) == pytest.approx(norm.isf((1 - 0.95**0.1) / 2))


def test_the_band_covers_a_whole_curve_where_pointwise_limits_do_not():
    rng, runs, times, samples = np.random.default_rng(1), 300, 8, 100
    errors = rng.normal(size=(runs, times)).cumsum(axis=1).ravel()
    draws = errors + rng.normal(size=(samples, 1, runs, times)).cumsum(axis=-1).reshape(
        samples, 1, -1
    )
    names = tuple(map(str, range(len(errors))))
    replicates = gf.Replicates(names, np.exp(errors)[None], draws[:0], np.exp(draws))
    methods, ratios = [INTERVALS["boot_mi_t"]], np.ones(len(errors), dtype=bool)
    limits, curves = (
        np.tile([0, np.inf], (len(errors), 1)),
        np.arange(len(errors)).reshape(runs, -1),
    )
    table = summarise(replicates, methods, 0.95, ratios)[0]
    table = with_bands(table, replicates, methods, 0.95, curves, ratios, limits)

    def coverage(lower, upper):
        return ((table[lower] < 1) & (table[upper] > 1)).to_numpy()[curves].all(axis=1).mean()

    assert coverage("band_lower", "band_upper") == pytest.approx(
        0.95, abs=3 * (0.0475 / runs) ** 0.5
    )
    assert coverage("lower", "upper") < 0.88


def test_in_the_estimates_a_band_holds_the_interval(result):
    rows = result.estimates.query("estimator != 'observed'")
    assert ((rows["band_lower"] <= rows["lower"]) & (rows["band_upper"] >= rows["upper"])).all()
    risks = rows.query("measure == 'risk'")
    assert (risks["band_upper"] > risks["upper"]).all() and (risks["band_lower"] >= 0).all()
