"""Runs an analysis's replicates, and makes the estimates, tables and messages that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.sparse import with_sparse_limits
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding.estimates import EstimateGuard
from gformula.estimators.cohort.curves import Quantity
from gformula.estimators.cohort.observed import Observed
from gformula.estimators.cohort.stored import Stored
from gformula.inference.bands import with_bands
from gformula.inference.intervals import IntervalMethod
from gformula.inference.job import FIRST_FIT, Job
from gformula.inference.ledger import Ledger
from gformula.inference.replicates import Replicates, of_quantities
from gformula.inference.runner import Execution, complete
from gformula.inference.store import Store
from gformula.inference.subsamples import at_full_size
from gformula.inference.summary import summarise
from gformula.measures import MEASURES
from gformula.messages import Message
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics import derived_tables, messages_about
from gformula.topics.base import Replication, Tables
from gformula.topics.estimates import BANDS, ESTIMATE_COLUMNS, KEYS


def estimate_table(
    plan: Plan,
    quantities: Sequence[Quantity],
    replicates: Replicates,
    methods: Sequence[IntervalMethod],
    level: float,
    followers: Followers,
) -> tuple[pd.DataFrame, list[Message]]:
    """Make the rows of `estimates.csv`, and give any advice."""
    is_ratio = np.array([quantity.is_ratio for quantity in quantities])
    scales = is_ratio, np.array([quantity.limits for quantity in quantities])
    intervals, advice = summarise(replicates, methods, level, *scales, names_undefined=False)
    labels = pd.DataFrame(quantities)
    curves = labels.groupby(["estimator", "measure", "strategy", "subgroup", "variable"]).indices
    intervals = with_bands(intervals, replicates, methods, level, list(curves.values()), *scales)
    labels = pd.concat([labels] * len(methods), ignore_index=True)
    table = pd.concat([labels, intervals], axis=1)[ESTIMATE_COLUMNS]
    table.loc[table["reference"] == "", "p_value"] = np.nan
    table, of_few_events = with_sparse_limits(table, followers, level)
    table = _with_e_values(table)
    if "nnt" in plan.settings.measures:
        table = pd.concat([table, _needed_to_treat(table)], ignore_index=True)
    return table, advice + of_few_events


def _needed_to_treat(table: pd.DataFrame) -> pd.DataFrame:
    """Make the rows of the number needed to treat, from those of the risk difference.

    Limits that straddle no effect pass through infinity, so lower may then exceed upper.
    """
    differences = table[table["measure"] == "risk_difference"]
    prevented = -differences[["estimate", "lower", "upper", *BANDS]].replace(0.0, np.nan)
    kept = differences[[*KEYS, "interval_end", "variable", "p_value"]]
    return kept.assign(measure="nnt", **dict((1 / prevented).items()))


def _with_e_values(table: pd.DataFrame) -> pd.DataFrame:
    """Add the E-value of each risk ratio, and of the value in its interval that is nearest to 1."""

    def e_value(ratio: Array) -> Array:
        away = np.where(ratio > 0, np.maximum(ratio, 1 / ratio), np.nan)
        return np.asarray(away + np.sqrt(away * (away - 1)))

    is_risk_ratio = table["measure"].isin(
        [measure.name for measure in MEASURES.values() if measure.is_ratio and measure.of_risks]
    )
    values = table[["estimate", "lower", "upper"]].to_numpy(float).T
    ratio, lower, upper = np.where(is_risk_ratio, values, np.nan)
    with np.errstate(all="ignore"):
        return table.assign(
            e_value=e_value(ratio), e_value_limit=e_value(np.clip(1.0, lower, upper))
        )


def observed_rows(plan: Plan, imputations: Sequence[Observed]) -> pd.DataFrame:
    """Make the rows of the natural course as it was observed, averaged over the imputations."""
    curves = {plan.outcome_kind.measure: np.mean([o.outcome for o in imputations], axis=0)}
    if plan.competes:
        curves["competing_risk"] = np.mean([o.competing for o in imputations], axis=0)
    rows, labels = [], ["", *(subgroup.label for subgroup in plan.subgroups)]
    for measure, (group, label), index in product(curves, enumerate(labels), plan.reported):
        time, end = plan.times[index], plan.ends[index] if plan.outcome_at_end else np.nan
        key = Quantity("observed", measure, NATURAL_COURSE, "", label, time, end, "")._asdict()
        rows.append({**key, "method": "none", "estimate": curves[measure][index, group]})
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Replicated:
    """A finished job's replicates, with the estimates and intervals that they give."""

    ledger: Ledger
    replicates: Replicates  # as at the cohort's full size
    estimates: pd.DataFrame
    advice: list[Message]
    followers: Followers
    earlier: pd.DataFrame  # the estimates at times before the last that are not reported


