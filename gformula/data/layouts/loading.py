"""From sources in any layout to long records."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.data.layouts.follow_up import read_follow_up
from gformula.data.layouts.grid import Grid, is_one_date
from gformula.data.layouts.records import Records, add_baseline, long_records, match_people
from gformula.data.layouts.same_day import one_value_a_day, only_undated
from gformula.data.layouts.visits import MEASURED, Roles, to_grid
from gformula.data.layouts.wide import timed_columns, wide_records
from gformula.data.readers.cells import Cells
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request, entry_outcome_column
from gformula.errors import InputError
from gformula.messages import message
from gformula.numerics.arrays import Array


@dataclass(frozen=True)
class Layout:
    baseline: RawTable | None = None
    wide: bool | str = False
    wide_events: str | None = None
    grid: Grid | None = None


def load_records(source: RawTable, request: Request, layout: Layout) -> Records:
    second = layout.baseline

    def is_recorded(name: str) -> bool:
        in_waves = layout.wide and timed_columns(source, name, layout.wide)
        return bool(source.matches(name) or in_waves or (second and second.matches(name)))

    names = [*request.names, *filter(is_recorded, request.starting)]
    if layout.grid:
        names = _recorded_names(names, request, layout.grid, is_recorded)
    moving = {*request.varying, *request.events} - set(request.treatments)
    joined = [
        n
        for n in names
        if second and n not in moving and second.matches(n) and not source.matches(n)
    ]
    from_source = [name for name in names if name not in joined]
    for name in request.groups:
        if not (second and second.matches(name)):
            source.position(name)
    if layout.wide:
        records = wide_records(source, request, from_source, layout.wide, layout.wide_events)
    else:
        records = long_records(
            source, replace(request, time=None) if layout.grid else request, from_source
        )
    records = replace(records, people_in_file=len(records.ids))
    if second:
        records = add_baseline(records, second, request, joined)
        source.messages.extend(second.messages)
        source.messages.extend(
            message("file_reading", f"{name} is in both files, and is taken from {source.label}.")
            for name in from_source
            if second.matches(name)
        )
    if layout.grid:
        records = _gridded(records, source, request, layout, joined)
    per_person = [
        *joined,
        *(
            name
            for name in from_source
            if layout.wide and not timed_columns(source, name, layout.wide)
        ),
    ]
    for name in set(per_person).intersection(request.treatments):
        if request.time_zero is not None:  # one value per person is the treatment from time zero
            records.values[name] = np.where(
                records.time < request.time_zero, np.nan, records.values[name]
            )
    return records


def _recorded_names(
    names: list[str], request: Request, grid: Grid, is_recorded: Callable[[str], bool]
) -> list[str]:
    """The columns to read, as the grid itself makes events, starts and was-measured indicators."""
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
    if request.outcome_kind.is_measured and not is_recorded(entry_outcome_column(request.outcome)):
        made.add(entry_outcome_column(request.outcome))
    names = [name if is_recorded(name) else name.removesuffix(MEASURED) for name in names]
    return [name for name in dict.fromkeys(names) if name not in made]


def _gridded(
    records: Records, source: RawTable, request: Request, layout: Layout, joined: list[str]
) -> Records:
    assert layout.grid and request.time
    second, grid = layout.baseline, layout.grid

    def for_everyone(name: str, one: pd.Series) -> tuple[Cells, Array]:
        return Cells(name, one, source.place), np.zeros(len(records.person), dtype=np.intp)

    def find(name: str) -> tuple[Cells, Array]:
        if second and second.matches(name) and not source.matches(name):
            people = long_records(second, replace(request, time=None, groups=()), [])
            return second.cells(name), match_people(records.ids, people, second)[records.person]
        if name in (str(given) for given in grid.exits if isinstance(given, float)):
            return for_everyone(name, pd.Series([float(name)]))
        if not source.matches(name) and is_one_date(name):
            return for_everyone(name, pd.to_datetime(pd.Series([name]), errors="coerce"))
        return source.cells(name), np.arange(len(records.person))

    follow_up = read_follow_up(
        records, layout.grid, find, source.reading.date_format, source.messages
    )
    outcome = None if request.outcome_kind.is_event else request.outcome
    indicated = [
        name.removesuffix(MEASURED) for name in request.names if name not in records.columns
    ]
    moving = [
        name
        for name in (*request.auxiliary, *request.starting)
        if name in records.columns
        and (
            records.per_person(name)[1].any()
            or (name in request.timed and records.first_known_later(name, follow_up.visits))
        )
    ]
    measured = list(dict.fromkeys(filter(None, [*request.varying, outcome, *moving, *indicated])))
    own_facts = only_undated(records, follow_up, measured)
    roles = Roles(measured, request.treatments, request.censoring, outcome, [*joined, *own_facts])
    records = one_value_a_day(
        records, follow_up, grid, set(measured) - set(own_facts), source.messages
    )
    if request.censoring in follow_up.events:
        follow_up.events.pop(request.censoring)
    gridded = to_grid(
        replace(records, time_word=request.time), follow_up, layout.grid, roles, source.messages
    )
    waits = not np.isin(follow_up.entry, grid.edges[grid.history :]).all()
    for name in (n for n in request.starting if waits and n in records.columns and n not in moving):
        source.messages.append(
            message(
                "stale_first_value",
                f"{name} starts from its one recorded value, but follow-up may begin later than "
                "that was recorded. For an age, give the date of birth under 'ages' in [visits].",
            )
        )
    for name in set(request.baseline) - set(gridded.columns):
        raise InputError(
            f"{request.used_by.get(name, 'the analysis')} uses {name}, but {outcome} has no record "
            "by entry. Set 'after_entry' in [visits], and leave out 'nearest'."
        )
    return gridded
