"""A job's replicates, and the estimates that they give."""

from dataclasses import dataclass

import pandas as pd

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.tables import estimate_table
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.inference.job import Job
from gformula.inference.ledger import Ledger
from gformula.inference.runner import Execution, complete
from gformula.inference.schedule import Schedule
from gformula.inference.store import Store
from gformula.messages import Message


@dataclass(frozen=True)
class Replicated:
    ledger: Ledger
    estimates: pd.DataFrame
    advice: list[Message]
    followers: Followers


def replicate(
    prepared: Prepared,
    job: Job,
    execution: Execution,
    store: Store | None,
    schedule: Schedule | None = None,
    imputed: Cohort | None = None,
) -> Replicated:
    """By default on the analysis's own schedule. `imputed` is the first imputation, if at hand."""
    schedule, estimators = schedule or prepared.schedule, prepared.estimators
    ledger = Ledger(schedule.shapes, estimators.names)
    complete(job, ledger, execution, store)
    followers = Followers(prepared.plan, job.data_sets, imputed)
    estimates, advice = estimate_table(
        prepared.plan,
        estimators.quantities,
        ledger.replicates(),
        schedule.methods,
        prepared.spec.inference.level,
        followers,
    )
    return Replicated(ledger, estimates, advice, followers)
