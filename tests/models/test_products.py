"""The vectorised loops against NumPy, at the sizes where their vectors and chunks end."""

import numpy as np
import pytest
from scipy.special import expit

from gformula.models import algebra, logistic
from gformula.numerics import elementary

LAYOUTS = {
    "double": lambda x: x,
    "single": lambda x: x.astype(np.float32),
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sums_over_observations_are_those_of_numpy(layout):
    rng = np.random.default_rng(1)
    for terms in range(1, 9):
        for size in (0, 1, 3, 4, 15, 16, 17, 511, 512, 513, 1043):
            x = LAYOUTS[layout](rng.normal(size=(terms, size)))
            y, weights, coef = rng.random(size), rng.random(size), rng.normal(size=terms)
            coef[1::3] = 0.0
            exact = x.astype(float)
            gram, fitted = exact * weights @ exact.T, expit(coef @ exact)
            score = exact @ (weights * (y - fitted))
            information = exact * (weights * fitted * (1 - fitted)) @ exact.T
            derivatives = logistic.logistic_derivatives(x, y, weights, coef, np.zeros(size))
            pairs = [
                (algebra.gram_of(x, weights), gram),
                (algebra.linear_predictor(x, coef), coef @ exact),
                (logistic.logistic_score(x, y, weights, coef), score),
                *zip(derivatives[:2], (information, score), strict=True),
                *zip(
                    algebra.cross_products(x, y, weights),
                    (gram, exact @ (weights * y), weights @ y**2),
                    strict=True,
                ),
            ]
            for ours, numpys in pairs:
                np.testing.assert_allclose(ours, numpys, rtol=1e-11, atol=1e-11)


def test_exp_is_that_of_numpy_over_its_whole_range():
    powers = np.linspace(-36, 36, 5001)
    np.testing.assert_allclose(list(map(elementary.exp, powers)), np.exp(powers), rtol=1e-14)


def test_extreme_log_odds_stay_inside_zero_and_one_and_undefined_ones_stay_undefined():
    chances = logistic.expit(np.tile([-np.inf, -1e9, np.nan, 1e9, np.inf], 8))
    expected = np.tile(expit([-36, -36, np.nan, 36, 36]), 8)
    np.testing.assert_allclose(chances, expected, rtol=1e-14)
