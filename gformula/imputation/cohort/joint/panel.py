"""A cohort's rows person by person, so that an expression can be evaluated on any few of them."""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gformula.data.cohort import Cohort
from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot, running_value
from gformula.expressions.syntax import Node, name, name_key
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED

State = dict[str, Array]  # by node key, one value per row
FIRST_ROW, IN_HISTORY, LATE = name("(first row)"), name("(history)"), name("(late entry)")


def early_row(offset: int) -> Node:
    """Name the mark for one of a late entrant's first rows, where longer lags are unknown."""
    return name(f"(row {offset + 1} of a late entrant)")


class Panel:
    """A cohort's rows, laid out person by person."""

    def __init__(self, cohort: Cohort) -> None:
        risk_sets, self.cohort = cohort.risk_sets, cohort
        self.lengths = risk_sets.last - risk_sets.first + 1
        self.start = np.cumsum(self.lengths) - self.lengths
        self.person = np.repeat(np.arange(len(cohort)), self.lengths)
        self.offset = (np.arange(len(self.person)) - self.start[self.person]).astype(np.int32)
        # Each row's time, as a position among the cohort's times.
        self.position = self.offset + risk_sets.first.astype(np.int32)[self.person]
        self.end = (self.start + self.lengths - 1)[self.person]  # each row's person's last
        self.is_last = self.end == np.arange(len(self.person))
        self.by_time = risk_sets.row_of(self.person, self.position)
        self.endings = np.where(self.is_last, cohort.ending[self.person], FOLLOWED)
        # Its row sets refer back weakly, so that its memory is freed without the garbage collector.
        self.everywhere = RowSet(weakref.proxy(self), np.arange(len(self.person)))
        self._exists: dict[str, Array] = {}
        self._ended: dict[int, Array] = {}
        self._row_sets: dict[bytes, RowSet] = {}
        self._codes: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.person)

    def flagged(self, flags: Array) -> "RowSet":
        """Return the set of the flagged rows.

        Models mostly explain the same rows, so each set is kept once.
        """
        key = np.packbits(flags).tobytes()
        if key not in self._row_sets:
            self._row_sets[key] = RowSet(weakref.proxy(self), np.flatnonzero(flags))
        return self._row_sets[key]

    def ends_by(self, ending: int) -> Array:
        """Return 1 on the rows that end in this way, and 0 on the others.

        FOLLOWED stands for leaving after the row, in any way.
        """
        if ending not in self._ended:
            flags = self.is_last if ending == FOLLOWED else self.endings == ending
            self._ended[ending] = 1.0 * flags
        return self._ended[ending]

    def values(self, column: str) -> Array:
        """Return a column's recorded value on every row."""
        is_varying = self.cohort.columns[column] in self.cohort.varying
        return self.cohort.values(column).take(self.by_time if is_varying else self.person)

    def codes(self, factor: str) -> Array:
        """Return each row's place among the levels of a complete baseline factor."""
        if factor not in self._codes:
            levels, values = self.cohort.columns[factor].levels, self.cohort.values(factor)
            self._codes[factor] = np.searchsorted(levels, values).take(self.person)
        return self._codes[factor]

    def exists(self, column: str) -> Array:
        """Flag the rows on which the column has a value of its own.

        For a baseline column that is the first, and for an outcome at the end the last.
        """
        if column not in self._exists:
            cohort = self.cohort
            if cohort.columns[column] in cohort.varying:
                self._exists[column] = cohort.exists(column).take(self.by_time)
            else:
                is_home_row = self.is_last if column == cohort.outcome else self.offset == 0
                self._exists[column] = cohort.exists(column).take(self.person) & is_home_row
        return self._exists[column]

    def state(self, time: str | None) -> State:
        """Return the recorded values with their blanks, the time, and the marks of special rows."""
        cohort, late = self.cohort, self.position > self.offset
        state = {name_key(column): self.values(column) for column in cohort.columns}
        if time:
            state[name_key(time)] = cohort.times[self.position]
        zeros, in_history = np.zeros(len(self)), self.position < cohort.history
        for node, flags in ((FIRST_ROW, self.offset == 0), (IN_HISTORY, in_history), (LATE, late)):
            state[node.key] = 1.0 * flags if flags.any() else zeros
        return state

    def completed(self, state: State, blanks: Mapping[str, Array]) -> Cohort:
        """Return the cohort with the flagged cells taken from the state."""
        cohort = self.cohort
        rows, baseline = np.concatenate(cohort.by_time, axis=1), cohort.baseline.copy()
        for column_name, flags in blanks.items():
            column, blank = cohort.columns[column_name], np.flatnonzero(flags)
            drawn = state[name_key(column_name)].take(blank)
            if column in cohort.varying:
                rows[cohort.varying.index(column), self.by_time.take(blank)] = drawn
            else:
                baseline[cohort.baseline_columns.index(column), self.person.take(blank)] = drawn
        by_time = tuple(map(np.ascontiguousarray, cohort.risk_sets.split(rows)))
        return replace(cohort, by_time=by_time, baseline=baseline)


class RowSet:
    """Some rows of a panel, and the way to the rows before them."""

    def __init__(self, panel: Panel, rows: Array) -> None:
        self.panel, self.rows = panel, rows

    @cached_property
    def people(self) -> Array:
        """The person of each row."""
        return np.asarray(self.panel.person[self.rows])

    @cached_property
    def is_first(self) -> Array:
        """Which rows are their person's first."""
        return np.asarray(self.panel.offset[self.rows] == 0)

    @cached_property
    def previous(self) -> "RowSet":
        """The row before each of these. A first row stands for the row before itself."""
        return RowSet(self.panel, self.rows - ~self.is_first)


class PanelView(Snapshot):
    """Evaluates expressions on rows of different times. Running values must be in the state."""

    __slots__ = ("earlier", "row_set", "state")

    def __init__(self, state: State, row_set: RowSet) -> None:
        super().__init__(len(row_set.rows), {})
        self.state, self.row_set = state, row_set
        self.earlier: PanelView | None = None

    def _before(self, node: Node) -> Value:
        self.earlier = self.earlier or PanelView(self.state, self.row_set.previous)
        return self.earlier.get(node)

    def _compute(self, node: Node) -> Value:
        if (stored := self.state.get(node.key)) is not None:
            return stored.take(self.row_set.rows)
        if node.op == "lag":
            before = self._before(node.args[0])
            if node.value == "first" and len(node.args) == 1:
                return before
            stand_in = self.get(node.args[1]) if len(node.args) > 1 else node.value
            return np.where(self.row_set.is_first, stand_in, before)
        if node.op == "starting":
            start, later, _ = node.args
            return np.where(self._has_begun(), self.get(later), self.get(start))
        return super()._compute(node)

    def _has_begun(self) -> Array:
        """Flag the rows that come after the person's first row of follow-up."""
        panel, rows = self.row_set.panel, self.row_set.rows
        return np.asarray(~self.row_set.is_first & (panel.position[rows] > panel.cohort.history))

    def advance(self, node: Node) -> Array:
        """Work out a running function's value from its value on the row before."""
        now, first = self.array(node.args[0]), self.row_set.is_first
        before = np.where(first, 0.0, self._before(node))
        if node.op == "baseline":
            return np.where(self._has_begun(), before, now)
        count = self.row_set.panel.offset[self.row_set.rows] + 1
        value = running_value(node.op, before, now, count)
        return np.where(first, 0.0, value) if node.op == "since" else np.asarray(value)
