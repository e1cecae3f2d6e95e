"""When each person's visit records begin and end, and how."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column, show_number
from gformula.data.layouts.grid import DAYS, Grid, is_one_date
from gformula.data.layouts.records import Records
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days
from gformula.errors import InputError, count_of, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import means_death

JOINS_UP = 1e-6  # a stop and the next start may differ by this, from rounding
FEW_EVENTS, MANY_SILENT = 20, 0.1
Finder = Callable[[str], tuple[Cells, Array]]  # a column, and its row for each record


@dataclass(frozen=True)
class FollowUp:
    """Times are on the grid's scale, and in its unit."""

    visits: Array  # per record
    stops: Array  # likewise, where its values stop holding
    are_dates: bool  # and not numbers
    entry: Array  # per person, as are the rest
    exit: Array
    events: dict[str, Array]
    starts: dict[str, Array]
    ages: dict[str, Array]  # in years

    def of_people(self, kept: Array, records: Records) -> "FollowUp":
        def chosen(per_person: dict[str, Array]) -> dict[str, Array]:
            return {name: values[kept] for name, values in per_person.items()}

        return FollowUp(
            visits=self.visits[kept[records.person]],
            stops=self.stops[kept[records.person]],
            are_dates=self.are_dates,
            entry=self.entry[kept],
            exit=self.exit[kept],
            events=chosen(self.events),
            starts=chosen(self.starts),
            ages=chosen(self.ages),
        )


class _Dates:
    """Every column of dates that [visits] names, and the times that they give."""

    def __init__(
        self,
        records: Records,
        grid: Grid,
        find: Finder,
        date_format: str | None,
        messages: list[Message],
    ) -> None:
        self.records, self.grid = records, grid
        event_dates = () if grid.status else grid.events.values()
        names = [grid.date, grid.stop, grid.entry, grid.origin, grid.exit, *event_dates]
        names += [*grid.starts.values(), *grid.ages.values()]
        found = {str(name): find(str(name)) for name in names if name}
        columns = [cells for cells, _ in found.values()]
        parsed, self.are_dates = read_days(columns, date_format, DAYS[grid.recorded_in])
        self.days = {
            name: values[rows]
            for (name, (_, rows)), values in zip(found.items(), parsed, strict=True)
        }
        for name in filter(None, (grid.date, grid.stop)):
            if (undated := np.isnan(self.days[name])).any():
                problem = f"has a record with no {name}"
                raise records.fault(undated, lambda _: problem, "Date it, or remove it.")
        entry = self._entry(messages)
        self.origin = self._origin() if grid.late_entry else entry
        self.entry = self._in_units(entry - self.origin)

    def _entry(self, messages: list[Message]) -> Array:
        grid, people = self.grid, len(self.records.ids)
        if grid.entry and grid.entry != grid.date:
            return self._required(grid.entry)
        if grid.date and (grid.entry or self.are_dates or grid.late_entry):
            entry = np.full(people, np.inf)
            np.minimum.at(entry, self.records.person, self.days[grid.date])
            messages.append(
                message(
                    "follow_up",
                    "Each person joins at their first record."
                    if grid.late_entry
                    else "Time counts from each person's first record.",
                )
            )
            return entry
        if self.are_dates or grid.late_entry:
            raise InputError(
                "[visits] needs 'entry', the column that says when each person joined."
            )
        return np.zeros(people)

    def _origin(self) -> Array:
        if self.grid.origin:
            return self._required(str(self.grid.origin))
        if self.are_dates:
            raise InputError(
                "with late entry, [visits] needs 'origin': the column of dates from which time "
                "counts, such as birth or diagnosis, or one date for everyone."
            )
        return np.zeros(len(self.records.ids))

    def _required(self, name: str) -> Array:
        days = self.per_person(name, self.days[name])
        self.refuse(np.isnan(days), f"has no {name}", "Everyone needs one.")
        return days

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
        return self._in_units(self.days[name] - self.origin[self.records.person])

    def of_people(self, name: str) -> Array:
        return self._in_units(self.per_person(name, self.days[name]) - self.origin)


