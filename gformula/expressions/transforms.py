"""Invertible scales, such as the left side of `sqrt(cd4) ~ ...`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, name_key
from gformula.numerics.arrays import Array

INVERSES: dict[str, Callable[[Array], Array]] = {
    "sqrt": np.square,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "exp": np.log,
    "negative": np.negative,
}
OPPOSITES: dict[str, Any] = {"+": np.subtract, "-": np.add, "*": np.divide, "/": np.multiply}


@dataclass(frozen=True)
class Scale:
    """An expression in one column that can be undone, such as log(x + 1)."""

    node: Node

    @property
    def is_natural(self) -> bool:
        """Whether it is the column as it stands."""
        return self.node.op == "name"

    def forward(self, values: Array) -> Array:
        """Put natural values on this scale."""
        if self.is_natural:
            return values
        with np.errstate(all="ignore"):
            return Snapshot(len(values), {name_key(min(self.node.names)): values}).array(self.node)

    def inverse(self, values: Array) -> Array:
        """Bring values on this scale back to natural ones."""
        for node in _chain(self.node):
            values = _undo(node, values)
        return values

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The natural values for which the scale is defined."""
        with np.errstate(all="ignore"):
            ends = self.inverse(np.array(self.limits(-np.inf, np.inf)))
        return float(ends.min()), float(ends.max())

    def limits(self, low: float, high: float) -> tuple[float, float]:
        """Put natural bounds on this scale. One outside its domain becomes the domain's edge."""
        ends = np.array([low, high])
        for node in reversed(_chain(self.node)):
            if node.op in ("log", "log2", "log10", "sqrt", "^"):
                ends = np.maximum(ends, 0.0)
            with np.errstate(all="ignore"):
                ends = Snapshot(2, {_inner(node).key: ends}).array(node)
        return float(ends.min()), float(ends.max())


def scale_of(node: Node) -> Scale | None:
    """Return the scale that an expression in one column defines, or None if it cannot be undone."""
    step = node
    while step.op != "name":
        constants = [arg.value for arg in step.args if arg.op == "number"]
        if step.op in ("+", "-", "*", "/", "^"):
            constant_first = step.args[0].op == "number"
            if len(constants) != 1 or not constants[0] or (constant_first and step.op in "/^"):
                return None
        elif step.op not in INVERSES or constants:
            return None
        step = _inner(step)
    return Scale(node)


def _inner(node: Node) -> Node:
    """Return the argument that holds the column."""
    return next(arg for arg in node.args if arg.op != "number")


def _chain(node: Node) -> list[Node]:
    """List a scale's functions and operators, outermost first."""
    return [] if node.op == "name" else [node, *_chain(_inner(node))]


def _undo(node: Node, values: Array) -> Array:
    """Undo the outermost function or operator of a scale."""
    if node.op in INVERSES:
        return INVERSES[node.op](values)
    constant = next(arg.value for arg in node.args if isinstance(arg.value, float))
    if node.op == "-" and node.args[0].op == "number":
        return constant - values
    if node.op == "^":
        return values ** (1 / constant)
    return np.asarray(OPPOSITES[node.op](values, constant))
