"""Evaluates compiled expressions one time after another.

Recorded and simulated histories go through this same class, so they cannot disagree.
"""

from collections.abc import Callable, Iterable

import numpy as np

from gformula.arrays import Array
from gformula.expressions.functions import FUNCTIONS, RUNNING, Value
from gformula.expressions.syntax import Node, name_key


class Snapshot:
    """The values of `size` people at one time.

    `align` takes values of the `previous` snapshot to this one's people, where those differ.
    """

    __slots__ = ("align", "coin", "computed", "index", "origin", "previous", "size", "values")

    def __init__(
        self,
        size: int,
        values: dict[str, Value],
        previous: "Snapshot | None" = None,
        align: Callable[[Array], Array] | None = None,
    ) -> None:
        self.size = size
        self.values = values  # by node key
        self.previous, self.align = previous, align
        self.index: int = previous.index + 1 if previous else 0
        self.computed: list[Node] = []
        # What was recorded at the first time, where this snapshot may be altered by a rule.
        self.origin: Snapshot | None = None
        self.coin: Callable[[Node, Value], Value] | None = None

    def branch(self) -> "Snapshot":
        """A copy that can be altered without touching this snapshot."""
        copy = Snapshot(self.size, dict(self.values), self.previous, self.align)
        copy.computed = list(self.computed)
        copy.origin = self.origin or self
        return copy

    def assign(self, variable: str, value: Value) -> None:
        """Set a variable, and forget whatever was computed from its earlier value."""
        key = name_key(variable)
        if key in self.values:
            kept = []
            for node in self.computed:
                if variable in (node.current if self.index else node.names):
                    self.values.pop(node.key, None)
                else:
                    kept.append(node)
            self.computed = kept
        self.values[key] = value

    def remember(self, node: Node, value: Value) -> None:
        self.values[node.key] = value
        self.computed.append(node)

    def get(self, node: Node) -> Value:
        value = self.values.get(node.key)
        if value is None:
            if node.op == "number":
                return node.value
            value = self._compute(node)
            self.remember(node, value)
        return value

    def array(self, node: Node) -> Array:
        return self.spread(self.get(node))

    def spread(self, value: Value) -> Array:
        if isinstance(value, np.ndarray) and value.ndim:
            return value
        return np.full(self.size, value, dtype=np.float64)

    def carry(self, nodes: Iterable[Node]) -> None:
        """Compute what the next time will ask for, which keeps look-ups one step deep."""
        for node in nodes:
            self.get(node)

    def _earlier(self, previous: "Snapshot", node: Node) -> Value:
        value = previous.get(node)
        return (
            self.align(value) if self.align and type(value) is np.ndarray and value.ndim else value
        )

    def _compute(self, node: Node) -> Value:
        if node.op == "lag":
            if self.previous:
                return self._earlier(self.previous, node.args[0])
            return (self.origin or self).get(node.args[0]) if node.value == "first" else node.value
        if node.op in RUNNING:
            return self._running(node)
        if node.op == "bernoulli":
            assert self.coin, "random rules are evaluated through a strategy"
            return self.coin(node, self.get(node.args[0]))
        return FUNCTIONS[node.op][0](*[self.get(arg) for arg in node.args])

    def _running(self, node: Node) -> Value:
        if node.op == "baseline":
            return self._earlier(self.previous, node) if self.previous else self.get(node.args[0])
        now = self.get(node.args[0])
        before = self._earlier(self.previous, node) if self.previous else 0.0
        if node.op == "cumsum":
            return before + now
        if node.op == "cumavg":
            return before + (now - before) / (self.index + 1)
        if node.op == "ever":
            return FUNCTIONS["or"][0](before, now)
        return FUNCTIONS["where"][0](now, 0.0, before + 1) if self.previous else 0.0


def carried_by(nodes: Iterable[Node]) -> list[Node]:
    """The parts of these expressions that one time must hand to the next, innermost first."""
    carried: dict[str, Node] = {}
    for node in nodes:
        for part in node.walk():
            if part.op == "lag":
                carried[part.args[0].key] = part.args[0]
            elif part.op in RUNNING:
                carried[part.key] = part
    return list(carried.values())
