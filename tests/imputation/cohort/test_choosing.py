"""Which imputer an analysis gets, and that a folder never holds the replicates of two."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.truths import analysis_of, never_and_always


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    data = Intervals(times=3).cohort(300, rng)
    return data.assign(L=data["L"].mask(rng.random(len(data)) < 0.2))


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({}, "joint"),
        ({"delta": {"L": 1}}, "joint"),
        ({"iterations": 20}, "joint"),
        ({"method": "chained"}, "chained"),
        ({"method": "emb", "iterations": 500, "methods": {"L": "pmm"}}, "emb"),
    ],
)
def test_only_the_method_chooses_the_imputer(data, keys, method):
    result = analysis_of(imputation=keys).run(data)
    assert result.manifest["facts"]["imputer"] == method
    assert gf.Imputation(**result.manifest["analysis"].get("imputation", {})).method == method


@pytest.mark.parametrize("keys", [{"methods": {"L": "pmm"}}, {"predictors": {"L": ["W"]}}])
def test_a_key_that_joint_would_ignore_is_refused(data, keys):
    with pytest.raises(gf.InputError, match=f"would ignore it. Remove '{min(keys)}'"):
        analysis_of(imputation=keys).run(data)


def test_following_that_advice_recovers_an_effect_that_emb_loses(rng):
    """The confounder acts through its square, and half of its values are missing."""
    confounder = rng.normal(size=8000)
    treated = 1 * (rng.random(8000) < expit(confounder**2 - 1))
    data = pd.DataFrame({"A": treated, "Y": confounder**2 - treated + rng.normal(size=8000)})
    data["W"] = np.where(rng.random(8000) < 0.5, np.nan, confounder)

    def effect(**keys):
        analysis = gf.Analysis(
            variables=[gf.Binary("A ~ I(W^2)")],
            outcome=gf.ContinuousOutcome("Y ~ A + I(W^2)"),
            strategies={"never": {"A": 0}, "always": {"A": 1}},
            imputation=keys,
            inference={"bootstraps": 0, "imputations": 4, "seed": 1},
        )
        return np.diff(never_and_always(analysis.run(data)))[0]

    with pytest.raises(gf.InputError, match="Remove 'methods'"):
        effect(iterations=20, methods={"W": "normal"})
    assert effect(iterations=20) == pytest.approx(-1, abs=0.1)  # three standard errors
    assert effect(method="emb", methods={"W": "normal"}) > -0.6


def test_a_folder_is_extended_only_by_the_imputer_that_made_it(data, tmp_path, monkeypatch):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    default = analysis_of(inference={"bootstraps": 3, "seed": 1})
    named = default.replace(imputation={"method": "emb"})
    before = named.run(data, out=tmp_path)
    with pytest.raises(gf.InputError, match="differs in imputation"):
        default.run(data, out=tmp_path)
    after = named.replace(inference={"bootstraps": 5}).run(data, out=tmp_path)
    np.testing.assert_array_equal(
        after.replicates.bootstrap_first[:3], before.replicates.bootstrap_first
    )
