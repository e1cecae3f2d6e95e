"""Dated visit records to a grid, as in appendix A of Schomaker and Heumann (2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gformula.arrays import NO_ROW, Array, take_or_blank
from gformula.data.columns import Column
from gformula.data.layouts.follow_up import FollowUp, Grid
from gformula.data.layouts.records import Records
from gformula.errors import count_of

MEASURED = "_measured"
NOTABLE_OVERSTATEMENT = 0.025


@dataclass(frozen=True)
class Roles:
    """`measured` is in the order of the interval, and includes the treatments."""

    measured: Sequence[str]
    treatments: Sequence[str]
    censoring: str | None
    never_carried: Sequence[str] = ()


def to_grid(
    records: Records,
    follow_up: FollowUp,
    grid: Grid,
    roles: Roles,
    notes: list[str],
    warnings: list[str],
) -> Records:
    limits = np.array(grid.limits)
    rows, censored, happened = _extent(follow_up, grid, notes, warnings)
    first = np.cumsum(rows) - rows
    person = np.repeat(np.arange(len(rows)), rows)
    interval = np.arange(len(person)) - first[person]
    last = interval == rows[person] - 1
    targets = limits[:-1] if grid.nearest == "start" else (limits[:-1] + limits[1:]) / 2
    visits = _Measurements(records, follow_up, grid, rows, first, notes)

    columns, values = dict(records.columns), {}
    origin = np.zeros(len(rows), dtype=np.intp)
    origin[records.person[::-1]] = records.origin[::-1]
    origin = origin[person]
    taken: dict[str, Array] = {}
    for name in records.columns:
        if name not in roles.measured:
            chosen, differing = records.per_person(name)
            if differing.any():
                fix = "List it under [[variables]], or keep one value per person."
                raise records.fault(
                    differing, lambda row: f"has a second {name}, {records.shown(name, row)}", fix
                )
            values[name] = chosen[person]
            continue
        source = visits.nearest(name, targets, len(person))
        taken[name] = take_or_blank(follow_up.visits, source)
        values[name + MEASURED] = 1.0 * (source != NO_ROW)
        origin = np.where(source != NO_ROW, records.origin[source], origin)
        if grid.carry_forward and name not in roles.never_carried:
            source = np.where(
                source != NO_ROW,
                source,
                visits.latest(name, person, limits[interval], targets[interval]),
            )
        values[name] = take_or_blank(records.values[name], source)
    for name, start in follow_up.starts.items():
        values[name] = 1.0 * (
            (start[person] < limits[interval + 1]) & (start <= follow_up.exit)[person]
        )
    for name, flags in happened.items():
        values[name] = np.where(last & censored[person], np.nan, last & flags[person])
    if roles.censoring:
        values[roles.censoring] = 1.0 * (last & censored[person])
    for name, ages in follow_up.ages.items():
        columns[name], values[name] = Column(name), ages[person]
    for name in values.keys() - columns.keys():
        columns[name] = Column(name, "binary", (0.0, 1.0))
    times = np.array(grid.times or limits[:-1])[interval]
    gridded = replace(
        records, person=person, time=times, columns=columns, values=values, origin=origin
    )
    warnings += _order_warnings(records, gridded, follow_up, roles, taken, limits[interval])
    return gridded


def _extent(
    follow_up: FollowUp, grid: Grid, notes: list[str], warnings: list[str]
) -> tuple[Array, Array, dict[str, Array]]:
    """Each person's number of rows, whether the last is censored, and their event."""
    limits, exit_ = np.array(grid.limits), follow_up.exit
    # An exit on a limit closes the interval that ends there.
    rows = np.clip(np.searchsorted(limits, exit_), 1, len(limits) - 1)
    happened = {name: flags & (exit_ <= limits[-1]) for name, flags in follow_up.events.items()}
    for name, flags in follow_up.events.items():
        if beyond := int((flags & ~happened[name]).sum()):
            notes.append(
                f"{name} happens after the last limit for "
                f"{count_of(beyond, 'person', 'people')}, and is not counted."
            )
    observed_until = (
        limits[rows] if grid.censoring == "interval" else (limits[rows] + limits[rows - 1]) / 2
    )
    any_event = np.any([0 * exit_, *happened.values()], axis=0)
    censored = ~any_event & (exit_ < observed_until)
    # They were at risk for part of the interval, in which others' events are counted.
    lost_time = ((exit_ - limits[rows - 1]) / np.diff(limits)[rows - 1])[censored].sum()
    if grid.censoring == "interval" and (share := lost_time / rows.sum()) > NOTABLE_OVERSTATEMENT:
        warnings.append(
            f"So many people are censored within an interval that hazards are overstated by about "
            f'{share:.0%} of their value. Use shorter intervals, or censoring = "nearest" in '
            f"[visits]."
        )
    return rows, censored, happened


