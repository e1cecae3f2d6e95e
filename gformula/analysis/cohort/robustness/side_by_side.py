"""The table that sets other analyses' estimates beside the main one's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.tables import BANDS
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding.estimates import WITHHELD


def described(estimates: pd.DataFrame, prepared: Prepared, people: int) -> pd.DataFrame:
    """With what they are of."""
    return estimates.assign(
        people=people,
        outcome=prepared.plan.outcome.name,
        time_zero=prepared.plan.starts_at,
    )


def side_by_side(estimates: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each analysis at the first one's last time, or at its own if it does not report that."""
    parts, horizon = [], np.nan
    for name, rows in ((name, rows) for name, rows in estimates.items() if len(rows)):
        rows = rows[rows["variable"] == ""]
        # Where two grids end together, their last intervals start at different times.
        ends = rows["interval_end"].fillna(rows["time"])
        horizon = ends.max() if np.isnan(horizon) else horizon
        shared = np.isclose(ends, horizon)
        parts.append(rows[shared if shared.any() else ends == ends.max()].assign(analysis=name))
    table = pd.concat(parts, ignore_index=True)
    if WITHHELD in table:
        table[WITHHELD] = table[WITHHELD].fillna(0).astype(int)
    unwanted = ["variable", *BANDS, *table.filter(like="mc_error")]
    return table[["analysis", *table.columns.drop(["analysis", *unwanted])]]
