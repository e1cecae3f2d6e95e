"""Seeded analyses that between them use every estimator, imputer and family.

They show that a change left the numbers alone, not that the numbers are right. After a change that
is meant to move them, rewrite the file with `python -m tests.pinned.analyses`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import gformula as gf

FILE = Path(__file__).with_name("estimates.csv")
BOTH = ["parametric", "sequential"]
INFERENCE = gf.Inference(methods=["von_hippel", "mi_boot"], bootstraps=3, imputations=2, seed=7)
SMALL = {"simulations": 1500, "bootstrap_simulations": 1}


def mixed_cohort(size=500, times=4, blanks=0.12):
    """One variable of each family, a competing event, censoring, weights and early leavers."""
    rng = np.random.default_rng(11)
    age, weight = rng.normal(size=size), rng.uniform(0.5, 2, size)
    followed, treated, level, frames = np.ones(size, bool), np.zeros(size), np.zeros(size), []
    for t in range(times):
        level = 0.6 * level - 0.3 * treated + 0.3 * age + rng.normal(size=size)
        treated = np.maximum(treated, rng.random(size) < expit(-1.2 + 0.6 * level))
        lost = rng.random(size) < expit(-3 + 0.3 * level)
        moved = ~lost & (rng.random(size) < 0.04)
        died = ~lost & ~moved & (rng.random(size) < expit(-2 + 0.5 * level - 0.4 * treated))
        columns = {
            "id": np.arange(size),
            "t": t,
            "age": age,
            "weight": weight,
            "level": level,
            "site": rng.choice(["north", "south", "west"], size),
            "grade": np.digitize(level + rng.logistic(size=size), [-1, 1]),
            "visits": rng.poisson(np.exp(0.3 * level)),
            "days": rng.negative_binomial(2, expit(-0.3 * level)),
            "share": np.clip(5 + level + rng.normal(size=size), 1, 9),
            "cost": (rng.random(size) < 0.6) * np.exp(0.4 * level + rng.normal(size=size)),
            "score": level - treated + rng.normal(size=size),
            "treated": treated,
            "lost": 1 * lost,
            "moved": 1 * moved,
            "died": np.where(lost | moved, np.nan, died),
        }
        frames.append(pd.DataFrame(columns)[followed])
        followed = followed & ~(lost | moved | died) & (rng.random(size) > 0.03)
    cohort = pd.concat(frames).sort_values(["id", "t"], ignore_index=True)
    for name in ("level", "site", "visits", "score", "treated"):
        cohort[name] = cohort[name].mask(rng.random(len(cohort)) < blanks)
    return cohort.assign(age=cohort["age"].mask(cohort["id"] % 15 == 0))


def fill_with_medians(frame):
    return frame.fillna({name: frame[name].median() for name in ("age", "level")}).fillna(
        {"treated": 0}
    )


LEVEL = gf.Normal("level ~ lag(level) + lag(treated) + age")
TREATED = gf.Binary("treated ~ level", absorbing=True)
SURVIVAL = gf.Analysis(
    id="id",
    time="t",
    variables=[LEVEL, TREATED],
    outcome=gf.Survival("died ~ level * treated + lag(level, 2) + age + t"),
    competing=gf.Competing("moved ~ level"),
    censoring=gf.Censoring("lost ~ level"),
    strategies={"always": {"treated": 1}, "when high": {"treated": "start_when(level > 0.5)"}},
    estimation=gf.Estimation(estimator=BOTH, times=[3], **SMALL),
    imputation=gf.Imputation(method="emb"),
    inference=INFERENCE,
)
EVERY_FAMILY = [
    LEVEL,
    gf.Categorical("site ~ lag(site)"),
    gf.Ordinal("grade ~ level"),
    gf.Poisson("visits ~ level"),
    gf.NegativeBinomial("days ~ level"),
    gf.TruncatedNormal("share ~ level", bounds=[0, 10]),
    gf.ZeroInflatedLognormal("cost ~ level"),
    TREATED,
]
COHORT_ANALYSES = {
    "emb": SURVIVAL.replace(
        weights="weight", estimation={"measures": ["rmst", "hazard_ratio"], "means": ["level"]}
    ),
    "chained": SURVIVAL.replace(
        imputation={"method": "chained", "iterations": 3, "delta": {"level": 0.3}},
        competing={"effect": "direct"},
        estimation={"stratified": True},
    ),
    "joint": SURVIVAL.replace(imputation={"method": "joint"}, weights="weight"),
    "function": SURVIVAL.replace(
        variables=[LEVEL, gf.Binary("treated ~ level + lag(treated)")],
        imputation={"method": fill_with_medians},
        strategies={"coin": {"treated": "bernoulli(0.3)"}},
    ),
    "families": SURVIVAL.replace(
        variables=EVERY_FAMILY,
        outcome=gf.Survival(
            "died ~ s(level) + treated + site + grade + visits + days + share + cost"
        ),
        estimation={"estimator": "parametric"},
    ),
    "repeated": SURVIVAL.replace(
        outcome=gf.ContinuousOutcome("score ~ level + treated + age", repeated=True),
        competing=None,
    ),
}


def table_results():
    data = mixed_cohort().query("t == 0")[["age", "level", "grade", "score", "days", "lost"]]
    data = data.assign(arm=data["grade"] % 2)
    at_zero = gf.JumpToReference("score", "arm", 0, ["age"])
    pairs = {
        "linear": (gf.linear("score ~ level + age"), "chained"),
        "logistic": (gf.logistic("lost ~ level"), "emb"),
        "cox": (gf.cox("level", time="days", event="arm"), gf.ApproximateBayesianBootstrap("arm")),
        "marginal": (gf.marginal_effect("days ~ level", "level"), gf.Delta(gf.EMB(), {"level": 1})),
        "own function": (lambda frame: frame["score"].mean(), at_zero),
    }
    settings = {**INFERENCE.model_dump(exclude={"subsample"}), "n_jobs": 1}
    return {
        name: gf.infer(data, estimator, imputer=imputer, **settings)
        for name, (estimator, imputer) in pairs.items()
    }


def estimates():
    data = mixed_cohort()
    results = {name: analysis.run(data, n_jobs=1) for name, analysis in COHORT_ANALYSES.items()}
    tables = []
    for name, result in (results | table_results()).items():
        rows = result.estimates
        keys = rows.filter(["quantity", "estimator", "measure", "strategy", "method"])
        labels = [" / ".join((name, *key)) for key in keys.to_numpy()]
        tables.append(rows[["estimate", "se"]].set_axis(labels))
    return pd.concat(tables).rename_axis("what")


if __name__ == "__main__":
    estimates().to_csv(FILE, float_format="%.12g", lineterminator="\n")
