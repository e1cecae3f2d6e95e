"""No valid analysis is refused, crashes, or leaves a strategy without an estimate."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.generated.analyses import generated
from tests.generated.cohorts import Shape, long_cohort
from tests.helpers import POINT

ALWAYS, IN_CI = 5, 300


@pytest.mark.parametrize(
    "seed",
    [
        *range(ALWAYS),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(ALWAYS, IN_CI)),
    ],
)
def test_a_generated_analysis_runs(seed, tmp_path):
    analysis, data = generated(seed)
    result = analysis.run(data, n_jobs=1, out=tmp_path if seed % 25 == 24 else None)
    levels = result.estimates.query("measure in ['risk', 'mean'] and estimator != 'observed'")
    assert (np.isfinite(levels["estimate"]) | (levels.get("withheld", 0) == 1)).all()
    assert set(levels["estimator"]) == set(analysis.estimation.estimator)
    assert set(levels["strategy"]) >= {"none", "other"}
    assert not result.tables["failures"].size
    assert "model_checks" in result.tables
    assert "other" in str(result) and "other" in result.methods_text()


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
