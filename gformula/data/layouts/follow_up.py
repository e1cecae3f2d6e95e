"""When each person's visit records begin and end, and how."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gformula.arrays import Array
from gformula.data.columns import Column, show_number
from gformula.data.layouts.records import Records
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days
from gformula.errors import Caution, InputError, count_of, listing

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

Finder = Callable[[str], tuple[Cells, Array]]  # a column, and its row for each record


@dataclass(frozen=True)
class Grid:
    """The settings of [visits]."""

    date: str
    limits: tuple[float, ...]
    unit: str
    times: tuple[float, ...] | None
    entry: str | None
    exit: str | datetime.date | None
    status: str | None
    events: Mapping[str, str | float]
    starts: Mapping[str, str]
    ages: Mapping[str, str]
    carry_forward: float
    before_entry: float
    nearest: str
    censoring: str


@dataclass(frozen=True)
class FollowUp:
    """Times are since entry, in the grid's unit."""

    visits: Array  # per record
    exit: Array  # per person, as are the rest
    events: dict[str, Array]
    starts: dict[str, Array]
    ages: dict[str, Array]  # in years


class _Dates:
    """Every column of dates that [visits] names, and the times since entry that they give."""

    def __init__(
        self, records: Records, grid: Grid, find: Finder, date_format: str | None, notes: list[str]
    ) -> None:
        self.records, self.grid = records, grid
        event_dates = () if grid.status else grid.events.values()
        names = [grid.date, grid.entry, grid.exit, *event_dates]
        names += [*grid.starts.values(), *grid.ages.values()]
        found = {str(name): find(str(name)) for name in names if name}
        parsed, are_dates = read_days([cells for cells, _ in found.values()], date_format)
        self.days = {
            name: values[rows]
            for (name, (_, rows)), values in zip(found.items(), parsed, strict=True)
        }
        if (undated := np.isnan(self.days[grid.date])).any():
            problem = f"has a record with no {grid.date}"
            raise records.fault(undated, lambda _: problem, "Date it, or remove it.")
        self.entry = self._entry(are_dates, notes)
        self.refuse(np.isnan(self.entry), f"has no {grid.entry}", "Everyone needs an entry date.")

    def _entry(self, are_dates: bool, notes: list[str]) -> Array:
        grid, people = self.grid, len(self.records.ids)
        if grid.entry == grid.date or (are_dates and not grid.entry):
            entry = np.full(people, np.inf)
            np.minimum.at(entry, self.records.person, self.days[grid.date])
            notes.append("Time counts from each person's first record.")
            return entry
        return (
            self.per_person(grid.entry, self.days[grid.entry]) if grid.entry else np.zeros(people)
        )

    def refuse(self, people: Array, problem: str, fix: str) -> None:
        if people.any():
            raise self.records.fault(people[self.records.person], lambda _: problem, fix)

    def per_person(self, name: str, values: Array) -> Array:
        records = replace(self.records, columns={name: Column(name)}, values={name: values})
        chosen, differing = records.per_person(name)
        if differing.any():
            raise records.fault(differing, lambda _: f"has a second {name}", "Keep one per person.")
        return chosen

    def _in_units(self, days: Array) -> Array:
        return np.round(days / DAYS[self.grid.unit], 9)

    def of_records(self, name: str) -> Array:
        return self._in_units(self.days[name] - self.entry[self.records.person])

    def of_people(self, name: str) -> Array:
        return self._in_units(self.per_person(name, self.days[name]) - self.entry)


def read_follow_up(
    records: Records, grid: Grid, find: Finder, date_format: str | None, notes: list[str]
) -> FollowUp:
    dates = _Dates(records, grid, find, date_format, notes)
    visits = dates.of_records(grid.date)
    exit_ = dates.of_people(str(grid.exit)) if grid.exit else np.full(len(records.ids), np.nan)
    if grid.status:
        events = _events_from_status(dates, grid.status, exit_, find, notes)
    else:
        exit_, events = _events_from_dates(dates, exit_, notes)
    exit_ = _exit_or_last_visit(dates, exit_, visits, notes)
    dates.refuse(exit_ < 0, "leaves follow-up before entering it", "Correct the dates.")
    in_years = DAYS[grid.unit] / DAYS["years"]
    return FollowUp(
        visits=visits,
        exit=exit_,
        events=events,
        starts={name: dates.of_people(column) for name, column in grid.starts.items()},
        ages={name: -dates.of_people(column) * in_years for name, column in grid.ages.items()},
    )


def _events_from_status(
    dates: _Dates, name: str, exit_: Array, find: Finder, notes: list[str]
) -> dict[str, Array]:
    cells, rows = find(name)
    column, values = cells.encode(factor=True)
    status = dates.per_person(name, values[rows])
    events = _coded_events(column, status, dates.grid, notes)
    lacking = np.isnan(status) | np.isnan(exit_)
    dates.refuse(lacking, f"has no {name} or {dates.grid.exit}", "Everyone needs both.")
    return events


def _events_from_dates(
    dates: _Dates, exit_: Array, notes: list[str]
) -> tuple[Array, dict[str, Array]]:
    """Follow-up ends at the exit or the first event, whichever is earlier."""
    times = {event: dates.of_people(str(column)) for event, column in dates.grid.events.items()}
    first = np.fmin.reduce([exit_, *times.values()])
    events = {event: time == first for event, time in times.items()}
    happened = sum(events.values(), np.zeros(len(first)))
    dates.refuse(happened > 1, "has two events on one day", "Keep the one that came first.")
    for event, time in times.items():
        if later := int(((time > first) & (happened == 0)).sum()):
            notes.append(
                Caution(
                    f"{event} is dated after {dates.grid.exit} for "
                    f"{count_of(later, 'person', 'people')}, "
                    "who therefore count as censored. 'exit' should be the last date on which "
                    "an event would have been recorded, which may be later than the last visit."
                )
            )
    return first, events


def _exit_or_last_visit(dates: _Dates, exit_: Array, visits: Array, notes: list[str]) -> Array:
    if not (unknown := int(np.isnan(exit_).sum())):
        return exit_
    last_visit = np.zeros(len(exit_))
    np.maximum.at(last_visit, dates.records.person, visits)
    note = (
        f"Follow-up ends at the last visit for {count_of(unknown, 'person', 'people')} "
        f"with no exit date."
    )
    if (exit_ > last_visit).any() and not dates.grid.exit:
        note = Caution(
            f"{note} Events after a last visit are counted but survival after it is not, which "
            "overstates risks. Set 'exit' to a column, or to the date when the data were closed."
        )
    notes.append(note)
    return np.where(np.isnan(exit_), last_visit, exit_)


def _coded_events(column: Column, status: Array, grid: Grid, notes: list[str]) -> dict[str, Array]:
    codes = {}
    for event, given in grid.events.items():
        text = given if isinstance(given, str) else show_number(given)
        code = column.code_of(text) if isinstance(given, str) or column.is_text else given
        if code not in column.levels:
            raise InputError(
                f"[visits] says that {event} is {grid.status} {text}, but {grid.status} takes the "
                f"values {listing(map(column.label_of, column.levels))}."
            )
        codes[event] = code
    if len(set(codes.values())) < len(codes):
        raise InputError(f"two events in [visits] have the same {grid.status}. Give each its own.")
    if others := [
        level for level in np.unique(status[~np.isnan(status)]) if level not in codes.values()
    ]:
        notes.append(f"{grid.status} {listing(map(column.label_of, others))} counts as censoring.")
    return {event: status == code for event, code in codes.items()}
