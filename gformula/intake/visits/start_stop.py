"""Checks that start/stop rows join up, and finds how far they follow each person."""

import numpy as np

from gformula.intake.rows import people_in
from gformula.intake.visits.clock import Clock
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS

JOINS_UP = 1e-6  # a stop and the next start may differ by this, from rounding


def times_of_events(clock: Clock, stop: Array) -> Array:
    """Give the time of an event that ends each row.

    It has its stop day's date, as in other layouts, but always comes after the row's start.
    """
    if not clock.grid.stop_included:
        return stop
    dated = np.round(stop - clock.one_day / DAYS[clock.grid.unit], 9)
    return np.where(dated > clock.of_rows(str(clock.grid.date)) + JOINS_UP, dated, stop)


def last_stops(clock: Clock, start: Array, stop: Array) -> Array:
    """Check the rows, and give each person's exit. A row without dates holds only their facts."""
    rows, grid, one_day = clock.rows, clock.grid, clock.one_day / DAYS[clock.grid.unit]
    fix = "Give it both. For a row that is still open, give the last day of follow-up."
    half_dated = np.isnan(start) != np.isnan(stop)
    rows.refuse(half_dated, f"has a row with only one of {grid.date} and {grid.stop}", fix)
    problem = f"has a row whose {grid.stop} is before its {grid.date}"
    rows.refuse(stop < start, problem, "Correct it.")

    dated = np.flatnonzero(~np.isnan(start))
    order = dated[np.lexsort((stop[dated], start[dated], rows.person[dated]))]
    follows = np.diff(rows.person[order], prepend=-1) == 0
    gap, is_first = np.zeros(len(start)), np.zeros(len(start), dtype=bool)
    gap[order] = np.where(follows, start[order] - np.roll(stop[order], 1), 0.0)
    is_first[order] = ~follows
    overlaps, gaps = gap < -JOINS_UP, gap > JOINS_UP
    fix = "Correct the dates, so that each starts where the last stopped."
    if grid.stop_included and np.allclose(gap[overlaps], -one_day):
        fix = "Each starts on the day that the last stopped, so set stop_included = false."
    rows.refuse(overlaps, "has a row that overlaps the one before", fix)
    fix = (
        'If an event in a gap would have been recorded, set gaps = "followed" in [visits]. If not, '
        'set gaps = "lost", which censors people at their first.'
    )
    if not grid.stop_included and gaps.any() and np.isclose(gap[gaps], one_day).mean() > 0.5:
        fix = "Rows start a day after the last stopped, so set stop_included = true in [visits]."
    if not grid.gaps:
        rows.refuse(gaps, "has a gap before this row", fix)
    fix = (
        f'If each person\'s follow-up begins with their first row, set entry = "{grid.date}" in '
        "[visits]; to keep the scale of the dates too, set late_entry = true in [data]."
    )
    late = is_first & (start > clock.entry[rows.person] + JOINS_UP)
    rows.refuse(late, "has a first row that starts after entry", fix)

    exit_ = rows.greatest(stop)
    rows.refuse_people(np.isnan(exit_), f"has no row with a {grid.stop}", "Everyone needs one.")
    if not gaps.any():
        return exit_
    found = f"The rows of {people_in(rows.anyone(gaps))} have gaps"
    if grid.gaps == "followed":
        rows.note("follow_up", f"{found}, and they count as followed through them.")
        return exit_
    rows.note("follow_up", f"{found}, and they are censored at the first.")
    return np.fmin(exit_, rows.least(np.where(gaps, np.round(start - gap, 9), np.nan)))
