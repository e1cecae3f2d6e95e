"""What a cohort's imputation model sees at one time: that time, its neighbours, and the person.

The rows of a window are, in order: ones; baseline columns; how follow-up ends; any late entry; how
this row and any following ones end; the time; the current values; the previous ones; earlier means;
the next values; later means.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED, Cohort
from gformula.imputation.coding import Coding, encode_all, spans_of
from gformula.imputation.emb import Slot
from gformula.imputation.taking import count_in_place, take_into
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

ROWS_PER_PREDICTOR = 10  # a time with fewer observed values borrows the rows of its neighbours


class WindowRows(NamedTuple):
    owners: list[str]  # the column behind each row, or "" for none
    current: int  # where the current values start
    future: int  # and the later ones


@dataclass(frozen=True, eq=False)
class WindowShape:
    baseline: Sequence[Coding]
    varying: Sequence[Coding]
    incomplete: frozenset[str]
    absorbing: frozenset[str]
    long_memory: frozenset[str]  # the models look further back at these than one time
    endings: tuple[int, ...]  # the ways of ending that occur
    rows_ahead: int  # an event this many rows later still depends directly on a blank
    hazard: Array  # the outcome's cumulative hazard at each time, standardised
    clock: Array  # the times, standardised
    final_outcome: str | None
    drops_out: bool
    entries: frozenset[int]  # the times at which people join
    history: int
    without_history: frozenset[str]

    @cached_property
    def varying_spans(self) -> list[slice]:
        return spans_of(self.varying)

    @cached_property
    def remembered(self) -> Array:
        pairs = zip(self.varying, self.varying_spans, strict=True)
        spans = [span for coding, span in pairs if coding.column.name in self.long_memory]
        return np.asarray(np.r_[(slice(0), *spans)])

    @cached_property
    def looks_ahead(self) -> bool:
        """A missing baseline value must know the whole follow-up that it influenced."""
        return len(self.clock) > 2 and any(
            c.column.name in self.incomplete - {self.final_outcome} for c in self.baseline
        )

    def rows(self, index: int) -> WindowRows:
        def rows(codings: Sequence[Coding]) -> list[str]:
            return [coding.column.name for coding in codings for _ in range(coding.width)]

        varying = rows(self.varying)
        marks = ["" for _ in (*self.person_rows, *self.row_rows, "the time")]
        if len(self.entries) > 1:
            marks.append("")  # when the person joined
        head = ["", *rows(self.baseline), *marks]
        past, future = list[str](), list[str]()
        if index > 0:
            past += varying
        if index > 1:
            past += [varying[row] for row in self.remembered]
        if index < len(self.clock) - 1:
            future += varying
        if not index and self.looks_ahead:
            future += varying
        owners = [*head, *varying, *past, *future]
        return WindowRows(owners, current=len(head), future=len(owners) - len(future))

    @cached_property
    def person_rows(self) -> list[int | None]:
        """Endings to mark on all of a person's rows; None stands for the cumulative hazard."""
        if len(self.clock) == 1:
            return []
        if EVENT in self.endings or self.drops_out:
            return [*self.endings, None]
        return [*self.endings]

    @cached_property
    def row_rows(self) -> list[tuple[int, int]]:
        """Endings to mark on a row, each with how many rows later it comes."""
        now = [*self.endings, FOLLOWED] if self.drops_out else [*self.endings]
        later = range(1, self.rows_ahead + 1)
        return [*product(now, [0]), *product(self.endings, later)]

    @cached_property
    def slots(self) -> list[list[Slot]]:
        return [self._slots(index) for index in range(len(self.clock))]

    def _slots(self, index: int) -> list[Slot]:
        """The columns imputed at this time: baseline ones at entry, and a final outcome last."""
        _, current, future = self.rows(index)
        width = self.varying_spans[-1].stop if self.varying else 0
        slots = []
        for coding, home in zip(self.varying, self.varying_spans, strict=True):
            span = slice(current + home.start, current + home.stop)
            previous = (
                span.start + width if index and coding.column.name in self.absorbing else None
            )
            lead = future + home.start if index < len(self.clock) - 1 else None
            slots.append(Slot(coding, span, previous, lead, future))
        for coding, span in zip(self.baseline, spans_of(self.baseline, 1), strict=True):
            if index in (
                {len(self.clock) - 1} if coding.column.name == self.final_outcome else self.entries
            ):
                slots.append(Slot(coding, span))
        absent = self.without_history if index < self.history else frozenset()
        return [slot for slot in slots if slot.coding.column.name in self.incomplete - absent]

    def pool(self, cohort: Cohort, index: int) -> list[int]:
        """The times whose rows fit this time's model: itself, then the nearest as needed."""
        names = [slot.coding.column.name for slot in self.slots[index]]
        if not index or self.final_outcome in names:
            return [index]
        columns = [p for p, coding in enumerate(self.varying) if coding.column.name in names]
        baseline = [p for p, coding in enumerate(self.baseline) if coding.column.name in names]
        wanted, observed, pool = ROWS_PER_PREDICTOR * len(self.rows(index).owners), 0, []
        for other in sorted(range(1, len(self.clock)), key=lambda other: abs(other - index)):
            pool.append(other)
            values = (
                cohort.by_time[other][columns],
                cohort.risk_sets.select(other, cohort.baseline[baseline]),
            )
            observed += np.isfinite(np.concatenate(values)).sum(axis=1)
            if np.all(observed >= wanted):
                break
        return pool


