"""What a cohort's imputation model sees at one time: that time, its neighbours, and the person.

The rows of a window are, in order: ones; baseline columns; how follow-up ends; any late entry; how
this row and any following ones end; the time; the current values; the previous ones; earlier means;
the next values; later means.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.expressions.functions import RUNNING
from gformula.imputation.coding import Coding, encode_all, owners_of, spans_of
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.emb import Slot
from gformula.models.algebra import gather
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.plan.history import lookback
from gformula.plan.plan import read_by

ROWS_PER_PREDICTOR = 10  # a time with fewer observed values borrows the rows of its neighbours
MOST_ROWS_AHEAD = 4


class WindowRows(NamedTuple):
    """What lies in each row of one time's window."""

    owners: list[str]  # the column behind each row, or "" for none
    current: int  # where the current values start
    future: int  # and the later ones


@dataclass(frozen=True, eq=False)
class WindowShape:
    """What the windows hold. It is learned from the original data, and serves every sample."""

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
        """The rows of each varying column, among the coded values of one time."""
        return spans_of(self.varying)

    @cached_property
    def remembered(self) -> Array:
        """The coded rows of the columns whose earlier mean is in the window."""
        pairs = zip(self.varying, self.varying_spans, strict=True)
        spans = [span for coding, span in pairs if coding.column.name in self.long_memory]
        return np.asarray(np.r_[(slice(0), *spans)])

    @cached_property
    def looks_ahead(self) -> bool:
        """Whether the first window has the means of later values.

        It does where a baseline value is missing, which must know the whole follow-up that it
        influenced.
        """
        return len(self.clock) > 2 and any(
            c.column.name in self.incomplete - {self.final_outcome} for c in self.baseline
        )

    def rows(self, index: int) -> WindowRows:
        """Say what lies in each row of this time's window."""
        varying = owners_of(self.varying)
        marks = ["" for _ in (*self.person_rows, *self.row_rows, "the time")]
        if len(self.entries) > 1:
            marks.append("")  # when the person joined
        head = ["", *owners_of(self.baseline), *marks]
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
        """The endings to mark on all of a person's rows. None stands for the cumulative hazard."""
        if len(self.clock) == 1:
            return []
        if EVENT in self.endings or self.drops_out:
            return [*self.endings, None]
        return [*self.endings]

    @cached_property
    def row_rows(self) -> list[tuple[int, int]]:
        """The endings to mark on a row, each with how many rows later it comes."""
        now = [*self.endings, FOLLOWED] if self.drops_out else [*self.endings]
        later = range(1, self.rows_ahead + 1)
        return [*product(now, [0]), *product(self.endings, later)]

    @cached_property
    def slots(self) -> list[list[Slot]]:
        """For each time, the columns that are imputed then."""
        return [self._slots(index) for index in range(len(self.clock))]

    def _slots(self, index: int) -> list[Slot]:
        """List the columns imputed at this time.

        Baseline ones are imputed at entry, and a final outcome at the last time.
        """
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
            is_outcome = coding.column.name == self.final_outcome
            if index in ({len(self.clock) - 1} if is_outcome else self.entries):
                slots.append(Slot(coding, span))
        absent = self.without_history if index < self.history else frozenset()
        return [slot for slot in slots if slot.coding.column.name in self.incomplete - absent]

    def pool(self, cohort: Cohort, index: int) -> list[int]:
        """List the times whose rows fit this time's model: itself, then the nearest as needed."""
        names = [slot.coding.column.name for slot in self.slots[index]]
        if not index or self.final_outcome in names:
            return [index]
        columns = [p for p, coding in enumerate(self.varying) if coding.column.name in names]
        baseline = [p for p, coding in enumerate(self.baseline) if coding.column.name in names]
        wanted, observed, pool = ROWS_PER_PREDICTOR * len(self.rows(index).owners), 0, []
        for other in sorted(range(1, len(self.clock)), key=lambda other: abs(other - index)):
            pool.append(other)
            fixed = cohort.risk_sets.select(other, cohort.baseline[baseline])
            observed += np.isfinite(np.r_[cohort.by_time[other][columns], fixed]).sum(axis=1)
            if np.all(observed >= wanted):
                break
        return pool


