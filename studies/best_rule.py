"""How often the rules that could be best hold the truly best, and equal subgroups pass their test.

A thousand people have three decisions, and a quarter of the marker's values are blank. Their
region, of three, has no bearing on anything.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import gformula as gf
from studies.runner import Published, Run, Scenario

PUBLISHED: Published = {}
PEOPLE, TIMES, MOST_BOOTSTRAPS = 1000, 3, 100
CUTS = [-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0]
BEST = "above 0.5"  # where the curve is flat, it is as good as any


def course(rng: np.random.Generator, people: int, strength: float, cut: float | None = None):
    """Each time's rows and hazards. Treatment helps above a marker of 0.5, and harms below."""
    marker = rng.normal(size=people)
    for time in range(TIMES):
        chosen = rng.random(people) < expit(-0.2 + 0.7 * marker)
        treated = 1.0 * (chosen if cut is None else marker > cut)
        hazard = expit(-2 + 0.6 * marker + strength * treated * (0.5 - marker))
        yield pd.DataFrame({"id": range(people), "t": time, "L": marker, "A": treated}), hazard
        marker = 0.7 * marker + 0.7 * rng.normal(size=people)


def true_risks(strength: float) -> dict[str, float]:
    def risk(cut: float) -> float:
        hazards = [h for _, h in course(np.random.default_rng(1), 1_000_000, strength, cut)]
        return float(1 - np.prod(1 - np.array(hazards), axis=0).mean())

    return {f"above {cut:g}": risk(cut) for cut in CUTS}


def cohort(rng: np.random.Generator, strength: float, people: int = PEOPLE) -> pd.DataFrame:
    alive, region, rows = np.ones(people, bool), rng.choice(["north", "east", "west"], people), []
    for table, hazard in course(rng, people, strength):
        died = rng.random(people) < hazard
        blank = rng.random(people) < expit(-1.4 + 0.5 * table["A"] + 0.5 * died)
        rows.append(table.assign(Y=1 * died, region=region, L=table["L"].mask(blank))[alive])
        alive &= ~died
    return pd.concat(rows)


ANALYSIS = gf.Analysis(
    id="id",
    time="t",
    variables=[gf.Normal("L ~ lag(L)"), gf.Binary("A ~ L")],
    outcome=gf.Survival("Y ~ A * L + A * region"),
    strategies={"above {cut}": {"A": "L > {cut}"}},
    sweep={"cut": CUTS},
    estimation={"reference": "above 2", "subgroups": "region", "times": 2, "simulations": 2000},
)


def analyse(strength: float, truths: dict[str, float], run: Run) -> pd.DataFrame:
    """Each row's limits hold 0 where its claim is true."""
    bootstraps = min(run.bootstraps, MOST_BOOTSTRAPS)
    analysis = ANALYSIS.replace(inference={"bootstraps": bootstraps, "seed": run.seed()})
    tables = analysis.run(cohort(run.rng, strength), n_jobs=1).tables
    best = tables["best"].set_index("strategy")
    errors = best[["estimate", "band_lower", "band_upper"]].sub(pd.Series(truths), axis=0)
    winner = best["estimate"].idxmin()
    tests = (
        tables["subgroup_differences"].query("strategy == 'above -1'").groupby("measure").first()
    )
    holds = {
        "the set": best.loc[BEST, "could_be_best"],
        "the winner alone": winner == BEST,
        "the band": errors["band_lower"].max() <= 0 <= errors["band_upper"].min(),
        **{f"the test of {name}": chance >= 0.05 for name, chance in tests["p_value_all"].items()},
    }
    size = best["could_be_best"].sum()
    rows = [("claim", name, 0, 0 if right else 1, size) for name, right in holds.items()]
    return pd.DataFrame(rows, columns=["quantity", "method", "estimate", "lower", "upper"])


def scenarios() -> list[Scenario]:
    """The width of a claim that holds is the number of rules that could be best."""
    return [
        Scenario(name, 200, partial(analyse, strength, true_risks(strength)), {"claim": 0.0})
        for name, strength in (("flat", 0.0), ("peaked", 0.8))
    ]
