"""One analysis, main or alternative, from its first fit to its checked estimates."""

from dataclasses import dataclass, replace

import pandas as pd

from gformula.analysis.cohort.checking.agreement import disagreements, estimator_differences
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.estimating.replicated import replicate
from gformula.analysis.cohort.estimating.structural import structural_table
from gformula.analysis.cohort.estimating.subgroups import subgroup_differences, subgroup_sizes
from gformula.analysis.cohort.estimating.tables import simulation_table
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding.estimates import EstimateGuard
from gformula.inference.replicates import Replicates
from gformula.inference.runner import Execution
from gformula.inference.store import Store
from gformula.messages import Message
from gformula.topics import messages_about
from gformula.topics.base import Tables
from gformula.topics.bookkeeping import FAILURES
from gformula.topics.coefficients import COEFFICIENTS
from gformula.topics.curves import CURVES
from gformula.topics.estimates import ESTIMATES, ESTIMATOR_DIFFERENCES, SIMULATION_ERROR
from gformula.topics.structural import MSM_COEFFICIENTS
from gformula.topics.subgroups import SUBGROUP_DIFFERENCES, SUBGROUPS


@dataclass(frozen=True)
class Estimated:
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
    replicated = replicate(prepared, first.job, execution, store, followers=first.followers)
    ledger, estimates, replicates = replicated.ledger, replicated.estimates, replicated.replicates
    tables = {
        ESTIMATES: estimates,
        FAILURES: ledger.failures(),
        SIMULATION_ERROR: simulation_table(prepared, first.diagnostics, estimates),
    }
    if len(differences := estimator_differences(prepared, replicates)):
        tables[ESTIMATOR_DIFFERENCES] = differences
    if len(replicated.earlier):
        tables[CURVES] = replicated.earlier
    if prepared.stored.coefficients:
        tables[MSM_COEFFICIENTS] = structural_table(
            prepared, replicates, first.study.tables[COEFFICIENTS]
        )
    if prepared.plan.subgroups:
        tables[SUBGROUPS] = subgroup_sizes(replicated.followers)
        tables[SUBGROUP_DIFFERENCES] = subgroup_differences(prepared, replicates, estimates)
    study = replace(first.study, tables=first.study.tables | tables)
    messages = [
        *first.messages,
        *disagreements(prepared, differences, estimates),
        *messages_about(tables, study),
        *ledger.messages(),
        *replicated.advice,
    ]
    guard = EstimateGuard(replicated.followers)
    return Estimated(prepared, first, estimates, replicates, study.tables, messages, guard)
