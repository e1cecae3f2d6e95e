"""An analysis is checked as it is described."""

import pandas as pd
import pytest

import gformula as gf
from tests.helpers import hiv_analysis


def test_specifications_are_frozen_and_checked():
    with pytest.raises(gf.InputError, match="Did you mean 'absorbing'"):
        gf.Binary("a ~ x", absorb=True)
    with pytest.raises(ValueError, match="frozen"):
        hiv_analysis().id = "other"
    with pytest.raises(gf.InputError, match="must be a DataFrame or a path"):
        hiv_analysis().run(pd.Series([1]))


@pytest.mark.parametrize(
    ("describe", "meant"),
    [
        (lambda: gf.Estimation(estimator=["parametric", "sequentail"]), "sequential"),
        (lambda: gf.Imputation(method="chaned"), "chained"),
        (lambda: gf.Variable("x ~ 1", family="poison"), "poisson"),
    ],
)
def test_a_part_that_is_not_registered_is_refused_at_once(describe, meant):
    with pytest.raises(gf.InputError, match=f"Did you mean '{meant}'"):
        describe()
