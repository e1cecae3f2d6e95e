"""How the sequential g-formula takes an interval apart.

Usually an interval is one regression, predicted with the treatment set. But a variable that
follows a treatment within the interval is a result of it, and holding it at its recorded value
would block part of the effect. So each treatment gets a regression on what was known when it was
decided: terms in later variables take their previous value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, call, number
from gformula.models.design import combined_design, learn_design
from gformula.models.encodings import Factor
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.plan.first_time import read_at_first
from gformula.plan.history import outcome_terms
from gformula.plan.plan import Equation, Plan, ResolvedTerms, Strategy
from gformula.plan.rules import Rule


@dataclass(frozen=True)
class Decision:
    """The treatments that one regression of an interval sets."""

    rules: tuple[Rule, ...]
    hidden: frozenset[str]  # the variables that come after these rules
    position: int  # of the first variable that is set


class ModelKey(NamedTuple):
    """Tells apart the forms of the model that the regressions use."""

    kind: str
    hidden: frozenset[str]
    before_horizon: bool
    of_leavers: bool = False  # it stands in for them, and so has a repeated outcome's last value


def _unsettled(plan: Plan, position: int) -> frozenset[str]:
    """Give the variables that the first `position` of the interval do not determine."""
    later: set[str] = set()
    for equation in plan.variables[position:]:
        if not equation.derived or equation.derived.current & later:
            later.add(equation.name)
    return frozenset(later)


def decisions(plan: Plan, strategy: Strategy) -> list[Decision]:
    """Divide an interval into its regressions under one strategy, the last first."""
    events = [plan.outcome, *filter(None, [plan.competing])]
    nodes = [*(node for equation in events for node in equation.predictors), *plan.means.values()]
    nodes += [node for rule in strategy.values() for node in rule.nodes]
    nodes += [equation.derived for equation in plan.variables if equation.derived]
    opaque = any(rule.function for rule in strategy.values())
    # A variable read only through lags still matters to the next interval's regression.
    read = frozenset().union(*(node.names for node in nodes))
    groups: list[list[int]] = []
    separated = True
    for position, equation in enumerate(plan.variables):
        if rule := strategy.get(equation.name):
            if separated or rule.needs_natural_value:
                groups.append([])
            groups[-1].append(position)
            separated = False
        elif not equation.derived and (equation.name in read or opaque):
            separated = True
    found = [
        Decision(
            tuple(strategy[plan.variables[p].name] for p in group),
            _unsettled(plan, group[-1] + 1) & read,
            group[0],
        )
        for group in reversed(groups)
    ]
    current = set[str]()
    for equation in events:
        current.update(*map(read_at_first, equation.predictors))
        current.update(*(one.node.current for (one,) in carried_terms(equation.terms or [], plan)))
    if not found or found[0].hidden & current:
        found.insert(0, Decision((), frozenset(), len(plan.variables)))
    return found


def _as_known(node: Node, hidden: frozenset[str], plan: Plan) -> Node:
    """Rewrite an expression so that it reads the hidden variables' previous values."""
    if not read_at_first(node) & hidden:
        return node
    if node.current & hidden and not node.current & plan.scope.varying <= hidden:
        return replace(node, args=tuple(_as_known(arg, hidden, plan) for arg in node.args))
    known = plan.scope.lag(node) if node.current & hidden else node
    if not read_at_first(known) & hidden:
        return known
    # At the first time, a baseline value or a repeated first value is the hidden one itself.
    return call("where", Node("lag", (number(1),), 0.0), known, number(0))


def read_by_the_first(plan: Plan) -> Iterator[Node]:
    """Give the expressions in the regression that ends each strategy's backward pass."""
    events = [plan.outcome, *filter(None, [plan.competing if plan.competes else None])]
    terms = [term for equation in events for term in equation.terms or ()]
    for strategy in plan.strategies.values():
        hidden = decisions(plan, strategy)[-1].hidden
        for term in (*terms, *carried_terms(terms, plan)):
            yield from (_as_known(factor.node, hidden, plan) for factor in term)


