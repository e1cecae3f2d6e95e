"""A cohort analysis's results as tidy tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.sparse import with_sparse_limits
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import CENSORED, COMPETING, EVENT, Cohort
from gformula.estimators.cohort.curves import Quantity
from gformula.estimators.cohort.diagnostics import Diagnostics
from gformula.estimators.cohort.observed import Observed
from gformula.imputation.cohort.base import Log
from gformula.imputation.diagnostics import cohort_missingness, compare_distributions
from gformula.inference.bands import with_bands
from gformula.inference.intervals import IntervalMethod
from gformula.inference.replicates import Replicates
from gformula.inference.summary import COLUMNS, summarise
from gformula.measures import MEASURES
from gformula.messages import Message
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE

KEYS = ["estimator", "measure", "strategy", "reference", "subgroup", "time", "method"]
BANDS = ["band_lower", "band_upper"]
ESTIMATE_COLUMNS = [*KEYS, *COLUMNS[:4], "interval_end", "variable", *COLUMNS[4:], *BANDS]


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


def follow_up_table(cohort: Cohort) -> pd.DataFrame:
    rows = []
    for index, time in enumerate(cohort.times):
        endings = cohort.endings(index)
        tally = np.bincount(endings, minlength=4)
        left = int(cohort.leaving(index).sum()) if index + 1 < len(cohort.times) else 0
        rows.append((time, len(endings), tally[EVENT], tally[COMPETING], tally[CENSORED] + left))
    return pd.DataFrame(rows, columns=["time", "at_risk", "events", "competing", "censored"])


def data_tables(prepared: Prepared, completed: Cohort, log: Log) -> dict[str, pd.DataFrame]:
    cohort = prepared.cohort
    comparisons = [
        row
        for name, column in completed.columns.items()
        if name in cohort.columns
        for row in compare_distributions(
            column,
            completed.values(name)[cohort.exists(name)],
            cohort.blanks(name)[cohort.exists(name)],
        )
    ]
    return {
        "follow_up": follow_up_table(cohort.follow_up),
        "missingness": cohort_missingness(cohort),
        "imputed_values": pd.DataFrame(comparisons),
        "imputation_models": prepared.imputer.models() if prepared.imputer else pd.DataFrame(),
        "convergence": pd.DataFrame(log),
    }


def simulation_table(
    prepared: Prepared, diagnostics: Diagnostics, estimates: pd.DataFrame
) -> pd.DataFrame:
    """Simulation noise in the estimate on the original data, and in one bootstrap replicate."""
    simulation = diagnostics.simulation
    if simulation is None:
        return pd.DataFrame()
    names = prepared.estimators.names
    table = pd.DataFrame(prepared.estimators.quantities).assign(
        replicate_sd=[simulation.replicate_sd.get(name, np.nan) for name in names],
        se=estimates["se"][: len(names)].to_numpy(),
    )
    table = table[[name in simulation.replicate_sd for name in names]]
    table = table.drop(columns=["estimator", "interval_end"]).reset_index(drop=True)
    people = simulation.original or simulation.per_replicate
    repeats = people / simulation.per_replicate * prepared.schedule.shapes[0][0]
    return table.assign(mc_error=table["replicate_sd"] / np.sqrt(repeats))
