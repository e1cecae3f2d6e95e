"""One analysis, main or alternative, from its first fit to its checked estimates."""

from dataclasses import dataclass

import pandas as pd

from gformula.analysis.cohort.checking.agreement import estimator_differences
from gformula.analysis.cohort.checking.estimates import estimates_messages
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


@dataclass(frozen=True)
class Estimated:
    prepared: Prepared
    first: FirstFit
    estimates: pd.DataFrame
    replicates: Replicates
    tables: dict[str, pd.DataFrame]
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
    tables = first.tables | {
        "failures": ledger.failures(),
        "simulation_error": simulation_table(prepared, first.diagnostics, estimates),
    }
    if len(differences := estimator_differences(prepared, replicates)):
        tables["estimator_differences"] = differences
    if len(replicated.earlier):
        tables["curves"] = replicated.earlier
    if prepared.stored.coefficients:
        tables["msm_coefficients"] = structural_table(prepared, replicates, tables["coefficients"])
    if prepared.plan.subgroups:
        tables["subgroups"] = subgroup_sizes(replicated.followers)
        tables["subgroup_differences"] = subgroup_differences(prepared, replicates, estimates)
    messages = [
        *first.messages,
        *estimates_messages(prepared, estimates, tables),
        *ledger.messages(),
        *replicated.advice,
    ]
    guard = EstimateGuard(replicated.followers, prepared.flow.in_file)
    return Estimated(prepared, first, estimates, replicates, tables, messages, guard)
