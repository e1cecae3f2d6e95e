"""Which imputer an analysis gets, and that a folder never holds the replicates of two."""

import json

import numpy as np
import pytest

import gformula as gf
from studies.processes import Intervals
from tests.helpers import messages_of
from tests.truths import analysis_of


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
        ({"method": "joint", "iterations": 50}, "joint"),
        ({"method": "chained"}, "chained"),
        ({"iterations": 500}, "emb"),
        ({"methods": {"L": "pmm"}}, "emb"),
    ],
)
def test_the_default_is_joint_unless_a_key_belongs_to_emb(data, keys, method):
    result = analysis_of(imputation=keys).run(data)
    assert result.manifest["facts"]["imputer"] == method
    assert gf.Imputation(**result.manifest["analysis"].get("imputation", {})).method == method
    told = ['"emb"' in said.text for said in messages_of(result, "imputation")]
    assert told == ([True] if method == "emb" else [])


def test_an_implied_method_goes_with_the_key_that_implied_it():
    assert gf.Imputation(iterations=500).replace(iterations=None).method == "joint"


def test_a_folder_from_when_emb_was_the_default_says_how_to_carry_on(data, tmp_path, monkeypatch):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    default = analysis_of(inference={"bootstraps": 3, "seed": 1})
    named = default.replace(imputation={"method": "emb"})
    before = named.run(data, out=tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["identity"]["imputation"] is None
    with pytest.raises(gf.InputError, match='to carry on with them, set method = "emb"'):
        default.run(data, out=tmp_path)
    after = named.replace(inference={"bootstraps": 5}).run(data, out=tmp_path)
    np.testing.assert_array_equal(
        after.replicates.bootstrap_first[:3], before.replicates.bootstrap_first
    )
