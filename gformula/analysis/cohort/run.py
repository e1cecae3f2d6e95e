"""Runs a prepared cohort analysis: fit the original data, replicate, summarise, save."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.cautions import (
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
from gformula.analysis.cohort.tables import (
    estimate_table,
    intervals_of,
    observed_rows,
    simulation_table,
)
from gformula.analysis.results.folder import Folder, new_manifest
from gformula.analysis.results.identity import as_json
from gformula.analysis.results.result import Result
from gformula.estimators.cohort.observed import Observed
from gformula.inference.job import Job
from gformula.inference.ledger import Ledger
from gformula.inference.runner import Execution, complete
from gformula.inference.store import Store
from gformula.manifest import Manifest
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage
from gformula.prose import joined
from gformula.streams import choose_seed


@dataclass(frozen=True)
class Replicated:
    """A job's replicates, and the estimates that they give."""

    ledger: Ledger
    estimates: pd.DataFrame
    advice: list[str]
    workers: int


def run(prepared: Prepared, execution: Execution, folder: Folder | None, overwrite: bool) -> Result:
    seed = choose_seed(prepared.spec.inference.seed, folder.saved_seed() if folder else None)
    execution = replace(execution, most_workers=workers_that_fit(prepared))
    first = fit_first(prepared, seed)
    manifest = new_manifest("cohort", identity_of(prepared), seed)
    if folder:
        folder.claim(manifest, overwrite)
    main = _replicate(prepared, first.job, execution, folder.store if folder else None)
    by_delta = _sensitivity(prepared, first.job, main, execution, folder)
    result = _result(prepared, first, main, by_delta, manifest, execution)
    if folder:
        stage("Writing the tables, the figures and the report")
        result._write_numbers(folder)
        result._write_report(folder, main.workers)
    return result


def _replicate(
    prepared: Prepared, job: Job, execution: Execution, store: Store | None
) -> Replicated:
    schedule, quantities = prepared.schedule, prepared.estimators.quantities
    ledger = Ledger(schedule.shapes, prepared.estimators.names)
    workers = complete(job, ledger, execution, store)
    level = prepared.spec.inference.level
    intervals, advice = intervals_of(quantities, ledger.replicates(), schedule.methods, level)
    return Replicated(ledger, estimate_table(prepared.plan, quantities, intervals), advice, workers)


def _sensitivity(
    prepared: Prepared, job: Job, main: Replicated, execution: Execution, folder: Folder | None
) -> dict[float, Replicated]:
    """The analysis again for each delta, on the same random numbers."""
    settings = prepared.spec.sensitivity
    if settings is None:
        return {}
    by_delta = {}
    for delta in sorted({0.0, *settings.deltas}):
        by_delta[delta] = main
        if delta or prepared.spec.imputation.delta:
            data_sets = replace(job.data_sets, imputer=prepared.imputer_with_delta(delta))
            store = folder.store_for([settings.variable, settings.when, delta]) if folder else None
            by_delta[delta] = _replicate(prepared, Job(data_sets, job.estimator), execution, store)
    return by_delta


def _result(
    prepared: Prepared,
    first: FirstFit,
    main: Replicated,
    by_delta: dict[float, Replicated],
    manifest: Manifest,
    execution: Execution,
) -> Result:
    estimates = pd.concat([main.estimates, _observed(prepared, first)], ignore_index=True)
    tables = first.tables | {
        "failures": main.ledger.failures(),
        "simulation_error": simulation_table(prepared, first.diagnostics, estimates),
    }
    grid = check_grid(prepared, first, main.estimates)
    if len(grid.table):
        tables["finer_grid"] = grid.table
    differences = estimator_differences(prepared, main.ledger.replicates())
    if len(differences):
        tables["estimator_differences"] = differences
    if by_delta:
        varied = [own.estimates.assign(delta=delta) for delta, own in by_delta.items()]
        tables["sensitivity"] = pd.concat(varied, ignore_index=True)
    warnings = [
        *first.warnings,
        *grid.warnings,
        *disagreements(prepared, differences, main.estimates),
        *undefined_estimates(main.estimates, prepared.spec.time or "time"),
        *identical_strategies(estimates),
        *simulation_cautions(tables["simulation_error"]),
        *main.ledger.warnings(),
        *main.advice,
    ]
    failing = {
        f"{delta:g}": own
        for delta, own in by_delta.items()
        if own is not main and own.ledger.causes
    }
    for own in list(failing.values())[:1]:
        warnings.append(
            f"With a delta of {joined(list(failing))}, replicates failed. At the first, "
            f"{own.ledger.warnings()[0]}"
        )
    notes = [
        *prepared.notes,
        *(n for f in first.diagnostics.findings.values() for n in f.notes),
        *grid.notes,
    ]
    if not execution.remote and execution.workers < replace(execution, most_workers=None).workers:
        notes.append(f"Memory allowed only {execution.workers} worker(s).")
    manifest = manifest.replace(
        analysis=as_json(prepared.spec.describe()),
        facts=facts_of(prepared, first.diagnostics),
        level=prepared.spec.inference.level,
        warnings=list(dict.fromkeys(warnings)),
        notes=notes,
    )
    return Result(estimates, main.ledger.replicates(), tables, manifest.to_json())


def _observed(prepared: Prepared, first: FirstFit) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        others = [
            Observed(CompletedCohort(prepared.plan, first.job.data_sets.imputed(imputation)))
            for imputation in range(1, prepared.schedule.imputations)
        ]
    return observed_rows(prepared.plan, [first.diagnostics.observed, *others])
