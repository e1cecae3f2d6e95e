"""Turns the simulated runs into tables, and into warnings of whatever they expose."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtr

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.curves import Curves, flatten
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import joined
from gformula.topics.estimates import KEYS
from gformula.topics.follow_up import follow_up_table

KEPT = ("estimate", "lower", "upper")  # of each run
ROUNDING = 1e-9  # an interval of no width, around a truth of zero, covers it
# These are judged, at the last time and for everyone.
JUDGED = [measure.name for measure in MEASURES.values() if measure.is_main and measure.is_additive]
FALSE_ALARMS = 0.01  # for each estimator and kind of fault
NOTABLE_BIAS = 0.25  # of the estimates' standard deviation


def coverage_table(prepared: Prepared, truth: Curves, runs: Array) -> pd.DataFrame:
    """Tabulate each estimate's truth, bias, coverage and power, by each interval method.

    `runs` has a row for each simulated cohort. A run counts wherever it gave an answer.
    """
    quantities, methods = prepared.estimators.quantities, prepared.schedule.methods
    table = pd.DataFrame(quantities * len(methods))
    table["method"] = np.repeat([method.name for method in methods], len(quantities))
    true = np.tile(flatten(prepared.plan, truth), len(prepared.estimators.by_name) * len(methods))
    is_ratio = np.array([quantity.is_ratio for quantity in quantities] * len(methods))
    estimate, lower, upper = (pd.DataFrame(part) for part in np.split(runs, len(KEPT), axis=1))
    has_limits = lower.notna() & upper.notna()
    # Ratios are averaged on the log scale, as they are pooled.
    working = pd.DataFrame(np.where(is_ratio, np.log(estimate), estimate))
    mean = np.where(is_ratio, np.exp(working.mean()), working.mean())
    sd = working.std() * np.where(is_ratio, mean, 1.0)

    def share_with(value: Array) -> pd.Series:
        """Give the share of each quantity's intervals that hold this value."""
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
    """Set the real cohort's counts and treatments beside the average of some simulated ones."""

    def counts(cohort: Cohort) -> pd.Series:
        ends = follow_up_table(cohort.follow_up).drop(columns="time").sum()
        missing = {f"{name} missing": cohort.blanks(name).sum() for name in cohort.columns}
        means = {f"mean {name}": np.nanmean(cohort.values(name)) for name in treatments}
        size = {"people": len(cohort), "rows": ends.pop("at_risk")}
        return pd.Series({**size, **ends, **missing, **means})

    columns = prepared.cohort.columns
    treatments = [name for name in prepared.spec.treatments if not columns[name].is_text]
    real, others = counts(prepared.cohort), pd.concat(map(counts, simulated), axis=1)
    table = pd.DataFrame({"cohort": real, "simulated": others.mean(axis=1)}, dtype=float)
    return table[table.any(axis=1)].rename_axis("quantity").reset_index()


def verdicts(prepared: Prepared, table: pd.DataFrame) -> Iterator[Message]:
    """Warn of each estimator that is biased, or whose intervals miss too often, beyond chance."""
    judged = table[table["measure"].isin(JUDGED) & (table["subgroup"] == "")]
    judged = judged[(judged["time"] == judged["time"].max()) & (judged["runs"] > 1)]
    for estimator, rows in judged.groupby("estimator", sort=False):
        rarely, size = FALSE_ALARMS / len(rows), (rows["bias"] / rows["sd"]).abs()
        by_chance = 2 * stdtr(rows["runs"] - 1, -(rows["bias"] / rows["bias_se"]).abs())
        biased = rows[(by_chance < rarely) & (size > NOTABLE_BIAS)]
        covered = np.round(rows["coverage"] * rows["runs"])
        short = rows[bdtr(covered, rows["runs"], prepared.spec.inference.level) < rarely]
        if len(biased):
            worst = rows.loc[size[biased.index].idxmax()]
            covers = ""
            if pd.notna(worst.coverage):
                covers = f", and its interval covers in {worst.coverage:.0%} of cohorts"
            yield message(
                "simulated_bias",
                f"The {estimator} estimates are biased. The {_named(worst)} is off by "
                f"{worst.bias:+.2g}, or {size[worst.name]:.1f} standard errors{covers}. "
                + _against_bias(prepared, estimator),
            )
        elif len(short):
            worst = short.loc[short["coverage"].idxmin()]
            yield message(
                "simulated_undercoverage",
                f"The {estimator} intervals by {joined(list(short['method'].unique()))} miss "
                f"too often: that of the {_named(worst)} covers in {worst.coverage:.0%} of "
                "cohorts. " + _against_missing(prepared, list(short["method"])),
            )


def _named(row: pd.Series) -> str:
    """Name a row's measure and strategy, for a message."""
    return f"{MEASURES[row.measure].words} for '{row.strategy}'"


def _against_bias(prepared: Prepared, estimator: str) -> str:
    """Advise what to change where an estimator is biased."""
    steps = []
    if prepared.imputer and not isinstance(prepared.imputer, CohortJoint):
        steps.append('set method = "joint" in [imputation]')
    if ESTIMATORS[estimator].works_backwards:
        steps.append(
            "give [outcome] a 'sequential_formula' in which the treatment interacts with what it "
            "is chosen by"
        )
    if ESTIMATORS[estimator].weighs:
        steps.append("look at the weights, and lower 'min_probability' if many meet it")
    if not steps:
        return "Its models are true here, so the data are too few for them. Simplify them."
    return f"Measure it again after you {joined(steps, 'or')}."


def _against_missing(prepared: Prepared, methods: list[str]) -> str:
    """Advise what to change where the intervals of these methods miss too often."""
    if prepared.imputer and "von_hippel" not in methods:
        return "Measure von_hippel, and report that if it does better."
    if prepared.schedule.bootstraps < 200:
        return "Measure them again with 200 'bootstraps'."
    if prepared.share < 1:
        return "Measure them again with a larger 'subsample', or with none."
    return "The data may be too few for that question. Try earlier 'times', or simpler models."
