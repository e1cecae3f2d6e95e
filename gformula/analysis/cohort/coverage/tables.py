"""What the simulated runs show, and how like the real cohort the simulated ones are."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.analysis.cohort.coverage.whole_analysis import KEPT
from gformula.analysis.cohort.estimating.tables import KEYS, follow_up_table
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.estimators.cohort.curves import Curves, flatten
from gformula.numerics.arrays import Array

ROUNDING = 1e-9  # an interval of no width, around a truth of zero, covers it


def coverage_table(prepared: Prepared, truth: Curves, runs: Array) -> pd.DataFrame:
    """`runs` has a row for each simulated cohort. One counts wherever it gave an answer."""
    quantities, methods = prepared.estimators.quantities, prepared.schedule.methods
    table = pd.DataFrame(
        [
            quantity._asdict() | {"method": method.name}
            for method in methods
            for quantity in quantities
        ]
    )
    true = np.tile(flatten(prepared.plan, truth), len(prepared.estimators.by_name) * len(methods))
    is_ratio = np.array([quantity.is_ratio for quantity in quantities] * len(methods))
    estimate, lower, upper = (pd.DataFrame(part) for part in np.split(runs, len(KEPT), axis=1))
    has_limits = lower.notna() & upper.notna()
    # Ratios are averaged on the log scale, as they are pooled.
    working = pd.DataFrame(np.where(is_ratio, np.log(estimate), estimate))
    mean = np.where(is_ratio, np.exp(working.mean()), working.mean())
    sd = working.std() * np.where(is_ratio, mean, 1.0)

    def share_with(value: Array) -> pd.Series:
        inside = (lower <= value + ROUNDING) & (upper >= value - ROUNDING)
        return inside.sum() / has_limits.sum()

    coverage = share_with(true).where(np.isfinite(true))
    measured = table[KEYS].assign(
        truth=true,
        bias=mean - true,
        coverage=coverage,
        coverage_se=np.sqrt(coverage * (1 - coverage) / has_limits.sum()),
        runs=has_limits.sum().where(has_limits.any(), estimate.count()),
        power=(1 - share_with(1.0 * is_ratio)).where(table["reference"] != ""),
        bias_se=sd / np.sqrt(estimate.count()),
        sd=sd,
        width=(upper - lower).median(),
    )
    return pd.concat([measured, table[["interval_end", "variable"]]], axis=1)


def resemblance_table(prepared: Prepared, simulated: Sequence[Cohort]) -> pd.DataFrame:
    def counts(cohort: Cohort) -> pd.Series:
        ends = follow_up_table(cohort.follow_up).drop(columns="time").sum()
        missing = {f"{name} missing": cohort.blanks(name).sum() for name in cohort.columns}
        means = {f"mean {name}": np.nanmean(cohort.values(name)) for name in treatments}
        return pd.Series(
            {"people": len(cohort), "rows": ends.pop("at_risk"), **ends} | missing | means
        )

    treatments = [
        name for name in prepared.spec.treatments if not prepared.cohort.columns[name].is_text
    ]
    real, others = counts(prepared.cohort), pd.concat(map(counts, simulated), axis=1)
    table = pd.DataFrame({"cohort": real, "simulated": others.mean(axis=1)}, dtype=float)
    return table[table.any(axis=1)].rename_axis("quantity").reset_index()
