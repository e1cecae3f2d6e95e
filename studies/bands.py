"""How often a simultaneous band holds the whole true curve, in the simulated HIV cohort."""

from functools import cache, partial

import numpy as np
import pandas as pd

import gformula as gf
from gformula.examples.hiv import POLICIES, simulate_course
from studies.cohort import CHILDREN, analysis
from studies.runner import Published, Run, Scenario

PUBLISHED: Published = {}
LIMITS = {"band": ["band_lower", "band_upper"], "pointwise": ["lower", "upper"]}


@cache
def true_curves() -> dict[str, np.ndarray]:
    def risks(strategy: str) -> np.ndarray:
        course = simulate_course(1_000_000, POLICIES[strategy], np.random.default_rng(1))
        return 1 - np.cumprod([1 - interval.death for interval in course], axis=0).mean(axis=1)

    deferred, immediate = risks("deferred"), risks("immediate")
    return {
        "risk": deferred,
        "risk_difference": deferred - immediate,
        "risk_ratio": deferred / immediate,
    }


def analyse(models: gf.Analysis, missing: bool, truths: dict, run: Run) -> pd.DataFrame:
    """Limits less the truth, each where it is tightest: so they hold 0 if they hold the curve."""
    data = gf.examples.hiv_cohort(CHILDREN, seed=run.seed(), missing=missing)
    inference = gf.Inference(bootstraps=run.bootstraps, seed=run.seed())
    models = models.replace(estimation={"times": None}, inference=inference)
    estimates, rows = models.run(data, n_jobs=1).estimates, []
    for measure, truth in truths.items():
        curve = estimates[(estimates["measure"] == measure) & (estimates["strategy"] == "deferred")]
        error = curve["estimate"].iloc[-1] - truth[-1]
        for method, columns in LIMITS.items():
            lower, upper = curve[columns].to_numpy().T - truth
            rows.append((measure, method, error, lower.max(), upper.min()))
    return pd.DataFrame(rows, columns=["quantity", "method", "estimate", "lower", "upper"])


def scenarios() -> list[Scenario]:
    parametric, truths = analysis("parametric"), true_curves()
    weighted = gf.examples.hiv_analysis().replace(estimation={"estimator": "ipw"})
    return [
        Scenario(name, runs, partial(analyse, models, missing, truths), dict.fromkeys(truths, 0.0))
        for name, runs, models, missing in (
            ("complete", 400, parametric, False),
            ("missing", 200, parametric, True),
            ("weighted", 200, weighted, False),
        )
    ]
