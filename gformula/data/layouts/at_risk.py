"""The intervals of a grid in which each person with dated records is at risk."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gformula.data.layouts.follow_up import FollowUp
from gformula.data.layouts.grid import Grid
from gformula.errors import InputError, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array, last_rows

NOTABLE_OVERSTATEMENT = 0.025  # of the hazard over all intervals
NOTABLE_ERROR = 0.05  # of the hazard in one


@dataclass(frozen=True)
class GridRows:
    """One for each person and interval in which they have a row."""

    person: Array
    interval: Array
    first: Array  # per person, as are the rest: their first interval
    offset: Array  # where their rows begin
    censored: Array  # in their last interval
    events: dict[str, Array]

    @property
    def is_last(self) -> Array:
        return last_rows(self.person)


def first_intervals(follow_up: FollowUp, grid: Grid) -> Array:
    """A late entrant waits for the next interval, having had to survive part of this one."""
    return np.where(follow_up.entry <= grid.begins, 0, np.searchsorted(grid.edges, follow_up.entry))


def ever_at_risk(follow_up: FollowUp, grid: Grid, messages: list[Message]) -> Array:
    """Which people are still there when an interval of their follow-up begins."""
    first = np.maximum(first_intervals(follow_up, grid), grid.history)
    begins = np.append(grid.edges[:-1], np.inf)[np.minimum(first, len(grid.limits) - 1)]
    kept: Array = (follow_up.exit > begins) | (follow_up.entry == begins)
    kept &= follow_up.exit >= follow_up.entry
    if not (kept & (first == grid.history)).any():
        raise InputError(
            f"nobody is at risk at {grid.begins:g} {grid.unit}, where follow-up begins: entries "
            f"run from {follow_up.entry.min():.4g} and exits up to {follow_up.exit.max():.4g}. "
            f"Change 'limits'. {_unit_advice(follow_up, grid)}"
        )
    if left_out := int((~kept).sum()):
        events = int(np.sum([flags & ~kept for flags in follow_up.events.values()]))
        messages.append(
            message(
                "people_left_out",
                f"Left out: {count_of(left_out, 'person', 'people')}, with "
                f"{count_of(events, 'event')}, who were not under follow-up at the start of any "
                "interval.",
            )
        )
    return kept


def _unit_advice(follow_up: FollowUp, grid: Grid) -> str:
    if follow_up.are_dates:
        return f"'limits' are in {grid.unit}."
    return (
        f"'limits' are in {grid.unit}, and the data's numbers are read as {grid.recorded_in}. If "
        'they are something else, say so in [visits], as in recorded_in = "years".'
    )


def rows_at_risk(follow_up: FollowUp, grid: Grid, messages: list[Message]) -> GridRows:
    limits, exit_, first = grid.edges, follow_up.exit, first_intervals(follow_up, grid)
    # An exit on a limit closes the interval that ends there.
    last = np.clip(
        np.searchsorted(limits, exit_) - 1, np.maximum(first, grid.history), len(limits) - 2
    )
    events = {name: flags & (exit_ <= limits[-1]) for name, flags in follow_up.events.items()}
    for name, flags in follow_up.events.items():
        if beyond := int((flags & ~events[name]).sum()):
            messages.append(
                message(
                    "data_not_used",
                    f"{name} happens after the last limit for "
                    f"{count_of(beyond, 'person', 'people')}, and is not counted.",
                )
            )
    any_event = np.any([np.zeros(len(exit_), dtype=bool), *events.values()], axis=0)
    share = np.where(any_event, 1.0, np.minimum((exit_ - limits[last]) / np.diff(limits)[last], 1))
    censored = share < (1.0 if grid.censoring == "interval" else 0.5) - 1e-9
    lengths = last - first + 1
    offset, person = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    interval = np.arange(len(person)) - offset[person] + first[person]
    rows = GridRows(person, interval, first, offset, censored, events)
    _check_coverage(rows, follow_up, grid, messages)
    messages += _rounding_warnings(rows, last, share, any_event, exit_, grid)
    return rows


def _check_coverage(
    rows: GridRows, follow_up: FollowUp, grid: Grid, messages: list[Message]
) -> None:
    at_risk = np.bincount(rows.interval)
    if not at_risk.all():
        raise InputError(
            f"nobody is at risk from {grid.limits[at_risk.argmin()]:g} {grid.unit}, so a risk "
            "cannot be carried across that interval. Begin 'limits' after it, or end them there."
        )
    if len(at_risk) == grid.history + 1 < len(grid.labels):
        messages.append(
            message(
                "single_interval",
                "Everyone's follow-up ends within the first interval. "
                f"{_unit_advice(follow_up, grid)}",
            )
        )


def _rounding_warnings(
    rows: GridRows, last: Array, share: Array, any_event: Array, exit_: Array, grid: Grid
) -> Iterator[Message]:
    """Those who leave in an interval count for all of it or none, but were there for a `share`."""
    at_risk = np.bincount(rows.interval)
    uncounted = np.bincount(last, share - ~rows.censored)
    if grid.censoring == "interval":
        if (overstated := uncounted.sum() / at_risk.sum()) > NOTABLE_OVERSTATEMENT:
            yield message(
                "rounded_follow_up",
                "So many people are censored within an interval that hazards are overstated by "
                f'about {overstated:.0%} of their value. Remove censoring = "interval" from '
                "[visits].",
                about=grid.censoring,
            )
        return
    # Rounding errors cancel where exits are spread evenly, and not where many leave together.
    by_chance = 3 * np.sqrt(np.bincount(last, share < 1) / 12)
    uneven = np.abs(uncounted) > np.maximum(NOTABLE_ERROR * at_risk, by_chance)
    for interval in np.flatnonzero(uneven & (np.bincount(last, any_event) > 0))[:1]:
        usual = np.median(exit_[(last == interval) & (share < 1)])
        yield message(
            "rounded_follow_up",
            f"Many people leave together at about {usual:.4g} {grid.unit}, inside the interval "
            f"from {grid.limits[interval]:g}, so its hazard is "
            f"{'overstated' if uncounted[interval] > 0 else 'understated'}. Put one of the "
            "'limits' at that time, and make it the last if follow-up ends there. If the "
            "intervals then differ in length, let time enter the models through factor().",
            about=grid.censoring,
        )
