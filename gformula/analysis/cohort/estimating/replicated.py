"""A job's replicates, and the estimates that they give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.tables import estimate_table
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.estimators.cohort.curves import Quantity
from gformula.estimators.cohort.stored import Stored
from gformula.inference.job import FIRST_FIT, Job
from gformula.inference.ledger import Ledger
from gformula.inference.replicates import Replicates, of_quantities
from gformula.inference.runner import Execution, complete
from gformula.inference.store import Store
from gformula.inference.subsamples import at_full_size
from gformula.messages import Message
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.topics.estimates import BANDS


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
