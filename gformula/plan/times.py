"""The times of a plan: those that are reported, where intervals end, and when trials start."""

from dataclasses import replace

import numpy as np

from gformula.data.columns import show_number
from gformula.data.provenance import Provenance
from gformula.errors import InputError, Problems, listing
from gformula.numerics.arrays import Array
from gformula.plan.trials.starts import Calendar, calendar_of
from gformula.spec.specification import Specification


def reported_times(spec: Specification, times: Array) -> Array:
    possible = times[replace(spec.outcome.kind, repeated=spec.outcome.repeated).due(len(times))]
    for time in spec.estimation.times or ():
        if time not in possible:
            raise InputError(
                f"'times' has {show_number(time)}, but the outcome can be estimated at: "
                f"{listing(map(show_number, possible), 40)}. Each is the start of its interval."
            )
    return np.flatnonzero(np.isin(times, spec.estimation.times or possible))


def interval_ends(spec: Specification, times: Array, known_end: float | None) -> Array:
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


def calendar_of_trials(spec: Specification, times: Array, provenance: Provenance) -> Calendar:
    problems, grid = Problems(), spec.grid()
    end = interval_ends(spec, times, provenance.end)[-1]
    if grid and grid.times:  # which are only the intervals' names
        end = 2 * times[-1] - times[-2] if len(times) > 1 else np.nan
    with problems.collect("[trials]"):
        calendar = calendar_of(spec, times, end)
    problems.raise_any()
    return calendar
