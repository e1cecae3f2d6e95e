"""Saves a small results folder with whichever release is installed: python make_folder.py FOLDER.

The cohort is simulated. The report and figures are removed, as they can be drawn again.
"""

import shutil
import sys
from pathlib import Path

import gformula as gf

folder = Path(sys.argv[1])
analysis = gf.examples.hiv_analysis().replace(
    estimation={"estimator": ["parametric", "ipw"], "subgroups": ["south"]},
    inference={"methods": ["boot_mi"], "bootstraps": 5, "imputations": 2, "seed": 1},
)
analysis.run(gf.examples.hiv_cohort(800, seed=1).query("month <= 1"), out=folder, n_jobs=1)
for name in ("figures", "manuscript"):
    shutil.rmtree(folder / name)
for name in ("report.html", "summary.txt"):
    (folder / name).unlink()
