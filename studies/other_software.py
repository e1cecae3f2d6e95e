"""python -m studies.other_software: our risks beside those of other programs, in one cohort.

Each file in cases/ is an analysis of a simulated cohort, or the values that R packages gave for it.
With --peer-python, the Python of an environment that has pygformula 1.1.8, that is run afresh.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import gformula as gf
from studies.benchmark import peer
from studies.runner import HERE

KEYS = ["estimator", "measure", "strategy", "time"]
SIMULATION_NOISE = 0.002  # pygformula simulates each child once


def from_pygformula(python: Path) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "cohort.csv")
        pd.read_csv(HERE / "cases/hiv_complete.csv.gz").to_csv(data, index=False)
        risks = peer(python, HERE / "peers/time_pygformula.py", data, 1)["risks"]
    return pd.DataFrame({"strategy": map(str.lower, risks), "value": risks.values()}).assign(
        estimator="parametric",
        measure="risk",
        time=33,
        tolerance=SIMULATION_NOISE,
        source="pygformula",
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.other_software", description=__doc__)
    parser.add_argument("--peer-python", type=Path)
    python = parser.parse_args().peer_python
    warnings.simplefilter("ignore", gf.GformulaWarning)
    files = sorted((HERE / "cases").glob("*.toml"))
    ours = pd.concat(gf.Analysis.from_file(path).run().estimates for path in files)
    theirs = [pd.read_csv(path.with_suffix(".csv")) for path in files]
    theirs = pd.concat([*theirs, *([from_pygformula(python)] if python else [])])
    table = theirs.astype({"time": float}).merge(ours[[*KEYS, "estimate"]], "left", KEYS)
    table["agrees"] = (table["estimate"] - table["value"]).abs() <= table["tolerance"]
    print(table[[*KEYS, "estimate", "value", "agrees", "source"]].to_string(index=False))
    sys.exit(not table["agrees"].all())


if __name__ == "__main__":
    main()
