"""Finds the event that ends each person's dated follow-up, and its time."""

import json

import numpy as np

from gformula.data.columns import Column, show_number
from gformula.errors import InputError, listing
from gformula.intake.rows import Rows, people_in
from gformula.intake.visits.clock import Clock
from gformula.intake.visits.start_stop import times_of_events
from gformula.numerics.arrays import Array
from gformula.prose import means_death
from gformula.spec.data import Dated, is_one_date

FEWEST = 5  # people, to show that a status is a final one
Events = dict[str, Array]  # who ends with each


def note_recurrence(rows: Rows, event: str, people: Array) -> None:
    """Say that the flagged people's follow-up ends at their first event, although rows go on."""
    found = f"Records go on after {event} for {people_in(people)}"
    rows.note("follow_up", f"{found}. Follow-up ends at the first {event}.")


def read_events(clock: Clock, exit_: Array, stops: Array) -> tuple[Array, Events]:
    """Give each person's exit, brought forward to any event, and who ends with each event."""
    if status := clock.grid.status:
        return _from_status(clock, status, exit_, stops)
    return _from_dates(clock, exit_)


def _from_status(clock: Clock, name: str, exit_: Array, stops: Array) -> tuple[Array, Events]:
    """Give each person's exit and event, where one column of codes says how follow-up ended."""
    grid, rows = clock.grid, clock.rows
    column, values = _status(clock, name)
    codes = {event: _codes(event, given, column) for event, given in grid.events.items()}
    every_code = [code for of_event in codes.values() for code in of_event]
    if len(set(every_code)) < len(every_code):
        raise InputError(f"two events in [visits] have the same {name}. Give each its own.")
    if grid.stop:
        exit_, status = _at_first_event(clock, column, values, every_code, exit_, stops)
    else:
        fix = (
            "If it says what happened at each record's date, give the event as "
            f"{{ date = {json.dumps(grid.date)}, status = {json.dumps(name)} }}, without 'status'."
        )
        status = clock.one_each(name, values, fix)
    _note_censoring(rows, column, status, every_code)
    lacking = np.isnan(status) | np.isnan(exit_)
    if grid.gaps == "lost":
        lacking &= exit_ == rows.greatest(stops)
    fix = "Everyone needs both. If some people's exit is in another column, list both in 'exit'."
    rows.refuse_people(lacking, f"has no {name} or {grid.end_in_words}", fix)
    return exit_, {event: np.isin(status, of_event) for event, of_event in codes.items()}


def _at_first_event(
    clock: Clock, column: Column, values: Array, codes: list[float], exit_: Array, stops: Array
) -> tuple[Array, Array]:
    """Give each person's exit and status, at their first row to stop in an event or their last."""
    rows, name, happened = clock.rows, column.name, np.isin(values, codes)
    early = happened & (stops < exit_[rows.person])
    never_changes = not rows.per_person(values)[1].any()
    if rows.anyone(early).sum() >= FEWEST and never_changes:
        text = f"{name} never changes within a person, so it says how their last row ended."
        rows.note("follow_up", text)
    elif early.any():
        labels = " ".join(map(column.label_of, np.unique(values[early])))
        if never_changes or means_death(f"{name} {labels} {' '.join(clock.grid.events)}"):
            rows.refuse(
                early,
                lambda row: f"has {name} = {column.label_of(values[row])} before their last row",
                f"{name} must say what happened at that row's {clock.grid.stop}. Correct it.",
            )
        note_recurrence(rows, name, rows.anyone(early))
        exit_ = np.fmin(exit_, rows.least(np.where(early, stops, np.nan)))
    # A row of no length may share its stop with the one that has the event.
    is_final = np.isclose(stops, exit_[rows.person], rtol=0, atol=1e-8)
    is_final &= happened | ~rows.anyone(is_final & happened)[rows.person]
    status = rows.greatest(np.where(is_final, values, np.nan))
    tied = status > rows.least(np.where(is_final & happened, values, np.nan))
    fix = "Correct the one that came later."
    rows.refuse_people(tied, f"has two values of {name} on one day", fix)
    times = np.where(is_final & happened, times_of_events(clock, stops), np.nan)
    return np.fmin(exit_, rows.least(times)), status


def happenings(clock: Clock, name: str, given: Dated) -> Array:
    """Give the time at which each row has an event or a start happen, and NaN if it has not."""
    rows = clock.rows
    if not given.status and given.date in clock.first_records:
        return _first_record(clock, name, given.date)[rows.person]
    times = clock.of_rows(given.date)
    if not given.status:
        return times
    column, values = _status(clock, given.status)
    if not given.codes and column.kind != "binary":
        last = column.levels[-1]
        example = json.dumps(column.label_of(last) if column.is_text else int(last))
        raise InputError(
            f"{given.status} takes the values {listing(map(column.label_of, column.levels))}. Say "
            f"which means {name}: add its code, as in code = {example}."
        )
    codes = _codes(name, given.codes or 1, column)
    happened = np.isin(values, codes)
    rows.refuse(happened & np.isnan(times), f"has {name} but no {given.date}", "Date it.")
    unknown = ~np.isnan(times) & np.isnan(rows.least(values))[rows.person]
    rows.refuse(unknown, f"has no {given.status}", "Say whether it happened.")
    if column.kind != "binary" and name in clock.grid.events:
        _note_censoring(rows, column, values, codes)
    return np.where(happened, times, np.nan)


