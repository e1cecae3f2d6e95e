"""Which columns the expressions of a plan depend on."""

from collections.abc import Iterable

from gformula.expressions.syntax import Node
from gformula.plan.plan import Plan


def read_by(plan: Plan, nodes: Iterable[Node], now: bool = False) -> frozenset[str]:
    """The recorded columns behind these expressions: at any time, or at the current one."""
    derived = {
        s.name: s.derived.current if now else s.derived.names for s in plan.variables if s.derived
    }
    names = frozenset[str]().union(*(node.current if now else node.names for node in nodes))
    for _ in derived:
        names = names.union(*(derived.get(name, ()) for name in names))
    return names - derived.keys()


def matters(plan: Plan, column: str) -> bool:
    """Whether any other model or rule reads this column."""
    equations = [
        s for s in plan.equations if s.role != "censoring" and s.name != column and not s.derived
    ]
    rules = [rule for rule in plan.rules if rule.column.name != column]
    return column in read_by(
        plan,
        [
            *(n for s in equations for n in s.nodes),
            *(n for r in rules for n in r.nodes),
            *(n for t in plan.sequential_terms or () for n in (f.node for f in t)),
        ],
    )


def current_inputs(plan: Plan, node: Node) -> frozenset[str]:
    """The current variables that an expression reads, through any derived ones."""
    names = node.current
    for equation in reversed(plan.variables):
        if equation.derived and equation.name in names:
            names = (names - {equation.name}) | equation.derived.current
    return names
