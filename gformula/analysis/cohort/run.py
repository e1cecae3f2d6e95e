"""Runs a prepared cohort analysis: fit the original data, replicate, try it otherwise, save."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.analysis.cohort.describing.facts import facts_of, identity_of
from gformula.analysis.cohort.estimating.estimated import Estimated, estimate
from gformula.analysis.cohort.estimating.first_fit import FirstFit, fit_first
from gformula.analysis.cohort.preparing.memory import within_memory
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness import Reruns
from gformula.analysis.cohort.robustness.base import Findings
from gformula.analysis.cohort.withholding.result import (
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
from gformula.reporting.messages import messages_table
from gformula.topics.best import BEST, best_table
from gformula.topics.bookkeeping import MESSAGES
from gformula.topics.estimates import ESTIMATES
from gformula.topics.protocol import PROTOCOL, protocol_table


def run(
    prepared: Prepared, execution: Execution, out: str | Path | None, overwrite: bool
) -> Result:
    """Run a prepared analysis and its reruns, and save the result in `out` if that is given."""
    reruns = Reruns(prepared)
    execution = within_memory(execution, reruns.analyses)
    with locked(out) as folder:
        seed = choose_seed(prepared.spec.inference.seed, folder.saved_seed() if folder else None)
        first = fit_first(prepared, seed)
        manifest = new_manifest("cohort", identity_of(prepared), seed)
        if folder:
            has_rule = prepared.plan.disclosure.hides_counts
            folder.claim(manifest, overwrite, prepared.plan.reference, has_rule)

        busy = replace(execution, meanwhile=partial(_meanwhile, reruns, first, folder))
        main = estimate(prepared, first, busy, folder.store if folder else None)
        found = reruns.run(main, execution, folder)
        result = _result(main, found, manifest, execution)

        if folder:
            stage("Writing the tables, the figures and the report")
            result._write_numbers(folder)
            result._write_report(folder, execution.warm_workers)
    return result


def _meanwhile(reruns: Reruns, first: FirstFit, folder: Folder | None) -> None:
    """Do what this process can while the workers make the main replicates."""
    reruns.begin(first)
    if folder:
        import gformula.reporting.report  # noqa: F401  (it takes half a second)


def _result(main: Estimated, found: Findings, manifest: Manifest, execution: Execution) -> Result:
    """Put the analysis and its reruns together, and withhold what must not be shown."""
    prepared, rule = main.prepared, main.prepared.plan.disclosure
    exact = main.tables | found.tables
    exact[ESTIMATES] = pd.concat([main.estimates, found.estimates], ignore_index=True)
    tables = guarded_tables(exact, prepared, main.guard)
    notes = list(withheld_notes(tables, prepared.plan))
    estimates = tables.pop(ESTIMATES.name)
    messages = found.all_messages([*main.messages, *notes, *_limited_workers(execution)])
    manifest = manifest.replace(
        analysis=as_json(prepared.written.describe()),
        facts=facts_of(prepared, main.first).guarded(rule),
        level=prepared.spec.inference.level,
    ).with_messages(guarded_messages(messages, prepared))
    if prepared.share < 1:
        ratios = np.flatnonzero(prepared.stored.ratios).tolist()
        manifest = manifest.replace(subsamples={"share": prepared.share, "ratios": ratios})
    result = Result(estimates, main.replicates, tables, manifest.to_json())
    written = {PROTOCOL: protocol_table(result._view), MESSAGES: messages_table(result.messages)}
    if prepared.written.sweep:
        written[BEST] = best_table(result._view)
    return replace(result, tables=tables | guarded_tables(written, prepared))


def _limited_workers(execution: Execution) -> Iterator[Message]:
    if not execution.remote and execution.workers < replace(execution, most_workers=None).workers:
        yield message("execution", f"Memory allowed only {execution.workers} worker(s).")
