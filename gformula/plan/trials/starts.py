"""When the trials start, and how many intervals each lasts."""

from typing import NamedTuple

import numpy as np

from gformula.data.columns import show_number
from gformula.errors import InputError, listing
from gformula.numerics.arrays import Array
from gformula.spec.specification import Specification

LEEWAY = 0.1  # of the shortest interval, as months have from 28 to 31 days


class Calendar(NamedTuple):
    starts: Array  # positions among the cohort's times
    offsets: Array  # from a trial's start to each of its intervals


def calendar_of(spec: Specification, times: Array, end: float) -> Calendar:
    """`end` is that of the last interval, on the scale of the times."""
    assert spec.trials
    if np.isnan(end):
        raise InputError("the data have one time, so there is no sequence of trials. Remove it.")
    limits, follow_up, clock = np.r_[times, end], spec.trials.follow_up, spec.time
    leeway = LEEWAY * np.diff(limits).min()
    has_room = times + follow_up <= end + leeway
    starts = np.flatnonzero(has_room)
    if spec.trials.starts:
        for start in (start for start in spec.trials.starts if start not in times):
            raise InputError(
                f"'starts' has {show_number(start)}, which is no {clock} in the data. Choose "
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
