"""Functions that compiled code calls become parts of the loop that Python called."""

import gc
import pickle

import numpy as np
import pytest

from gformula.models.logistic import expit
from gformula.numerics.whole_loops import Loop


def test_a_part_is_translated_once_and_gets_no_machine_code_of_its_own():
    shifted = Loop(lambda values, place: values[place] + 1)
    first = Loop(lambda values, place: shifted(values, 0) + shifted(values, place))
    second = Loop(lambda values: shifted(values, 1))
    values = np.array([1.0, 10.0, 100.0])
    assert (first(values, 2), second(values)) == (103, 11)
    assert len(shifted._parts) == 1 and not shifted.signatures
    assert shifted(values, 2) == 101 and gc.isenabled()


def test_a_part_has_a_version_for_each_type_of_array():
    last = Loop(lambda values: values[len(values) - 1])
    total = Loop(lambda values, singles: last(values) + last(values[::2]) + last(singles))
    assert total(np.array([1.0, 2.0, 30.0, 400.0]), np.array([0.5], np.float32)) == 430.5


def test_an_error_in_a_part_reaches_python():
    def positive(value):
        if value <= 0:
            raise ValueError("not positive")
        return value

    part = Loop(positive)
    with pytest.raises(ValueError, match="not positive"):
        Loop(lambda value: part(value))(-1)


def test_a_loop_is_sent_to_a_worker_by_name():
    assert pickle.loads(pickle.dumps(expit)) is expit
