"""Reads the data, in whichever layout they come, as long rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.data.readers.raw_table import RawTable
from gformula.data.request import MEASURED, Request, entry_outcome_column
from gformula.errors import InputError
from gformula.intake.long import add_baseline, long_rows
from gformula.intake.records.linking import Linked
from gformula.intake.rows import Rows, people_in
from gformula.intake.visits.clock import Clock
from gformula.intake.visits.gridding import to_grid
from gformula.intake.wide import timed_columns, wide_rows
from gformula.messages import message
from gformula.numerics.arrays import Array
from gformula.spec.data import Grid


@dataclass(frozen=True)
class Layout:
    """How the main table is laid out, and the tables beside it. By default it is long and alone."""

    baseline: RawTable | None = None
    wide: bool | str = False
    wide_events: str | None = None
    grid: Grid | None = None
    linked: Linked | None = None


def load_rows(source: RawTable, request: Request, layout: Layout) -> Rows:
    """Read the requested columns as one row per person and time. Messages go to the source's."""
    second, grid, linked = layout.baseline, layout.grid, layout.linked
    without_entry = 0
    if linked and grid and request.id and grid.entry in linked.dates:
        ids = source.identifiers(request.id)[1]
        entering = _entering(source, ids, linked, grid.entry)
        source, without_entry = of_people(source, request.id, entering), len(ids) - len(entering)
        second = second and of_people(second, request.id, entering)

    def in_waves(name: str) -> bool:
        return bool(layout.wide and timed_columns(source, name, layout.wide))

    def in_second(name: str) -> bool:
        return bool(second and second.matches(name))

    def is_recorded(name: str) -> bool:
        return in_waves(name) or in_second(name) or bool(source.matches(name))

    names = [*request.names, *filter(is_recorded, request.starting)]
    if grid:
        names = _recorded_names(names, request, grid, is_recorded)
    if linked:
        names = [name for name in names if name not in linked.columns]
    moving = {*request.varying, *request.events} - set(request.treatments)
    joined = [n for n in names if n not in moving and in_second(n) and not source.matches(n)]
    own = [name for name in names if name not in joined]
    for name in (name for name in request.groups if not in_second(name)):
        source.position(name)
    if layout.wide:
        rows = wide_rows(source, request, own, layout.wide, layout.wide_events)
    else:
        rows = long_rows(source, replace(request, time=None) if grid else request, own)
    in_file = len(rows.ids) + without_entry
    rows = replace(rows, people_in_file=in_file, people_without_entry=without_entry)
    if second:
        rows = add_baseline(rows, second, request, joined)
        rows.messages.extend(second.messages)
        for name in filter(in_second, own):
            rows.note("file_reading", f"{name} is in both files, and is taken from {source.label}.")
    if grid:
        rows = to_grid(Clock(rows, grid, request, source, second, linked), request, joined)
    for name in request.treatments:
        has_one_value = name in joined or (layout.wide and name in own and not in_waves(name))
        if has_one_value and request.time_zero is not None:  # it is the treatment from time zero
            rows.values[name] = np.where(rows.time < request.time_zero, np.nan, rows.values[name])
    return rows


def of_people(table: RawTable, person: str, ids: Array) -> RawTable:
    """Keep the rows whose column `person` holds one of these ids."""
    codes, all_ids = table.identifiers(person)
    return table.with_frame(table.frame[pd.Index(all_ids).isin(ids)[codes]])


def _entering(source: RawTable, ids: Array, linked: Linked, entry: str) -> Array:
    """Give the ids of those who have the record that marks entry, and count the others."""
    enters = ~np.isnan(linked.dates[entry].first_day(linked.positions(ids)))
    if not enters.any():
        raise InputError(
            f"nobody has a record for {entry}, so nobody enters. Check 'codes' in "
            f"[records.{entry}]. {' '.join(map(str, linked.messages))}"
        )
    if not enters.all():
        text = f"Left out: {people_in(~enters)} with no record for {entry}, and so no entry."
        source.messages.append(message("people_left_out", text))
    return np.asarray(ids[enters])


def _recorded_names(
    names: list[str], request: Request, grid: Grid, is_recorded: Callable[[str], bool]
) -> list[str]:
    """Give the columns to read, as the grid itself makes events, starts, ages and indicators."""
    for event in request.events:
        if event != request.censoring and event not in grid.events:
            raise InputError(
                f'[visits] must say when {event} happens. Write events = {{ {event} = "COLUMN" }} '
                f"for a column of dates, or events = {{ {event} = 1 }} for a code in the column "
                "that 'status' names."
            )
    if unused := [event for event in grid.events if event not in request.events]:
        raise InputError(
            f"[visits] lists the event {unused[0]}, which the analysis does not use. If it "
            "prevents the outcome, give it a 'formula' under [competing]. To count it as "
            f'censoring, write name = "{unused[0]}" under [censoring].'
        )
    made = {*request.events, *grid.starts, *grid.ages}
    if request.measured_outcome and not is_recorded(entry_outcome_column(request.outcome)):
        made.add(entry_outcome_column(request.outcome))
    names = [name if is_recorded(name) else name.removesuffix(MEASURED) for name in names]
    return [name for name in dict.fromkeys(names) if name not in made]
