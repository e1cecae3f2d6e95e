"""The user's analysis from start to finish, as one replicate of a coverage study."""

from dataclasses import dataclass, replace

import numpy as np

from gformula.analysis.cohort.coverage.world import SimulatedCohort
from gformula.analysis.cohort.estimating.tables import intervals_of
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.request import Request
from gformula.estimators.cohort.combined import Estimators
from gformula.imputation.cohort.choosing import make_imputer
from gformula.inference.job import DataSets, Estimate, Estimating, Job
from gformula.inference.ledger import Ledger
from gformula.inference.resampling import Resampler
from gformula.inference.schedule import Schedule
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.spec.settings import Imputation

KEPT = ("estimate", "lower", "upper")


@dataclass(frozen=True)
class WholeAnalysis:
    """Gives each of `KEPT`, by method and quantity. Levels and knots stay the real cohort's."""

    plan: Plan
    request: Request
    imputation: Imputation
    schedule: Schedule
    level: float
    names: tuple[str, ...]

    @classmethod
    def of(cls, prepared: Prepared) -> "WholeAnalysis":
        spec, schedule = prepared.spec, prepared.schedule
        names = tuple(
            f"{name} / {method.name} / {part}"
            for part in KEPT
            for method in schedule.methods
            for name in prepared.estimators.names
        )
        return cls(
            prepared.plan, prepared.request, spec.imputation, schedule, spec.inference.level, names
        )

    def prepare(self, data: SimulatedCohort) -> Estimating:
        def estimate(times_drawn: Array | None, rng: np.random.Generator) -> Estimate:
            with np.errstate(all="ignore"):
                return self._analyse(data, rng), None

        return estimate

    def _analyse(self, simulated: SimulatedCohort, rng: np.random.Generator) -> Array:
        cohort, clusters, strata = simulated
        plan, schedule = replace(self.plan, clusters=clusters, strata=strata), self.schedule
        data_sets = DataSets(
            cohort,
            make_imputer(self.imputation, plan, cohort, self.request, []),
            Resampler.of(len(cohort), clusters, strata).needing(cohort.by_level(plan.treatments)),
            int(rng.integers(2**31)),
        )
        estimators, first = Estimators(plan, cohort), CompletedCohort(plan, data_sets.imputed(0))
        estimators.fit_original(first, rng)
        ledger = Ledger(schedule.shapes, estimators.names)
        ledger.add(Job(data_sets, estimators).run(ledger.remaining()))
        ledger.check_failures()
        table, _ = intervals_of(
            estimators.quantities, ledger.replicates(), schedule.methods, self.level
        )
        return np.concatenate([table[part] for part in KEPT])
