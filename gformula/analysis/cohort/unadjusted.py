"""Two comparisons that a reviewer asks for: no adjustment, and no imputation."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparation import Prepared
from gformula.analysis.cohort.replicated import replicate
from gformula.analysis.cohort.tables import estimate_table
from gformula.analysis.results.folder import Folder
from gformula.arrays import Array
from gformula.data.cohort import EVENT, Cohort
from gformula.errors import FitError, count_of
from gformula.estimators.cohort.crude import Crude, crude_plan
from gformula.estimators.cohort.measures import quantities
from gformula.inference.intervals import INTERVALS
from gformula.inference.job import DataSets, Job
from gformula.inference.replicates import Replicates, succeeded
from gformula.inference.resampling import Resampler
from gformula.inference.runner import Execution
from gformula.inference.schedule import make_schedule
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE

FEWEST_COMPLETE, FEWEST_EVENTS = 30, 5


def crude_replicates(crude: Crude, prepared: Prepared, job: Job, imputation: int) -> Array:
    """The estimate in one imputation, and then in its share of the bootstrap samples."""
    schedule = prepared.schedule
    share = max(-(-schedule.bootstraps // schedule.imputations), 2) if schedule.bootstraps else 0
    samples = map(job.data_sets.times_drawn, range(imputation * share, (imputation + 1) * share))
    return np.array([crude.estimate(None), *map(crude.estimate, samples)])


def crude_estimates(prepared: Prepared, by_imputation: Iterable[Array]) -> pd.DataFrame:
    """Only the rows that are defined, which takes followers at every time."""
    plan, values = crude_plan(prepared.plan), np.array(list(by_imputation))
    listed, names = quantities(plan, CRUDE), tuple(map(str, range(values.shape[2])))
    if not succeeded(values[:, 0]).any():
        return pd.DataFrame()
    imputed, resampled, neither = values[:, 0], values[:, 1:], values[:0]
    if not succeeded(resampled).any():
        method, replicates = "none", Replicates(names, imputed, neither, neither)
    elif len(values) > 1:
        method, replicates = "mi_boot", Replicates(names, imputed, resampled, neither)
    else:
        in_samples = resampled.transpose(1, 0, 2)
        method, replicates = "bootstrap", Replicates(names, imputed, neither, in_samples)
    level = prepared.spec.inference.level
    table = estimate_table(plan, listed, replicates, [INTERVALS[method]], level)[0]
    return table[table["estimate"].notna()]


def complete_case_estimates(
    prepared: Prepared, job: Job, execution: Execution, folder: Folder | None, notes: list[str]
) -> pd.DataFrame:
    """The same estimators and models, among those with no blank at any time."""
    cohort = prepared.cohort
    if prepared.imputer:
        cohort = prepared.imputer.restrictions.deduce(cohort)[0]
    people = _without_blanks(cohort, set(cohort.columns) - set(prepared.request.auxiliary))
    if len(people) == len(cohort):
        return pd.DataFrame()
    cohort, plan, main = cohort.take(people), prepared.plan, prepared.schedule
    absent = (
        "There is no complete-case estimate for comparison, from the "
        f"{count_of(len(people), 'person', 'people')} with no missing value"
    )
    if _says_too_little(cohort, prepared):
        notes.append(f"{absent}: they are too few, or have too few events or treatments.")
        return pd.DataFrame()
    groups = (None if own is None else own[people] for own in (plan.clusters, plan.strata))
    data_sets = DataSets(cohort, None, Resampler.of(len(people), *groups), job.data_sets.seed)
    schedule = make_schedule(None if main.bootstraps else main.methods, main.bootstraps, 1, False)
    store = folder.store_for([COMPLETE_CASES]) if folder else None
    execution = replace(execution, title=COMPLETE_CASES)
    try:
        own = replicate(prepared, Job(data_sets, job.estimator), execution, store, schedule)
    except FitError:
        notes.append(f"{absent}: the models cannot be fitted to them.")
        return pd.DataFrame()
    return own.estimates.assign(people=len(people))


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
        own, everyones = (np.unique(c.follow_up.values(name)) for c in (cohort, prepared.cohort))
        levels = set(cohort.columns[name].levels).intersection(everyones)
        return len(own) < 2 or not levels <= set(own)

    return bool(
        len(cohort) < FEWEST_COMPLETE
        or not all(cohort.risk_sets.sizes[: cohort.history + prepared.plan.reported[-1] + 1])
        or (prepared.plan.survival and np.count_nonzero(cohort.ending == EVENT) < FEWEST_EVENTS)
        or any(map(lacks_values, prepared.spec.treatments))
    )
