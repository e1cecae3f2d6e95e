"""The public functions that read a file, and that put dated records on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import Codes, Reading
from gformula.data.readers.stacked import refuse_stack
from gformula.data.readers.typed_frame import typed_frame
from gformula.data.request import MEASURED, Request
from gformula.errors import InputError
from gformula.intake.loading import Layout, load_rows
from gformula.intake.records.linking import Linked
from gformula.intake.records.selecting import DatedTables
from gformula.messages import announce, ranked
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
    """Turn dated records into one row per person and interval.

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
    marked = [n for n in varying if n not in grid.starts and takes.get(n, "last") == "last"]
    indicators = [name + MEASURED for name in marked]
    request = Request(
        id=id,
        time=time,
        censoring="censored",
        varying=[*varying, *indicators],
        baseline=keep,
        treatments=[*treatments, *grid.starts],
        other_events=list(grid.events),
    )
    layout = Layout(None if baseline is None else open_table(baseline, reading), grid=grid)
    source = open_table(data, replace(reading, sheet=sheet))
    for table in filter(None, (source, layout.baseline)):
        refuse_stack(table.frame, table.label, "Put each on the grid in turn, or use an Analysis.")
    if grid.date and not id:
        raise InputError("'id' must name the column that identifies a person.")
    if definitions:
        layout = replace(layout, linked=Linked(definitions, DatedTables(), source, request, grid))
    rows = load_rows(source, request, layout)
    announce(ranked(source.messages))
    ids = rows.ids[rows.person]
    if id and pd.api.types.is_numeric_dtype(source.frame.iloc[:, source.position(id)]):
        ids = pd.to_numeric(ids)
    names = [*keep, *grid.ages, *varying, *indicators, "censored", *grid.events]
    columns = {name: rows.columns[name].decode(rows.values[name]) for name in names}
    return pd.DataFrame({id or "person": ids, time: rows.time, **columns})