def read_follow_up(
    records: Records, grid: Grid, find: Finder, date_format: str | None, messages: list[Message]
) -> FollowUp:
    dates = _Dates(records, grid, find, date_format, messages)
    visits = dates.of_records(grid.date) if grid.date else _one_row_each(dates)
    stops, final = dates.of_records(grid.stop) if grid.stop else visits, None
    if grid.stop:
        exit_, final = _spells(dates, visits, stops)
    else:
        exit_ = dates.of_people(str(grid.exit)) if grid.exit else np.full(len(records.ids), np.nan)
    if grid.status:
        events = _events_from_status(dates, grid.status, exit_, final, find, messages)
    else:
        exit_, events = _events_from_dates(dates, exit_, messages)
    exit_ = _exit_or_last_visit(dates, exit_, visits, messages)
    dates.refuse(exit_ < dates.entry, "leaves follow-up before entering it", "Correct the dates.")
    if grid.date and is_one_date(grid.exit):
        messages += _long_silences(dates, exit_, events, visits)
    in_years = DAYS[grid.unit] / DAYS["years"]
    return FollowUp(
        visits=visits,
        stops=stops,
        are_dates=dates.are_dates,
        entry=dates.entry,
        exit=exit_,
        events=events,
        starts={name: dates.of_people(column) for name, column in grid.starts.items()},
        ages={
            name: (dates.entry - dates.of_people(column)) * in_years
            for name, column in grid.ages.items()
        },
    )


def _one_row_each(dates: _Dates) -> Array:
    """Each row's values are those at entry."""
    records = dates.records
    if (repeats := pd.Series(records.person).duplicated().to_numpy()).any():
        fix = "Name the column with each record's 'date' in [visits], or keep one row per person."
        raise records.fault(repeats, lambda _: "has a second row", fix)
    return np.asarray(dates.entry[records.person])


def _spells(dates: _Dates, start: Array, stop: Array) -> tuple[Array, Array]:
    """Check that start/stop rows join up. Returns each person's exit, and which rows are final."""
    records, grid = dates.records, dates.grid
    order = np.lexsort((stop, start, records.person))
    follows = np.diff(records.person[order], prepend=-1) == 0
    rank = np.argsort(order)
    is_first, final = ~follows[rank], ~np.roll(follows, -1)[rank]
    gap = np.where(is_first, 0.0, start - np.roll(stop[order], 1)[rank])
    late = is_first & (start > dates.entry[records.person] + JOINS_UP)
    faults = (
        (stop < start, f"has a row whose {grid.stop} is before its {grid.date}", "Correct it."),
        (
            gap < -JOINS_UP,
            "has a row that overlaps the one before",
            "Each must start where the last stopped.",
        ),
        (
            gap > JOINS_UP,
            "has a gap before this row",
            "If an event in the gap would have been recorded, fill it with a row. Otherwise "
            "remove the rows after it, as the person had to survive the gap to have them.",
        ),
        (
            late,
            "has a first row that starts after entry",
            f'If each person\'s follow-up begins with their first row, set entry = "{grid.date}" '
            "in [visits]; to keep the scale of the dates too, set late_entry = true in [data].",
        ),
    )
    for flagged, problem, fix in faults:
        if flagged.any():
            raise records.fault(flagged, lambda _: problem, fix)
    return dates.per_person(str(grid.stop), np.where(final, stop, np.nan)), final


def _events_from_status(
    dates: _Dates,
    name: str,
    exit_: Array,
    final: Array | None,
    find: Finder,
    messages: list[Message],
) -> dict[str, Array]:
    """With start/stop rows, only the `final` one may end in an event."""
    cells, rows = find(name)
    column, values = cells.encode(factor=True)
    values, grid = values[rows], dates.grid
    status = dates.per_person(name, values if final is None else np.where(final, values, np.nan))
    codes = _event_codes(column, status, grid, messages)
    lacking = np.isnan(status) | np.isnan(exit_)
    dates.refuse(lacking, f"has no {name} or {grid.exit or grid.stop}", "Everyone needs both.")
    if final is not None and (early := ~final & np.isin(values, _all(codes))).any():
        raise dates.records.fault(
            early,
            lambda row: f"has {name} = {column.label_of(values[row])} before their last row",
            f"{name} must say what happened at that row's {grid.stop}. If the event can recur, "
            "remove the rows after the first.",
        )
    return {event: np.isin(status, event_codes) for event, event_codes in codes.items()}


