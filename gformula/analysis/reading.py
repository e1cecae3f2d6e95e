"""Reading files, and putting visit records on a grid, from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from gformula.data.layouts.grid import MEASURED
from gformula.data.layouts.loading import Layout, load_records
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import Codes, Reading
from gformula.data.readers.stacked import refuse_stack
from gformula.data.readers.typed_frame import typed_frame
from gformula.data.records.linking import Linked
from gformula.data.records.selecting import DatedTables
from gformula.data.request import Request
from gformula.errors import InputError
from gformula.messages import announce, ranked
from gformula.outcomes import SURVIVAL
from gformula.spec.data import DataSettings, Visits
from gformula.spec.records import RecordTables, definitions_of


def read_table(
    path: str | Path,
    *,
    missing: Codes | Mapping[str, Codes] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read any supported file. A column that is not clearly numbers or levels stays as text.

    Args:
        path: A CSV, Stata, SAS, SPSS, R, Excel or Parquet file.
        missing: Codes that mean missing: a list, or a list for each column.
        decimal: The decimal mark, where the file leaves it in doubt.
        delimiter: What separates the cells of a text file.
        encoding: The code page of a file that is not Unicode.
        sheet: The sheet of a workbook, or the object in an R file.
    """
    missing = DataSettings.checked(missing=missing, decimal=decimal, delimiter=delimiter).missing
    source = open_table(path, Reading(missing, decimal, delimiter, encoding, None, sheet))
    frame = typed_frame(source)
    announce(ranked(source.messages))
    return frame


def visits_to_grid(
    data: pd.DataFrame | str | Path,
    *,
    id: str | None = None,
    measurements: Sequence[str] = (),
    keep: Sequence[str] = (),
    treatments: Sequence[str] = (),
    time: str = "time",
    baseline: pd.DataFrame | str | Path | None = None,
    date_format: str | None = None,
    late_entry: bool = False,
    records: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    **visits: Any,
) -> pd.DataFrame:
    """One row per person and interval, from dated records.

    The column `censored` marks those who leave within an interval.

    Args:
        data: The records, as a DataFrame or a path.
        id: The column that identifies a person, unless each row is one.
        measurements: The time-varying columns, in the order of the interval. Each gets a
            `_measured` indicator.
        keep: Baseline columns.
        treatments: Those of the time-varying columns that are treatments.
        time: What to call the grid's time.
        baseline: A second table, with one row per person.
        date_format: How dates are typed, such as "%d/%m/%Y".
        late_entry: People may join after the first limit.
        records: By name, the keys of each column that is made from a dated table, whose `file`
            may be a frame. All but the dates are in the result.
        sheet: The sheet of a workbook, or the object in an R file.
        visits: The keys of `Visits`.
    """
    settings, reading = Visits(**visits), Reading(date_format=date_format)
    grid = settings.grid(late_entry)
    definitions = definitions_of(RecordTables.checked(records=records or {}).records, id, settings)
    takes = {definition.name: definition.take for definition in definitions}
    made = [name for name, take in takes.items() if take != "date" and name not in keep]
    varying = list(dict.fromkeys([*measurements, *treatments, *grid.starts, *made]))
    indicators = [
        name + MEASURED
        for name in varying
        if name not in grid.starts and takes.get(name, "last") == "last"
    ]
    events = list(grid.events)
    request = Request(
        id=id,
        time=time,
        outcome="",
        outcome_kind=SURVIVAL,
        censoring="censored",
        varying=[*varying, *indicators],
        baseline=keep,
        treatments=[*treatments, *grid.starts],
        other_events=events,
    )
    layout = Layout(None if baseline is None else open_table(baseline, reading), grid=grid)
    source = open_table(data, replace(reading, sheet=sheet))
    for table in filter(None, (source, layout.baseline)):
        refuse_stack(table.frame, table.label, "Put each on the grid in turn, or use an Analysis.")
    if grid.date and not id:
        raise InputError("'id' must name the column that identifies a person.")
    if definitions:
        layout = replace(layout, linked=Linked(definitions, DatedTables(), source, request, grid))
    person = id or "person"
    frame = replace(load_records(source, request, layout), person_word=person).to_frame()
    announce(ranked(source.messages))
    if id and pd.api.types.is_numeric_dtype(source.frame.iloc[:, source.position(id)]):
        frame[id] = pd.to_numeric(frame[id])
    return frame[[person, time, *keep, *grid.ages, *varying, *indicators, "censored", *events]]
