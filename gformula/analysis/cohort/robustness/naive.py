"""The two naive analyses that readers ask for: with no adjustment, and of the complete cases."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.estimated import estimate_table, observed_rows, replicate
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness.base import Findings, Rerun, Run
from gformula.data.cohort import Cohort
from gformula.errors import FitError, count_of
from gformula.estimators.cohort.crude import Crude, crude_plan
from gformula.estimators.cohort.curves import quantities
from gformula.estimators.cohort.observed import Observed
from gformula.inference.intervals import INTERVALS
from gformula.inference.job import Job
from gformula.inference.replicates import Replicates, succeeded
from gformula.inference.schedule import make_schedule
from gformula.numerics.arrays import Array
from gformula.outcomes import EVENT
from gformula.plan.fitting import CompletedCohort
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE

FEWEST_COMPLETE, FEWEST_EVENTS = 30, 5


class Unadjusted(Rerun):
    """Gives the crude estimates and the observed ones, neither of which needs a model.

    They are made together so that they share each imputation. The bootstrap samples are divided
    among the imputations.
    """

    crude: pd.DataFrame | None = None

    def begin(self, first: FirstFit) -> None:
        if self.crude is not None:
            return
        plan, schedule, data_sets = self.prepared.plan, self.prepared.schedule, first.job.data_sets
        each = max(-(-schedule.bootstraps // schedule.imputations), 2) if schedule.bootstraps else 0
        observed, values = [], []
        with np.errstate(all="ignore"):
            for number in range(schedule.imputations):
                imputed = data_sets.imputed(number) if number else first.study.imputed
                completed = CompletedCohort(plan, imputed)
                observed.append(Observed(completed) if number else first.study.diagnostics.observed)
                samples = map(data_sets.times_drawn, range(number * each, (number + 1) * each))
                crude = Crude(completed)
                values.append([crude.estimate(None), *map(crude.estimate, samples)])
        self.observed = observed_rows(plan, observed)
        self.crude = self._table(first, np.array(values))

    def run(self, run: Run, found: Findings) -> None:
        main = run.main
        self.begin(main.first)
        found.estimates = self.observed
        found.compare(CRUDE, self.crude, self.prepared, main.first.followers)

    def _table(self, first: FirstFit, values: Array) -> pd.DataFrame:
        """Tabulate the crude estimates that are defined, which takes followers at every time.

        `values` are by imputation, by sample (the data themselves first) and by quantity.
        """
        imputed, resampled, neither = values[:, 0], values[:, 1:], values[:0]
        if not succeeded(imputed).any():
            return pd.DataFrame()
        if not succeeded(resampled).any():
            method, orders = "none", (neither, neither)
        elif len(values) > 1:
            method, orders = "mi_boot", (resampled, neither)
        else:
            method, orders = "bootstrap", (neither, resampled.transpose(1, 0, 2))
        plan, level = crude_plan(self.prepared.plan), self.prepared.spec.inference.level
        listed = quantities(plan, CRUDE)
        replicates = Replicates(tuple(quantity.name for quantity in listed), imputed, *orders)
        methods = [INTERVALS[method]]
        table, _ = estimate_table(plan, listed, replicates, methods, level, first.followers)
        return table[table["estimate"].notna()]


class CompleteCases(Rerun):
    """Runs the same estimators and models among the people who have no blank at any time."""

    def run(self, run: Run, found: Findings) -> None:
        prepared, cohort = self.prepared, self.prepared.cohort
        if prepared.imputer:
            cohort = prepared.imputer.restrictions.deduce(cohort)[0]
        people = _without_blanks(cohort, set(cohort.columns) - set(prepared.request.auxiliary))
        if len(people) == len(cohort):
            return
        cohort = cohort.take(people)
        absent = (
            "There is no complete-case estimate for comparison, from the "
            f"{count_of(len(people), 'person', 'people')} with no missing value"
        )
        if _says_too_little(cohort, prepared):
            found.skip(f"{absent}: they are too few, or have too few events or treatments.")
            return
        bootstraps, methods = prepared.schedule.bootstraps, prepared.schedule.methods
        schedule = make_schedule(None if bootstraps else methods, bootstraps, 1, False)
        theirs = replace(prepared, cohort=cohort, imputer=None, supplied=[], schedule=schedule)
        job = Job(theirs.data_sets(run.main.seed), prepared.stored)
        try:
            done = replicate(theirs, job, *run.apart(COMPLETE_CASES, [COMPLETE_CASES]))
        except FitError:
            found.skip(f"{absent}: the models cannot be fitted to them.")
            return
        found.compare(COMPLETE_CASES, done.estimates, prepared, done.followers)


def _without_blanks(cohort: Cohort, columns: set[str]) -> Array:
    """Find the people who have no blank in any of these columns."""
    has_blank = np.zeros(len(cohort), dtype=bool)
    for name in columns:
        if cohort.columns[name] in cohort.baseline_columns:
            has_blank |= cohort.blanks(name)
        else:
            has_blank[cohort.risk_sets.row_people()[cohort.blanks(name)]] = True
    return np.flatnonzero(~has_blank)


def _says_too_little(complete: Cohort, prepared: Prepared) -> bool:
    """Tell whether the complete cases have too few people, events or treatments to be analysed.

    A model that never sees a level of a treatment would give it an effect of exactly zero.
    """
    plan = prepared.plan
    try:
        ours, everyone = map(plan.population.members, (complete, prepared.cohort))
    except FitError:  # none of them is eligible
        return True

    def lacks_values(name: str) -> bool:
        present = set(np.unique(ours.values(name)))
        levels = set(ours.columns[name].levels).intersection(np.unique(everyone.values(name)))
        return len(present) < 2 or not levels <= present

    return bool(
        len(ours) < FEWEST_COMPLETE
        or not all(ours.risk_sets.sizes[: plan.reported[-1] + 1])
        or (plan.outcome in plan.events and np.count_nonzero(ours.ending == EVENT) < FEWEST_EVENTS)
        or any(map(lacks_values, prepared.spec.treatments))
    )
