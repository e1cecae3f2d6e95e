"""Runs a prepared cohort analysis: fit the original data, replicate, summarise, save."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from gformula.analysis.cohort.alternatives import (
    described,
    dropped_conditions,
    naming,
    own_warnings,
    prepare_alternatives,
    side_by_side,
)
from gformula.analysis.cohort.cautions import (
    few_weighted_events,
    identical_strategies,
    simulation_cautions,
    undefined_estimates,
)
from gformula.analysis.cohort.comparison import disagreements, estimator_differences
from gformula.analysis.cohort.facts import facts_of, identity_of
from gformula.analysis.cohort.finer_grid import check_grid
from gformula.analysis.cohort.first_fit import FirstFit, fit_first
from gformula.analysis.cohort.memory import workers_that_fit
from gformula.analysis.cohort.preparation import Prepared
from gformula.analysis.cohort.replicated import Replicated, replicate
from gformula.analysis.cohort.tables import (
    observed_rows,
    simulation_table,
)
from gformula.analysis.cohort.unadjusted import (
    complete_case_estimates,
    crude_estimates,
    crude_replicates,
)
from gformula.analysis.results.folder import Folder, new_manifest
from gformula.analysis.results.identity import as_json
from gformula.analysis.results.result import Result
from gformula.estimators.cohort.crude import Crude
from gformula.estimators.cohort.observed import Observed
from gformula.inference.job import Job
from gformula.inference.runner import Execution
from gformula.inference.store import Store
from gformula.manifest import Manifest
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage
from gformula.prose import joined
from gformula.reporting.protocol import protocol_table
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE, MAIN
from gformula.streams import choose_seed


@dataclass(frozen=True)
class Estimated:
    """One analysis, main or alternative, with all its replicates."""

    replicated: Replicated
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    notes: list[str]


def run(prepared: Prepared, execution: Execution, folder: Folder | None, overwrite: bool) -> Result:
    seed = choose_seed(prepared.spec.inference.seed, folder.saved_seed() if folder else None)
    # A fault in an alternative should stop the run before it starts.
    alternatives = prepare_alternatives(prepared)
    fitting = min(map(workers_that_fit, (prepared, *alternatives.values())))
    execution = replace(execution, most_workers=fitting)
    first = fit_first(prepared, seed)
    manifest = new_manifest("cohort", identity_of(prepared), seed)
    if folder:
        folder.claim(manifest, overwrite)
    without_models = cache(partial(_without_models, prepared, first))

    def meanwhile() -> None:
        without_models()
        if folder:
            import gformula.reporting.report  # noqa: F401  (it takes half a second)

    store = folder.store if folder else None
    main = _estimate(prepared, first, replace(execution, meanwhile=meanwhile), store)
    _add_sensitivity(prepared, first.job, main, execution, folder)
    observed, crude = without_models()
    complete_cases = complete_case_estimates(prepared, first.job, execution, folder, main.notes)
    compared = {
        MAIN: described(main.replicated.estimates, prepared),
        CRUDE: described(crude, prepared),
        COMPLETE_CASES: described(complete_cases, prepared),
    }
    for name, other in alternatives.items():
        own = _estimate_alternative(name, other, seed, execution, folder)
        compared[name] = described(own.replicated.estimates, other)
        main.notes.extend(dropped_conditions(name, prepared, other))
        main.warnings.extend(own_warnings(name, own.warnings, main.warnings))
    main.tables["alternatives"] = side_by_side(compared)
    result = _result(prepared, first, main, observed, manifest, execution)
    if folder:
        stage("Writing the tables, the figures and the report")
        result._write_numbers(folder)
        result._write_report(folder, execution.warm_workers)
    return result


def _estimate(
    prepared: Prepared, first: FirstFit, execution: Execution, store: Store | None
) -> Estimated:
    replicated = replicate(prepared, first.job, execution, store)
    ledger, estimates = replicated.ledger, replicated.estimates
    tables = first.tables | {
        "failures": ledger.failures(),
        "simulation_error": simulation_table(prepared, first.diagnostics, estimates),
    }
    grid = check_grid(prepared, first, estimates)
    if len(grid.table):
        tables["finer_grid"] = grid.table
    differences = estimator_differences(prepared, ledger.replicates())
    if len(differences):
        tables["estimator_differences"] = differences
    warnings = [
        *first.warnings,
        *grid.warnings,
        *disagreements(prepared, differences, estimates),
        *undefined_estimates(estimates, prepared.spec.time or "time"),
        *few_weighted_events(estimates, tables.get("weights"), prepared.spec.time or "time"),
        *identical_strategies(estimates),
        *simulation_cautions(tables["simulation_error"]),
        *ledger.warnings(),
        *replicated.advice,
    ]
    found = (note for own in first.diagnostics.findings.values() for note in own.notes)
    notes = [*prepared.notes, *found, *grid.notes, *ledger.notes()]
    return Estimated(replicated, tables, warnings, notes)


def _estimate_alternative(
    name: str, prepared: Prepared, seed: int, execution: Execution, folder: Folder | None
) -> Estimated:
    """Its replicates are kept by what decides them, so a changed alternative starts afresh."""
    store = folder.store_for([as_json(identity_of(prepared))]) if folder else None
    with naming(name):
        return _estimate(prepared, fit_first(prepared, seed), replace(execution, title=name), store)


def _add_sensitivity(
    prepared: Prepared, job: Job, main: Estimated, execution: Execution, folder: Folder | None
) -> None:
    """The analysis again for each delta, on the same random numbers."""
    settings = prepared.spec.sensitivity
    if settings is None:
        return
    varied, failing = [], {}
    for delta in sorted({0.0, *settings.deltas}):
        own = main.replicated
        if delta or prepared.spec.imputation.delta:
            data_sets = replace(job.data_sets, imputer=prepared.imputer_with_delta(delta))
            store = folder.store_for([settings.variable, settings.when, delta]) if folder else None
            titled = replace(execution, title=f"delta {delta:g}")
            own = replicate(prepared, Job(data_sets, job.estimator), titled, store)
            if own.ledger.causes:
                failing[f"{delta:g}"] = own.ledger.warnings()[0]
        varied.append(own.estimates.assign(delta=delta))
    main.tables["sensitivity"] = pd.concat(varied, ignore_index=True)
    if failing:
        main.warnings.append(
            f"With a delta of {joined(list(failing))}, replicates failed. At the first, "
            f"{next(iter(failing.values()))}"
        )


def _without_models(prepared: Prepared, first: FirstFit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observed and the crude estimates, which share each imputation as it is made."""
    observed, crude = [], []
    with np.errstate(all="ignore"):
        for imputation in range(prepared.schedule.imputations):
            imputed = first.job.data_sets.imputed(imputation) if imputation else first.imputed
            completed = CompletedCohort(prepared.plan, imputed)
            observed.append(Observed(completed) if imputation else first.diagnostics.observed)
            crude.append(crude_replicates(Crude(completed), prepared, first.job, imputation))
    return observed_rows(prepared.plan, observed), crude_estimates(prepared, crude)


def _result(
    prepared: Prepared,
    first: FirstFit,
    main: Estimated,
    observed: pd.DataFrame,
    manifest: Manifest,
    execution: Execution,
) -> Result:
    notes = list(main.notes)
    if not execution.remote and execution.workers < replace(execution, most_workers=None).workers:
        notes.append(f"Memory allowed only {execution.workers} worker(s).")
    manifest = manifest.replace(
        analysis=as_json(prepared.spec.describe()),
        facts=facts_of(prepared, first.diagnostics),
        level=prepared.spec.inference.level,
        warnings=list(dict.fromkeys(main.warnings)),
        notes=notes,
    )
    estimates = pd.concat([main.replicated.estimates, observed], ignore_index=True)
    result = Result(estimates, main.replicated.ledger.replicates(), main.tables, manifest.to_json())
    return replace(result, tables=main.tables | {"protocol": protocol_table(result._view)})
