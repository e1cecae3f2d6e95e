"""python -m studies.worlds: in random worlds, is the answer right, or does the run say so?"""

import argparse
import re
import tomllib
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gformula as gf
from studies.random_worlds import World
from studies.runner import HERE

WORLDS, BOOTSTRAPS = 400, 40
WRONG, CLEARLY_RIGHT = 3.0, 2.0  # in standard errors
ALLOWANCE = 0.005  # of a risk, and five times that of a mean
MISSING_INFORMATION = 1.25  # by which blanks are taken to raise the complete data's error
VERDICTS = ["right", "false alarm", "wrong, and warned", "silently wrong", "refused"]


def with_advice(analysis: gf.Analysis, text: str) -> gf.Analysis:
    """With each formula that a message gives, pasted where it says."""
    for table, line in re.findall(r'\[(\w+)\]+, set (\w+ = "(?:[^"\\]|\\.)*")', text):
        keys = tomllib.loads(line)
        if table != "variables":
            analysis = analysis.replace(**{table: keys})
            continue
        column = gf.Variable(**keys, family="normal").column
        analysis = analysis.replace(
            variables=[v.replace(**keys) if v.column == column else v for v in analysis.variables]
        )
    return analysis


def three(result: gf.Result, column: str) -> np.ndarray:
    """Under each strategy, and their difference."""
    rows = result.estimates.query("estimator != 'observed' and strategy != 'natural course'")
    rows = rows[rows["measure"].isin(["risk", "mean", "risk_difference", "mean_difference"])]
    return rows[rows["time"] == rows["time"].max()][column].to_numpy()


def judge(world: World) -> dict[str, object]:
    warnings.simplefilter("ignore", gf.GformulaWarning)
    analysis, (complete, data) = world.analysis, world.data()
    never, treated = (world.truth(rule, 600_000) for rule in (0, 1))
    row = {"seed": world.seed, **world.choices}
    try:
        se = three(
            analysis.replace(inference={"bootstraps": BOOTSTRAPS}).run(complete, n_jobs=1), "se"
        )
        result = analysis.run(data, n_jobs=1)
    except gf.GformulaError as error:
        return row | {"verdict": "refused", "codes": str(error)[:80]}

    def errors_off(found: gf.Result) -> float:
        error = np.abs(three(found, "estimate") - [never, treated, treated - never])
        beyond = error - ALLOWANCE * (1 if world.survival else 5)
        return float(np.max(beyond / se / (1 if world.blanks == "none" else MISSING_INFORMATION)))

    off, serious = errors_off(result), [said for said in result.messages if said.is_serious]
    verdict = "false alarm" if serious and world.is_sound and off < CLEARLY_RIGHT else "right"
    if off > WRONG:
        verdict = "wrong, and warned" if serious else "silently wrong"
    row |= {"verdict": verdict, "off": off, "codes": " ".join(said.code for said in serious)}
    # The formula of the model checks has every term that another message gives, so it goes last.
    advice = sorted(serious, key=lambda said: said.code == "model_lacks_terms")
    if (advised := with_advice(analysis, " ".join(map(str, advice)))) != analysis:
        row["off_when_pasted"] = errors_off(advised.run(data, n_jobs=1))
    return row


def shares(worlds: pd.DataFrame) -> pd.DataFrame:
    """Counts of each verdict: for all, and by what this study varies most."""
    groups = [worlds.assign(group="all")]
    groups += [
        worlds.assign(group=f"{key} " + worlds[key].astype(str))
        for key in ("people", "layout", "rule", "estimator", "design")
    ]
    stacked = pd.concat(groups, ignore_index=True)
    table = pd.crosstab(stacked["group"], stacked["verdict"]).reindex(
        columns=VERDICTS, fill_value=0
    )
    pasted = stacked.get("off_when_pasted", pd.Series(np.nan, stacked.index))
    table["formulas pasted"] = pasted.notna().groupby(stacked["group"]).sum()
    table["right when pasted"] = (pasted <= WRONG).groupby(stacked["group"]).sum()
    return table.assign(worlds=table[VERDICTS].sum(axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.worlds", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="eight small worlds")
    parser.add_argument("--first", type=int, default=0, help="skip the seeds before this one")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    worlds = (
        [World(seed, people=600) for seed in (*range(6), WORLDS - 2, WORLDS - 1)]
        if options.quick
        else map(World, range(options.first, WORLDS))
    )
    found = pd.DataFrame(Parallel(options.jobs)(map(delayed(judge), worlds)))
    print(found[found["verdict"] != "right"].to_string(index=False, float_format="{:.1f}".format))
    print(table := shares(found))
    if not (options.quick or options.first):
        table.to_csv(HERE / "results/worlds.csv")


if __name__ == "__main__":
    main()
