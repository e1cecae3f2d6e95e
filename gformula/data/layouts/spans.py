"""Which of a person's rows count: `until`, late entry, and the history before time zero."""

from dataclasses import replace

import numpy as np

from gformula.data.columns import show_number
from gformula.data.layouts.dated_events import recurrence_note
from gformula.data.layouts.records import Records, group_key, value_fault
from gformula.data.request import Request
from gformula.errors import InputError, count_of, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import means_death

LATE_ADVICE = (
    "If people joined at different times, set late_entry = true in [data], or count time from each "
    "person's own entry. If the earlier rows are history, set 'time_zero'."
)


def within_follow_up(records: Records, request: Request, messages: list[Message]) -> Records:
    """The rows that the analysis uses. The records are sorted, and stay so."""
    if request.outcome_kind.is_event:
        records = _without_placeholders(
            _to_first_event(records, request, messages), request, messages
        )
    if request.until is not None:
        records = _until(records, request, request.until, messages).sorted()
    if request.time_zero is not None:
        records = _around_time_zero(records, request, request.time_zero, messages)
    return records


def _to_first_event(records: Records, request: Request, messages: list[Message]) -> Records:
    """Without later rows. Life after death, or a final status on every row, is refused later."""
    name, values = request.outcome, records.values[request.outcome]
    in_follow_up = records.time >= (-np.inf if request.time_zero is None else request.time_zero)
    happened = (values == 1) & in_follow_up
    if not (happened & ~records.is_last).any() or records.columns[name].kind != "binary":
        return records
    first_event = np.full(len(records.ids), len(values))
    np.minimum.at(first_event, records.person[happened], np.flatnonzero(happened))
    after = np.arange(len(values)) > first_event[records.person]
    revives = means_death(name) and (values[after] == 0).any()
    if revives or not records.per_person(name)[1].any():
        return records
    messages.append(recurrence_note(name, int(records.anyone(after).sum())))
    return records.take(np.flatnonzero(~after))


def _without_placeholders(records: Records, request: Request, messages: list[Message]) -> Records:
    """Leading rows that record nothing usually stand for the time before someone joined."""
    first, last = np.roll(records.is_last, 1), records.is_last
    interval = records.intervals()[1]
    empty = ~last & (records.time >= (-np.inf if request.time_zero is None else request.time_zero))
    unknown = np.isnan(records.values[request.outcome])
    if unknown[interval == 0].all():  # as where the first row is the baseline visit
        unknown &= interval > 0
    empty &= unknown | np.append(np.diff(interval) > 1, False)
    for name in request.varying:
        if (empty & first).any() and records.per_person(name)[1].any():
            empty &= np.isnan(records.values[name])
    if not (empty & first).any():
        return records
    filled = np.cumsum(~empty)
    leading: Array = filled == (filled - ~empty)[first][records.person]
    people = count_of(int((leading & first).sum()), "person", "people")
    if request.late_entry:
        messages.append(
            message(
                "late_entry",
                f"The first rows of {people} record nothing, so they join after those.",
            )
        )
        return records.take(np.flatnonzero(~leading))
    if request.late_entry_is_given:
        text = f"The first rows of {people} record nothing, and they count as at risk then."
        messages.append(message("counted_missing", text))
        return records
    messages.append(
        message(
            "blank_first_rows",
            f"The first rows of {people} record nothing (see {records.first_place(leading)}), yet "
            "they count as at risk then. If they joined later, they had to survive until they "
            "did, and risks are too low: set late_entry = true in [data].",
            about=request.outcome,
        )
    )
    return records


def _around_time_zero(
    records: Records, request: Request, zero: float, messages: list[Message]
) -> Records:
    times, when = records.intervals()[0], f"{records.time_word} {show_number(zero)}"
    if zero not in times:
        raise InputError(
            f"'time_zero' is {show_number(zero)}, but the times are "
            f"{listing(map(show_number, times), 20)}. Choose one of those."
        )
    present = records.anyone(records.time >= zero)
    if gone := int((~present).sum()):
        people = count_of(gone, "person", "people")
        messages.append(
            message(
                "people_left_out",
                f"Left out: {people} whose follow-up ended before {when}, which is time zero.",
            )
        )
        records = records.of_people(present)
    history, values = records.time < zero, records.values.copy()
    for name in request.events:
        if (early := history & (values[name] == 1)).any():
            fix = (
                f"Only those still at risk at {when} can be followed. If {name} can recur, give "
                "the earlier ones a column of their own, for formulas or 'eligible' to use."
            )
            raise value_fault(records, name, early, fix)
        values[name] = np.where(history, 0.0, values[name])
    earliest = times[int(max(np.searchsorted(times, zero) - request.lookback, 0))]
    unread = records.time < earliest
    if unread.any():
        messages.append(
            message(
                "data_not_used",
                f"Not used: {count_of(int(unread.sum()), 'row')} of history, further back than any "
                "lag reaches.",
            )
        )
    # A baseline value may stand on any row, and someone with only unread history was there.
    for name in (
        *request.baseline,
        *filter(None, [request.weights]),
        *map(group_key, request.groups),
    ):
        values[name] = np.where(
            np.isnan(values[name]), records.per_person(name)[0][records.person], values[name]
        )
    records = replace(records, values=values)
    stand_ins = (
        unread
        & ~np.roll(unread, -1)
        & ~records.anyone(~unread & (records.time <= zero))[records.person]
    )
    for name in (*request.varying, *request.auxiliary, *request.starting, request.outcome):
        if name in values and name not in request.events:
            values[name] = np.where(stand_ins, np.nan, values[name])
    records = replace(records, time=np.where(stand_ins, zero, records.time))
    return records.take(np.flatnonzero(~unread | stand_ins))


def _until(records: Records, request: Request, until: float, messages: list[Message]) -> Records:
    absent = ~records.anyone(records.time <= until)
    if request.late_entry and absent.any() and not absent.all():
        late = count_of(int(absent.sum()), "person", "people")
        messages.append(message("people_left_out", f"'until' leaves out {late} who joined later."))
        records = records.of_people(~absent)
    elif absent.any():
        raise records.fault(
            absent[records.person],
            lambda _: f"has no row by {records.time_word} {show_number(until)}",
            f"Raise 'until'. {LATE_ADVICE}",
        )
    kept = records.time <= until
    if kept.all():
        return records
    messages.append(
        message("data_not_used", f"'until' leaves out {count_of(int((~kept).sum()), 'later row')}.")
    )
    # A later row shows that its person came through the last kept interval, so they need a row
    # for it, with no event. Otherwise they would look censored while others' events counted.
    final, values = records.time[kept].max(), records.values.copy()
    survival = request.outcome_kind.is_event
    informative = (
        np.any([~np.isnan(values[name]) for name in request.events], axis=0) if survival else True
    )
    later = np.flatnonzero(~kept & informative)
    people, first = np.unique(records.person[later], return_index=True)
    attending = records.time == final
    added = later[first][~np.isin(people, records.person[attending])]
    is_added = np.zeros(len(kept), dtype=bool)
    is_added[added] = True
    for name in (*request.varying, *request.auxiliary, request.outcome):
        values[name] = np.where(is_added, np.nan, values[name])
    came_through = attending & np.isin(records.person, people)
    for name in request.events:
        is_zero = is_added | (came_through & np.isnan(values[name]))
        values[name] = np.where(is_zero, 0.0, values[name])
    end, time = float(records.time[~kept].min()), np.minimum(records.time, final)
    return replace(records, time=time, values=values, end=end).take(
        np.r_[np.flatnonzero(kept), added]
    )
