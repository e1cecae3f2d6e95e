"""One analysis, main or alternative, from its first fit to its checked estimates."""

from dataclasses import dataclass

import pandas as pd

from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.estimating.replicated import replicate
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding.estimates import EstimateGuard
from gformula.inference.replicates import Replicates
from gformula.inference.runner import Execution
from gformula.inference.store import Store
from gformula.messages import Message
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics import derived_tables, messages_about
from gformula.topics.base import Replication, Tables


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
    replicated = replicate(prepared, first.job, execution, store, followers=first.followers)
    ledger, estimates, replicates = replicated.ledger, replicated.estimates, replicated.replicates
    everyone = replicated.followers.tally(NATURAL_COURSE)
    replication = Replication(
        estimates, replicated.earlier, replicates, ledger.failures(), everyone
    )
    tables = derived_tables(first.study, replication)
    first.study.tables |= tables
    messages = [
        *first.messages,
        *messages_about(tables, first.study),
        *ledger.messages(),
        *replicated.advice,
    ]
    guard = EstimateGuard(replicated.followers, prepared.provenance.ids)
    return Estimated(prepared, first, estimates, replicates, first.study.tables, messages, guard)
