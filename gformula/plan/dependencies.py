"""Which columns the expressions of a plan depend on."""

from collections.abc import Iterable

from gformula.expressions.syntax import Node
from gformula.plan.plan import Plan


def read_by(plan: Plan, nodes: Iterable[Node], now: bool = False) -> frozenset[str]:
    """Give the recorded columns behind these expressions: at any time, or at the current one."""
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
    """Say whether any other model or rule reads this column."""
    others = [one for one in plan.equations if one.name != column and not one.derived]
    nodes = [node for one in others if one.role != "censoring" for node in one.nodes]
    nodes += [node for rule in plan.rules if rule.column.name != column for node in rule.nodes]
    nodes += [factor.node for term in plan.sequential_terms or () for factor in term]
    return column in read_by(plan, nodes)
