"""The same estimators and models, among those with no blank at any time."""

from dataclasses import replace

import numpy as np

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.replicated import replicate
from gformula.analysis.cohort.preparing.preparation import Prepared, share_of
from gformula.analysis.cohort.robustness.base import Found, Rerun
from gformula.analysis.cohort.robustness.side_by_side import described
from gformula.analysis.cohort.withholding.estimates import EstimateGuard
from gformula.analysis.results.folder import Folder
from gformula.data.cohort import EVENT, Cohort
from gformula.errors import FitError, count_of
from gformula.inference.job import DataSets, Job
from gformula.inference.resampling import Resampler
from gformula.inference.runner import Execution
from gformula.inference.schedule import make_schedule
from gformula.messages import message
from gformula.numerics.arrays import Array
from gformula.spec.alternatives import COMPLETE_CASES
from gformula.spec.specification import NATURAL_COURSE

FEWEST_COMPLETE, FEWEST_EVENTS = 30, 5


class CompleteCases(Rerun):
    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        prepared, cohort, plan = self.prepared, self.prepared.cohort, self.prepared.plan
        if prepared.imputer:
            cohort = prepared.imputer.restrictions.deduce(cohort)[0]
        people = _without_blanks(cohort, set(cohort.columns) - set(prepared.request.auxiliary))
        if len(people) == len(cohort):
            return Found()
        cohort = cohort.take(people)
        if _says_too_little(cohort, prepared):
            return _absent(len(people), "they are too few, or have too few events or treatments")
        groups = (
            None if codes is None else codes[people] for codes in (plan.clusters, plan.strata)
        )
        resampler = Resampler.of(len(people), *groups).needing(cohort.by_level(plan.treatments))
        share = share_of(len(people), prepared.spec) if prepared.share < 1 else 1.0
        data_sets = DataSets(cohort, None, resampler, main.seed, share=share)
        bootstraps, methods = prepared.schedule.bootstraps, prepared.schedule.methods
        schedule = make_schedule(None if bootstraps else methods, bootstraps, 1, False)
        store = folder.store_for([COMPLETE_CASES]) if folder else None
        job, titled = Job(data_sets, prepared.stored), replace(execution, title=COMPLETE_CASES)
        try:
            replicated = replicate(prepared, job, titled, store, schedule)
        except FitError:
            return _absent(len(people), "the models cannot be fitted to them")
        guard = EstimateGuard(replicated.followers, prepared.flow.in_file)
        estimates = guard.guarded(replicated.estimates)
        estimates = described(
            estimates, prepared, int(replicated.followers.tally(NATURAL_COURSE).began[0])
        )
        return Found(compared={COMPLETE_CASES: estimates})


def _absent(people: int, reason: str) -> Found:
    text = (
        "There is no complete-case estimate for comparison, from the "
        f"{count_of(people, 'person', 'people')} with no missing value: {reason}."
    )
    return Found(messages=[message("comparison_skipped", text)])


def _without_blanks(cohort: Cohort, columns: set[str]) -> Array:
    has_blank = np.zeros(len(cohort), dtype=bool)
    for name in columns:
        if cohort.columns[name] in cohort.baseline_columns:
            has_blank |= cohort.blanks(name)
        else:
            has_blank[cohort.risk_sets.row_people()[cohort.blanks(name)]] = True
    return np.flatnonzero(~has_blank)


def _says_too_little(cohort: Cohort, prepared: Prepared) -> bool:
    """A model that never sees a level of a treatment would give it an effect of exactly zero."""

    def lacks_values(name: str) -> bool:
        present, everyones = (
            np.unique(prepared.plan.timeline.population(sample).values(name))
            for sample in (cohort, prepared.cohort)
        )
        levels = set(cohort.columns[name].levels).intersection(everyones)
        return len(present) < 2 or not levels <= set(present)

    try:
        cohort = prepared.plan.timeline.population(cohort)
    except FitError:  # none of them is eligible
        return True
    return bool(
        len(cohort) < FEWEST_COMPLETE
        or not all(cohort.risk_sets.sizes[: prepared.plan.reported[-1] + 1])
        or (
            prepared.plan.outcome_kind.is_event
            and np.count_nonzero(cohort.ending == EVENT) < FEWEST_EVENTS
        )
        or any(map(lacks_values, prepared.spec.treatments))
    )
