"""Warns of ways in which the models, as written, cannot show what a strategy does."""

from collections.abc import Iterator

from gformula.errors import listing
from gformula.messages import Message, message
from gformula.plan.dependencies import matters, read_by
from gformula.plan.plan import Plan
from gformula.plan.rules import Rule


def structure_warnings(plan: Plan) -> list[Message]:
    found = [warning for rule in plan.rules for warning in _invisible_rule(plan, rule)]
    modelled = read_by(
        plan,
        [
            part
            for equation in plan.equations
            if equation.role != "censoring"
            for part in equation.nodes
        ],
    )
    for node in {group.node.key: group.node for group in plan.subgroups}.values():
        if not read_by(plan, [node]) & modelled:
            found.append(
                message(
                    "subgroup_unmodelled",
                    f"No model uses {listing(sorted(node.names))}, so its subgroups differ only "
                    "in their other covariates. Add it to the models, with its interaction with "
                    "treatment.",
                )
            )
    return found


def _invisible_rule(plan: Plan, rule: Rule) -> Iterator[Message]:
    column = rule.column.name
    # The stratified form needs no terms for a rule that leaves its followers no choice.
    by_followers = plan.settings.stratified and not rule.coins(0)
    if not matters(plan, column) and not by_followers:
        yield message(
            "treatment_unused",
            f"No other model uses {column}, so setting it cannot change the estimates.",
        )
    if any(
        p.op == "baseline" and column in p.names for n in rule.nodes for p in list(n.walk())[:-1]
    ):
        yield message(
            "baseline_is_assigned",
            f"In {rule.title}, baseline({column}) after the first time is the value that the "
            "rule assigned. For the recorded value, use a baseline column that holds it.",
        )
