"""From an analysis and its files to a checked cohort."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.layouts.assemble import assemble
from gformula.data.layouts.follow_up import Grid
from gformula.data.layouts.loading import Layout, load_records
from gformula.data.provenance import Provenance
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import Reading
from gformula.data.readers.stacked import is_stacked, unstack
from gformula.data.request import Request
from gformula.errors import InputError
from gformula.spec.specification import Specification

CohortData: TypeAlias = pd.DataFrame | str | Path | None


@dataclass(frozen=True)
class Loaded:
    cohort: Cohort  # with its blanks, where they are known
    provenance: Provenance
    supplied: list[Cohort]  # imputations made elsewhere
    notes: list[str]
    warnings: list[str]


def load_cohort(
    spec: Specification, request: Request, data: CohortData, baseline: CohortData
) -> Loaded:
    data = spec.file if data is None else data
    baseline = spec.baseline_file if baseline is None else baseline
    if data is None:
        raise InputError("there are no data. Set 'file' in [data], or pass a file or a DataFrame.")
    reading = Reading(**{field.name: getattr(spec, field.name) for field in fields(Reading)})
    source = open_table(data, reading)
    layout = Layout(
        baseline=None if baseline is None else open_table(baseline, replace(reading, sheet=None)),
        wide=spec.wide,
        wide_events=spec.wide_events,
        grid=Grid(**dict(spec.visits)) if spec.visits else None,
        treatments=list(
            dict.fromkeys(name for rules in spec.strategies.values() for name in rules)
        ),
    )
    notes, warnings = source.notes, list[str]()

    def load(frame: pd.DataFrame) -> tuple[Cohort, Provenance]:
        records = load_records(source.with_frame(frame), request, layout, warnings)
        return assemble(records, request, notes)

    supplied: list[Cohort] = []
    if is_stacked(source.frame):
        original, copies = unstack(source.frame)
        cohort, provenance = load(copies[0])
        supplied = [cohort, *(load(copy)[0] for copy in copies[1:])]
        _check_supplied(supplied, spec)
        if (
            original is not None
            and (incomplete := load(original)[0]).risk_sets.sizes == cohort.risk_sets.sizes
        ):
            cohort = incomplete
    else:
        cohort, provenance = load(source.frame)
    notes += [
        f"{variable.column} is derived, so the data's own column is not used."
        for variable in spec.variables
        if variable.value is not None and source.matches(variable.column)
    ]
    return Loaded(cohort, provenance, supplied, notes, warnings)


def _check_supplied(copies: list[Cohort], spec: Specification) -> None:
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
