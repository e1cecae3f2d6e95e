"""From sources in any layout to long records."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.data.layouts.clock import RecordClock
from gformula.data.layouts.follow_up import FollowUp, read_follow_up
from gformula.data.layouts.from_records import RecordRequest
from gformula.data.layouts.grid import DAYS, MEASURED, Grid, is_one_date
from gformula.data.layouts.records import Records, add_baseline, long_records, match_people
from gformula.data.layouts.same_day import one_value_a_day, only_undated
from gformula.data.layouts.visits import Roles, to_grid
from gformula.data.layouts.wide import timed_columns, wide_records
from gformula.data.readers.cells import Cells
from gformula.data.readers.raw_table import RawTable
from gformula.data.records.account import after_death
from gformula.data.records.linking import Linked
from gformula.data.records.look_back import find_beginning
from gformula.data.request import Request, entry_outcome_column
from gformula.errors import InputError, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import means_death


@dataclass(frozen=True)
class Layout:
    baseline: RawTable | None = None
    wide: bool | str = False
    wide_events: str | None = None
    grid: Grid | None = None
    linked: Linked | None = None


def load_records(source: RawTable, request: Request, layout: Layout) -> Records:
    source, layout, without_entry = _with_an_entry(source, request, layout)
    second = layout.baseline

    def is_recorded(name: str) -> bool:
        in_waves = layout.wide and timed_columns(source, name, layout.wide)
        return bool(source.matches(name) or in_waves or (second and second.matches(name)))

    names = [*request.names, *filter(is_recorded, request.starting)]
    if layout.grid:
        names = _recorded_names(names, request, layout.grid, is_recorded)
    if layout.linked:
        names = [name for name in names if name not in layout.linked.histories]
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
    records = replace(
        records, people_in_file=len(records.ids) + without_entry, people_without_entry=without_entry
    )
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


def of_people(table: RawTable, person: str, ids: Array) -> RawTable:
    """Their rows alone."""
    codes, all_ids = table.identifiers(person)
    return table.with_frame(table.frame[pd.Index(all_ids).isin(ids)[codes]])


def _with_an_entry(
    source: RawTable, request: Request, layout: Layout
) -> tuple[RawTable, Layout, int]:
    """Where entry is a first record: without those who have none, and how many they are."""
    linked, grid = layout.linked, layout.grid
    if not (linked and grid and request.id and grid.entry in linked.dates):
        return source, layout, 0
    ids = source.identifiers(request.id)[1]
    enters = ~np.isnan(linked.dates[grid.entry].first_day(linked.positions(ids)))
    if not enters.any():
        raise InputError(
            f"nobody has a record for {grid.entry}, so nobody enters. Check 'codes' in "
            f"[records.{grid.entry}]. {' '.join(map(str, linked.messages))}"
        )
    if not enters.all():
        people = count_of(int((~enters).sum()), "person", "people")
        text = f"Left out: {people} with no record for {grid.entry}, and so no entry."
        source.messages.append(message("people_left_out", text))
    if layout.baseline:
        layout = replace(layout, baseline=of_people(layout.baseline, request.id, ids[enters]))
    return of_people(source, request.id, ids[enters]), layout, int((~enters).sum())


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
    second, grid, linked = layout.baseline, layout.grid, layout.linked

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
        if linked and name in linked.histories:
            raise InputError(
                f'[visits] uses {name} as a date. Set take = "date" in [records.{name}].'
            )
        return source.cells(name), np.arange(len(records.person))

    clock = RecordClock(records, grid, find, source.reading.date_format, linked, source.messages)
    follow_up, dated = read_follow_up(clock, source.messages), None
    if linked:
        source.messages.extend([*linked.messages, *_after_deaths(clock, follow_up, linked)])
        tables = [linked.cohort, *filter(None, [second])]
        beginning = find_beginning(linked, tables, str(request.id), grid, follow_up.are_dates)
        dated = RecordRequest(linked, request, beginning)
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
        replace(records, time_word=request.time), follow_up, grid, roles, dated, source.messages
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


def _after_deaths(clock: RecordClock, follow_up: FollowUp, linked: Linked) -> Iterator[Message]:
    grid = clock.grid
    for event, flags in follow_up.events.items():
        if not means_death(f"{event} {grid.events[event]}"):
            continue
        died = np.full(len(linked.ids), np.nan)
        died[clock.people[flags]] = (follow_up.origin + follow_up.exit * DAYS[grid.unit])[flags]
        for name in (name for name in linked.histories if name not in grid.exits):
            yield from after_death(linked.histories[name], died, event)
