"""The times of an analysis: when members start, and where their intervals end."""

from typing import NamedTuple

import numpy as np

from gformula.data.columns import show_number
from gformula.data.provenance import Provenance
from gformula.errors import InputError, Problems, listing
from gformula.numerics.arrays import Array
from gformula.spec.settings import TRIAL_TIME
from gformula.spec.specification import Specification

LEEWAY = 0.1  # of the shortest interval, as months have from 28 to 31 days


CLOCK_HINTS = {TRIAL_TIME: " (for the time since a trial began, add [trials])"}


class Calendar(NamedTuple):
    """When members start, and their times from then on. A plain cohort is one trial."""

    starts: Array  # positions among the cohort's times
    times: Array  # at which a member's intervals begin


def clocks_of(spec: Specification) -> list[str]:
    """Give the names by which expressions may read the time."""
    return list(filter(None, [spec.time, TRIAL_TIME if spec.trials else None]))


def reported_times(spec: Specification, times: Array) -> Array:
    """Give the positions, among the members' times, that estimates are reported for."""
    possible = times[spec.outcome.kind.due(len(times))]
    for time in spec.estimation.times or ():
        if time not in possible:
            raise InputError(
                f"'times' has {show_number(time)}, but the outcome can be estimated at: "
                f"{listing(map(show_number, possible), 40)}. Each is the start of its interval."
            )
    return np.flatnonzero(np.isin(times, spec.estimation.times or possible))


def interval_ends(spec: Specification, times: Array, known_end: float | None) -> Array:
    """Give the end of each of the cohort's intervals. That of a lone one may be unknown."""
    if grid := spec.grid():
        return np.array(grid.limits[grid.history + 1 :][: len(times)])
    if spec.end is not None and spec.end <= times[-1]:
        raise InputError(f"'end' must be after the last time, {show_number(times[-1])}.")
    last = 2 * times[-1] - times[-2] if len(times) > 1 else np.nan
    last = last if known_end is None else known_end
    ends: Array = np.r_[times[1:], last if spec.end is None else spec.end]
    if "rmst" in spec.estimation.measures and np.isnan(ends[-1]):
        raise InputError("the restricted mean needs 'end', the length of the one interval.")
    return ends


def calendar_of(spec: Specification, times: Array, provenance: Provenance) -> Calendar:
    """Work out the members' calendar from the cohort's times, which run from time zero on."""
    if not spec.trials:
        return Calendar(np.zeros(1, dtype=np.intp), times)
    problems, grid = Problems(), spec.grid()
    end = interval_ends(spec, times, provenance.end)[-1]
    if grid and grid.times:  # which are only the intervals' names
        end = 2 * times[-1] - times[-2] if len(times) > 1 else np.nan
    with problems.collect("[trials]"):
        calendar = _of_trials(spec, times, end)
    problems.raise_any()
    return calendar


def _of_trials(spec: Specification, times: Array, end: float) -> Calendar:
    """Find the trials' starts, and refuse trials whose intervals are not alike.

    `end` is that of the cohort's last interval, on the scale of the times.
    """
    assert spec.trials
    if np.isnan(end):
        raise InputError("the data have one time, so there is no sequence of trials. Remove it.")
    limits, follow_up, clock = np.r_[times, end], spec.trials.follow_up, spec.time
    leeway = LEEWAY * np.diff(limits).min()
    has_room = times + follow_up <= end + leeway
    starts = np.flatnonzero(has_room)
    if spec.trials.starts:
        if unknown := [start for start in spec.trials.starts if start not in times]:
            raise InputError(
                f"'starts' has {show_number(unknown[0])}, which is no {clock} in the data. Choose "
                f"from: {listing(map(show_number, times), 20)}."
            )
        starts = np.flatnonzero(np.isin(times, spec.trials.starts))
    if not (len(starts) and has_room[starts].all()):
        latest = times[starts[-1]] if len(starts) else times[0]
        fewer = ", or leave out the later 'starts'" if has_room.any() else ""
        raise InputError(
            f"'follow_up' is {show_number(follow_up)}, which is longer than the data: they end at "
            f"{clock} {show_number(end)}, and a trial starts at {show_number(latest)}. Shorten it "
            f"to {show_number(end - latest)} or less{fewer}."
        )
    since_first = limits[starts[0] :] - limits[starts[0]]
    length = int(np.abs(since_first - follow_up).argmin())
    if not length or abs(since_first[length] - follow_up) > leeway:
        raise InputError(
            f"'follow_up' is {show_number(follow_up)}, and no interval ends that long after the "
            f"first start. Choose from: {listing(map(show_number, since_first[1:]), 20)}."
        )
    pattern = since_first[: length + 1]

    def is_like_the_first(start: int) -> bool:
        own = limits[start : start + length + 1] - limits[start]
        return len(own) == len(pattern) and bool(np.abs(own - pattern).max() <= leeway)

    if not all(alike := list(map(is_like_the_first, starts.tolist()))):
        usable = ", ".join(map(show_number, times[starts[alike]]))
        raise InputError(
            f"the trial from {clock} {show_number(times[starts[alike.index(False)]])} has other "
            "intervals than the first, so they cannot be pooled. Use evenly spaced times, or set "
            f"starts = [{usable}]."
        )
    return Calendar(starts, pattern[:-1].round(9))
