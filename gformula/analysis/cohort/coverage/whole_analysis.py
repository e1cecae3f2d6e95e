"""Runs the user's analysis from start to finish, as one replicate of a coverage study."""

from dataclasses import replace

import numpy as np

from gformula.analysis.cohort.coverage.world import Sample
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.tables import estimate_table
from gformula.analysis.cohort.preparing.preparation import Prepared, data_sets_of
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.stored import Stored
from gformula.imputation.cohort.choosing import make_imputer
from gformula.inference.job import Estimating, Job
from gformula.inference.ledger import Ledger
from gformula.inference.replicates import of_quantities
from gformula.inference.subsamples import at_full_size
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort

KEPT = ("estimate", "lower", "upper")


class WholeAnalysis:
    """Serves the runner as an estimator, whose values are `KEPT` by method and quantity.

    Levels and knots stay those of the real cohort. It goes to the workers, so it keeps only what
    they need of `Prepared`.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.plan, self.plan_for_imputing = prepared.plan, prepared.plan_for_imputing
        self.request, self.imputation = prepared.request, prepared.spec.imputation
        self.schedule, self.level = prepared.schedule, prepared.spec.inference.level
        self.names = tuple(
            f"{name} / {method.name} / {part}"
            for part in KEPT
            for method in self.schedule.methods
            for name in prepared.estimators.names
        )

    def prepare(self, data: Sample) -> Estimating:
        return lambda times_drawn, rng: (self._analyse(data, rng), None)

    @np.errstate(all="ignore")
    def _analyse(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Impute, fit and replicate in one simulated study, and give its intervals."""
        (cohort, design, population), schedule = sample, self.schedule
        plan = replace(self.plan, population=population).with_population(**design)
        imputing = self.plan_for_imputing.with_population(**design)
        imputer = make_imputer(self.imputation, imputing, cohort, self.request, [])
        data_sets = data_sets_of(plan, cohort, imputer, int(rng.integers(2**31)))
        estimators, imputed = Estimators(plan, cohort), data_sets.imputed(0)
        estimators.fit_original(CompletedCohort(plan, imputed), rng)
        stored = Stored(estimators)
        ledger = Ledger(schedule.shapes, stored.names)
        ledger.add(Job(data_sets, stored).run(ledger.remaining()))
        ledger.check_failures()
        replicates = at_full_size(ledger.replicates(), data_sets.share, stored.ratios)
        replicates = of_quantities(replicates, np.arange(len(estimators.names)))
        followers = Followers(plan, data_sets, imputed)
        table, _ = estimate_table(
            plan, estimators.quantities, replicates, schedule.methods, self.level, followers
        )
        return np.ravel(table.loc[table["measure"] != "nnt", list(KEPT)].T)
