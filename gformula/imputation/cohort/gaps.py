"""The cells that `emb` and `chained` fill, and the way back from coded values to a cohort."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.imputation.coding import spans_of
from gformula.imputation.cohort.base import Adjustment
from gformula.imputation.cohort.restrictions import Restrictions
from gformula.imputation.cohort.windows import CodedCohort, WindowShape
from gformula.imputation.emb import Slot
from gformula.numerics.arrays import Array


class Cells(NamedTuple):
    """One column's blanks at one time."""

    column: Column
    time: int  # its position among the times
    slot: Slot
    home: slice  # its rows in the coded cohort's `by_time`, or for a baseline column in `static`
    is_baseline: bool
    wanted: Array  # flags the blanks among that time's rows
    bound: Array | None  # flags the values that `otherwise` decides


class Gaps:
    """One incomplete cohort, made ready for any number of imputations."""

    def __init__(
        self, data: Cohort, shape: WindowShape, restrictions: Restrictions, adjustment: Adjustment
    ) -> None:
        self.original, self.shape, self.restrictions = data, shape, restrictions
        self.cohort, self.bound = restrictions.deduce(data)
        self.risk_sets, self.start = data.risk_sets, CodedCohort(shape, self.cohort)
        self.carried = {item.name for item in restrictions.items if item.carries_forward}
        self.cells = [[self._cells(s, at) for s in slots] for at, slots in enumerate(shape.slots)]
        self.shifts = adjustment.shifts(self.cohort, restrictions.timeline)

    def _cells(self, slot: Slot, time: int) -> Cells:
        cohort, column = self.cohort, slot.coding.column
        if is_baseline := column in cohort.baseline_columns:
            home = spans_of(self.shape.baseline, 1)[cohort.baseline_columns.index(column)]
        else:
            home = self.shape.varying_spans[cohort.position(column.name)]
        wanted = cohort.blanks_at(column.name, time)
        bound = self.bound[column.name][time] if column.name in self.bound else None
        return Cells(column, time, slot, home, is_baseline, wanted, bound)

    def is_drawn(self, column: Column, time: int) -> Array:
        """Flag the rows of this time whose value is a blank that logic does not settle."""
        if column in self.cohort.baseline_columns:
            return self.risk_sets.select(time, self.cohort.blanks(column.name))
        return self.cohort.blanks_at(column.name, time)

    def informative(self, column: Column, time: int) -> Array:
        """Flag the rows of this time whose value can teach a model of the column.

        Not one that logic supplied: a later 0 reveals an absorbing variable's 0s and never its 1s.
        """
        flags: Array = ~np.isnan(values_at(self.original, column, time))
        return flags & ~self.bound[column.name][time] if column.name in self.bound else flags

    def informative_next(self, column: Column, time: int) -> Array:
        """Flag the rows of this time whose next value is `informative`."""
        return self._from_next(lambda later: self.informative(column, later), time)

    def bound_next(self, column: Column, time: int) -> Array:
        """Flag the rows of this time whose next value `otherwise` decides."""
        return self._from_next(lambda later: self.bound[column.name][later], time)

    def _from_next(self, flags: Callable[[int], Array], time: int) -> Array:
        if time + 1 == self.risk_sets.times:
            return np.zeros(self.risk_sets.sizes[time], dtype=bool)
        return self.risk_sets.align(flags(time + 1), time + 1, time, blank=False)

    def stored(self, coded: CodedCohort, cells: Cells, rows: Array, offset: int = 0) -> Array:
        """Read the coded values of these rows' people, `offset` times later."""
        if cells.is_baseline:
            return coded.static[cells.home].take(self.risk_sets.people(cells.time)[rows], axis=1)
        values = coded.by_time[cells.time + offset][cells.home]
        return self.risk_sets.align(values, cells.time + offset, cells.time).take(rows, axis=1)

    def store(self, coded: CodedCohort, cells: Cells, rows: Array, drawn: Array) -> None:
        """Write drawn values for these rows, keeping to the restrictions that neighbours show."""
        name, time = cells.column.name, cells.time
        if name in self.shape.absorbing:
            if time:
                drawn = np.fmax(drawn, self.stored(coded, cells, rows, -1))
            if time + 1 < len(coded.by_time):
                np.fmin(drawn, self.stored(coded, cells, rows, 1), out=drawn)
        elif name in self.carried and cells.bound is not None and time:
            drawn = np.where(cells.bound[rows], self.stored(coded, cells, rows, -1), drawn)
        if cells.is_baseline:
            coded.static[cells.home, self.risk_sets.people(time)[rows]] = drawn
        else:
            coded.by_time[time][cells.home, rows] = drawn

    def completed(self, coded: CodedCohort) -> Cohort:
        """Return the cohort with its blanks decoded, and any delta added to them."""
        by_time = tuple(values.copy() for values in self.cohort.by_time)
        cohort = replace(self.cohort, by_time=by_time, baseline=self.cohort.baseline.copy())
        for cells in chain.from_iterable(self.cells):
            name, coding, rows = cells.column.name, cells.slot.coding, np.flatnonzero(cells.wanted)
            values = coding.decode(self.stored(coded, cells, rows))
            if name in self.shifts[cells.time] and cells.column.kind == "continuous":
                values = np.clip(values + self.shifts[cells.time][name][rows], *coding.bounds)
            if cells.is_baseline:
                cohort.values(name)[self.risk_sets.people(cells.time)[rows]] = values
            else:
                by_time[cells.time][cohort.position(name), rows] = values
        self.restrictions.enforce(cohort, self.cohort)
        return cohort


def values_at(cohort: Cohort, column: Column, time: int) -> Array:
    """Return a column's value on each row of this time, whether or not it varies."""
    if column in cohort.baseline_columns:
        return cohort.risk_sets.select(time, cohort.values(column.name))
    return np.asarray(cohort.by_time[time][cohort.position(column.name)])


def shares_in_gaps(cohort: Cohort) -> Array:
    """Find, by varying column and by length, the share of its rows in gaps at least that long.

    Only gaps that end in a value count.
    """
    running = np.zeros(cohort.by_time[0].shape, dtype=np.intp)
    cells = np.zeros((len(running), len(cohort.times) + 1))
    for index, values in enumerate(cohort.by_time):
        running = cohort.risk_sets.align(running, max(index - 1, 0), index, blank=0)
        blank = np.isnan(values)
        for tally, lengths, ended in zip(cells, running, ~blank, strict=True):
            tally += np.bincount(lengths[ended], lengths[ended], len(tally))
        running = (running + 1) * blank
    in_longer: Array = cells[:, ::-1].cumsum(axis=1)[:, ::-1]
    return in_longer / cohort.rows
