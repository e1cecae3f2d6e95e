"""Fits the original data once, to give the replicates their start and the topics their material."""

from dataclasses import dataclass

import numpy as np

from gformula.estimators.cohort.base import Findings, SimulationSize
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.observed import Observed
from gformula.plan.fitting import CompletedCohort


@dataclass(frozen=True)
class Diagnostics:
    """What each estimator saw in the original data, and what was observed there."""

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
    """Fit every estimator to the original data."""
    observed = Observed(completed)
    return Diagnostics(estimators.fit_original(completed, rng), observed)
