"""The strategies that a structural model can predict for, and its own small plan for doing so."""

from dataclasses import replace

from gformula.errors import Problems, listing
from gformula.expressions.snapshot import Snapshot, carried_by
from gformula.expressions.syntax import Node, name, name_key, substitute
from gformula.plan.plan import Equation, Plan, read_by
from gformula.plan.rules import Rule, leaves_alone
from gformula.plan.structural import read_over_time
from gformula.populations.population import Population

INSTEAD = 'Use "ipw" or "parametric" for it'


def _clock_at(plan: Plan, index: int) -> Snapshot:
    """Give a snapshot that holds nothing but one time."""
    clock = {name_key(plan.timeline.time or "time"): float(plan.times[index])}
    return Snapshot(1, clock, first_index=index)


def _acts_once(rule: Rule, plan: Plan) -> bool:
    """Say whether a rule leaves its treatment alone at every time after the first."""
    later = range(1, len(plan.times))
    return all(leaves_alone(rule, _clock_at(plan, index), plan.timeline.time) for index in later)


def set_once(plan: Plan) -> frozenset[str]:
    """Give the treatments that the strategies leave to take their course after time zero."""
    rules = plan.rules if len(plan.times) > 1 else []
    return frozenset(rule.column.name for rule in rules if _acts_once(rule, plan)) - plan.fixed


def _in_force(rule: Rule, plan: Plan, index: int) -> Node:
    """Give the branch of a rule that applies at one time."""
    return rule.in_force(_clock_at(plan, index), plan.timeline.time)


def check_strategies(plan: Plan, problems: Problems) -> None:
    """Refuse strategies that are not static, or that one structural model cannot serve together."""
    once, modelled = set_once(plan), read_by(plan, plan.structural[0].predictors)
    for strategy, rules in plan.strategies.items():
        if rules and (unset := [column for column in plan.treatments if column not in rules]):
            problems.add(
                f"\"msm\" needs each strategy to set every treatment, and '{strategy}' leaves "
                f"{listing(unset)} alone. {INSTEAD}."
            )
    for rule in plan.rules:
        column = rule.column.name
        if column in once and not _acts_once(rule, plan):
            problems.add(
                f'"msm" has one model for all strategies, but {rule.title} goes on after time '
                f"zero (per protocol), and another does not (intention to treat). Keep one kind, "
                "and put the other under [alternatives] with its own 'msm_formula'."
            )
            continue
        times = range(1 if column in once | plan.fixed else len(plan.times))
        nodes = [] if rule.function else [_in_force(rule, plan, index) for index in times]
        is_static = not any(
            column in node.current or rule.coins(index) for index, node in enumerate(nodes)
        )
        if not (nodes and is_static) or read_over_time(plan, nodes) - set(plan.treatments):
            problems.add(
                f'"msm" is for static strategies, and {rule.title} depends on what happens during '
                f"follow-up, or on chance. {INSTEAD}."
            )
        elif lacking := read_by(plan, nodes) - modelled - {*plan.treatments, plan.timeline.time}:
            problems.add(
                f"{rule.title} depends on {min(lacking)}, which 'msm_formula' lacks. Add it there."
            )


def check_formula(plan: Plan, problems: Problems) -> None:
    """Refuse an `msm_formula` that does not match what the strategies set, or the subgroups."""
    terms, once = plan.structural[0].predictors, set_once(plan)
    read, over_time = read_by(plan, terms), read_over_time(plan, terms)
    for rule in {rule.column.name: rule for rule in plan.rules}.values():
        column, key = rule.column.name, name_key(rule.column.name)
        if column not in read:
            problems.add(f"'msm_formula' lacks {column}, so no strategy could differ. Add it.")
        elif column in once and column in over_time:
            problems.add(
                f"the strategies set {column} at time zero alone, so 'msm_formula' cannot hold its "
                f"later values. Write baseline({key})."
            )
        elif column not in once | over_time | plan.fixed and len(plan.times) > 1:
            problems.add(
                f"the strategies set {column} at every time, but 'msm_formula' has only its first "
                f"value, which would give the intention-to-treat effect. Write {key} or "
                f"cumsum({key})."
            )
    for group in {group.text: group for group in plan.subgroups}.values():
        if group.treatment:
            problems.add(
                f'"msm" has no subgroups of the treatment, such as {group.text}. {INSTEAD}.'
            )
        elif not (plan.settings.by_subgroup or read_by(plan, [group.node]) <= read):
            problems.add(
                f"'msm_formula' averages over {group.text}, and so cannot tell its subgroups "
                "apart. Set by_subgroup = true in [estimation], or add it and its product with "
                "the treatment."
            )


def plan_for_predicting(plan: Plan) -> Plan:
    """Make the small plan by which the structural models predict under each strategy.

    Nothing is drawn in it: the rules give the treatments, and all else is known at the start.
    """
    once, (outcome, *competing) = set_once(plan), plan.structural

    def outright(rule: Rule) -> Rule:
        column, kept = rule.column.name, plan.scope.lag(name(rule.column.name))
        nodes = [_in_force(rule, plan, index) for index in range(len(plan.times))]
        if column in once or (column in plan.fixed and _acts_once(rule, plan)):
            nodes[1:] = [kept] * (len(nodes) - 1)
        return replace(rule, nodes=tuple(nodes))

    strategies = {
        strategy: {column: outright(rule) for column, rule in rules.items()}
        for strategy, rules in plan.strategies.items()
        if rules
    }
    rules = [rule for of_strategy in strategies.values() for rule in of_strategy.values()]
    nodes = [*outcome.predictors, *(node for rule in rules for node in rule.nodes)]
    derivable = [
        variable
        for variable in plan.variables
        if variable.derived and not read_over_time(plan, [variable.node]) - set(plan.treatments)
    ]
    nodes += [variable.derived for variable in derivable if variable.derived]
    first_values = [part for node in nodes for part in node.walk() if part.op == "baseline"]
    carried = [*first_values, *carried_by(_without_first_values(node) for node in nodes)]
    return replace(
        plan,
        variables=tuple(
            variable if variable.derived else Equation(variable.column)
            for variable in plan.variables
            if variable.name in plan.treatments or any(variable is one for one in derivable)
        ),
        outcome=outcome,
        competing=next(iter(competing), None),
        censoring=None,
        at_first={},
        population=Population(),
        strategies=strategies,
        timeline=replace(plan.timeline, carried=carried),
    )


def _without_first_values(node: Node) -> Node:
    """Make each `baseline` a leaf of the expression, so that nothing inside it is asked
    for later.
    """
    return substitute(
        node, lambda part: Node("baseline", label=part.key) if part.op == "baseline" else None
    )
