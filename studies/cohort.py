"""Bias and coverage of the 36-month risk difference in the simulated HIV cohort."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import gformula as gf
from studies.runner import FIVE, Published, Run, Scenario

CHILDREN = 2000
RUNS, RUNS_WITH_ALL_INTERVALS = 200, 100
BOOTSTRAPS_WITH_JOINT = 100
MEASURED = ["cd4", "cd4pct", "waz", "haz"]
CONTRAST = "measure == 'risk_difference' and strategy == 'deferred'"
PUBLISHED: Published = {}
TRUTH = {
    "risk_difference": gf.examples.TRUE_RISKS["deferred"] - gf.examples.TRUE_RISKS["immediate"]
}


@cache
def analysis(*estimators: str) -> gf.Analysis:
    """The example analysis, without the models that only the natural course needs."""
    example = gf.examples.hiv_analysis()
    return example.replace(
        variables=[*example.variables[:3], gf.Variable(name="art", absorbing=True)],
        censoring=gf.Censoring(name="lost"),
        imputation={"auxiliary": ["south"]},
        estimation={"estimator": estimators, "times": [33], "simulations": 20_000},
    )


def with_interactions() -> gf.Analysis:
    """The sequential analysis, with the terms that its warning asks for."""
    sequential = analysis("sequential")
    return sequential.replace(
        outcome=gf.Survival(f"{sequential.outcome.formula} + art * (sqrt(cd4) + cd4pct)")
    )


def run_on(
    data: pd.DataFrame,
    run: Run,
    models: gf.Analysis,
    methods: list[str] | None = None,
    imputations: int | None = None,
) -> pd.DataFrame:
    inference = gf.Inference(
        methods=methods, bootstraps=run.bootstraps, imputations=imputations, seed=run.seed()
    )
    estimates = models.replace(inference=inference).run(data, n_jobs=1).estimates
    rows = estimates.query(CONTRAST)
    return rows.assign(quantity="risk_difference", variant="_" + rows["estimator"])


def complete_cases(data: pd.DataFrame) -> pd.DataFrame:
    """Children with complete baselines, each followed until their first gap."""
    return data[~data[MEASURED].isna().any(axis=1).groupby(data["child"]).cummax()]


def carried_forward(data: pd.DataFrame) -> pd.DataFrame:
    """Each gap takes the child's last value, or at baseline the cohort's median."""
    filled = (
        data.groupby("child")[MEASURED].ffill().fillna(data.query("month == 0")[MEASURED].median())
    )
    return data.assign(**filled)


def imputed_once(data: pd.DataFrame, run: Run) -> pd.DataFrame:
    stacked = (
        analysis("parametric").replace(inference={"seed": run.seed()}).impute(data, imputations=1)
    )
    return stacked[stacked[".imp"] == 1].drop(columns=[".imp", ".id"])


def analyse(run: Run) -> pd.DataFrame:
    data = gf.examples.hiv_cohort(CHILDREN, seed=run.seed())
    rows = [run_on(data, run, analysis("parametric", "sequential"))]
    if run.index < RUNS_WITH_ALL_INTERVALS:
        rows.append(run_on(data, run, analysis("parametric"), methods=FIVE[:4]))
        shortcuts = {
            "complete_case": complete_cases(data),
            "last_value_carried_forward": carried_forward(data),
            "single_imputation": imputed_once(data, run),
        }
        for name, frame in shortcuts.items():
            try:
                rows.append(run_on(frame, run, analysis("parametric")).assign(method=name))
            except gf.GformulaError:  # too few complete cases to fit, which counts as a miss
                rows.append(
                    rows[0][:1].assign(method=name, estimate=np.nan, lower=np.nan, upper=np.nan)
                )
    return pd.concat(rows)


def analyse_with_interactions(run: Run) -> pd.DataFrame:
    return run_on(gf.examples.hiv_cohort(CHILDREN, seed=run.seed()), run, with_interactions())


def analyse_with_joint(run: Run) -> pd.DataFrame:
    """Each order of intervals has its own run, as bootstrapping first costs B x M imputations."""
    data = gf.examples.hiv_cohort(CHILDREN, seed=run.seed())
    models = analysis("parametric").replace(imputation={"method": "joint"})
    run = replace(run, bootstraps=min(run.bootstraps, BOOTSTRAPS_WITH_JOINT))
    return pd.concat(
        [run_on(data, run, models, FIVE[:2]), run_on(data, run, models, FIVE[2:], imputations=2)]
    )


def analyse_with_weights(run: Run) -> pd.DataFrame:
    """TMLE's regressions lack the interactions, as the sequential estimator's do in `analyse`."""
    data = gf.examples.hiv_cohort(CHILDREN, seed=run.seed())
    models = gf.examples.hiv_analysis().replace(
        estimation={"estimator": ["ipw", "tmle"], "times": [33]}
    )
    tmle_alone = models.replace(estimation={"estimator": "tmle"})
    return pd.concat([run_on(data, run, models), run_on(data, run, tmle_alone, ["rubin"])])


def scenarios() -> list[Scenario]:
    return [
        Scenario("hiv", RUNS, analyse, TRUTH),
        Scenario("hiv_interactions", RUNS, analyse_with_interactions, TRUTH),
        Scenario("hiv_joint", RUNS_WITH_ALL_INTERVALS, analyse_with_joint, TRUTH),
        Scenario("hiv_weighted", RUNS, analyse_with_weights, TRUTH),
    ]


def sequential_in_large_cohorts(cohorts: int = 8) -> pd.DataFrame:
    """The sequential estimator's own bias, with nothing missing and little sampling error."""
    forms = {"main effects": analysis("sequential"), "interactions": with_interactions()}
    rows = []
    for seed in range(cohorts):
        data = gf.examples.hiv_cohort(100_000, seed=seed, missing=False)
        for name, form in forms.items():
            estimates = form.replace(inference={"bootstraps": 0}).run(data).estimates
            rows.append(estimates.query(CONTRAST).assign(formula=name))
    return pd.concat(rows).groupby("formula")["estimate"].agg(["mean", "sem"])


if __name__ == "__main__":
    print(TRUTH, sequential_in_large_cohorts(), sep="\n")