def _first_record(clock: Clock, name: str, column: str) -> Array:
    """Give the time of each person's first record that counts, in a column of [records].

    A start counts from entry, and an event after it. But nobody outlives a death on that day or
    before, so a death always counts.
    """
    ends, records = name in clock.grid.events, clock.first_records[column]
    first = clock.since_origin(records.first_day(clock.people))
    if ends and means_death(f"{name} {column} {records.selected.label}"):
        return first
    find = records.first_day_after if ends else records.first_day
    counted = clock.since_origin(find(clock.people, clock.entry_day))
    if (earlier := ~np.isnan(first) & (first != counted)).any() and column != clock.grid.entry:
        when = "on or before" if ends else "before"
        clock.rows.note(
            "dated_records",
            f"{people_in(earlier)} had a record for {column} {when} entry, which does not count as "
            f'{name}. To leave them out, make a column with take = "ever", and use it in '
            "'eligible'.",
        )
    return counted


def _from_dates(clock: Clock, exit_: Array) -> tuple[Array, Events]:
    """Give each person's exit and event, where each event has dates of its own.

    Follow-up ends at the exit or the first event, whichever is earlier. Without an exit, it ends
    where nothing more is known of some event that has an indicator.
    """
    grid, rows, times = clock.grid, clock.rows, {}
    for event, given in grid.dated_events.items():
        by_row = happenings(clock, event, given)
        times[event] = rows.least(by_row)
        if means_death(f"{event} {given.date}") and not given.status:
            clock.one_each(given.date, by_row)
        elif (recurs := rows.greatest(by_row) > times[event]).any():
            note_recurrence(rows, event, recurs)
        if given.status and not (grid.exits or grid.stop):
            exit_ = np.fmin(exit_, rows.greatest(clock.of_rows(given.date)))
    first = np.fmin.reduce([exit_, *times.values()])
    events = _without_ties(clock, {event: time == first for event, time in times.items()})
    closes = bool(grid.exits) and all(map(is_one_date, grid.exits))
    for event, given in grid.dated_events.items():
        later = (times[event] > first) & (times[event] <= grid.limits[-1]) & ~any_of(events)
        # Dated tables often run on after a study has closed.
        if later.any() and not (closes and given.date in clock.first_records):
            _note_after_exit(clock, event, given.date, people_in(later))
    return first, events


def any_of(events: Events) -> Array:
    """Flag those who end with any event. Where no event is listed, that is one False."""
    return np.asarray(np.any(list(events.values()), axis=0))


def _note_after_exit(clock: Clock, event: str, column: str, people: str) -> None:
    """Say that some people count as censored before their event, and how to count it."""
    grid = clock.grid
    if not (grid.exits or grid.stop):
        clock.rows.note(
            "follow_up",
            f"For {people}, {event} comes after another event's follow-up had ended, so they count "
            f"as censored then. To take them as free of that until {event}, set exit = "
            f"{json.dumps(column)} in [visits].",
        )
        return
    text = (
        f"{event} is dated after {grid.end_in_words} for {people}, who therefore count as "
        "censored. 'exit' should be the last date on which an event would have been recorded, "
        "which may be later than the last visit."
    )
    if grid.exits and all(isinstance(name, str) for name in grid.exits):
        both = json.dumps([*grid.exits, column], ensure_ascii=False)
        text += f" If it is that only for those without {event}, set exit = {both}."
    clock.rows.note("event_after_exit", text, about=event)


def _without_ties(clock: Clock, events: Events) -> Events:
    """Let `tied_events` settle two events on one day, and refuse any such that remain."""
    rows, winner, nobody = clock.rows, clock.grid.tied_events, np.zeros(len(clock.rows.ids))
    if winner and (settled := events[winner] & (sum(events.values(), nobody) > 1)).any():
        events = {name: flags & (~settled | (name == winner)) for name, flags in events.items()}
        text = f"For {people_in(settled)} with two events on one day, {winner} counts."
        rows.note("follow_up", text)
    if (tied := sum(events.values(), nobody) > 1).any():
        names = [name for name, flags in events.items() if (flags & tied).any()]
        first = min(names, key=means_death)  # a death comes last
        fix = f'Say which counts, as in tied_events = "{first}" in [visits].'
        rows.refuse_people(tied, f"has {' and '.join(names)} on one day", fix)
    return events


def _status(clock: Clock, name: str) -> tuple[Column, Array]:
    """Read a column of codes, with a value for each row."""
    cells, places = clock.find(name)
    column, values = cells.encode(factor=True)
    return column, values[places]


def _codes(event: str, given: object, column: Column) -> list[float]:
    """Give the levels of a status that the user's numbers or labels for an event stand for."""
    codes = []
    for code in given if isinstance(given, tuple) else (given,):
        text = code if isinstance(code, str) else show_number(float(str(code)))
        if isinstance(code, str) or column.is_text:
            found = column.codes_of(text)
        else:
            found = [level for level in column.levels if level == code]
        if not found:
            raise InputError(
                f"[visits] says that {event} is {column.name} {text}, but {column.name} takes the "
                f"values {listing(map(column.label_of, column.levels))}."
            )
        codes += found
    return codes


def _note_censoring(rows: Rows, column: Column, values: Array, codes: list[float]) -> None:
    """Name the values of a status that are no event's codes, and warn if one seems a death."""
    others = np.setdiff1d(values[~np.isnan(values)], codes)
    labels = listing(map(column.label_of, others))
    text = f"{column.name} {labels} counts as censoring."
    if means_death(labels):
        rows.note(
            "death_as_censoring",
            f"{text} So the estimates are those had nobody died of it. To let it prevent the "
            "outcome, add it to 'events' in [visits], and model it under [competing]. To count it "
            "as the outcome, list both codes there.",
        )
    elif len(others):
        rows.note("follow_up", text)
