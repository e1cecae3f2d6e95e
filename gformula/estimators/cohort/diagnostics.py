"""Fits the original data once, to give replicates their start and the user tables of checks."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gformula.estimators.cohort.base import Findings, SimulationSize
from gformula.estimators.cohort.coefficients import equation_coefficients
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.natural_course import natural_course_table
from gformula.estimators.cohort.observed import Observed
from gformula.estimators.cohort.support import modelled_chances, support_rows
from gformula.plan.fitting import CompletedCohort

COEFFICIENT_COLUMNS = [
    "estimator",
    "model",
    "strategy",
    "time",
    "part",
    "term",
    "coefficient",
    "note",
    "se",
]


@dataclass(frozen=True)
class Diagnostics:
    findings: dict[str, Findings]  # by estimator
    observed: Observed
    tables: dict[str, pd.DataFrame]

    @property
    def simulation(self) -> SimulationSize | None:
        return next(
            (found.simulation for found in self.findings.values() if found.simulation), None
        )


def diagnose(
    estimators: Estimators, completed: CompletedCohort, rng: np.random.Generator
) -> Diagnostics:
    observed = Observed(completed)
    findings = estimators.fit_original(completed, rng)
    coefficients = [row for found in findings.values() for row in found.coefficients]
    for equation in observed.exits.equations:
        regression = observed.regressions[equation.key]
        coefficients += equation_coefficients(equation, regression, completed, "observed")
    tables = {
        "natural_course": natural_course_table(findings, completed),
        "support": _support_table(findings.values(), completed),
        "coefficients": pd.DataFrame(coefficients, columns=COEFFICIENT_COLUMNS),
    }
    for found in findings.values():
        tables |= found.tables
    if "stabilised_weights" in tables:  # of each estimator that has any
        stabilised = (found.tables.get("stabilised_weights") for found in findings.values())
        tables["stabilised_weights"] = pd.concat(stabilised, ignore_index=True)
    return Diagnostics(findings, observed, tables)


def _support_table(findings: Collection[Findings], completed: CompletedCohort) -> pd.DataFrame:
    modelled = modelled_chances(completed)
    simulated = {key: share for found in findings for key, share in found.intervened.items()}
    rows = [
        row | {"intervened": simulated.get((strategy, row["time"]), row["intervened"])}
        for strategy, rules in completed.plan.strategies.items()
        if rules
        for row in support_rows(completed, modelled, strategy)
    ]
    return pd.DataFrame(rows)
