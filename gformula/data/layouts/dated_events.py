"""Which event ends each person's dated follow-up, and when."""

import json
from collections.abc import Sequence

import numpy as np

from gformula.data.columns import Column, show_number
from gformula.data.layouts.clock import RecordClock
from gformula.data.layouts.grid import Indicated, is_one_date
from gformula.data.layouts.spells import times_of_events
from gformula.errors import InputError, count_of, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import means_death

FEWEST = 5  # people, to show that a status is a final one
Events = dict[str, Array]  # who ends with each


def recurrence_note(event: str, people: int) -> Message:
    who = count_of(people, "person", "people")
    return message(
        "follow_up", f"Records go on after {event} for {who}. Follow-up ends at the first {event}."
    )


def events_from_status(
    clock: RecordClock, name: str, exit_: Array, stops: Array, messages: list[Message]
) -> tuple[Array, Events]:
    grid = clock.grid
    column, values = _status(clock, name)
    codes = {
        event: _codes(event, given if isinstance(given, tuple) else (given,), column)
        for event, given in grid.events.items()
    }
    every_code = [code for of_event in codes.values() for code in of_event]
    if len(set(every_code)) < len(every_code):
        raise InputError(f"two events in [visits] have the same {name}. Give each its own.")
    if grid.stop:
        exit_, status = _first_in_spells(clock, column, values, every_code, exit_, stops, messages)
    else:
        fix = (
            "If it says what happened at each record's date, give the event as "
            f"{{ date = {json.dumps(grid.date)}, status = {json.dumps(name)} }}, without 'status'."
        )
        status = clock.per_person(name, values, fix)
    _note_censoring(column, np.setdiff1d(status[~np.isnan(status)], every_code), messages)
    lacking = np.isnan(status) | np.isnan(exit_)
    if grid.gaps == "lost":
        lacking &= exit_ == clock.latest(stops)
    fix = "Everyone needs both. If some people's exit is in another column, list both in 'exit'."
    clock.refuse(lacking, f"has no {name} or {grid.end_in_words}", fix)
    return exit_, {event: np.isin(status, of_event) for event, of_event in codes.items()}


def _first_in_spells(
    clock: RecordClock,
    column: Column,
    values: Array,
    codes: list[float],
    exit_: Array,
    stops: Array,
    messages: list[Message],
) -> tuple[Array, Array]:
    """Each person's exit and status, at the first row that ends in an event or else at the last."""
    records, name = clock.records, column.name
    happened, end = np.isin(values, codes), exit_[records.person]
    early = happened & (stops < end)
    times = times_of_events(clock, clock.of_records(str(clock.grid.date)), stops)
    people = int(records.anyone(early).sum())
    never_changes = not (clock.latest(values) > clock.earliest(values)).any()
    if people >= FEWEST and never_changes:
        text = f"{name} never changes within a person, so it says how their last row ended."
        messages.append(message("follow_up", text))
    elif people:
        labels = " ".join(map(column.label_of, np.unique(values[early])))
        if never_changes or means_death(f"{name} {labels} {' '.join(clock.grid.events)}"):
            raise records.fault(
                early,
                lambda row: f"has {name} = {column.label_of(values[row])} before their last row",
                f"{name} must say what happened at that row's {clock.grid.stop}. Correct it.",
            )
        messages.append(recurrence_note(name, people))
        exit_ = np.fmin(exit_, clock.earliest(np.where(early, stops, np.nan)))
    # A row of no length may share its stop with the one that has the event.
    is_final = np.isclose(stops, exit_[records.person], rtol=0, atol=1e-8)
    is_final &= happened | ~records.anyone(is_final & happened)[records.person]
    status = clock.latest(np.where(is_final, values, np.nan))
    tied = status > clock.earliest(np.where(is_final & happened, values, np.nan))
    clock.refuse(tied, f"has two values of {name} on one day", "Correct the one that came later.")
    return np.fmin(exit_, clock.earliest(np.where(is_final & happened, times, np.nan))), status


def happenings(clock: RecordClock, name: str, given: object, messages: list[Message]) -> Array:
    """For each record, the time at which it has this happen. NaN if it does not."""
    if not isinstance(given, Indicated):
        if given in clock.first_records:
            return _first_record(clock, name, str(given), messages)[clock.records.person]
        return clock.of_records(str(given))
    times, (column, values) = clock.of_records(given.date), _status(clock, given.status)
    if not given.codes and column.kind != "binary":
        raise InputError(
            f"{given.status} takes the values {listing(map(column.label_of, column.levels))}. Say "
            f"which means {name}: add its code, as in code = {json.dumps(_example(column))}."
        )
    codes = _codes(name, given.codes or (1,), column)
    happened = np.isin(values, codes)
    faults = (
        (happened & np.isnan(times), f"has {name} but no {given.date}", "Date it."),
        (
            np.isnan(values)
            & ~np.isnan(times)
            & np.isnan(clock.latest(values))[clock.records.person],
            f"has no {given.status}",
            "Say whether it happened.",
        ),
    )
    for flagged, problem, fix in faults:
        if flagged.any():
            raise clock.records.fault(flagged, lambda _: problem, fix)
    if column.kind != "binary" and name in clock.grid.events:
        _note_censoring(column, np.setdiff1d(values[~np.isnan(values)], codes), messages)
    return np.where(happened, times, np.nan)