def replicate(
    prepared: Prepared,
    job: Job,
    execution: Execution,
    store: Store | None,
    followers: Followers | None = None,
) -> Replicated:
    """Run a job's replicates, or restore them from the store, and make the tables of estimates.

    `followers` are the job's, if they are at hand.
    """
    schedule, stored = prepared.schedule, prepared.stored
    ledger = Ledger(schedule.shapes, stored.names)
    if store:
        store.convert = stored.against_our_reference
    if prepared.plan.population.target_varies_apart:
        _fit_the_whole(job)
    complete(job, ledger, execution, store)
    followers, share = followers or Followers(prepared.plan, job.data_sets), job.data_sets.share
    replicates = at_full_size(ledger.replicates(), share, stored.ratios)

    def table_of(quantities: list[Quantity], first: int) -> tuple[pd.DataFrame, list[Message]]:
        theirs = of_quantities(replicates, first + np.arange(len(quantities)))
        level = prepared.spec.inference.level
        table, advice = estimate_table(
            prepared.plan, quantities, theirs, schedule.methods, level, followers
        )
        if share < 1:  # no bootstrap sample moves the estimate
            count = len(theirs.imputed)
            errors = theirs.imputed.std(axis=0) / np.sqrt(max(count - 1, 1))
            table["mc_error"] = pd.Series(np.tile(errors, len(schedule.methods)))
        return table, advice

    estimates, advice = table_of(prepared.estimators.quantities, 0)
    earlier = pd.DataFrame()
    if stored.earlier:
        earlier = table_of(stored.earlier, len(prepared.estimators.names))[0].drop(columns=BANDS)
    return Replicated(ledger, replicates, estimates, advice, followers, earlier)


def _fit_the_whole(job: Job) -> None:
    """Fit the original data unless that is done, as a target's noise is measured by those fits."""
    assert isinstance(job.estimator, Stored)
    estimators, data_sets = job.estimator.estimators, job.data_sets
    if not estimators.is_fitted:
        with np.errstate(all="ignore"):
            completed = CompletedCohort(estimators.plan, data_sets.imputed(0))
            estimators.fit_original(completed, stream(data_sets.seed, FIRST_FIT))


@dataclass(frozen=True)
class Estimated:
    """One analysis with its estimates, tables and messages, from which nothing is withheld yet."""

    prepared: Prepared
    first: FirstFit
    estimates: pd.DataFrame
    replicates: Replicates
    tables: Tables  # with those of the first fit, and the estimates
    messages: list[Message]
    guard: EstimateGuard  # which has yet to be applied to these

    @property
    def seed(self) -> int:
        return self.first.job.data_sets.seed


def estimate(
    prepared: Prepared, first: FirstFit, execution: Execution, store: Store | None
) -> Estimated:
    """Compute an analysis's replicates, and make the tables and messages that come of them."""
    done = replicate(prepared, first.job, execution, store, first.followers)
    ledger, estimates, replicates = done.ledger, done.estimates, done.replicates
    everyone = first.followers.tally(NATURAL_COURSE)
    replication = Replication(estimates, done.earlier, replicates, ledger.failures(), everyone)
    tables = derived_tables(first.study, replication)
    first.study.tables |= tables
    of_tables = messages_about(tables, first.study)
    messages = [*first.messages, *of_tables, *ledger.messages(), *done.advice]
    guard = EstimateGuard(first.followers, prepared.provenance.ids)
    return Estimated(prepared, first, estimates, replicates, first.study.tables, messages, guard)