def learn_shape(
    cohort: Cohort,
    codings: Mapping[str, Coding],
    absorbing: frozenset[str],
    long_memory: frozenset[str],
    rows_ahead: int,
) -> WindowShape:
    def standardised(values: Array) -> Array:
        return np.asarray((values - values.mean()) / (values.std() or 1.0))

    intervals = range(len(cohort.times))
    events = [np.mean(cohort.endings(index) == EVENT) for index in intervals]
    return WindowShape(
        baseline=[codings[column.name] for column in cohort.baseline_columns],
        varying=[codings[column.name] for column in cohort.varying],
        incomplete=frozenset(name for name in cohort.columns if cohort.blanks(name).any()),
        absorbing=absorbing,
        long_memory=long_memory,
        endings=tuple(
            code for code in (EVENT, COMPETING, CENSORED) if (cohort.ending == code).any()
        ),
        rows_ahead=min(rows_ahead, len(cohort.times) - 1),
        hazard=standardised(np.cumsum(events) if any(events) else cohort.times),
        clock=standardised(cohort.times),
        final_outcome=None if cohort.repeated else cohort.outcome,
        entries=frozenset(np.unique(cohort.risk_sets.first).tolist()),
        history=cohort.history,
        without_history=cohort.without_history,
        drops_out=any(cohort.leaving(index).any() for index in intervals[:-1]),
    )


class CodedCohort:
    """One cohort in coded form, as an imputation fills it in."""

    def __init__(self, shape: WindowShape, cohort: Cohort) -> None:
        self.shape, self.cohort = shape, cohort
        self.by_time = [encode_all(shape.varying, values) for values in cohort.by_time]
        marks = [
            shape.hazard[cohort.risk_sets.last] if code is None else cohort.ending == code
            for code in shape.person_rows
        ]
        if len(shape.entries) > 1:
            marks.append(shape.clock[cohort.risk_sets.first])
        self.static = np.array(
            [np.ones(len(cohort)), *encode_all(shape.baseline, cohort.baseline), *marks]
        )
        codes, later = np.array(shape.row_rows, dtype=np.intp).reshape(-1, 2).T[:, :, None]
        marked_at = np.where(cohort.ending == codes, cohort.risk_sets.last - later, -1)
        self.endings = [
            1.0 * (cohort.risk_sets.select(index, marked_at) == index)
            for index in range(len(cohort.times))
        ]

    def copy(self) -> "CodedCohort":
        coded_cohort = object.__new__(CodedCohort)
        vars(coded_cohort).update(
            vars(self), by_time=[coded.copy() for coded in self.by_time], static=self.static.copy()
        )
        return coded_cohort

    def window(self, index: int, at: int, rows: Array | None = None) -> Array:
        """The rows of time `at`, or some of them, laid out for the model of time `index`."""
        shape, risk_sets, last = self.shape, self.cohort.risk_sets, len(self.by_time) - 1
        rows = np.arange(risk_sets.sizes[at]) if rows is None else rows
        # Each part comes with the places of these rows in it.
        parts = [(self.static, risk_sets.people_of(rows, at)), (self.endings[at], rows)]
        in_order = np.arange(len(rows))
        clock = np.full((1, len(rows)), shape.clock[at] - shape.clock[index])
        parts += [(clock, in_order), (self.by_time[at], rows)]
        if index:
            parts.append((self.by_time[at - 1], risk_sets.find(rows, at, at - 1)))
        if index > 1 and len(shape.remembered):
            parts.append((self._mean(range(max(at - 1, 1)), shape.remembered, at, rows), in_order))
        if index < last:
            following = self.by_time[at + 1] if at < last else self.by_time[at][:, :0]
            parts.append((following, risk_sets.find(rows, at, at + 1)))
        if not index and shape.looks_ahead:
            everything = np.arange(len(self.by_time[0]))
            parts.append((self._mean(range(1, last + 1), everything, at, rows), in_order))
        window, filled = np.empty((sum([len(part) for part, _ in parts]), len(rows))), 0
        for part, places in parts:
            filled = _copy_rows(part, places, window, filled)
        return window

    def _mean(self, times: range, variables: Array, at: int, rows: Array) -> Array:
        """For these rows of time `at`, the mean of the person's known values at these times."""
        total, count = np.zeros((2, len(variables), len(rows)))
        for index in times:
            places = self.cohort.risk_sets.find(rows, at, index)
            _add_known(self.by_time[index], variables, places, total, count)
        with np.errstate(invalid="ignore"):
            mean: Array = total / count
        return mean


@compiled
def _copy_rows(part: Array, rows: Array, window: Array, filled: int) -> int:
    """Put `part[:, rows]` after what is filled, and say how much now is."""
    in_bulk = count_in_place(rows, part.shape[1])
    for variable in range(len(part)):
        take_into(part[variable], rows, in_bulk, window[filled + variable])
    return filled + len(part)


@compiled
def _add_known(coded: Array, variables: Array, rows: Array, total: Array, count: Array) -> None:
    in_bulk, values = count_in_place(rows, coded.shape[1]), np.empty(len(rows))
    for place, variable in enumerate(variables):
        take_into(coded[variable], rows, in_bulk, values)
        sums, tally = total[place], count[place]
        for person in range(len(values)):
            known = values[person] == values[person]
            sums[person] += values[person] if known else 0.0
            tally[person] += 1.0 if known else 0.0
