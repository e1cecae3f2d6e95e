"""python -m studies.known_faults: does `coverage` expose two known biases, and pass their cures?"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import gformula as gf
from studies.hard_cohorts import COHORTS
from studies.runner import HERE, SEED, Run

RUNS, BOOTSTRAPS = 100, 25
SHOWN = ["truth", "bias", "bias_se", "coverage", "coverage_se", "power", "runs"]


def analyses(scale: float) -> Iterator[tuple[str, gf.Analysis, pd.DataFrame]]:
    hard, rng = COHORTS["u_shape"], np.random.default_rng(SEED)
    data = hard.process.cohort(int(4000 * scale), rng)
    data["L"] = data["L"].mask(hard.blanks(data, rng))
    for method in ("emb", "joint"):
        analysis = hard.analysis(Run(0, rng, BOOTSTRAPS))
        yield f"u_shape_{method}", analysis.replace(imputation={"method": method}), data
    data = gf.examples.hiv_cohort(int(5826 * scale))
    demo = gf.examples.hiv_analysis().replace(
        estimation={"estimator": "sequential", "times": [33]}, inference=gf.Inference()
    )
    yield "demo_sequential", demo, data
    formula = f"{demo.outcome.formula} + art * (sqrt(cd4) + cd4pct + waz)"
    yield "demo_interactions", demo.replace(outcome={"sequential_formula": formula}), data


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.known_faults", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs, on small cohorts")
    parser.add_argument("--runs-folder", type=Path, default=HERE / "runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.GformulaWarning)
    runs, bootstraps, scale = (2, 4, 0.2) if options.quick else (RUNS, BOOTSTRAPS, 1)
    folder, rows = options.runs_folder / ("quick" if options.quick else "full"), []
    for name, analysis, data in analyses(scale):
        result = analysis.replace(inference={"bootstraps": bootstraps, "seed": SEED}).coverage(
            data, runs=runs, out=folder / name, progress=True
        )
        contrast = "measure == 'risk_difference' and strategy != 'natural course'"
        found = result.estimates.query(contrast)[SHOWN]
        rows.append(found.assign(warned=bool(result.warnings)).set_axis([name]))
    table = pd.concat(rows).rename_axis("analysis")
    print(table.to_string(float_format="{:.4g}".format))
    if not options.quick:
        table.to_csv(HERE / "results/known_faults.csv", float_format="%.5g")


if __name__ == "__main__":
    main()
