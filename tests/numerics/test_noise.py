import numpy as np
import pytest

from gformula.numerics import noise
from gformula.numerics.streams import stream


@pytest.mark.parametrize("generator", [stream, np.random.default_rng])
def test_normal_draws_are_those_of_numpy_and_advance_its_generator(generator):
    ours, numpys, size = generator(1), generator(1), 300_000
    drawn = noise.standard_normals(ours, size)
    np.testing.assert_allclose(drawn, numpys.standard_normal(size), rtol=1e-11)
    assert ours.random() == numpys.random()


def test_uniform_draws_are_those_of_numpy():
    drawn = np.empty(1000)
    noise.fill_uniform(noise.state_of(stream(1)), drawn)
    np.testing.assert_array_equal(drawn, stream(1).random(len(drawn)))