def _first_record(clock: RecordClock, name: str, column: str, messages: list[Message]) -> Array:
    """An event is the first after entry, but nobody outlives a death on that day or before."""
    is_event, history = name in clock.grid.events, clock.first_records[column]
    first = clock.first_record(column, "always")
    if is_event and means_death(f"{name} {column} {history.selected.label}"):
        return first
    counted = clock.first_record(column, "after entry" if is_event else "from entry")
    earlier = int((~np.isnan(first) & (first != counted)).sum())
    if earlier and column != clock.grid.entry:
        when = "on or before" if is_event else "before"
        messages.append(
            message(
                "dated_records",
                f"{count_of(earlier, 'person', 'people')} had a record for {column} {when} entry, "
                f"which does not count as {name}. To leave them out, make a column with take = "
                "\"ever\", and use it in 'eligible'.",
            )
        )
    return counted


def events_from_dates(
    clock: RecordClock, exit_: Array, messages: list[Message]
) -> tuple[Array, Events]:
    """Follow-up ends at the exit or the first event, whichever is earlier.

    Without an exit, it ends where nothing more is known of some event that has an indicator.
    """
    grid, times, has_exit = clock.grid, {}, bool(clock.grid.exits or clock.grid.stop)
    for event, given in grid.events.items():
        by_record = happenings(clock, event, given, messages)
        times[event] = clock.earliest(by_record)
        recurs = clock.latest(by_record) > times[event]
        if means_death(f"{event} {grid.event_dates[event]}") and not isinstance(given, Indicated):
            clock.per_person(grid.event_dates[event], by_record)
        elif recurs.any():
            messages.append(recurrence_note(event, int(recurs.sum())))
        if isinstance(given, Indicated) and not has_exit:
            exit_ = np.fmin(exit_, clock.latest(clock.of_records(given.date)))
    first = np.fmin.reduce([exit_, *times.values()])
    events = _without_ties(clock, {event: time == first for event, time in times.items()}, messages)
    censored = ~np.any([np.zeros(len(first), dtype=bool), *events.values()], axis=0)
    closes = bool(grid.exits) and all(map(is_one_date, grid.exits))
    for event, time in times.items():
        if closes and grid.event_dates[event] in clock.first_records:
            continue  # tables often run on after a study has closed
        if later := int(((time > first) & (time <= grid.limits[-1]) & censored).sum()):
            messages.append(
                _after_exit(clock, event, count_of(later, "person", "people"), has_exit)
            )
    return first, events


def _after_exit(clock: RecordClock, event: str, people: str, has_exit: bool) -> Message:
    grid = clock.grid
    if not has_exit:
        return message(
            "follow_up",
            f"For {people}, {event} comes after another event's follow-up had ended, so they count "
            f"as censored then. To take them as free of that until {event}, set exit = "
            f"{json.dumps(grid.event_dates[event])} in [visits].",
        )
    text = (
        f"{event} is dated after {grid.end_in_words} for {people}, who therefore count as "
        "censored. 'exit' should be the last date on which an event would have been recorded, "
        "which may be later than the last visit."
    )
    if grid.exits and all(isinstance(name, str) for name in grid.exits):
        both = json.dumps([*grid.exits, grid.event_dates[event]], ensure_ascii=False)
        text += f" If it is that only for those without {event}, set exit = {both}."
    return message("event_after_exit", text, about=event)


def _without_ties(clock: RecordClock, events: Events, messages: list[Message]) -> Events:
    winner, nobody = clock.grid.tied_events, np.zeros(len(clock.records.ids))
    if winner and (settled := events[winner] & (sum(events.values(), nobody) > 1)).any():
        events = {name: flags & (~settled | (name == winner)) for name, flags in events.items()}
        people = count_of(int(settled.sum()), "person", "people")
        messages.append(
            message("follow_up", f"For {people} with two events on one day, {winner} counts.")
        )
    if (tied := sum(events.values(), nobody) > 1).any():
        names = [name for name, flags in events.items() if (flags & tied).any()]
        first = min(names, key=means_death)  # a death comes last
        fix = f'Say which counts, as in tied_events = "{first}" in [visits].'
        clock.refuse(tied, f"has {' and '.join(names)} on one day", fix)
    return events


def _status(clock: RecordClock, name: str) -> tuple[Column, Array]:
    cells, rows = clock.find(name)
    column, values = cells.encode(factor=True)
    return column, values[rows]


def _example(column: Column) -> str | int:
    last = column.levels[-1]
    return column.label_of(last) if column.is_text else int(last)


def _codes(event: str, given: Sequence[object], column: Column) -> list[float]:
    codes = []
    for code in given:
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


def _note_censoring(column: Column, others: Array, messages: list[Message]) -> None:
    if not len(others):
        return
    labels = listing(map(column.label_of, others))
    note = message("follow_up", f"{column.name} {labels} counts as censoring.")
    if means_death(labels):
        note = message(
            "death_as_censoring",
            f"{note} So the estimates are those had nobody died of it. To let it prevent the "
            "outcome, add it to 'events' in [visits], and model it under [competing]. To count it "
            "as the outcome, list both codes there.",
        )
    messages.append(note)
