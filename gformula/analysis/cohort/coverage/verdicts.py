"""Warnings for whatever the simulated runs expose."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtr

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.estimators.cohort import ESTIMATORS
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.prose import joined

# These are judged, at the last time and for everyone.
JUDGED = [measure.name for measure in MEASURES.values() if measure.is_main and measure.is_additive]
FALSE_ALARMS = 0.01  # for each estimator and kind of fault
NOTABLE_BIAS = 0.25  # of the estimates' standard deviation


def verdicts(prepared: Prepared, table: pd.DataFrame) -> Iterator[Message]:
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
    return f"{MEASURES[row.measure].words} for '{row.strategy}'"


def _against_bias(prepared: Prepared, estimator: str) -> str:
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
    if prepared.imputer and "von_hippel" not in methods:
        return "Measure von_hippel, and report that if it does better."
    if prepared.schedule.bootstraps < 200:
        return "Measure them again with 200 'bootstraps'."
    return "The data may be too few for that question. Try earlier 'times', or simpler models."
