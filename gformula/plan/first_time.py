"""The first time has no past, so where it needs a model it gets one of its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gformula.expressions.snapshot import Snapshot, carried_by
from gformula.expressions.syntax import Node
from gformula.numerics.arrays import Array
from gformula.plan.history import lags_by_depth, reach_into
from gformula.plan.plan import Equation, Plan, ResolvedTerms, Strategy, distinct_terms, read_by


def read_at_first(node: Node) -> frozenset[str]:
    """Give the columns whose value at the first time an expression reads at that time."""
    if node.op == "name" or (node.op == "lag" and node.value != "first"):
        return node.current
    return frozenset().union(*map(read_at_first, node.args))


def _first_time_terms(equation: Equation, plan: Plan) -> ResolvedTerms:
    order = [other.name for other in plan.equations]
    unknown = frozenset(order[order.index(equation.name) :]) - plan.fixed
    terms = [
        tuple(factor for factor in term if not _is_constant(factor.node, plan))
        for term in equation.terms or ()
        if not any(_is_unusable(factor.node, unknown, plan) for factor in term)
    ]
    return sorted(distinct_terms(filter(None, terms)), key=len)


def first_time_equation(equation: Equation, plan: Plan) -> Equation:
    """Give an equation without whatever is constant at the first time, or is not yet known then."""
    when, otherwise = equation.when, equation.otherwise
    if when and otherwise and not plan.scope.has_history:
        if carried_by([when]):
            when = otherwise = None
        elif carried_by([otherwise]):  # there is nothing to carry forward, so the record stands
            otherwise = equation.node
    kept = _first_time_terms(equation, plan)
    return replace(
        equation, terms=kept, when=when, otherwise=otherwise, fitted_at="first", lookback=0
    )


def _is_unusable(node: Node, unknown: frozenset[str], plan: Plan) -> bool:
    """Say whether a factor cannot serve at the first time.

    A lag that repeats the first value would give away this variable, or mask a treatment.
    """
    if plan.scope.has_history:
        if any(reach_into(column, node, plan) for column in plan.scope.without_history):
            return True
        return any(part.op == "baseline" and part.args[0].current & unknown for part in node.walk())
    lags = [part for part in node.walk() if part.op == "lag"]
    masks = any(read_at_first(lag).intersection(plan.treatments) for lag in lags)
    return masks or bool(read_at_first(node) & unknown)


def _is_constant(node: Node, plan: Plan) -> bool:
    if not plan.scope.has_history and node.op in ("lag", "since") and node.value != "first":
        return len(node.args) == 1
    if node.op == "name":
        return node.value == plan.timeline.time
    return all(_is_constant(arg, plan) for arg in node.args)


def causes_at_first(equation: Equation) -> frozenset[str]:
    """Give the columns that decide a first-time equation's value."""
    return frozenset[str]().union(*map(read_at_first, equation.nodes)) - {equation.name}


def affected_at_first(plan: Plan, rules: Strategy) -> Iterator[tuple[Equation, str]]:
    """Give the variables whose natural first value a strategy changes, each with a cause."""
    changed: list[str] = []
    for equation in plan.variables:
        rule = rules.get(equation.name)
        read = frozenset(changed)
        if equation.derived:
            read = read_at_first(equation.derived)
        elif equation.terms is not None:
            read = causes_at_first(first_time_equation(equation, plan))
        causes = [column for column in changed if column in read]
        if causes and not equation.derived and not (rule and not rule.needs_natural_value):
            yield equation, causes[0]
        if rule or (causes and (equation.derived or equation.terms is not None)):
            changed.append(equation.name)


def affected_by_any(plan: Plan) -> list[Equation]:
    """List the variables that have a formula, and whose first value some strategy changes."""
    strategies = plan.strategies.values()
    affected = {one.name for rules in strategies for one, _ in affected_at_first(plan, rules)}
    return [one for one in plan.variables if one.name in affected and one.terms is not None]


def needing_first_models(plan: Plan, snapshots: list[Snapshot]) -> list[Equation]:
    """List the equations that the first time needs of its own.

    They are of the variables that a strategy affects, and of a repeated outcome that reads lags.
    """
    needed = [one for one in affected_by_any(plan) if _varies(snapshots[0].array(one.node))]
    outcome = plan.outcome
    if (
        plan.repeats_outcome
        and len(snapshots) > 1
        and not plan.scope.has_history
        and any(any(lags_by_depth(node, plan)) for node in outcome.predictors)
    ):
        needed.append(outcome)
    return [_with_confounders(first_time_equation(equation, plan), plan) for equation in needed]


def _with_confounders(equation: Equation, plan: Plan) -> Equation:
    """Add to a first-time equation the other formulas' terms in whatever precedes the treatments.

    Later on, a lag may carry all that the baseline says of a variable. At the first time it cannot.
    """
    order = [listed.name for listed in plan.equations]
    settled = order[: order.index(equation.name)]
    unknown = set(order) - set(settled) | set(plan.treatments)
    terms = list(equation.terms or ())
    for term in (term for other in plan.equations for term in _first_time_terms(other, plan)):
        nodes = [factor.node for factor in term]
        if not (read_by(plan, nodes) & unknown or any(node.names & unknown for node in nodes)):
            terms.append(term)
    return replace(equation, terms=sorted(distinct_terms(terms), key=len))


def _varies(values: Array) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1