def _depths(
    node: Node, plan: Plan, depth: int = 0, seen: frozenset[str] = frozenset()
) -> Iterator[tuple[str, int, Node]]:
    """Give each column that is read, how many times back, and the outermost lag that holds it."""
    if node.op == "name":
        yield str(node.value), depth, node
        if node.value in plan.derived and node.value not in seen:
            yield from _depths(plan.derived[str(node.value)], plan, depth, seen | node.names)
    elif node.op != "baseline":
        for arg in node.args:
            for column, back, holder in _depths(arg, plan, depth + (node.op == "lag"), seen):
                yield column, back, node if node.op == "lag" else holder


def carried_terms(terms: ResolvedTerms, plan: Plan) -> ResolvedTerms:
    """Give the terms that the regressions before the horizon need and the formula lacks.

    What is lag(x) at one time is x at the time before. Without x there, its effect would be lost.
    """
    variables, added = {equation.name for equation in plan.variables}, ResolvedTerms()
    while True:
        reads = [
            (factor, *read)
            for term in (*terms, *added)
            for factor in term
            for read in _depths(factor.node, plan)
        ]
        present = {(column, back) for _, column, back, _ in reads}
        lacking = [
            (factor, lag)
            for factor, column, back, lag in reads
            if column in variables and back and (column, back - 1) not in present
        ]
        if not lacking:
            return added
        factor, lag = lacking[0]
        inner, column = lag.args[0], plan.scope.column_of(lag.args[0])
        function = "factor" if column and column.is_category else ""
        if factor.node.key == lag.key:
            function = factor.function
        label = f"{function}({inner.key})" if function else inner.key
        added.append((replace(factor, node=inner, function=function, label=label),))


def _model_for(
    equation: Equation,
    hidden: frozenset[str],
    before_horizon: bool,
    plan: Plan,
    snapshots: list[Snapshot],
) -> Model:
    """Make an equation's model for all times, with the hidden variables at their
    previous values.
    """
    assert equation.terms is not None and equation.model

    def as_known(factor: Factor) -> Factor:
        if not read_at_first(factor.node) & hidden:
            return factor
        node = _as_known(factor.node, hidden, plan)
        return replace(factor, node=node, label=f"previous {factor.label}")

    carried = carried_terms(equation.terms, plan) if before_horizon else []
    terms = [tuple(map(as_known, term)) for term in (*equation.terms, *carried)]
    same_rows = plan.outcome in plan.events or len(snapshots) == 1
    if terms == equation.terms and same_rows and plan.sequential_terms is None:
        return equation.model
    return replace(
        equation.model, design=learn_design(terms, plan.scope, [(m, None) for m in snapshots])
    )


def _with_outcome(model: Model, plan: Plan, snapshots: list[Snapshot]) -> Model:
    """Add to a model the terms in a repeated outcome's current value."""
    if not (terms := outcome_terms(plan)):
        return model
    added = learn_design(terms, plan.scope, [(snapshot, None) for snapshot in snapshots])
    parts = [(design, design.terms) for design in (model.design, added)]
    return replace(model, design=combined_design(parts))


def models_for(plan: Plan, snapshots: list[Snapshot]) -> dict[ModelKey, Model]:
    """Make each form of the model that some regression needs."""
    steps = (step for rules in plan.strategies.values() for step in decisions(plan, rules))
    models = {}
    competing = plan.competing if plan.competing and plan.competing.model else plan.outcome
    for hidden in {frozenset[str](), *(step.hidden for step in steps)}:
        for kind, equation in (("outcome", plan.outcome), ("competing", competing)):
            at_horizon = before = _model_for(equation, hidden, False, plan, snapshots)
            if carried_terms(equation.terms or [], plan):
                before = _model_for(equation, hidden, True, plan, snapshots)
            models[ModelKey(kind, hidden, before_horizon=False)] = at_horizon
            models[ModelKey(kind, hidden, before_horizon=True)] = before
        fullest = models[ModelKey("outcome", hidden, before_horizon=True)]
        linear = replace(fullest, family=FAMILIES["normal"], penalises=True, selects=False)
        models |= {ModelKey("mean", hidden, before): linear for before in (False, True)}
    for key, model in list(models.items()):
        if key.before_horizon and not key.hidden:
            models[key._replace(of_leavers=True)] = _with_outcome(model, plan, snapshots)
    return models
