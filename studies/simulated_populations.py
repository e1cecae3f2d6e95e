"""Whether `coverage` finds sound intervals sound, with trials, a target and a subsample.

Usage: python -m studies.simulated_populations [RUNS [BOOTSTRAPS]]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import gformula as gf
from studies.trials import DESIGN, WORSENING

SHARED = {
    "strategies": {"never": {"A": 0}, "always": {"A": 1}},
    "estimation": {"simulations": 1, "bootstrap_simulations": 1, "reference": "never"},
}
ONE_TIME = {"variables": [gf.Binary("A ~ L")], "outcome": gf.ContinuousOutcome("Y ~ A * L")}


def modified(people: int, rng: np.random.Generator) -> pd.DataFrame:
    """One treatment, whose effect is 1 + 2 L."""
    data = pd.DataFrame({"L": rng.normal(size=people)})
    data["A"] = 1 * (rng.random(people) < expit(data["L"]))
    return data.assign(Y=data["L"] + data["A"] * (1 + 2 * data["L"]) + 3 * rng.normal(size=people))


def cases(folder: Path) -> dict[str, tuple[dict, pd.DataFrame, int | None]]:
    """By name: the analysis's keys, its data and any subsample. Targets are saved in `folder`."""
    rng, clinic, later = np.random.default_rng(1), folder / "clinic.csv", folder / "later.csv"
    pd.DataFrame({"L": 0.5 + rng.normal(size=250)}).to_csv(clinic, index=False)
    WORSENING.cohort(150, rng).to_csv(later, index=False)
    once, small, large = (
        modified(4000, rng),
        WORSENING.cohort(800, rng),
        WORSENING.cohort(4000, rng),
    )
    blank = small.assign(L=small["L"].mask(rng.random(len(small)) < 0.2))
    return {
        "target": (ONE_TIME | {"target_file": clinic}, once, None),
        "subsample": (ONE_TIME, once, 400),
        "target and subsample": (ONE_TIME | {"target_file": clinic}, once, 400),
        "trials": (DESIGN, small, None),
        "trials, with blank eligibility": (DESIGN, blank, None),
        "trials, target and subsample": (DESIGN | {"target_file": later}, large, 1400),
    }


def measured(keys: dict, data: pd.DataFrame, subsample: int | None, runs: int, **inference):
    """The row of the effect of always treating, with the error that its intervals imply."""
    analysis = gf.Analysis(
        **SHARED | keys, inference=inference | {"subsample": subsample, "seed": 1}
    )
    rows = analysis.coverage(data, runs=runs, n_jobs=1).estimates
    row = rows[rows["measure"].str.endswith("difference") & (rows["strategy"] == "always")].iloc[-1]
    row["se"] = row.width / (2 * ndtri((1 + analysis.inference.level) / 2))
    return row


def main(runs: int = 200, bootstraps: int = 100) -> None:
    with TemporaryDirectory() as folder:
        for name, case in cases(Path(folder)).items():
            row = measured(*case, runs, bootstraps=bootstraps)
            figures = ("truth", "bias", "bias_se", "sd", "se", "coverage", "runs")
            print(f"{name}:", ", ".join(f"{key} {row[key]:.3g}" for key in figures), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
