"""Runs a prepared cohort analysis: fit the original data, replicate, try it otherwise, save."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.analysis.cohort.describing.facts import facts_of, identity_of
from gformula.analysis.cohort.estimating.estimated import Estimated, estimate
from gformula.analysis.cohort.estimating.first_fit import FirstFit, fit_first
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.preparing.workers import within_memory
from gformula.analysis.cohort.robustness import RERUNS
from gformula.analysis.cohort.robustness.base import Found, Rerun
from gformula.analysis.cohort.robustness.gathering import all_analyses, all_messages
from gformula.analysis.cohort.robustness.side_by_side import described, side_by_side
from gformula.analysis.cohort.withholding.result import (
    guarded_facts,
    guarded_messages,
    guarded_tables,
    withheld_notes,
)
from gformula.analysis.results.folder import Folder, locked, new_manifest
from gformula.analysis.results.identity import as_json
from gformula.analysis.results.result import Result
from gformula.inference.runner import Execution
from gformula.manifest import Manifest
from gformula.messages import Message, message
from gformula.numerics.streams import choose_seed
from gformula.progress import stage
from gformula.reporting.best import best_table
from gformula.reporting.messages import messages_table
from gformula.reporting.protocol import protocol_table
from gformula.spec.alternatives import MAIN


def run(
    prepared: Prepared, execution: Execution, out: str | Path | None, overwrite: bool
) -> Result:
    reruns = [kind(prepared) for kind in RERUNS]
    execution = within_memory(execution, all_analyses(prepared, reruns))
    with locked(out) as folder:
        seed = choose_seed(prepared.spec.inference.seed, folder.saved_seed() if folder else None)
        first = fit_first(prepared, seed)
        manifest = new_manifest("cohort", identity_of(prepared), seed)
        if folder:
            folder.claim(manifest, overwrite, prepared.plan.reference)

        busy = replace(execution, meanwhile=partial(_meanwhile, reruns, first, folder))
        main = estimate(prepared, first, busy, folder.store if folder else None)
        found = [rerun.run(main, execution, folder) for rerun in reruns]
        result = _result(main, found, manifest, execution)

        if folder:
            stage("Writing the tables, the figures and the report")
            result._write_numbers(folder)
            result._write_report(folder, execution.warm_workers)
    return result


def _meanwhile(reruns: Sequence[Rerun], first: FirstFit, folder: Folder | None) -> None:
    for rerun in reruns:
        rerun.begin(first)
    if folder:
        import gformula.reporting.report  # noqa: F401  (it takes half a second)


def _result(
    main: Estimated, found: Sequence[Found], manifest: Manifest, execution: Execution
) -> Result:
    prepared, tables = main.prepared, dict(main.tables)
    compared = {MAIN: described(main.guard.guarded(main.estimates), prepared, main.first.people)}
    for part in found:
        tables |= part.tables
        compared |= part.compared
    tables["alternatives"] = side_by_side(compared)
    further = [part.estimates for part in found if len(part.estimates)]
    estimates = main.guard.guarded(pd.concat([main.estimates, *further], ignore_index=True))
    tables, rule = guarded_tables(tables, main.guard, prepared), prepared.plan.disclosure
    notes = withheld_notes(estimates, len(prepared.plan.reported), rule)
    messages = all_messages([*main.messages, *notes, *_limited_workers(execution)], found)
    manifest = manifest.replace(
        analysis=as_json(prepared.written.describe()),
        facts=guarded_facts(facts_of(prepared, main.first), rule),
        level=prepared.spec.inference.level,
    ).with_messages(guarded_messages(messages, prepared))
    if prepared.share < 1:
        ratios = np.flatnonzero(prepared.stored.ratios).tolist()
        manifest = manifest.replace(subsamples={"share": prepared.share, "ratios": ratios})
    result = Result(estimates, main.replicates, tables, manifest.to_json())
    if prepared.written.sweep:
        tables["best"] = best_table(result._view)
    tables["protocol"] = protocol_table(result._view)
    tables["messages"] = messages_table(result.messages)
    return result


def _limited_workers(execution: Execution) -> Iterator[Message]:
    if not execution.remote and execution.workers < replace(execution, most_workers=None).workers:
        yield message("execution", f"Memory allowed only {execution.workers} worker(s).")
