"""Which columns the expressions of a plan depend on."""

from collections.abc import Iterable

from gformula.expressions.syntax import Node
from gformula.plan.plan import Plan


def read_by(plan: Plan, nodes: Iterable[Node], now: bool = False) -> frozenset[str]:
    """The recorded columns behind these expressions: at any time, or at the current one."""
    derived = {
        equation.name: equation.derived.current if now else equation.derived.names
        for equation in plan.variables
        if equation.derived
    }
    names = frozenset[str]().union(*(node.current if now else node.names for node in nodes))
    for _ in derived:
        names = names.union(*(derived.get(name, ()) for name in names))
    return names - derived.keys()


def matters(plan: Plan, column: str) -> bool:
    """Whether any other model or rule reads this column."""
    equations = [
        equation
        for equation in plan.equations
        if equation.role != "censoring" and equation.name != column and not equation.derived
    ]
    rules = [rule for rule in plan.rules if rule.column.name != column]
    return column in read_by(
        plan,
        [
            *(node for equation in equations for node in equation.nodes),
            *(node for rule in rules for node in rule.nodes),
            *(factor.node for term in plan.sequential_terms or () for factor in term),
        ],
    )


def current_inputs(plan: Plan, node: Node) -> frozenset[str]:
    """The current variables that an expression reads, through any derived ones."""
    names = node.current
    for equation in reversed(plan.variables):
        if equation.derived and equation.name in names:
            names = (names - {equation.name}) | equation.derived.current
    return names
