"""EM and its draws against the textbook formulas, one observation at a time."""

import numpy as np
import pytest

from gformula.imputation.normal import draw_missing, find_patterns, fit_normal
from gformula.numerics.streams import stream

# Variables, observations and the share missing: common patterns, both kinds, and rare ones alone.
SHAPES = [(3, 300, 0.2), (8, 400, 0.1), (9, 400, 0.25), (21, 300, 0.25)]


def incomplete(variables, size, share):
    rng = np.random.default_rng(variables)
    z = rng.normal(size=(variables, size)) + rng.normal(size=size)
    z[rng.random(z.shape) < share] = np.nan
    z[0] = 1.0
    return z, rng.poisson(1.5, size) * rng.random(size)


def conditional(moments, values):
    lacks = np.isnan(values)
    between = moments[np.ix_(~lacks, lacks)]
    slopes = np.linalg.solve(moments[np.ix_(~lacks, ~lacks)], between)
    return lacks, values[~lacks] @ slopes, moments[np.ix_(lacks, lacks)] - between.T @ slopes


@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_is_a_fixed_point_of_plain_em(shape):
    z, weights = incomplete(*shape)
    normal = fit_normal(z, weights, find_patterns(z), tolerance=1e-10)
    expected = np.zeros_like(normal.moments)
    for values, weight in zip(z.T.copy(), weights / weights.sum(), strict=True):
        lacks, mean, covariance = conditional(normal.moments, values)
        values[lacks] = mean
        expected += weight * np.outer(values, values)
        expected[np.ix_(lacks, lacks)] += weight * covariance
    np.testing.assert_allclose(normal.moments, expected, atol=2e-8)  # which allows for the ridge
    np.testing.assert_allclose(normal.observed, ~np.isnan(z) @ weights)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("left_out", [0, 1])
def test_draws_are_the_conditional_mean_plus_scaled_noise(shape, left_out):
    z, weights = incomplete(*shape)
    patterns, wanted = find_patterns(z), len(z) - left_out
    normal, rng, expected = fit_normal(z, weights, patterns), stream(1), z.copy()
    for observation in patterns.order:
        lacks, mean, covariance = conditional(normal.moments, z[:, observation])
        drawn = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean))
        expected[lacks, observation] = drawn.clip(-3, 2)
    expected[wanted:] = z[wanted:]
    limits = np.tile([-3.0, 2.0], (len(z), 1))
    draw_missing(z, patterns, normal.precision, limits, stream(1), wanted)
    np.testing.assert_allclose(z, expected, atol=1e-9)
