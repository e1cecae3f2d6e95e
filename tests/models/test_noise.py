import numpy as np

from gformula.models.families.base import Noise


def test_compiled_normal_draws_are_those_of_numpy_and_advance_its_generator():
    ours, numpys, size = np.random.default_rng(1), np.random.default_rng(1), 200_000
    np.testing.assert_array_equal(Noise(ours, size).normal(), numpys.standard_normal(size))
    assert ours.random() == numpys.random()
