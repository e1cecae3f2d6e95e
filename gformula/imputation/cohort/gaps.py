"""The cells that a window imputer fills, and the way back to a cohort."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.imputation.coding import Blanks, spans_of
from gformula.imputation.cohort.adjustment import Adjustment
from gformula.imputation.cohort.restrictions import Restrictions
from gformula.imputation.cohort.windows import CodedCohort, WindowShape
from gformula.imputation.emb import Slot
from gformula.numerics.arrays import Array


class ColumnGaps(NamedTuple):
    """One column's blanks at one time."""

    slot: Slot
    home: slice  # its rows in the coded cohort's `by_time`, or for a baseline column in `static`
    is_baseline: bool
    wanted: Array  # which people
    bound: Array | None  # whose value `otherwise` decides
    carried: bool

    @property
    def name(self) -> str:
        return self.slot.coding.column.name


class Gaps:
    """One incomplete cohort, made ready for any number of imputations."""

    def __init__(
        self,
        original: Cohort,
        shape: WindowShape,
        restrictions: Restrictions,
        adjustment: Adjustment,
    ) -> None:
        self.original, self.shape, self.restrictions = original, shape, restrictions
        self.cohort, self.bound = restrictions.deduce(original)
        cohort = self.cohort
        self.start = CodedCohort(shape, cohort)
        self.wanted = [np.isnan(values) for values in cohort.by_time]
        for index, wanted in enumerate(self.wanted):
            for position, column in enumerate(cohort.varying):
                if column.name == cohort.outcome or column.name in cohort.without_history:
                    wanted[position] &= cohort.exists_at(column.name, index)
        self.wanted_baseline = np.isnan(cohort.baseline)
        if cohort.outcome and not cohort.repeated:
            self.wanted_baseline[-1] &= cohort.exists(cohort.outcome)
        self.columns = [
            [self._column_gaps(s, index) for s in slots] for index, slots in enumerate(shape.slots)
        ]
        self._blanks = [
            Blanks(shape.varying, at_time, flags)
            for at_time, flags in zip(cohort.by_time, self.wanted, strict=True)
        ]
        self._baseline_blanks = Blanks(shape.baseline, cohort.baseline, self.wanted_baseline)
        self.shifts = adjustment.shifts(cohort, restrictions.timeline)

    def _column_gaps(self, slot: Slot, index: int) -> ColumnGaps:
        shape, column = self.shape, slot.coding.column
        if column in self.cohort.baseline_columns:
            position = self.cohort.baseline_columns.index(column)
            wanted = self.cohort.risk_sets.select(index, self.wanted_baseline[position])
            if index and column.name != self.cohort.outcome:
                wanted = wanted & self.cohort.risk_sets.entering(index)
            return ColumnGaps(
                slot, spans_of(shape.baseline, 1)[position], True, wanted, None, False
            )
        position = self.cohort.varying.index(column)
        bound = self.bound[column.name][index] if column.name in self.bound else None
        carried = any(i.name == column.name and i.carries_forward for i in self.restrictions.items)
        return ColumnGaps(
            slot,
            shape.varying_spans[position],
            False,
            self.wanted[index][position],
            bound,
            carried,
        )

    def is_drawn(self, column: Column, index: int) -> Array:
        """Whose value at this time is a blank that logic does not settle."""
        cohort = self.cohort
        if column in cohort.baseline_columns:
            return cohort.risk_sets.select(
                index, self.wanted_baseline[cohort.baseline_columns.index(column)]
            )
        return np.asarray(self.wanted[index][cohort.varying.index(column)])

    def informative(self, column: Column, index: int) -> Array:
        """Whose value at this time can teach a model of the column.

        Not one that logic supplied: a later 0 reveals an absorbing variable's 0s and never its 1s.
        """
        cohort = self.original
        if column in cohort.baseline_columns:
            values = cohort.risk_sets.select(
                index, cohort.baseline[cohort.baseline_columns.index(column)]
            )
        else:
            values = cohort.by_time[index][cohort.varying.index(column)]
        flags: Array = ~np.isnan(values)
        return flags & ~self.bound[column.name][index] if column.name in self.bound else flags

    def informative_next(self, column: Column, index: int) -> Array:
        risk_sets = self.cohort.risk_sets
        if index + 1 == risk_sets.times:
            return np.zeros(risk_sets.sizes[index], dtype=bool)
        return risk_sets.align(self.informative(column, index + 1), index + 1, index, blank=False)

    def bound_next(self, name: str, index: int) -> Array:
        """Whose next value `otherwise` decides."""
        risk_sets = self.cohort.risk_sets
        if index + 1 == risk_sets.times:
            return np.zeros(risk_sets.sizes[index], dtype=bool)
        return risk_sets.align(self.bound[name][index + 1], index + 1, index, blank=False)

    def stored(
        self,
        coded_cohort: CodedCohort,
        index: int,
        column_gaps: ColumnGaps,
        rows: Array,
        offset: int = 0,
    ) -> Array:
        """The coded values of these rows' people, `offset` times later."""
        risk_sets, home = self.cohort.risk_sets, column_gaps.home
        if column_gaps.is_baseline:
            return coded_cohort.static[home].take(risk_sets.people(index)[rows], axis=1)
        coded = coded_cohort.by_time[index + offset][home]
        return risk_sets.align(coded, index + offset, index).take(rows, axis=1)

    def store(
        self,
        coded_cohort: CodedCohort,
        index: int,
        column_gaps: ColumnGaps,
        rows: Array,
        coded: Array,
    ) -> None:
        """Write drawn values for these rows, keeping to the restrictions that neighbours show."""
        neighbour = partial(self.stored, coded_cohort, index, column_gaps, rows)
        if column_gaps.name in self.shape.absorbing:
            if index:
                coded = np.fmax(coded, neighbour(-1))
            if index + 1 < len(coded_cohort.by_time):
                np.fmin(coded, neighbour(1), out=coded)
        elif column_gaps.carried and column_gaps.bound is not None and index:
            coded = np.where(column_gaps.bound[rows], neighbour(-1), coded)
        stored = coded_cohort.by_time[index]
        if column_gaps.is_baseline:
            stored, rows = coded_cohort.static, self.cohort.risk_sets.people(index)[rows]
        for home, values in zip(stored[column_gaps.home], coded, strict=True):
            home[rows] = values

    def completed(self, coded_cohort: CodedCohort) -> Cohort:
        by_time = tuple(
            blanks.filled(coded)
            for blanks, coded in zip(self._blanks, coded_cohort.by_time, strict=True)
        )
        cohort = replace(
            self.cohort,
            by_time=by_time,
            baseline=self._baseline_blanks.filled(coded_cohort.static[1:]),
        )
        for index, shifts in enumerate(self.shifts):
            for column_gaps in self.columns[index] if shifts else ():
                if (
                    column_gaps.name in shifts
                    and column_gaps.slot.coding.column.kind == "continuous"
                ):
                    _shift(cohort, index, column_gaps, shifts[column_gaps.name])
        self.restrictions.enforce(cohort, self.cohort)
        return cohort


def _shift(cohort: Cohort, index: int, column_gaps: ColumnGaps, shifts: Array) -> None:
    """Add a delta, in place, to one column's imputed values at one time."""
    coding, wanted = column_gaps.slot.coding, column_gaps.wanted
    if column_gaps.is_baseline:
        values = cohort.baseline[cohort.baseline_columns.index(coding.column)]
        places = cohort.risk_sets.people(index)[wanted]
    else:
        values, places = cohort.by_time[index][cohort.varying.index(coding.column)], wanted
    values[places] = np.clip(values[places] + shifts[wanted], *coding.bounds)


def shares_in_gaps(cohort: Cohort) -> Array:
    """By varying column and by length, the share of its rows in gaps at least that long.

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
