"""No valid analysis is refused, crashes, or leaves a strategy without an estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gformula as gf
from tests.generated.analyses import generated, sound
from tests.generated.cohorts import Shape, long_cohort
from tests.helpers import POINT, value

ALWAYS, IN_CI, HELD_TO_A_TRUTH = 5, 300, 24


@pytest.mark.parametrize(
    "seed",
    [
        *range(ALWAYS),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(ALWAYS, IN_CI)),
    ],
)
def test_a_generated_analysis_runs(seed, tmp_path):
    analysis, data = generated(seed, tmp_path)
    result = analysis.run(data, n_jobs=1, out=tmp_path / "out" if seed % 25 == 24 else None)
    levels = result.estimates.query("measure in ['risk', 'mean'] and estimator != 'observed'")
    assert (np.isfinite(levels["estimate"]) | (levels.get("withheld", 0) == 1)).all()
    assert set(levels["estimator"]) == set(analysis.estimation.estimator)
    assert set(levels["strategy"]) >= {"none", "other"}
    assert not result.tables["failures"].size
    assert "model_checks" in result.tables
    assert "other" in str(result) and "other" in result.methods_text()


@pytest.mark.slow
def test_sound_analyses_miss_the_truth_by_what_their_standard_errors_say(tmp_path):
    """Half have a target and half a subsample. The limits fail a right package once in 200."""
    errors = []
    for seed in range(HELD_TO_A_TRUTH):
        analysis, data, truth = sound(seed, tmp_path)
        result, measure = analysis.run(data, n_jobs=1), analysis.outcome.kind.measure
        estimate, se = (value(result, measure, "none", part) for part in ("estimate", "se"))
        errors.append((estimate - truth) / se)
    df = analysis.inference.bootstraps - 1
    assert np.abs(errors).max() < stats.t.isf(0.0025 / 2 / len(errors), df), np.round(errors, 1)
    low, high = stats.chi2.interval(0.9975, len(errors))
    assert low < np.square(errors).sum() * (df - 2) / df < high, np.round(errors, 1)


@pytest.mark.slow
def test_subsamples_give_the_standard_errors_of_full_samples_beside_a_target(tmp_path):
    """Each log ratio has an error of about 0.18, and so their mean one of 0.08."""
    ratios = []
    for seed in range(3, 20, 4):
        analysis, data, _ = sound(seed, tmp_path)
        small, full = (
            value(one.run(data, n_jobs=1), analysis.outcome.kind.measure, "none", "se")
            for one in (analysis, analysis.replace(inference={"subsample": None}))
        )
        ratios.append(small / full)
    assert np.log(ratios).mean() == pytest.approx(0, abs=0.28), np.round(ratios, 2)


@pytest.mark.parametrize("estimator", ["parametric", "ipw", "tmle"])
def test_a_factor_of_time_is_its_indicators(estimator):
    shape = Shape("long", 3, "survival", False, "normal", "switching", False, "silent", ("L",))
    data = long_cohort(np.random.default_rng(1), shape)

    def estimates(clock, data):
        return (
            gf.Analysis(
                id="id",
                time="t",
                variables=[gf.Normal(f"L ~ lag(L) + {clock}"), gf.Binary(f"A ~ L + {clock}")],
                outcome=gf.Survival("Y ~ A + L + factor(t)"),
                strategies={"on": {"A": 1}},
                estimation={"estimator": estimator, "simulations": 1},
                inference=POINT,
            )
            .run(data)
            .estimates["estimate"]
        )

    # After the first time, t itself tells the two that are left apart.
    for frame, tolerance in ((data.fillna({"L": 0}), 1e-7), (data, 1e-3)):
        pd.testing.assert_series_equal(
            estimates("factor(t)", frame), estimates("t", frame), atol=tolerance
        )
