"""The table of estimates, with intervals from the replicates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.sparse import with_sparse_limits
from gformula.estimators.cohort.curves import Quantity
from gformula.estimators.cohort.observed import Observed
from gformula.inference.bands import with_bands
from gformula.inference.intervals import IntervalMethod
from gformula.inference.replicates import Replicates
from gformula.inference.summary import summarise
from gformula.measures import MEASURES
from gformula.messages import Message
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics.estimates import BANDS, ESTIMATE_COLUMNS, KEYS


def intervals_of(
    quantities: Sequence[Quantity],
    replicates: Replicates,
    methods: Sequence[IntervalMethod],
    level: float,
) -> tuple[pd.DataFrame, list[Message]]:
    """Tabulate each method's interval for each quantity, and give any advice."""
    return summarise(replicates, methods, level, *_scales(quantities), names_undefined=False)


def estimate_table(
    plan: Plan,
    quantities: Sequence[Quantity],
    replicates: Replicates,
    methods: Sequence[IntervalMethod],
    level: float,
    followers: Followers,
) -> tuple[pd.DataFrame, list[Message]]:
    """Make the rows of `estimates.csv`, and give any advice."""
    intervals, advice = intervals_of(quantities, replicates, methods, level)
    labels = pd.DataFrame(quantities)
    curves = labels.groupby(["estimator", "measure", "strategy", "subgroup", "variable"]).indices
    intervals = with_bands(
        intervals, replicates, methods, level, list(curves.values()), *_scales(quantities)
    )
    labels = pd.concat([labels] * len(methods), ignore_index=True)
    table = pd.concat([labels, intervals], axis=1)[ESTIMATE_COLUMNS]
    table.loc[table["reference"] == "", "p_value"] = np.nan
    table, of_few_events = with_sparse_limits(table, followers, level)
    table = _with_e_values(table)
    if "nnt" in plan.settings.measures:
        table = pd.concat([table, _needed_to_treat(table)], ignore_index=True)
    return table, advice + of_few_events


def _scales(quantities: Sequence[Quantity]) -> tuple[Array, Array]:
    """Give which quantities are ratios, and each one's least and greatest value."""
    return np.array([quantity.is_ratio for quantity in quantities]), np.array(
        [quantity.limits for quantity in quantities]
    )


def _needed_to_treat(table: pd.DataFrame) -> pd.DataFrame:
    """Make the rows of the number needed to treat, from those of the risk difference.

    Limits that straddle no effect pass through infinity, so lower may then exceed upper.
    """
    differences = table[table["measure"] == "risk_difference"]
    prevented = -differences[["estimate", "lower", "upper", *BANDS]].replace(0.0, np.nan)
    kept = differences[[*KEYS, "interval_end", "variable", "p_value"]]
    return kept.assign(measure="nnt", **dict((1 / prevented).items()))


def _with_e_values(table: pd.DataFrame) -> pd.DataFrame:
    """Add the E-value of each risk ratio, and of the value in its interval that is nearest to 1."""

    def e_value(ratio: Array) -> Array:
        away = np.where(ratio > 0, np.maximum(ratio, 1 / ratio), np.nan)
        return np.asarray(away + np.sqrt(away * (away - 1)))

    is_risk_ratio = table["measure"].isin(
        [measure.name for measure in MEASURES.values() if measure.is_ratio and measure.of_risks]
    )
    values = table[["estimate", "lower", "upper"]].to_numpy(float).T
    ratio, lower, upper = np.where(is_risk_ratio, values, np.nan)
    with np.errstate(all="ignore"):
        return table.assign(
            e_value=e_value(ratio), e_value_limit=e_value(np.clip(1.0, lower, upper))
        )


def observed_rows(plan: Plan, imputations: Sequence[Observed]) -> pd.DataFrame:
    """Make the rows of the natural course as it was observed, averaged over the imputations."""
    curves = {plan.outcome_kind.measure: np.mean([o.outcome for o in imputations], axis=0)}
    if plan.competes:
        curves["competing_risk"] = np.mean([o.competing for o in imputations], axis=0)
    rows = [
        {
            **Quantity(
                "observed",
                measure,
                NATURAL_COURSE,
                "",
                label,
                plan.times[index],
                plan.ends[index] if plan.outcome_at_end else np.nan,
                "",
            )._asdict(),
            "method": "none",
            "estimate": values[index, group],
        }
        for measure, values in curves.items()
        for group, label in enumerate(("", *(subgroup.label for subgroup in plan.subgroups)))
        for index in plan.reported
    ]
    return pd.DataFrame(rows)
