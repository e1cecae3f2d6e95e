"""Runs a study's scenarios: seeded, in parallel and resumably. Then summarises their coverage."""

import json
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import gformula as gf

HERE = Path(__file__).parent
SEED = 2018
QUICK_RUNS = 2
FIVE = ["mi_boot", "mi_boot_pooled", "boot_mi", "boot_mi_pooled", "von_hippel"]


@dataclass(frozen=True)
class Run:
    """One simulated data set's share of a scenario."""

    index: int
    rng: np.random.Generator
    bootstraps: int

    def seed(self) -> int:
        return int(self.rng.integers(2**31))


@dataclass(frozen=True)
class Scenario:
    """`analyse` returns columns quantity, method, estimate, lower, upper and perhaps variant."""

    name: str
    runs: int
    analyse: Callable[[Run], pd.DataFrame]
    truth: dict[str, float]


Published = dict[tuple[str, str, str], tuple[float, float]]  # scenario, quantity, method


def start_run(scenario: str, index: int, bootstraps: int = 200) -> Run:
    return Run(
        index, np.random.default_rng([SEED, zlib.crc32(scenario.encode()), index]), bootstraps
    )


def with_fewer_imputations(
    result: gf.InferenceResult, methods: Sequence[str], count: int
) -> pd.DataFrame:
    return gf.pool(result.replicates.select(imputations=count), methods).estimates


def _analyse(scenario: Scenario, index: int, bootstraps: int) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gf.GformulaWarning)
        table = scenario.analyse(start_run(scenario.name, index, bootstraps))
    table = table[table["quantity"].isin(list(scenario.truth))]
    variant = table["variant"].fillna("") if "variant" in table else ""
    rows = table.assign(scenario=scenario.name + variant)
    columns = ["scenario", "quantity", "method", "estimate", "lower", "upper"]
    if rows.duplicated(columns[:3]).any():
        raise ValueError(f"{scenario.name} gives two rows for one quantity and method")
    return json.dumps({"run": index, "rows": rows[columns].to_numpy().tolist()})


def _saved_runs(path: Path) -> Iterator[dict]:
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            yield json.loads(line)
        except json.JSONDecodeError:  # cut short by an interruption, so it is run again
            continue


def run_scenario(scenario: Scenario, folder: Path, quick: bool, n_jobs: int) -> pd.DataFrame:
    path = folder / f"{scenario.name}.jsonl"
    folder.mkdir(parents=True, exist_ok=True)
    runs, bootstraps = (QUICK_RUNS, 10) if quick else (scenario.runs, 200)
    waiting = sorted(set(range(runs)) - {saved["run"] for saved in _saved_runs(path)})
    tasks = (joblib.delayed(_analyse)(scenario, index, bootstraps) for index in waiting)
    finished = joblib.Parallel(n_jobs, return_as="generator_unordered")(tasks)
    for line in tqdm(finished, scenario.name, len(waiting), mininterval=10):
        with path.open("a") as file:
            file.write(f"\n{line}")
    saved = {run["run"]: run["rows"] for run in _saved_runs(path)}
    rows = [row for index in range(runs) for row in saved[index]]
    table = pd.DataFrame(
        rows, columns=["scenario", "quantity", "method", "estimate", "lower", "upper"]
    )
    return table.assign(truth=table["quantity"].map(scenario.truth))


def summarise(study: str, runs: pd.DataFrame, published: Published) -> pd.DataFrame:
    """An interval that could not be computed counts as a miss."""
    rows = []
    for key, group in runs.groupby(["scenario", "quantity", "method"], sort=False):
        coverage = group["truth"].between(group["lower"], group["upper"]).mean()
        if group["lower"].isna().all():  # only point estimates were asked for
            coverage = np.nan
        their_coverage, their_width = published.get(key, (np.nan, np.nan))
        rows.append(
            {
                "study": study,
                **dict(zip(("scenario", "quantity", "method"), key, strict=True)),
                "runs": len(group),
                "bias": (group["estimate"] - group["truth"]).mean(),
                "coverage": coverage,
                "coverage_se": np.sqrt(coverage * (1 - coverage) / len(group)),
                "median_width": (group["upper"] - group["lower"]).median(),
                "published_coverage": their_coverage,
                "published_width": their_width,
            }
        )
    return pd.DataFrame(rows)
