"""Evaluates compiled expressions one time after another.

Recorded and simulated histories go through this same class, so they cannot disagree.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from gformula.data.risk_sets import RiskSets
from gformula.expressions.functions import FUNCTIONS, RUNNING, Value
from gformula.expressions.syntax import Node, name_key
from gformula.numerics.arrays import Array


class Link(NamedTuple):
    """Ties one time's rows of a cohort to those of the time before."""

    risk_sets: RiskSets
    time: int

    def from_previous(self, values: Array) -> Array:
        """Move values from the previous time's rows to this time's, person by person."""
        return self.risk_sets.align(values, self.time - 1, self.time)

    def late(self) -> Array | None:
        """Flag the rows of late entrants, or return None if everyone enters together."""
        return (
            None if self.risk_sets.enter_together else ~self.risk_sets.with_past(self.time, np.inf)
        )


class Snapshot:
    """The values of `size` people at one time.

    `index` counts from time zero, so it is negative in the history. Recorded snapshots have a
    `link` to the `previous` one, whose people may differ.
    """

    __slots__ = (
        "coin",
        "computed",
        "count",
        "index",
        "link",
        "origin",
        "previous",
        "size",
        "values",
    )

    def __init__(
        self,
        size: int,
        values: dict[str, Value],
        previous: "Snapshot | None" = None,
        link: Link | None = None,
        first_index: int = 0,
    ) -> None:
        self.size = size
        self.values = values  # by node key
        self.previous, self.link = previous, link
        self.index: int = previous.index + 1 if previous else first_index
        self.count: Value = previous.count + 1 if previous else 1  # of the times so far
        self.computed: list[Node] = []
        # What was recorded at the first time, where this snapshot may be altered by a rule.
        self.origin: Snapshot | None = None
        self.coin: Callable[[Node, Value], Value] | None = None

    def branch(self) -> "Snapshot":
        """Return a copy that can be altered without touching this snapshot."""
        copy = Snapshot(self.size, dict(self.values), self.previous, self.link, self.index)
        copy.computed = list(self.computed)
        copy.origin = self.origin or self
        return copy

    def has(self, node: Node) -> bool:
        """Return whether this variable has a value. A simulation skips one that nothing reads."""
        return node.key in self.values

    def unknowable(self, value: Value) -> Value:
        """Flag the values that are undefined only because a late entrant has no past."""
        late = self.link.late() if self.link else None
        return np.False_ if late is None else late & np.isnan(value)

    def assign(self, variable: str, value: Value) -> None:
        """Set a variable, and forget whatever was computed from its earlier value."""
        key = name_key(variable)
        if key in self.values:
            kept = []
            for node in self.computed:
                if variable in (node.current if self.index > 0 else node.names):
                    self.values.pop(node.key, None)
                else:
                    kept.append(node)
            self.computed = kept
        self.values[key] = value

    def remember(self, node: Node, value: Value) -> None:
        """Keep an expression's value until a variable that it reads is assigned."""
        self.values[node.key] = value
        self.computed.append(node)

    def get(self, node: Node) -> Value:
        """Evaluate an expression, once. The value may be one number for everyone."""
        value = self.values.get(node.key)
        if value is None:
            if node.op == "number":
                return node.value
            value = self._compute(node)
            self.remember(node, value)
        return value

    def array(self, node: Node) -> Array:
        """Evaluate an expression, with one entry for each person."""
        return self.spread(self.get(node))

    def spread(self, value: Value) -> Array:
        """Repeat a single number for each person. An array stays as it is."""
        if isinstance(value, np.ndarray) and value.ndim:
            return value
        return np.full(self.size, value, dtype=np.float64)

    def carry(self, nodes: Iterable[Node]) -> None:
        """Compute what the next time will ask for, which keeps look-ups one step deep."""
        for node in nodes:
            self.get(node)

    def _earlier(self, previous: "Snapshot", node: Node) -> Value:
        """Return an expression's value at the previous time, for this time's people."""
        value = previous.get(node)
        per_person = type(value) is np.ndarray and value.ndim
        return self.link.from_previous(value) if self.link and per_person else value

    def _compute(self, node: Node) -> Value:
        if node.op == "lag":
            if self.previous:
                return self._earlier(self.previous, node.args[0])
            if len(node.args) > 1:  # a recorded value stands in
                return self.get(node.args[1])
            return (self.origin or self).get(node.args[0]) if node.value == "first" else node.value
        if node.op == "in_follow_up":
            return float(self.index >= 0)
        if node.op == "starting":
            return self._starting(node)
        if node.op in RUNNING:
            return self._running(node)
        if node.op == "bernoulli":
            assert self.coin, "random rules are evaluated through a strategy"
            return self.coin(node, self.get(node.args[0]))
        return FUNCTIONS[node.op][0](*[self.get(arg) for arg in node.args])

    def _starting(self, node: Node) -> Value:
        """Evaluate a derived variable that starts from a recorded value, plus an increment."""
        start, later, increment = node.args
        if self.index < 0:
            return np.nan
        if self.index == 0:
            return self.get(start) + (self.get(increment) - (self.origin or self).get(increment))
        if self.link and not self.link.risk_sets.enter_together:
            entering = self.link.risk_sets.entering(self.link.time)
            return np.where(entering, self.get(start), self.get(later))
        return self.get(later)

    def _running(self, node: Node) -> Value:
        """Evaluate a running function from its value at the previous time."""
        if node.op == "baseline":
            if self.previous and self.index > 0:
                return self._earlier(self.previous, node)
            return self.get(node.args[0])
        now = self.get(node.args[0])
        before = self._earlier(self.previous, node) if self.previous else 0.0
        if node.op == "since" and not self.previous:
            return 0.0
        return running_value(node.op, before, now, self.count)


def running_value(op: str, before: Value, now: Value, count: Value) -> Value:
    """Advance a running function by one more time, which makes `count` times in all."""
    if op == "cumsum":
        return before + now
    if op == "cumavg":
        return before + (now - before) / count
    if op == "ever":
        return FUNCTIONS["or"][0](before, now)
    return FUNCTIONS["where"][0](now, 0.0, before + 1)


def carried_by(nodes: Iterable[Node]) -> list[Node]:
    """List the parts of these expressions that one time must hand to the next, innermost first."""
    carried: dict[str, Node] = {}
    for node in nodes:
        for part in node.walk():
            if part.op == "lag":
                carried[part.args[0].key] = part.args[0]
            elif part.op in RUNNING:
                carried[part.key] = part
    return list(carried.values())