def learn_shape(task: ImputationTask, codings: Mapping[str, Coding]) -> WindowShape:
    """Work out, from the plan and the original data, what each time's window must hold."""

    def standardised(values: Array) -> Array:
        return np.asarray((values - values.mean()) / (values.std() or 1.0))

    plan, cohort, incomplete = task.plan, task.cohort, task.incomplete
    events = [np.mean(cohort.endings(index) == EVENT) for index in range(len(cohort.times))]
    deep = [node for node in plan.timeline.carried if node.op in ("lag", *RUNNING)]
    of_events = [node for event in plan.events for node in event.predictors]
    reach = lookback([node for node in of_events if read_by(plan, [node]) & incomplete], plan)
    return WindowShape(
        baseline=[codings[column.name] for column in cohort.baseline_columns],
        varying=[codings[column.name] for column in cohort.varying],
        incomplete=incomplete,
        absorbing=incomplete & {item.name for item in task.restrictions.items if item.absorbing},
        long_memory=frozenset().union(*(node.names for node in deep)),
        endings=tuple(code for code in (EVENT, COMPETING, CENSORED) if code in cohort.ending),
        rows_ahead=int(min(reach, MOST_ROWS_AHEAD, len(cohort.times) - 1)),
        hazard=standardised(np.cumsum(events) if any(events) else cohort.times),
        clock=standardised(cohort.times),
        final_outcome=task.final_outcome,
        entries=frozenset(np.unique(cohort.risk_sets.first).tolist()),
        history=cohort.history,
        without_history=cohort.without_history,
        drops_out=bool(cohort.leaving_times),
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
        """Return a copy whose values one imputation may overwrite."""
        other = copy.copy(self)
        other.by_time, other.static = [coded.copy() for coded in self.by_time], self.static.copy()
        return other

    def window(self, index: int, at: int, rows: Array | None = None) -> Array:
        """Lay out the rows of time `at`, or some of them, for the model of time `index`."""
        shape, risk_sets, last = self.shape, self.cohort.risk_sets, len(self.by_time) - 1
        clock = np.full((1, risk_sets.sizes[at]), shape.clock[at] - shape.clock[index])
        parts = [risk_sets.select(at, self.static), self.endings[at], clock, self.by_time[at]]
        if index:
            parts.append(risk_sets.align(self.by_time[at - 1], at - 1, at))
        if index > 1 and len(shape.remembered):
            parts.append(self._mean(range(max(at - 1, 1)), shape.remembered, at))
        if index < last:
            following = self.by_time[at + 1] if at < last else self.by_time[at][:, :0]
            parts.append(risk_sets.align(following, at + 1, at))
        if not index and shape.looks_ahead:
            parts.append(self._mean(range(1, last + 1), np.arange(len(self.by_time[0])), at))
        if rows is not None:
            parts = [gather(part, np.arange(len(part)), rows) for part in parts]
        return np.ascontiguousarray(np.concatenate(parts))

    def _mean(self, times: range, variables: Array, at: int) -> Array:
        """For each row of time `at`, average the person's known values at these other times."""
        risk_sets = self.cohort.risk_sets
        total, count = np.zeros((2, len(variables), risk_sets.sizes[at]))
        for index in times:
            _add_known(risk_sets.align(self.by_time[index][variables], index, at), total, count)
        return total / np.where(count > 0, count, np.nan)


@compiled
def _add_known(values: Array, total: Array, count: Array) -> None:
    """Add the values that are not blank to their totals, and count them."""
    for variable in range(len(values)):
        for row in range(values.shape[1]):
            known = not np.isnan(values[variable, row])
            total[variable, row] += values[variable, row] if known else 0.0
            count[variable, row] += known