def _events_from_dates(
    dates: _Dates, exit_: Array, messages: list[Message]
) -> tuple[Array, dict[str, Array]]:
    """Follow-up ends at the exit or the first event, whichever is earlier."""
    times = {event: dates.of_people(str(column)) for event, column in dates.grid.events.items()}
    first = np.fmin.reduce([exit_, *times.values()])
    events = {event: time == first for event, time in times.items()}
    happened = sum(events.values(), np.zeros(len(first)))
    dates.refuse(happened > 1, "has two events on one day", "Keep the one that came first.")
    for event, time in times.items():
        if later := int(((time > first) & (time <= dates.grid.limits[-1]) & (happened == 0)).sum()):
            messages.append(
                message(
                    "event_after_exit",
                    f"{event} is dated after {dates.grid.exit or dates.grid.stop} for "
                    f"{count_of(later, 'person', 'people')}, "
                    "who therefore count as censored. 'exit' should be the last date on which "
                    "an event would have been recorded, which may be later than the last visit.",
                    about=event,
                )
            )
    return first, events


def _last_visits(dates: _Dates, visits: Array) -> Array:
    last_visit = dates.entry.copy()
    np.maximum.at(last_visit, dates.records.person, visits)
    return last_visit


def _long_silences(
    dates: _Dates, exit_: Array, events: dict[str, Array], visits: Array
) -> Iterator[Message]:
    """A closing date is right only if events are found in those who no longer attend."""
    silence, had_event = (
        exit_ - _last_visits(dates, visits),
        np.any([0 * exit_, *events.values()], axis=0),
    )
    if had_event.sum() < FEW_EVENTS:
        return
    longest = 1.5 * np.quantile(silence[had_event], 0.99)
    if (silent := ~had_event & (silence > longest)).mean() > MANY_SILENT:
        yield message(
            "long_silence",
            f"{silent.sum():,} people were last seen over {longest:.3g} {dates.grid.unit} before "
            "'exit', and hardly any event came so long after a visit. If their events would have "
            "been missed, risks are too low: set 'exit' to a column with the date on which each "
            "person was lost.",
        )


def _exit_or_last_visit(
    dates: _Dates, exit_: Array, visits: Array, messages: list[Message]
) -> Array:
    if not (unknown := int(np.isnan(exit_).sum())):
        return exit_
    if not dates.grid.date:
        dates.refuse(
            np.isnan(exit_), f"has no {dates.grid.exit}", "Everyone without an event needs one."
        )
    last_visit = _last_visits(dates, visits)
    note = message(
        "follow_up",
        f"Follow-up ends at the last visit for {count_of(unknown, 'person', 'people')} "
        f"with no exit date.",
    )
    if (exit_ > last_visit).any() and not dates.grid.exit:
        note = message(
            "no_exit",
            f"{note} Events after a last visit are counted but survival after it is not, which "
            "overstates risks. Set 'exit' to a column with the date on which each person was "
            "lost. Only if events are known even after people stop attending, as from a register, "
            "set it to the date when the data were closed.",
            about="exit",
        )
    messages.append(note)
    return np.where(np.isnan(exit_), last_visit, exit_)


def _all(codes: dict[str, list[float]]) -> list[float]:
    return [code for event_codes in codes.values() for code in event_codes]


def _event_codes(
    column: Column, status: Array, grid: Grid, messages: list[Message]
) -> dict[str, list[float]]:
    codes: dict[str, list[float]] = {}
    for event, given in grid.events.items():
        text = given if isinstance(given, str) else show_number(given)
        if isinstance(given, str) or column.is_text:
            codes[event] = column.codes_of(text)
        else:
            codes[event] = [float(given)] if given in column.levels else []
        if not codes[event]:
            raise InputError(
                f"[visits] says that {event} is {grid.status} {text}, but {grid.status} takes the "
                f"values {listing(map(column.label_of, column.levels))}."
            )
    if len(set(_all(codes))) < len(_all(codes)):
        raise InputError(f"two events in [visits] have the same {grid.status}. Give each its own.")
    if others := list(np.setdiff1d(status[~np.isnan(status)], _all(codes))):
        labels = listing(map(column.label_of, others))
        note = message("follow_up", f"{grid.status} {labels} counts as censoring.")
        if means_death(labels):
            note = message(
                "death_as_censoring",
                f"{note} So the estimates are those had nobody died of it. To let it prevent the "
                "outcome, add it to 'events' in [visits], and model it under [competing].",
            )
        messages.append(note)
    return codes
