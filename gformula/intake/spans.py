"""Keeps the rows that count: up to the first event and `until`, and as far back as lags reach."""

from dataclasses import replace

import numpy as np

from gformula.data.columns import show_number
from gformula.data.request import Request
from gformula.errors import InputError, count_of, listing
from gformula.intake.rows import Rows, group_key, people_in
from gformula.intake.visits.events import note_recurrence
from gformula.numerics.arrays import Array
from gformula.prose import means_death

LATE_ADVICE = (
    "If people joined at different times, set late_entry = true in [data], or count time from each "
    "person's own entry. If the earlier rows are history, set 'time_zero'."
)


def within_follow_up(rows: Rows, request: Request) -> Rows:
    """Keep the rows that the analysis uses. They are sorted, and stay so."""
    if event := request.outcome_event:
        zero = -np.inf if request.time_zero is None else request.time_zero
        rows = _without_placeholders(_to_first_event(rows, event, zero), request, zero)
    if request.until is not None:
        rows = _until(rows, request, request.until)
    if request.time_zero is not None:
        rows = _around_time_zero(rows, request, request.time_zero)
    return rows


def _to_first_event(rows: Rows, name: str, zero: float) -> Rows:
    """Leave out the rows after a person's first event.

    Life after a death, and a final status on every row, are left in, to be refused later.
    """
    values, positions = rows.values[name], np.arange(len(rows.time))
    happened = (values == 1) & (rows.time >= zero)
    if not (happened & ~rows.is_last).any() or rows.columns[name].kind != "binary":
        return rows
    after = positions > rows.least(np.where(happened, positions, np.nan))[rows.person]
    revives = means_death(name) and (values[after] == 0).any()
    if revives or not rows.varies(name):
        return rows
    note_recurrence(rows, name, rows.anyone(after))
    return rows.take(~after)


def _without_placeholders(rows: Rows, request: Request, zero: float) -> Rows:
    """With late entry, leave out the leading rows that record nothing. Otherwise warn of them.

    Such rows usually stand for the time before someone joined.
    """
    first, interval = rows.is_first, rows.intervals()[1]
    unknown = np.isnan(rows.values[request.outcome])
    if unknown[interval == 0].all():  # as where the first row is the baseline visit
        unknown &= interval > 0
    empty = ~rows.is_last & (rows.time >= zero)
    empty &= unknown | np.append(np.diff(interval) > 1, False)
    for name in request.varying:
        if (empty & first).any() and rows.varies(name):
            empty &= np.isnan(rows.values[name])
    if not (empty & first).any():
        return rows
    filled = np.cumsum(~empty)
    leading: Array = filled == (filled - ~empty)[first][rows.person]
    found = f"The first rows of {people_in(leading & first)} record nothing"
    if request.late_entry:
        rows.note("late_entry", f"{found}, so they join after those.")
        return rows.take(~leading)
    if request.late_entry_is_given:
        rows.note("counted_missing", f"{found}, and they count as at risk then.")
        return rows
    rows.note(
        "blank_first_rows",
        f"{found} (see {rows.first_place(leading)}), yet they count as at risk then. If they "
        "joined later, they had to survive until they did, and risks are too low: set "
        "late_entry = true in [data].",
        about=request.outcome,
    )
    return rows


def _around_time_zero(rows: Rows, request: Request, zero: float) -> Rows:
    """Keep the people who reach time zero, and as much of their history as any lag reads."""
    times, when = rows.intervals()[0], f"{rows.time_word} {show_number(zero)}"
    if zero not in times:
        raise InputError(
            f"'time_zero' is {show_number(zero)}, but the times are "
            f"{listing(map(show_number, times), 20)}. Choose one of those."
        )
    if (gone := ~rows.anyone(rows.time >= zero)).any():
        who = f"{people_in(gone)} whose follow-up ended before {when}, which is time zero"
        rows.note("people_left_out", f"Left out: {who}.")
        rows = rows.of_people(~gone)
    history, values = rows.time < zero, rows.values.copy()
    for name in request.events:
        fix = (
            f"Only those still at risk at {when} can be followed. If {name} can recur, give the "
            "earlier ones a column of their own, for formulas or 'eligible' to use."
        )
        rows.refuse_values(name, history & (values[name] == 1), fix)
        values[name] = np.where(history, 0.0, values[name])
    unread = rows.time < times[int(max(np.searchsorted(times, zero) - request.lookback, 0))]
    if unread.any():
        count = count_of(int(unread.sum()), "row")
        text = f"Not used: {count} of history, further back than any lag reaches."
        rows.note("data_not_used", text)
    # A baseline value may stand on any row, and someone with only unread history was there.
    for name in filter(None, (*request.baseline, request.weights, *map(group_key, request.groups))):
        own = rows.per_person(values[name])[0][rows.person]
        values[name] = np.where(np.isnan(values[name]), own, values[name])
    is_seen = rows.anyone(~unread & (rows.time <= zero))[rows.person]
    stand_ins = unread & ~np.roll(unread, -1) & ~is_seen
    for name in (*request.varying, *request.auxiliary, *request.starting, request.outcome):
        if name in rows.columns and name not in request.events:
            values[name] = np.where(stand_ins, np.nan, values[name])
    rows = replace(rows, values=values, time=np.where(stand_ins, zero, rows.time))
    return rows.take(~unread | stand_ins)


def _until(rows: Rows, request: Request, until: float) -> Rows:
    """Leave out the times after `until`."""
    absent = ~rows.anyone(rows.time <= until)
    if request.late_entry and absent.any() and not absent.all():
        rows.note("people_left_out", f"'until' leaves out {people_in(absent)} who joined later.")
        rows = rows.of_people(~absent)
    else:
        problem = f"has no row by {rows.time_word} {show_number(until)}"
        rows.refuse_people(absent, problem, f"Raise 'until'. {LATE_ADVICE}")
    kept = rows.time <= until
    if kept.all():
        return rows
    rows.note("data_not_used", f"'until' leaves out {count_of(int((~kept).sum()), 'later row')}.")
    # A later row shows that its person came through the last kept interval, so they need a row
    # for it, with no event. Otherwise they would look censored while others' events counted.
    final, values, telling = rows.time[kept].max(), rows.values.copy(), ~kept
    if request.outcome_event:
        telling &= np.any([~np.isnan(values[name]) for name in request.events], axis=0)
    later, attending = np.flatnonzero(telling), rows.time == final
    people, first = np.unique(rows.person[later], return_index=True)
    is_added = np.zeros(len(kept), dtype=bool)
    is_added[later[first]] = ~rows.anyone(attending)[people]
    for name in (*request.varying, *request.auxiliary, request.outcome):
        values[name] = np.where(is_added, np.nan, values[name])
    came_through = attending & rows.anyone(telling)[rows.person]
    for name in request.events:
        is_zero = is_added | (came_through & np.isnan(values[name]))
        values[name] = np.where(is_zero, 0.0, values[name])
    end, time = float(rows.time[~kept].min()), np.minimum(rows.time, final)
    return replace(rows, time=time, values=values, end=end).take(kept | is_added)
