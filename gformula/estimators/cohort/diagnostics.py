"""Fits the original data once, to give replicates their start and the user tables of checks."""

from dataclasses import dataclass

import numpy as np

from gformula.estimators.cohort.base import Findings, SimulationSize
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.observed import Observed
from gformula.plan.fitting import CompletedCohort


@dataclass(frozen=True)
class Diagnostics:
    findings: dict[str, Findings]  # by estimator
    observed: Observed

    @property
    def simulation(self) -> SimulationSize | None:
        return next(
            (found.simulation for found in self.findings.values() if found.simulation), None
        )


def diagnose(
    estimators: Estimators, completed: CompletedCohort, rng: np.random.Generator
) -> Diagnostics:
    observed = Observed(completed)
    return Diagnostics(estimators.fit_original(completed, rng), observed)
