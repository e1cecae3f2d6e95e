"""Finds when each person's dated follow-up begins and ends, and how."""

from dataclasses import dataclass, replace

import numpy as np

from gformula.intake.rows import Rows, people_in
from gformula.intake.visits.clock import Clock
from gformula.intake.visits.events import Events, any_of, happenings, read_events
from gformula.intake.visits.start_stop import last_stops
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS, Dated, Grid, is_one_date

FEW_EVENTS, MANY_SILENT = 20, 0.1


@dataclass(frozen=True)
class FollowUp:
    """People's dated rows and the course of their follow-up, in times on the grid's scale."""

    grid: Grid
    are_dates: bool  # and not numbers
    one_day: float  # the days in one step of those
    rows: Rows  # whose time is their date, and NaN where they have none
    hours: Array  # per row, to put those of one day in order
    stops: Array  # likewise, where its values stop holding
    origin: Array  # per person, as are the rest: the day from which time counts
    entry: Array
    exit: Array
    events: Events
    starts: dict[str, Array]
    ages: dict[str, Array]  # in years, at entry

    def of_people(self, kept: Array) -> "FollowUp":
        """Keep the flagged people, and number them afresh."""

        def chosen(per_person: dict[str, Array]) -> dict[str, Array]:
            return {name: values[kept] for name, values in per_person.items()}

        return replace(
            self,
            rows=self.rows.of_people(kept),
            hours=self.hours[kept[self.rows.person]],
            stops=self.stops[kept[self.rows.person]],
            origin=self.origin[kept],
            entry=self.entry[kept],
            exit=self.exit[kept],
            events=chosen(self.events),
            starts=chosen(self.starts),
            ages=chosen(self.ages),
        )

    def days(self, times: Array, people: Array | slice = slice(None)) -> Array:
        """Turn times back into days on the data's own scale, by default one for each person."""
        return np.asarray(self.origin[people] + times * DAYS[self.grid.unit])


def read_follow_up(clock: Clock) -> FollowUp:
    """Work out each person's entry, exit, event, starts and ages from their dates."""
    grid, rows = clock.grid, clock.rows
    if grid.date:
        visits = clock.of_rows(grid.date)
    else:  # each row's values are those at entry
        rows.refuse_repeats(
            "Name the column with each record's 'date' in [visits]. If each row is a unit of its "
            "own, as an eye is, name that column as 'cluster' in place of 'id'."
        )
        visits = clock.entry[rows.person]
    stops = clock.of_rows(grid.stop) if grid.stop else visits
    exit_ = last_stops(clock, visits, stops) if grid.stop else np.full(len(rows.ids), np.nan)
    for name in grid.exits:
        exit_ = np.fmax(exit_, clock.of_people(str(name)))
    exit_, events = read_events(clock, exit_, stops)
    last_visit = np.fmax(clock.entry, rows.greatest(visits))
    exit_ = _exit_or_last_visit(clock, exit_, last_visit)
    if grid.entry not in clock.first_records:  # a first record may well come too late
        problem = "leaves follow-up before entering it"
        rows.refuse_people(exit_ < clock.entry, problem, "Correct the dates.")
    if grid.date and any(map(is_one_date, grid.exits)):
        _warn_of_silences(clock, exit_ - last_visit, any_of(events))
    in_years = DAYS[grid.unit] / DAYS["years"]
    return FollowUp(
        grid=grid,
        are_dates=clock.are_dates,
        one_day=clock.one_day,
        rows=replace(rows, time=visits),
        hours=clock.hour,
        stops=stops,
        origin=clock.origin,
        entry=clock.entry,
        exit=exit_,
        events=events,
        starts={name: _start(clock, name, of, exit_) for name, of in grid.dated_starts.items()},
        ages={n: (clock.entry - clock.of_people(born)) * in_years for n, born in grid.ages.items()},
    )


def _start(clock: Clock, name: str, given: Dated, exit_: Array) -> Array:
    """Give the time at which each person starts something, and NaN for those who never do.

    Some tables give those their exit as a start. That is in doubt only for someone who leaves on
    the day of entry, as no later start on the day of exit has an interval to count in.
    """
    rows, by_row = clock.rows, happenings(clock, name, given)
    fix = f"If {name} stops and starts again, give it as a column of 0 and 1, without 'starts'."
    start = rows.least(by_row) if given.status else clock.one_each(given.date, by_row, fix)
    on_entry = (start == exit_) & (exit_ == clock.entry)
    at_exit = (start >= exit_) & ~on_entry
    is_a_column = not given.status and given.date not in clock.first_records
    exit_means_never = at_exit.sum() > np.isnan(start).sum() and is_a_column
    if exit_means_never and on_entry.any() and ((start <= clock.entry) & ~on_entry).any():
        rows.note(
            "start_on_exit",
            f"{people_in(on_entry)} entered, started {name} and left on one day. They count as "
            f"untreated, since {given.date} seems to hold the exit of those who never started. If "
            f"they were treated, that favours {name}: leave {given.date} blank for those who never "
            "started.",
            about=name,
        )
    if (never := at_exit | (on_entry & exit_means_never)).any():
        found = f"For {people_in(never)}, {name} starts only as follow-up ends or later"
        rows.note("treatment_timing", f"{found}, so they count as untreated.")
    return np.where(never, np.nan, start)


def _warn_of_silences(clock: Clock, silence: Array, had_event: Array) -> None:
    """Warn where many people were last seen long before a closing date.

    Such a date is right only if events are found in those who no longer attend.
    """
    if had_event.sum() < FEW_EVENTS:
        return
    longest = 1.5 * np.quantile(silence[had_event], 0.99)
    if (silent := ~had_event & (silence > longest)).mean() > MANY_SILENT:
        clock.rows.note(
            "long_silence",
            f"{silent.sum():,} people were last seen over {longest:.3g} {clock.grid.unit} before "
            "'exit', and hardly any event came so long after a visit. If their events would have "
            "been missed, risks are too low: set 'exit' to a column with the date on which each "
            "person was lost.",
        )


def _exit_or_last_visit(clock: Clock, exit_: Array, last_visit: Array) -> Array:
    """End the follow-up of those who have no exit at their last visit."""
    rows, grid, unknown = clock.rows, clock.grid, np.isnan(exit_)
    if not grid.date:
        fix = "If it may be in another column, list both in 'exit'."
        problem = f"has no {grid.end_in_words}"
        rows.refuse_people(unknown, problem, f"Everyone without an event needs one. {fix}")
    text = f"Follow-up ends at the last visit for {people_in(unknown)} with no exit date."
    if unknown.any() and (exit_ > last_visit).any() and not grid.exits:
        rows.note(
            "no_exit",
            f"{text} Events after a last visit are counted but survival after it is not, which "
            "overstates risks. Set 'exit' to a column with the date on which each person was "
            "lost. Only if events are known even after people stop attending, as from a register, "
            "set it to the date when the data were closed.",
            about="exit",
        )
    elif unknown.any():
        rows.note("follow_up", text)
    return np.where(unknown, last_visit, exit_)
