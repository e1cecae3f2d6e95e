"""What is missing, how imputed values compare with observed ones, and whether chains settled."""

from typing import Any

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.data.table import Table
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
DRIFT_IN_SD = 0.25

Log = list[dict[str, Any]]  # rows of the table `convergence`


def _missingness(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["variable", "time", "values", "missing"])
    return table.assign(share=table["missing"] / table["values"])


def cohort_missingness(cohort: Cohort) -> pd.DataFrame:
    """Count a cohort's values and blanks, by variable and time."""
    rows, intervals = [], cohort.risk_sets.row_times()
    for name, column in cohort.columns.items():
        exists, blank = cohort.exists(name), cohort.blanks(name)
        if column in cohort.varying:
            tally = (np.bincount(intervals, flags).astype(int) for flags in (exists, blank))
            rows += [(name, *entry) for entry in zip(cohort.times, *tally, strict=True)]
        else:
            time = cohort.times[-1 if name == cohort.outcome else cohort.history]
            rows.append((name, time, exists.sum(), blank.sum()))
    return _missingness(rows)


def table_missingness(table: Table) -> pd.DataFrame:
    """Count a flat table's values and blanks, by variable."""
    blanks = np.isnan(table.values).sum(axis=1)
    rows = [(name, 0.0, len(table), count) for name, count in zip(table.names, blanks, strict=True)]
    return _missingness(rows).drop(columns="time")


def compare_distributions(
    column: Column, completed: Array, was_blank: Array
) -> list[dict[str, Any]]:
    """Summarise a column's observed and imputed values, as rows of the table `imputed_values`.

    They are summaries only, so that no person's value is stored.
    """
    if not was_blank.any():
        return []
    rows = []
    for source, values in (("observed", completed[~was_blank]), ("imputed", completed[was_blank])):
        if column.levels:
            statistics = {
                f"share {column.label_of(level)}": np.mean(values == level)
                for level in column.levels
            }
        else:
            statistics = {"mean": values.mean(), "sd": values.std()}
            statistics |= zip(
                (f"p{p}" for p in PERCENTILES), np.percentile(values, PERCENTILES), strict=True
            )
        common = {"variable": column.name, "source": source, "count": len(values)}
        rows += [common | {"statistic": key, "value": value} for key, value in statistics.items()]
    return rows


def chain_warnings(trace: pd.DataFrame) -> list[Message]:
    """Warn of variables whose imputed mean moves one way throughout the chain's second half."""
    found = []
    for name, chain in trace.groupby("variable") if "variable" in trace else ():
        means = chain["mean"].to_numpy()[len(chain) // 2 - 1 :]
        steady = len(means) > 4 and abs(np.sign(np.diff(means)).sum()) == len(means) - 1
        if steady and abs(means[-1] - means[0]) > DRIFT_IN_SD * chain["sd"].mean():
            text = f"The imputed {name} still drifts at the last iteration. Raise 'iterations'."
            found.append(message("imputation_unsettled", text))
    return found
