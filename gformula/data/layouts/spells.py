"""Start/stop rows: whether they join up, and how far they follow each person."""

import numpy as np

from gformula.data.layouts.clock import RecordClock
from gformula.data.layouts.grid import DAYS
from gformula.errors import count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

JOINS_UP = 1e-6  # a stop and the next start may differ by this, from rounding


def _one_day(clock: RecordClock) -> float:
    """The gap between rows that each cover their last day."""
    return (1.0 if clock.are_dates else DAYS[clock.grid.recorded_in]) / DAYS[clock.grid.unit]


def times_of_events(clock: RecordClock, start: Array, stop: Array) -> Array:
    """An event has its stop day's date, as in other layouts, but always comes after its start."""
    if not (clock.grid.stop and clock.grid.stop_included):
        return stop
    dated = np.round(stop - _one_day(clock), 9)
    return np.where(dated > start + JOINS_UP, dated, stop)


def end_of_spells(clock: RecordClock, start: Array, stop: Array, messages: list[Message]) -> Array:
    """Each person's exit. A row with neither date holds only the person's own facts."""
    records, grid = clock.records, clock.grid
    dated = np.flatnonzero(~np.isnan(start + stop))
    order = dated[np.lexsort((stop[dated], start[dated], records.person[dated]))]
    follows = np.diff(records.person[order], prepend=-1) == 0
    gap, is_first = np.zeros(len(start)), np.zeros(len(start), dtype=bool)
    gap[order] = np.where(follows, start[order] - np.roll(stop[order], 1), 0.0)
    is_first[order] = ~follows
    one_day = _one_day(clock)
    overlaps, gaps = gap < -JOINS_UP, gap > JOINS_UP
    of_overlaps = "Correct the dates, so that each starts where the last stopped."
    if grid.stop_included and np.allclose(gap[overlaps], -one_day):
        of_overlaps = "Each starts on the day that the last stopped, so set stop_included = false."
    of_gaps = (
        'If an event in a gap would have been recorded, set gaps = "followed" in [visits]. If not, '
        'set gaps = "lost", which censors people at their first.'
    )
    if not grid.stop_included and gaps.any() and np.isclose(gap[gaps], one_day).mean() > 0.5:
        of_gaps = (
            "Rows start a day after the last stopped, so set stop_included = true in [visits]."
        )
    faults = (
        (
            np.isnan(start) != np.isnan(stop),
            f"has a row with only one of {grid.date} and {grid.stop}",
            "Give it both. For a row that is still open, give the last day of follow-up.",
        ),
        (stop < start, f"has a row whose {grid.stop} is before its {grid.date}", "Correct it."),
        (overlaps, "has a row that overlaps the one before", of_overlaps),
        (gaps & (not grid.gaps), "has a gap before this row", of_gaps),
        (
            is_first & (start > clock.entry[records.person] + JOINS_UP),
            "has a first row that starts after entry",
            f'If each person\'s follow-up begins with their first row, set entry = "{grid.date}" '
            "in [visits]; to keep the scale of the dates too, set late_entry = true in [data].",
        ),
    )
    for flagged, problem, fix in faults:
        if flagged.any():
            raise records.fault(flagged, lambda _: problem, fix)
    exit_ = clock.latest(stop)
    clock.refuse(np.isnan(exit_), f"has no row with a {grid.stop}", "Everyone needs one.")
    if not gaps.any():
        return exit_
    people = count_of(int(records.anyone(gaps).sum()), "person", "people")
    fate = "are censored at the first" if grid.gaps == "lost" else "count as followed through them"
    messages.append(message("follow_up", f"The rows of {people} have gaps, and they {fate}."))
    if grid.gaps == "followed":
        return exit_
    return np.fmin(exit_, clock.earliest(np.where(gaps, np.round(start - gap, 9), np.nan)))
