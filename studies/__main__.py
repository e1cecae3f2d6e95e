"""python -m studies STUDY [--quick]: run a study, and write its coverage table."""

import argparse
from importlib import import_module
from pathlib import Path

import pandas as pd

from studies.runner import HERE, run_scenario, summarise

STUDIES = [
    "schomaker_heumann",
    "bartlett_hughes",
    "domain_mean",
    "cohort",
    "hard_cohorts",
    "bands",
    "best_rule",
    "trials",
    "subsample",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--quick", action="store_true", help="two small runs of each scenario")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", help="run these scenarios, and keep the others' rows")
    parser.add_argument("--runs-folder", type=Path, default=HERE / "runs")
    options = parser.parse_args()
    study = import_module(f"studies.{options.study}")
    scratch = options.runs_folder / ("quick" if options.quick else "full")
    runs = [
        run_scenario(scenario, scratch / options.study, options.quick, options.jobs)
        for scenario in study.scenarios()
        if not options.only or scenario.name in options.only
    ]
    table = summarise(options.study, pd.concat(runs), study.PUBLISHED)
    print(table.drop(columns="study").to_string(index=False, float_format="{:.4g}".format))
    folder = scratch if options.quick else HERE / "results"
    path = folder / f"coverage_{options.study}.csv"
    if options.only and path.exists():
        earlier = pd.read_csv(path)
        table = pd.concat([earlier[~earlier["scenario"].isin(table["scenario"])], table])
    folder.mkdir(exist_ok=True)
    table.to_csv(path, index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
