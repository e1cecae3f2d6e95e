"""Bootstrap samples that are smaller than the cohort."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.cohort.estimating import subsample
from gformula.analysis.cohort.estimating.first_fit import fit_first
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.inference import packing
from gformula.inference.replicates import Replicates
from gformula.inference.resampling import Resampler
from gformula.inference.subsamples import at_full_size
from studies.subsample import ANALYSIS, PROCESS, cohort
from tests.helpers import codes, text_of, value

SIZE = 20_000


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(1)
    arm = rng.integers(2, size=SIZE)
    return pd.DataFrame({"A": arm, "Y": 1 * (rng.random(SIZE) < 0.4 - 0.1 * arm)})


def of_a_trial(**inference):
    return gf.Analysis(
        outcome=gf.BinaryOutcome("Y ~ A"),
        strategies={"control": {"A": 0}, "treated": {"A": 1}},
        estimation={"reference": "control"},
        inference={"bootstraps": 400, "seed": 1, "subsample": 2000} | inference,
    )


def test_the_intervals_are_those_of_the_whole_cohort(trial):
    result, arms = of_a_trial().run(trial, n_jobs=1), trial.groupby("A")["Y"]
    risks, errors = arms.mean(), arms.sem()
    expected = {
        "risk_difference": (risks[1] - risks[0], np.hypot(*errors)),
        "risk_ratio": (risks[1] / risks[0], np.hypot(*(errors / risks))),
    }
    for measure, (estimate, se) in expected.items():
        assert value(result, measure, "treated") == pytest.approx(estimate, abs=1e-7)
        assert value(result, measure, "treated", "se") == pytest.approx(se, rel=0.1)
    limits = [value(result, "risk_difference", "treated", side) for side in ("lower", "upper")]
    estimate, se = expected["risk_difference"]
    np.testing.assert_allclose(limits, [estimate - 1.96 * se, estimate + 1.96 * se], atol=0.4 * se)
    assert "Each sample had 2,000 people" in result.methods_text()


@pytest.mark.parametrize("method", ["von_hippel", "mi_boot"])
def test_imputing_an_outcome_from_nothing_gives_the_error_of_the_recorded_ones(trial, method):
    data = trial.assign(Y=trial["Y"].mask(np.arange(SIZE) % 4 == 0))
    analysis = of_a_trial(methods=[method], bootstraps=150 if method == "von_hippel" else 20)
    result, recorded = analysis.run(data, n_jobs=1), data.groupby("A")["Y"]
    se = np.hypot(*recorded.sem())
    assert value(result, "risk_difference", "treated", "se") == pytest.approx(se, rel=0.2)
    whole = result.replicates.imputed[
        :, result.replicates.names.index("parametric / risk / treated / 0")
    ]
    assert len(whole) >= 5
    assert value(result, "risk", "treated") == pytest.approx(whole.mean())


def test_the_imputations_own_error_is_added_unscaled(rng):
    whole = rng.normal(3, 1, (5, 1))
    samples = rng.normal(10, 2, (20_000, 1, 1))
    scaled = at_full_size(Replicates(("x",), whole, whole[:0], samples), 0.1, np.array([False]))
    assert scaled.bootstrap_first.mean() == pytest.approx(whole.mean())
    expected = 0.1 * samples.var() + whole.var(ddof=1) / 5
    assert scaled.bootstrap_first.var() == pytest.approx(expected, rel=0.02)


def test_clusters_are_drawn_whole_and_each_stratum_has_its_share(rng):
    clusters = np.repeat(np.arange(400), 3)
    drawn = Resampler.of(1200, clusters, 1 * (clusters >= 100)).times_drawn(rng, 0.2).reshape(-1, 3)
    assert (drawn == drawn[:, :1]).all()
    assert (drawn[:100, 0].sum(), drawn[100:, 0].sum()) == (20, 60)


def test_too_few_events_are_refused_with_a_size_that_has_enough(trial):
    with pytest.raises(
        gf.InputError, match=r"about 10\d events, and its intervals need 200"
    ) as error:
        of_a_trial(subsample=300).run(trial)
    enough = int(re.search(r"subsample = (\d+)", str(error.value))[1])
    result = of_a_trial(subsample=enough, bootstraps=200).run(trial, n_jobs=1)
    se = np.hypot(*trial.groupby("A")["Y"].sem())
    assert value(result, "risk_difference", "treated", "se") == pytest.approx(se, rel=0.15)


def test_a_strategy_without_enough_events_of_its_own_is_refused():
    seldom_at_once = replace(PROCESS, treated=lambda h: h.coin(0.4 if h.t else 0.05))
    data = seldom_at_once.cohort(3000, np.random.default_rng(1))
    analysis = ANALYSIS.replace(
        estimation={"estimator": "ipw"},
        inference={"subsample": 600},
    )
    with pytest.raises(gf.InputError, match="events among the followers of 'always'"):
        analysis.run(data)


def test_one_as_large_as_the_cohort_is_the_usual_bootstrap(trial):
    full, usual = (
        of_a_trial(subsample=size, bootstraps=5).run(trial, n_jobs=1) for size in (SIZE, None)
    )
    pd.testing.assert_frame_equal(full.estimates, usual.estimates)
    assert "full size" in text_of(full, "intervals")


def test_a_check_advises_one_for_a_long_run_alone(trial, monkeypatch):
    analysis = of_a_trial(subsample=None)
    assert "execution" not in codes(analysis.check(trial))
    monkeypatch.setattr(subsample, "TOO_LONG_SECONDS", 1)
    advised = int(re.search(r"subsample = (\d+)", text_of(analysis.check(trial), "execution"))[1])
    assert advised == 2000  # which the first test follows
    assert "execution" not in codes(of_a_trial().check(trial))


@pytest.mark.slow
def test_results_do_not_depend_on_workers_interruption_or_saving(tmp_path):
    data = cohort(np.random.default_rng(1), 3000)
    analysis = ANALYSIS.replace(inference={"bootstraps": 12, "seed": 1, "subsample": 700})
    alone = analysis.run(data, n_jobs=1)
    analysis.replace(inference={"bootstraps": 5}).run(data, n_jobs=1, out=tmp_path)
    carried_on, loaded = analysis.run(data, n_jobs=2, out=tmp_path), gf.load(tmp_path)
    for other in (carried_on, loaded):
        pd.testing.assert_frame_equal(other.estimates, alone.estimates, check_exact=True)
        np.testing.assert_array_equal(
            other.replicates.bootstrap_first, alone.replicates.bootstrap_first
        )
    mirrored = loaded.contrast("never", "always").query("measure == 'risk_difference'").iloc[0]
    assert mirrored["lower"] == pytest.approx(-value(alone, "risk_difference", "always", "upper"))
    with pytest.raises(gf.InputError, match="overwrite"):
        analysis.replace(inference={"subsample": 800}).run(data, out=tmp_path)


def test_workers_read_a_large_cohort_where_it_lies(trial, monkeypatch):
    monkeypatch.setattr(packing, "WORTH_SHARING", 1000)
    data = trial.assign(Y=trial["Y"].mask(np.arange(SIZE) % 4 == 0))
    job = fit_first(prepare(of_a_trial(), data), 1).job
    payload = packing.pack(job)
    payload.flags.writeable = False  # as in a worker
    sent, keys = packing.unpack(payload), np.array([[2, 0, 0], [1, 0, 0], [0, 1, 0]])
    assert np.shares_memory(sent.data_sets.data.baseline, payload)
    np.testing.assert_array_equal(sent.run(keys).values, job.run(keys).values)
    assert np.isfinite(job.run(keys).values).all()
