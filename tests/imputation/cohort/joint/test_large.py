"""A cohort that is imputed in parts. The limits are lowered, so that a small one is large."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.imputation.cohort.joint import large
from gformula.numerics.streams import stream
from studies.processes import Intervals
from tests.imputation.cohort.joint.test_joint import (
    CURVED,
    SIZE,
    U_SHAPE,
    assert_as_complete,
    blanked,
)
from tests.truths import analysis_of


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(large, "PART_ROWS", 2000)
    monkeypatch.setattr(large, "SAMPLE_ROWS", 1000)
    monkeypatch.setattr(large, "OF_EACH_KIND", 100)


def one_time(**keys):
    keys.setdefault("outcome", gf.ContinuousOutcome("Y ~ A"))
    strategies = {"never": {"A": 0}, "always": {"A": 1}}
    return gf.Analysis(variables=[{"name": "A"}], strategies=strategies, **keys)


def parts_of(prepared):
    return large.split(prepared.cohort, prepared.imputer.most_parts)


def test_parts_recover_the_complete_data_with_late_entry_and_a_missing_baseline(rng):
    data = U_SHAPE.cohort(SIZE, rng)
    data = data[data["t"] >= rng.choice(3, SIZE, p=[0.6, 0.2, 0.2])[data["id"]]]
    analysis, incomplete = analysis_of(**CURVED, late_entry=True), blanked(data, rng, "L", "W")
    assert_as_complete(analysis, data, incomplete)
    prepared = prepare(analysis, incomplete)
    assert len(parts_of(prepared)) > 3
    whole = prepared.cohort
    for cohort in (whole, whole.take(np.sort(rng.integers(len(whole), size=len(whole))))):
        completed = prepared.imputer.prepare(cohort)(rng)
        for column in cohort.columns:
            before, after = cohort.values(column), completed.values(column)
            np.testing.assert_array_equal(after, np.where(np.isnan(before), after, before))
            assert np.isfinite(after).all()


def test_imputations_have_the_whole_cohorts_posterior_and_not_a_parts(rng):
    """Of a mean with half of the values missing, whose posterior is known."""
    size, imputations = 16_000, 100
    data = pd.DataFrame({"A": np.arange(size) % 2, "Y": rng.normal(size=size)})
    data["Y"] = data["Y"].mask(rng.random(size) < 0.5)
    prepared = prepare(one_time(), data)
    assert len(parts_of(prepared)) == 8
    imputing = prepared.imputer.prepare(prepared.cohort)
    means = [imputing(stream(1, one)).values("Y").mean() for one in range(imputations)]
    between = data["Y"].sem() * data["Y"].isna().mean() ** 0.5
    assert np.std(means) == pytest.approx(between, rel=0.2)
    assert np.mean(means) == pytest.approx(data["Y"].mean(), abs=0.4 * between)


def test_a_rare_level_is_learned_from_all_who_have_it(rng):
    """One in eight parts would otherwise hold each of its few recorded values."""
    size = 16_000
    site = np.where(np.arange(size) < 24, "rare", rng.choice(["a", "b"], size))
    outcome = 10 * (site == "rare") + rng.normal(size=size)
    blank = np.where(site == "rare", np.arange(size) >= 6, rng.random(size) < 0.2)
    data = pd.DataFrame(
        {"A": np.arange(size) % 2, "site": site, "Y": np.where(blank, np.nan, outcome)}
    )
    prepared = prepare(one_time(outcome=gf.ContinuousOutcome("Y ~ A + site")), data)
    completed = prepared.imputer.prepare(prepared.cohort)(rng)
    is_rare = completed.values("site") == completed.columns["site"].code_of("rare")
    assert len(parts_of(prepared)) == 8 and (completed.values("Y")[is_rare] > 5).all()


def test_the_pilots_sample_has_a_lone_blank_and_a_rare_threshold(rng):
    data = Intervals(times=3).cohort(SIZE, rng)
    limit = round(data["L"].nlargest(4).min(), 3)
    data["W"] = data["W"].mask(data["id"] == 77)
    analysis = analysis_of(outcome=f"Y ~ L + I(L > {limit}) + A + W")
    models = prepare(analysis, data).imputer.models().set_index("variable")["predictors"]
    assert "W" in models and f"L > {limit}" in models["Y"]


def test_few_recorded_values_keep_the_cohort_whole_and_the_memory_says_so(rng):
    def prepared_with(recorded):
        outcome = np.where(np.arange(8000) < recorded, rng.normal(size=8000), np.nan)
        data = pd.DataFrame({"A": np.arange(8000) % 2, "Y": outcome})
        return prepare(one_time(), data)

    few, many = prepared_with(900), prepared_with(7000)
    assert (len(parts_of(few)), len(parts_of(many))) == (1, 4)
    assert few.imputer.numbers_per_row > 3 * many.imputer.numbers_per_row


def test_a_delta_moves_every_parts_blanks(rng):
    data = pd.DataFrame({"A": np.arange(8000) % 2, "Y": rng.normal(size=8000)})
    data["Y"] = data["Y"].mask(rng.random(8000) < 0.3)
    plain, shifted = (
        prepare(one_time(imputation=keys), data)
        for keys in ({}, {"delta": {"Y": 0.1}, "delta_when": "A == 1"})
    )
    before, after = (one.data_sets(1).imputed(0).values("Y") for one in (plain, shifted))
    moved = plain.cohort.blanks("Y") & (plain.cohort.values("A") == 1)
    np.testing.assert_allclose(after, np.minimum(before + 0.1 * moved, after.max()))
