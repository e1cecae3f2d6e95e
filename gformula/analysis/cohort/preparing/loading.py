"""From an analysis and its files to a checked cohort."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.flow import Flow, apply_conditions, verdicts
from gformula.analysis.cohort.preparing.unused_columns import UnusedColumns
from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.data.readers.arrow import release_arrow_memory
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import RawTable, Reading, loose
from gformula.data.readers.stacked import find_stack, read_as_imputed, refuse_stack
from gformula.data.request import Request, first_value_column
from gformula.errors import InputError, suggest
from gformula.intake.assemble import assemble
from gformula.intake.loading import Layout, load_rows, of_people
from gformula.intake.records.linking import Linked
from gformula.intake.records.selecting import DatedTables
from gformula.messages import Message, message
from gformula.plan.needs import with_conditions
from gformula.spec.specification import Specification

CohortData: TypeAlias = pd.DataFrame | str | Path | None


class Given(NamedTuple):
    """What a run was passed, and the dated tables that it has read so far."""

    data: CohortData
    baseline: CohortData
    dated: DatedTables


@dataclass(frozen=True)
class Loaded:
    """A cohort as it was read, with where it came from and who was left out."""

    cohort: Cohort  # with its blanks, where they are known
    provenance: Provenance
    supplied: list[Cohort]  # imputations made elsewhere
    messages: list[Message]
    flow: Flow


def _reading(spec: Specification) -> Reading:
    keys = [field.name for field in fields(Reading) if field.name in Specification.model_fields]
    return Reading(**{key: getattr(spec, key) for key in keys})


def open_further(spec: Specification, table: pd.DataFrame | str | Path) -> RawTable:
    """Open a table beside the main one, with the same settings but for the sheet."""
    further = replace(open_table(table, replace(_reading(spec), sheet=None)), follows_sheet=False)
    refuse_stack(
        further.frame,
        further.label,
        "Only the main file may hold them. Join a baseline table to it, and for a target keep one.",
    )
    return further


def load_cohort(spec: Specification, request: Request, given: Given) -> Loaded:
    """Read the files into a checked cohort of the eligible. The tables themselves are not kept."""
    loaded = _read_and_check(spec, request, given)
    release_arrow_memory()
    return loaded


def _read_and_check(spec: Specification, request: Request, given: Given) -> Loaded:
    data = spec.file if given.data is None else given.data
    baseline = spec.baseline_file if given.baseline is None else given.baseline
    if data is None:
        raise InputError("there are no data. Set 'file' in [data], or pass a file or a DataFrame.")
    source = open_table(data, _reading(spec))
    layout = Layout(
        baseline=None if baseline is None else open_further(spec, baseline),
        wide=spec.wide,
        wide_events=spec.wide_events,
        grid=spec.grid(),
    )
    if (definitions := spec.record_definitions()) and layout.grid:
        linked = Linked(definitions, given.dated, source, request, layout.grid)
        layout = replace(layout, linked=linked)
    in_second = layout.baseline.names if layout.baseline else ()
    known = set(map(loose, (*spec.records, *request.names, *source.names, *in_second)))
    if unknown := [name for name in spec.detection_limits if loose(name) not in known]:
        hint = suggest(unknown[0], request.names)
        raise InputError(f"'detection_limits' has '{unknown[0]}', which is no column. {hint}")
    loaded = (_load_the_eligible if spec.eligible else _load)(spec, request, source, layout)
    _require_known_dates(spec, loaded.cohort)
    loaded.messages.extend(_derived_notes(spec, request, source, loaded.cohort))
    unused = UnusedColumns(spec, request, source, loaded.cohort, loaded.provenance)
    loaded.messages.extend(unused.warnings())
    return loaded


def _load(
    spec: Specification,
    request: Request,
    source: RawTable,
    layout: Layout,
    restricted: Callable[[RawTable], RawTable] = lambda table: table,
) -> Loaded:
    """Assemble the cohort from the `restricted` rows, and each imputation that is
    stacked in them.
    """

    def load(frame: pd.DataFrame) -> tuple[Cohort, Provenance]:
        table = restricted(source.with_frame(frame))
        # The records get no name here, so that they are freed as soon as they are sorted.
        return assemble(load_rows(table, request, layout), request)

    supplied: list[Cohort] = []
    if stack := find_stack(source.frame):
        original, copies = stack
        source.messages.append(read_as_imputed(len(copies)))
        cohort, provenance = load(copies[0])
        supplied = [cohort, *(load(copy)[0] for copy in copies[1:])]
        _check_supplied(supplied, spec)
        incomplete = cohort if original is None else load(original)[0]
        if incomplete.risk_sets.sizes == cohort.risk_sets.sizes:
            cohort = incomplete
    else:
        cohort, provenance = load(source.frame)
    flow = Flow.starting(provenance, len(cohort))
    return Loaded(cohort, provenance, supplied, source.messages, flow)


def _load_the_eligible(
    spec: Specification, request: Request, source: RawTable, layout: Layout
) -> Loaded:
    """Read everyone to judge them, and then the eligible as if the file held no others."""
    # Those who are not eligible need no weight or cluster.
    first_request = replace(with_conditions(request, spec), weights=None, groups=())
    if not spec.id and source.frame.index.has_duplicates:  # the rows' labels stand in for ids
        source = source.with_frame(source.frame.reset_index(drop=True))
    second = layout.baseline
    unheard = replace(layout, baseline=replace(second, messages=[]) if second else None)
    everyone = _load(spec, first_request, replace(source, messages=[]), unheard)
    provenance, copies = everyone.provenance, (everyone.cohort, *everyone.supplied)
    by_copy = [verdicts(spec, copy, provenance) for copy in copies]
    kept = apply_conditions(spec, by_copy, everyone.flow, source.messages)

    def restricted(table: RawTable) -> RawTable:
        if spec.id:
            return of_people(table, spec.id, provenance.ids[kept])
        stack = find_stack(source.frame)
        first = stack.completed[0] if stack else source.frame
        is_kept = np.isin(np.asarray(first.index, str), provenance.ids[kept])
        return table.with_frame(table.frame[is_kept])

    layout = replace(layout, baseline=restricted(second) if second else None)
    return replace(_load(spec, request, source, layout, restricted), flow=everyone.flow)


def _require_known_dates(spec: Specification, cohort: Cohort) -> None:
    """Refuse the date of a first record as a column, unless everyone has one."""
    for name, column in spec.records.items():
        if column.take == "date" and name in cohort.columns and cohort.blanks(name).any():
            raise InputError(
                f"{name} is the date of a first record, which not everyone has by time zero. For "
                f'whether they have one, set take = "ever" in [records.{name}].'
            )


def _derived_notes(
    spec: Specification, request: Request, source: RawTable, cohort: Cohort
) -> Iterator[Message]:
    """Say what becomes of the data's own column for each derived variable."""
    for name in (variable.column for variable in spec.variables if variable.value is not None):
        if first_value_column(name) in cohort.columns:
            text = "is derived, so only its first recorded value is used"
        elif name in request.starting:
            text = "is derived from its own past and is not in the data, so its lag starts at 0"
        elif source.matches(name):
            text = "is derived, so the data's own column is not used"
        else:
            continue
        yield message("derived_variable", f"{name} {text}.")


def _check_supplied(copies: list[Cohort], spec: Specification) -> None:
    """Refuse imputations made elsewhere that have blanks, or differ in their people or events."""
    if spec.imputation.delta or spec.sensitivity:
        raise InputError("a delta cannot be added to imputations made elsewhere. Remove it.")
    first = copies[0]
    for number, copy in enumerate(copies, 1):
        if (
            copy.columns != first.columns
            or copy.risk_sets.sizes != first.risk_sets.sizes
            or (copy.ending != first.ending).any()
        ):
            raise InputError(
                f"imputation {number} differs from the first in its people, events or levels. "
                "Events and censoring must not be imputed."
            )
        for name in copy.columns:
            if copy.blanks(name).any():
                raise InputError(
                    f"{name} still has blanks in imputation {number}. Impute every column that the "
                    "analysis uses, with a row for each skipped time."
                )
