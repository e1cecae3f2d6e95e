"""Check the cohorts with missing values against their truths, with the joint imputer.

Usage: python .ci/joint_truths.py FOLDER_OF_TRUTHS [SEED]
"""

import sys
from dataclasses import replace
from importlib import import_module

sys.path.insert(0, sys.argv[1])
truths = import_module("check")
cases = {
    name: replace(case, analysis=case.analysis | {"imputation": {"method": "joint"}})
    for name, case in truths.MISSING.items()
}
sys.exit(truths.check(cases, int(sys.argv[2]) if len(sys.argv) > 2 else 1))
