"""Warns of terms that the sequential regressions need in order to follow a rule."""

from collections.abc import Iterator

from gformula.errors import listing
from gformula.expressions.functions import RUNNING
from gformula.expressions.syntax import name_key
from gformula.plan.dependencies import matters, read_by
from gformula.plan.plan import Plan
from gformula.plan.rules import Rule


def formula_warnings(plan: Plan, rule: Rule) -> list[str]:
    return [*_absent_variables(plan, rule), *_lasting_rule(plan, rule)]


def _absent_variables(plan: Plan, rule: Rule) -> Iterator[str]:
    # The stratified form needs no terms for a rule that leaves its followers no choice.
    if (plan.settings.stratified and not rule.coins(0)) or not matters(plan, rule.column.name):
        return
    involved = {rule.column.name, *read_by(plan, rule.nodes)} - {plan.timeline.time}
    if absent := involved - read_by(plan, plan.outcome.predictors):
        yield (
            f"The outcome's formula lacks {listing(sorted(absent))}, which {rule.title} involves, "
            "so the sequential regressions cannot follow that rule. Add it."
        )


def _lasting_rule(plan: Plan, rule: Rule) -> Iterator[str]:
    """Under a rule that keeps people treated, starting now matters most to those it would leave
    waiting longest. That is an interaction, even where the next interval's outcome has none."""
    column, settings = rule.column.name, plan.settings
    if settings.stratified or not plan.reported[-1]:
        return
    remembered = read_by(
        plan, [part for node in rule.nodes for part in node.walk() if part.op in ("lag", *RUNNING)]
    )
    if column not in remembered:
        return
    terms = [read_by(plan, [factor.node for factor in term]) for term in plan.outcome.terms or ()]
    interacting = frozenset[str]().union(*(term for term in terms if column in term))
    if lacking := sorted(read_by(plan, rule.nodes) - interacting - {column, plan.timeline.time}):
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
