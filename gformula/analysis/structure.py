"""Warns of ways in which the models, as written, cannot show what a strategy does."""

from collections.abc import Iterable, Iterator

import pandas as pd

from gformula.errors import listing
from gformula.estimators.plan import Plan
from gformula.estimators.rules import Rule
from gformula.expressions.functions import RUNNING
from gformula.expressions.syntax import Node, name_key


def structure_warnings(plan: Plan, support: pd.DataFrame) -> list[str]:
    found: list[str] = []
    for strategy, rules in plan.strategies.items():
        for rule in rules.values():
            found += _invisible_rule(plan, rule)
            found += _lasting_rule(plan, rule)
        if rules and "parametric" in plan.settings.estimator:
            first = support[support["strategy"] == strategy].iloc[0]
            found += _first_interval(plan, rules) if first["intervened"] > 0 else ()
    modelled = _read_by(
        plan, [n for step in plan.all_steps if step.role != "censoring" for n in step.nodes]
    )
    for node in {group.node.key: group.node for group in plan.subgroups}.values():
        if not _read_by(plan, [node]) & modelled:
            found.append(
                f"No model uses {listing(sorted(node.names))}, so its subgroups differ only in "
                "their other covariates. Add it to the models, with its interaction with treatment."
            )
    return found


def _read_by(plan: Plan, nodes: Iterable[Node], now: bool = False) -> frozenset[str]:
    """The recorded columns behind these expressions: at any time, or at the current one."""
    derived = {
        s.name: s.derived.current if now else s.derived.names for s in plan.steps if s.derived
    }
    names = frozenset[str]().union(*(node.current if now else node.names for node in nodes))
    for _ in derived:
        names = names.union(*(derived.get(name, ()) for name in names))
    return names - derived.keys()


def _matters(plan: Plan, column: str) -> bool:
    steps = [
        s for s in plan.all_steps if s.role != "censoring" and s.name != column and not s.derived
    ]
    rules = [rule for rule in plan.rules if rule.column.name != column]
    return column in _read_by(
        plan, [*(n for s in steps for n in s.nodes), *(n for r in rules for n in r.nodes)]
    )


def _invisible_rule(plan: Plan, rule: Rule) -> Iterator[str]:
    column = rule.column.name
    # The stratified form needs no terms for a rule that leaves its followers no choice.
    by_followers = plan.settings.stratified and not rule.coins(0)
    absent = (
        {column, *_read_by(plan, rule.nodes)}
        - _read_by(plan, plan.outcome.predictors)
        - {plan.timeline.time}
    )
    if not _matters(plan, column) and not by_followers:
        yield f"No other model uses {column}, so setting it cannot change the estimates."
    elif absent and "sequential" in plan.settings.estimator and not by_followers:
        yield (
            f"The outcome's formula lacks {listing(sorted(absent))}, which {rule.title} involves, "
            "so the sequential regressions cannot follow that rule. Add it."
        )
    if any(
        p.op == "baseline" and column in p.names for n in rule.nodes for p in list(n.walk())[:-1]
    ):
        yield (
            f"In {rule.title}, baseline({column}) after the first time is the value that the rule "
            "assigned. For the recorded value, use a baseline column that holds it."
        )


def _lasting_rule(plan: Plan, rule: Rule) -> Iterator[str]:
    """Under a rule that keeps people treated, starting now matters most to those it would leave
    waiting longest. That is an interaction, even where the next interval's outcome has none."""
    column, settings = rule.column.name, plan.settings
    if "sequential" not in settings.estimator or settings.stratified or not plan.reported[-1]:
        return
    remembered = _read_by(
        plan, [part for node in rule.nodes for part in node.walk() if part.op in ("lag", *RUNNING)]
    )
    if column not in remembered:
        return
    terms = [_read_by(plan, [factor.node for factor in term]) for term in plan.outcome.terms or ()]
    interacting = frozenset[str]().union(*(term for term in terms if column in term))
    if lacking := sorted(_read_by(plan, rule.nodes) - interacting - {column, plan.timeline.time}):
        written = {
            f.node.current: f.node.key if f.function == "s" else f.label  # s() cannot interact
            for term in plan.outcome.terms or ()
            for f in term
        }
        forms = " + ".join(written.get(frozenset([name]), name_key(name)) for name in lacking)
        yield (
            f"Under {rule.title}, the effect of {column} depends on {listing(lacking)}, but the "
            "outcome's formula has no such interaction, so the sequential estimates may be biased "
            f"and their intervals miss. Add {name_key(column)} * ({forms})."
        )


def _first_interval(plan: Plan, rules: dict[str, Rule]) -> Iterator[str]:
    for position, step in enumerate(plan.steps):
        earlier = [other.name for other in plan.steps[:position] if other.name in rules]
        causes = [
            c for c in earlier if step.terms is None or c in _read_by(plan, step.nodes, now=True)
        ]
        if causes and not step.derived and step.name not in rules and _matters(plan, step.name):
            yield (
                f"{step.name} is listed after {causes[0]}, but at the first time it keeps its "
                f"recorded value whatever {causes[0]} is set to. List it first if it is not "
                f"affected "
                "within an interval; otherwise set it in the strategy too, or use the sequential "
                "estimator."
            )
