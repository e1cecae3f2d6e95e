"""When each person's visit records begin and end, and how."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gformula.data.layouts.clock import RecordClock
from gformula.data.layouts.dated_events import events_from_dates, events_from_status, happenings
from gformula.data.layouts.grid import DAYS, Indicated, is_one_date
from gformula.data.layouts.records import Records
from gformula.data.layouts.spells import end_of_spells
from gformula.errors import count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

FEW_EVENTS, MANY_SILENT = 20, 0.1


@dataclass(frozen=True)
class FollowUp:
    """Times are on the grid's scale, and in its unit."""

    visits: Array  # per record; NaN where it is undated
    hours: Array  # likewise, to put those of one day in order
    stops: Array  # likewise, where its values stop holding
    are_dates: bool  # and not numbers
    origin: Array  # per person, as are the rest: the day from which time counts
    entry: Array
    exit: Array
    events: dict[str, Array]
    starts: dict[str, Array]
    ages: dict[str, Array]  # in years

    def of_people(self, kept: Array, records: Records) -> "FollowUp":
        def chosen(per_person: dict[str, Array]) -> dict[str, Array]:
            return {name: values[kept] for name, values in per_person.items()}

        return FollowUp(
            visits=self.visits[kept[records.person]],
            hours=self.hours[kept[records.person]],
            stops=self.stops[kept[records.person]],
            are_dates=self.are_dates,
            origin=self.origin[kept],
            entry=self.entry[kept],
            exit=self.exit[kept],
            events=chosen(self.events),
            starts=chosen(self.starts),
            ages=chosen(self.ages),
        )


def read_follow_up(clock: RecordClock, messages: list[Message]) -> FollowUp:
    grid = clock.grid
    visits = clock.of_records(grid.date) if grid.date else _one_row_each(clock)
    stops = clock.of_records(grid.stop) if grid.stop else visits
    exit_ = end_of_spells(clock, visits, stops, messages) if grid.stop else _given_exit(clock)
    if grid.status:
        exit_, events = events_from_status(clock, grid.status, exit_, stops, messages)
    else:
        exit_, events = events_from_dates(clock, exit_, messages)
    exit_ = _exit_or_last_visit(clock, exit_, visits, messages)
    if grid.entry not in clock.first_records:  # a first record may well come too late
        problem = "leaves follow-up before entering it"
        clock.refuse(exit_ < clock.entry, problem, "Correct the dates.")
    if grid.date and any(map(is_one_date, grid.exits)):
        messages += _long_silences(clock, exit_, events, visits)
    in_years = DAYS[grid.unit] / DAYS["years"]
    return FollowUp(
        visits=visits,
        hours=clock.hour,
        stops=stops,
        are_dates=clock.are_dates,
        origin=clock.origin,
        entry=clock.entry,
        exit=exit_,
        events=events,
        starts={name: _start(clock, name, exit_, messages) for name in grid.starts},
        ages={
            name: (clock.entry - clock.of_people(column)) * in_years
            for name, column in grid.ages.items()
        },
    )


def _given_exit(clock: RecordClock) -> Array:
    """The latest of the columns that `exit` names."""
    exit_ = np.full(len(clock.records.ids), np.nan)
    for name in map(str, clock.grid.exits):
        exit_ = np.fmax(exit_, clock.of_people(name))
    return exit_


def _start(clock: RecordClock, name: str, exit_: Array, messages: list[Message]) -> Array:
    """NaN for those who never start. Some tables give them their exit as a start.

    That is in doubt only for someone who leaves on the day of entry, as no later start on the
    day of exit has an interval to count in.
    """
    given = clock.grid.starts[name]
    by_record = happenings(clock, name, given, messages)
    if isinstance(given, Indicated):
        start = clock.earliest(by_record)
    else:
        fix = f"If {name} stops and starts again, give it as a column of 0 and 1, without 'starts'."
        start = clock.per_person(given, by_record, fix)
    on_entry = (start == exit_) & (exit_ == clock.entry)
    at_exit = (start >= exit_) & ~on_entry
    is_a_column = not isinstance(given, Indicated) and given not in clock.first_records
    exit_means_never = at_exit.sum() > np.isnan(start).sum() and is_a_column
    if exit_means_never and on_entry.any() and ((start <= clock.entry) & ~on_entry).any():
        messages.append(
            message(
                "start_on_exit",
                f"{count_of(int(on_entry.sum()), 'person', 'people')} entered, started {name} and "
                f"left on one day. They count as untreated, since {given} seems to hold the exit "
                f"of those who never started. If they were treated, that favours {name}: leave "
                f"{given} blank for those who never started.",
                about=name,
            )
        )
    never = at_exit | (on_entry & exit_means_never)
    if never.any():
        messages.append(
            message(
                "treatment_timing",
                f"For {count_of(int(never.sum()), 'person', 'people')}, {name} starts only as "
                "follow-up ends or later, so they count as untreated.",
            )
        )
    return np.where(never, np.nan, start)


def _one_row_each(clock: RecordClock) -> Array:
    """Each row's values are those at entry."""
    records = clock.records
    if (repeats := pd.Series(records.person).duplicated().to_numpy()).any():
        fix = (
            "Name the column with each record's 'date' in [visits]. If each row is a unit of its "
            "own, as an eye is, name that column as 'cluster' in place of 'id'."
        )
        raise records.fault(repeats, lambda _: "has a second row", fix)
    return np.asarray(clock.entry[records.person])


def _last_visits(clock: RecordClock, visits: Array) -> Array:
    return np.fmax(clock.entry, clock.latest(visits))


def _long_silences(
    clock: RecordClock, exit_: Array, events: dict[str, Array], visits: Array
) -> Iterator[Message]:
    """A closing date is right only if events are found in those who no longer attend."""
    silence, had_event = (
        exit_ - _last_visits(clock, visits),
        np.any([0 * exit_, *events.values()], axis=0),
    )
    if had_event.sum() < FEW_EVENTS:
        return
    longest = 1.5 * np.quantile(silence[had_event], 0.99)
    if (silent := ~had_event & (silence > longest)).mean() > MANY_SILENT:
        yield message(
            "long_silence",
            f"{silent.sum():,} people were last seen over {longest:.3g} {clock.grid.unit} before "
            "'exit', and hardly any event came so long after a visit. If their events would have "
            "been missed, risks are too low: set 'exit' to a column with the date on which each "
            "person was lost.",
        )


def _exit_or_last_visit(
    clock: RecordClock, exit_: Array, visits: Array, messages: list[Message]
) -> Array:
    if not (unknown := int(np.isnan(exit_).sum())):
        return exit_
    if not clock.grid.date:
        clock.refuse(
            np.isnan(exit_),
            f"has no {clock.grid.end_in_words}",
            "Everyone without an event needs one. If it may be in another column, list both in "
            "'exit'.",
        )
    last_visit = _last_visits(clock, visits)
    note = message(
        "follow_up",
        f"Follow-up ends at the last visit for {count_of(unknown, 'person', 'people')} "
        f"with no exit date.",
    )
    if (exit_ > last_visit).any() and not clock.grid.exits:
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