class _Measurements:
    """The records that may supply a value, sorted by person and date."""

    def __init__(
        self,
        records: Records,
        follow_up: FollowUp,
        grid: Grid,
        rows: Array,
        first: Array,
        notes: list[str],
    ) -> None:
        self.records, self.time, self.carry = records, follow_up.visits, grid.carry_forward
        early, late = self.time < -grid.before_entry, self.time > follow_up.exit[records.person]
        self.interval = np.maximum(np.searchsorted(grid.limits, self.time, side="right") - 1, 0)
        beyond = ~late & (self.interval >= rows[records.person])
        reasons = (
            "before entry (see 'before_entry')",
            "after the event or exit",
            "after the last interval",
        )
        for flags, reason in zip((early, late, beyond), reasons, strict=True):
            if flags.any():
                notes.append(f"Not used: {count_of(int(flags.sum()), 'record')} dated {reason}.")
        order = np.lexsort((self.time, records.person))
        self.usable = order[~(early | late | beyond)[order]]
        self.cell = first[records.person] + self.interval

    def _with_value(self, name: str) -> Array:
        rows: Array = self.usable[~np.isnan(self.records.values[name][self.usable])]
        return rows

    def nearest(self, name: str, targets: Array, cells: int) -> Array:
        """For each cell of the grid, the record nearest its target (the earlier of two)."""
        rows, values, person = (
            self._with_value(name),
            self.records.values[name],
            self.records.person,
        )
        twins = (
            (np.diff(person[rows]) == 0)
            & (np.diff(self.time[rows]) == 0)
            & (np.diff(values[rows]) != 0)
        )
        if twins.any():
            flagged = np.isin(np.arange(len(values)), rows[1:][twins])
            problem = f"has two different values of {name} on one day"
            raise self.records.fault(flagged, lambda _: problem, "Keep one.")
        distance = np.round(np.abs(self.time[rows] - targets[self.interval[rows]]), 8)
        rows = rows[np.lexsort((distance, self.cell[rows]))]
        filled, best = np.unique(self.cell[rows], return_index=True)
        source = np.full(cells, NO_ROW)
        source[filled] = rows[best]
        return source

    def latest(self, name: str, person: Array, starts: Array, targets: Array) -> Array:
        """For each cell, the last earlier record if it is recent enough."""
        rows = self._with_value(name)
        # Complex numbers sort by one part and then the other.
        before = (
            np.searchsorted(self.records.person[rows] + 1j * self.time[rows], person + 1j * starts)
            - 1
        )
        source = take_or_blank(rows, before, NO_ROW)
        recent = (self.records.person[source] == person) & (
            targets - self.time[source] <= self.carry + 1e-9
        )
        return np.where(recent, source, NO_ROW)


def _order_warnings(
    records: Records,
    gridded: Records,
    follow_up: FollowUp,
    roles: Roles,
    taken: dict[str, Array],
    starts: Array,
) -> list[str]:
    warnings = []
    for treatment in roles.treatments:
        began = follow_up.starts.get(treatment)
        if began is None and treatment in taken and records.columns[treatment].kind == "binary":
            began, treated = np.full(len(records.ids), np.inf), records.values[treatment] == 1
            np.minimum.at(began, records.person[treated], follow_up.visits[treated])
        if began is None:
            continue
        began = began[gridded.person]
        starting = (gridded.values[treatment] == 1) & ((began >= starts) | (starts == 0))
        for name in roles.measured[: roles.measured.index(treatment)]:
            if name in taken and (after := starting & (taken[name] > began)).any():
                people = count_of(int(after.sum()), "person", "people")
                example = gridded.locate(gridded.origin[after.argmax()])
                warnings.append(
                    f"For {people} (see {example}), {name} was measured after "
                    f"{treatment} began but counts as preceding it, which adjusts away part of the "
                    'effect. Use shorter intervals, or nearest = "start" in [visits] if it is not '
                    "set."
                )
    return warnings
