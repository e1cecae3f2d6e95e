"""Setting 4 of Schomaker and Heumann: height for age under always and never treating."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

import gformula as gf
from studies.runner import FIVE, Run, start_run, with_fewer_imputations

SIZE = 1000
RUNS, RUNS_WITH_ALL_INTERVALS = 200, 100
TRUTH = {"always": -1.03, "never": -2.45}
ANALYSIS = gf.Analysis(
    id="child",
    time="visit",
    variables=[gf.Variable(name=name) for name in ("cd4", "cd4share", "waz", "art")],
    outcome=gf.ContinuousOutcome(
        "haz ~ cd4 + cd4share + waz + art + lag(haz) + lag(cd4) + lag(waz) + lag(art)",
        repeated=True,
    ),
    censoring=gf.Censoring(name="lost"),
    strategies={"always": {"art": "visit > 0"}, "never": {"art": 0}},
    estimation=gf.Estimation(estimator="sequential", reference="never", times=[12]),
)
# The paper gives no formula, but its equation A2 conditions on the whole history.
EARLIER = [
    f"lag({name}, {back})"
    for name in ("cd4", "cd4share", "waz", "art", "haz")
    for back in range(1, 13)
]
WHOLE_HISTORY = ANALYSIS.replace(
    outcome=gf.ContinuousOutcome(
        f"haz ~ south + age + cd4 + cd4share + waz + art + {' + '.join(EARLIER)}", repeated=True
    )
)
# The limits of each normal draw, and the uniform ranges that replace draws below and above them.
CD4 = (0, 10_000, (0, 50), (5000, 10_000))
SHARE = (0.06, 0.8, (0.03, 0.09), (0.7, 0.8))
SCORE = (-5, 5, (-10, -3), (3, 10))
SHORT_TAILED_SCORE = (-5, 5, (-5, -3), (3, 5))  # to show how much that misprinted range matters


def simulate(
    size: int, rng: np.random.Generator, treat: bool | None = None, score: tuple = SCORE
) -> pd.DataFrame:
    """Appendix B. With `treat`, everyone or nobody is treated after baseline, and none is lost."""

    def draw(mean: np.ndarray, sd: np.ndarray | float, limits: tuple) -> np.ndarray:
        low, high, below, above = limits
        values = rng.normal(mean, sd)
        outside = np.where(values < low, rng.uniform(*below, size), rng.uniform(*above, size))
        return np.where((values < low) | (values > high), outside, values)

    south, age = rng.random(size) < 4392 / 5826, rng.uniform(1, 5, size)
    cd4 = draw(np.where(south, 650, 720), np.where(south, 350, 400), CD4)
    share = draw(0.16 + 0.05 * (cd4 - 650) / 650, 0.07, SHARE)
    waz = draw(
        -2.05 + 0.4 * south + 0.1 * age + 0.05 * (cd4 - 650) / 650 + 0.05 * (share - 16) / 16,
        1,
        score,
    )
    haz = draw(-2.6 + 0.1 * (age > 2) + 0.3 * ~south + waz + 1.45, 1.1, score)
    cd4_0, share_0, waz_0 = (
        (cd4 - 671.7468) / 3522.788 + 1,
        (share - 0.1648594) / 0.6980332 + 1,
        waz + 1.5135,
    )
    art, lost, followed, frames = np.zeros(size), np.zeros(size, bool), np.ones(size, bool), []
    for visit in range(13):
        if visit:
            growth = (13 if visit < 5 else 4 if visit < 9 else 0) * np.log(visit * (1034 - 662) / 8)
            d_cd4 = draw(growth + cd4 + 2 * share + 2 * waz + 2.5 * art, 50, CD4) - cd4
            d_share = (
                draw(share + 0.0003 * d_cd4 + 0.0005 * (waz + art * cd4_0), 0.02, SHARE) - share
            )
            d_waz = (
                draw(waz + 0.0017 * d_cd4 + 0.2 * d_share + 0.005 * art * share_0, 0.5, score) - waz
            )
            cd4, share, waz, before = cd4 + d_cd4, share + d_share, waz + d_waz, art
            start = special.expit(
                -2.4 + 0.015 * (750 - cd4) + 5 * (0.2 - share) - 0.8 * waz + 0.8 * visit
            )
            art = (
                np.maximum(art, rng.random(size) < start)
                if treat is None
                else np.full(size, 1.0 * treat)
            )
            leave = special.expit(-6 + 0.01 * (750 - cd4) + (0.2 - share) - 0.65 * waz - art)
            lost = (rng.random(size) < leave) & (treat is None)
            change = (
                0.00005 * d_cd4
                - 1e-6 * d_cd4**2 * cd4_0
                + 0.01 * d_share
                - 1e-4 * d_share**2 * share_0
            )
            change += 0.07 * d_waz * waz_0 - 0.001 * (d_waz * waz_0) ** 2
            haz = draw(
                haz + change + 0.005 * art + 0.075 * before + 0.05 * art * before, 0.01, score
            )
        columns = {
            "child": np.arange(size),
            "visit": visit,
            "south": 1 * south,
            "age": age,
            "cd4": cd4,
            "cd4share": share,
            "waz": waz,
        }
        frames.append(pd.DataFrame(columns | {"art": art, "lost": 1 * lost, "haz": haz})[followed])
        followed = followed & ~lost
    return pd.concat(frames, ignore_index=True)


def with_missing_values(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    visit = data["visit"]

    def gone(driver: str, first: float, later: float) -> pd.Series:
        scaled = np.where(visit == 0, first, later * visit) * data[driver]
        return rng.random(len(data)) > 1 / (scaled**2 + 1)

    return data.assign(
        cd4=data["cd4"].mask(rng.random(len(data)) < 0.1),
        cd4share=data["cd4share"].mask(gone("cd4", 0.001, 0.00005)),
        waz=data["waz"].mask(gone("haz", 0.2, 0.015)),
        haz=data["haz"].mask(gone("waz", 0.7, 0.015) | (data["lost"] == 1)),
    )


def analyse(analysis: gf.Analysis, runs_with_all_intervals: int, run: Run) -> pd.DataFrame:
    data = with_missing_values(simulate(SIZE, run.rng), run.rng)
    methods = FIVE if run.index < runs_with_all_intervals else ["von_hippel"]
    inference = gf.Inference(methods=methods, bootstraps=run.bootstraps, seed=run.seed())
    result = analysis.replace(inference=inference).run(data, n_jobs=1)
    rows = with_fewer_imputations(result, ["von_hippel"], 2)
    if methods == FIVE:
        rows = pd.concat([with_fewer_imputations(result, FIVE[:4], 10), rows])
    return rows.assign(quantity=rows["quantity"].str.extract(r"/ mean / (\w+) /")[0])


def _point_estimates(index: int) -> pd.DataFrame:
    run = start_run("setting_4_spread", index)
    complete = simulate(SIZE, run.rng)
    incomplete = with_missing_values(complete, run.rng)
    cases = {
        "short formula, values missing": (ANALYSIS, incomplete),
        "short formula, complete": (ANALYSIS, complete),
        "whole history, complete": (WHOLE_HISTORY, complete),
        "short tails, complete": (ANALYSIS, simulate(SIZE, run.rng, score=SHORT_TAILED_SCORE)),
    }
    inference = gf.Inference(bootstraps=0, imputations=10, seed=run.seed())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gf.GformulaWarning)
        return pd.concat(
            analysis.replace(inference=inference).run(data, n_jobs=1).estimates.assign(case=case)
            for case, (analysis, data) in cases.items()
        )


def spread(runs: int = 1000) -> pd.DataFrame:
    """The estimator's real bias and standard deviation, which any valid interval must reflect."""
    tables = joblib.Parallel(-1)(joblib.delayed(_point_estimates)(index) for index in range(runs))
    means = pd.concat(tables).query("measure == 'mean' and strategy in @TRUTH")
    errors = means.assign(error=means["estimate"] - means["strategy"].map(TRUTH))
    return errors.groupby(["strategy", "case"])["error"].agg(bias="mean", sd="std")


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    for name, treat in (("always", True), ("never", False)):
        for score in (SCORE, SHORT_TAILED_SCORE):
            last = simulate(400_000, generator, treat, score).query("visit == 12")
            print(name, score, last["haz"].mean())
    cohort = with_missing_values(simulate(20_000, generator), generator).query("lost == 0")
    print(cohort[["cd4", "cd4share", "waz", "haz"]].isna().groupby(cohort["visit"] > 0).mean())
    print(spread())
