"""Fits the original data once, to give replicates their start and the user tables of checks."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.estimators.cohort.base import Findings, SimulationSize
from gformula.estimators.cohort.coefficients import equation_coefficients, regressed
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.observed import Observed
from gformula.estimators.cohort.support import modelled_chances, support_rows
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE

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
    findings = {
        name: estimator.fit_original(completed, rng)
        for name, estimator in estimators.by_name.items()
    }
    coefficients = [row for found in findings.values() for row in found.coefficients]
    for equation in observed.equations:
        regression = regressed(equation, observed.fits[equation.name], completed)
        coefficients += equation_coefficients(equation, regression, completed, "observed")
    tables = {
        "natural_course": _natural_course_table(findings, completed, observed),
        "support": _support_table(findings.values(), completed),
        "coefficients": pd.DataFrame(coefficients, columns=COEFFICIENT_COLUMNS),
    }
    for found in findings.values():
        tables |= found.tables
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


class _Agreement(NamedTuple):
    """One observed value beside the modelled one."""

    variable: str
    kind: str
    time: float
    observed: float
    modelled: float
    sd: float = np.nan
    se: float = np.nan


def _natural_course_table(
    findings: Mapping[str, Findings], completed: CompletedCohort, observed: Observed
) -> pd.DataFrame:
    if NATURAL_COURSE not in completed.plan.strategies:
        return pd.DataFrame()
    rows = [
        {"estimator": name, **agreement._asdict()}
        for name, found in findings.items()
        for agreement in (
            *_of_outcomes(completed.plan, observed, found.curves),
            *_of_variables(completed, observed, found.natural_means),
        )
    ]
    return pd.DataFrame(rows)


def _of_outcomes(plan: Plan, observed: Observed, curves: Curves) -> Iterator[_Agreement]:
    arm = list(plan.strategies).index(NATURAL_COURSE)
    kind = plan.outcome_kind.measure
    for index in plan.reported:
        time, se = plan.times[index], observed.se[index]
        sd = se * np.sqrt(observed.at_risk[index, 0]) if kind == "mean" else np.nan
        seen, modelled = observed.outcome[index, 0], curves.outcome[index, arm, 0]
        yield _Agreement(plan.outcome.name, kind, time, seen, modelled, sd, se)
        if plan.competing and plan.competes:
            seen, modelled = observed.competing[index, 0], curves.competing[index, arm, 0]
            yield _Agreement(plan.competing.name, kind, time, seen, modelled)


def _of_variables(
    completed: CompletedCohort, observed: Observed, means: list[dict[str, float]]
) -> Iterator[_Agreement]:
    plan = completed.plan
    if len(plan.times) == 1:
        return
    equations = {equation.name: equation for equation in plan.variables}
    for snapshot, simulated in zip(completed.snapshots, means, strict=False):
        for variable, mean in simulated.items():
            seen = observed.means[snapshot.index][variable]
            if variable in equations:
                sd = snapshot.array(equations[variable].node).std()
            else:  # the share at one level
                sd = np.sqrt(max(seen * (1 - seen), 0))
            time, se = plan.times[snapshot.index], sd / np.sqrt(snapshot.size)
            yield _Agreement(variable, "variable", time, seen, mean, sd, se)
