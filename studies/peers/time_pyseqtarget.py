"""Times pySEQTarget's per-protocol replicate on a sequence of trials, in its own environment.

By default it fits its weight models once, and not in each replicate. That is left as it is.
"""

import json
import sys
import time

import polars as pl
from pySEQTarget import SEQopts, SEQuential

FOLLOW_UP, LAST_START = 12, 12
is_eligible = (pl.col("eligible") == 1) & (pl.col("month") <= LAST_START)
data = pl.read_csv(sys.argv[1]).with_columns(eligible=is_eligible.cast(pl.Int64))


def seconds(bootstraps: int) -> float:
    options = SEQopts(
        weighted=True,
        km_curves=True,
        followup_max=FOLLOW_UP - 1,
        glm_package="glum",
        bootstrap_nboot=bootstraps,
        bootstrap_sample=1.0,
        seed=1,
    )
    columns = ("id", "month", "eligible", "tx", "event", ["sev", "comorb"], ["age", "sex"])
    analysis = SEQuential(data, *columns, method="censoring", parameters=options)
    analysis.expand()
    started = time.perf_counter()
    analysis.bootstrap()
    analysis.fit()
    analysis.survival()
    return time.perf_counter() - started


seconds(2)  # loads its libraries
replicates = int(sys.argv[2])
print(json.dumps({"seconds": (seconds(replicates + 2) - seconds(2)) / replicates}))
