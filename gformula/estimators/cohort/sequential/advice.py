"""Warns of terms that the sequential regressions need in order to follow a rule."""

import json
from collections.abc import Iterator
from typing import NamedTuple

from gformula.data.columns import show_number
from gformula.errors import listing
from gformula.expressions.functions import RUNNING
from gformula.expressions.parser import parse
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, name, name_key
from gformula.messages import Message, message
from gformula.plan.plan import Plan, matters, read_by
from gformula.plan.rules import Rule


def order_warnings(plan: Plan) -> Iterator[Message]:
    """Warn of covariates that are listed after a treatment, and so are not adjusted for."""
    adjusted = read_by(plan, plan.outcome.predictors, now=True)
    treatments, doubtful = plan.treatments, []
    results = set[str]()  # the treatments, and what a formula says that they cause
    for equation in plan.variables:
        if equation.name in treatments or read_by(plan, equation.nodes, now=True) & results:
            results.add(equation.name)
        elif results and equation.name in adjusted and not equation.derived:
            doubtful.append(equation.name)
    if doubtful:
        first = treatments[0]
        yield message(
            "listed_after_treatment",
            f"The sequential estimator does not adjust for the current {listing(doubtful)}, "
            f"listed after {first} and so taken for a result of it. List before {first} "
            "whatever was known when that was chosen.",
        )


class Needed(NamedTuple):
    """What the rules call for, and the sequential regressions lack."""

    reasons: list[str]
    terms: list[str]


def needed_terms(plan: Plan) -> Needed:
    """Find the terms that the rules call for and the sequential regressions lack."""
    reasons, terms = list[str](), list[str]()
    for rule in plan.rules:
        # The stratified form needs no terms for a rule that leaves its followers no choice.
        leaves_a_choice = rule.coins(0) or any(_grace_periods(rule))
        needs_none = plan.settings.stratified and not leaves_a_choice
        if needs_none or not matters(plan, rule.column.name):
            continue
        if absent := _absent(plan, rule):
            reasons.append(f"the formula lacks {listing(absent)}, which {rule.title} involves")
            terms += map(name_key, absent)
        if unread := _unread_history(plan, rule, plan.outcome.predictors):
            reasons.append(f"the formula lacks {listing(unread)}, which {rule.title} involves")
            terms += unread
        if lacking := _lacking_interactions(plan, rule):
            reasons.append(
                f"under {rule.title}, the effect of {rule.column.name} depends on "
                f"{listing(lacking.values())}, but the formula has no such interaction"
            )
            terms.append(_interaction(plan, rule))
    if confounders := _hidden_behind_a_lag(plan):
        reasons.append(
            f"at the first time no lag of {plan.outcome.name} stands in for "
            f"{listing(confounders)}, on which a treatment depends"
        )
        terms += [_as_written(plan, column) for column in confounders]
    return Needed(reasons, terms)


def formula_warnings(plan: Plan) -> Iterator[Message]:
    """Warn, at most once, of lacking terms, with a whole formula that serves every strategy."""
    reasons, terms = needed_terms(plan)
    if not terms:
        return
    written = [":".join(factor.label for factor in term) for term in plan.outcome.terms or ()]
    formula = f"{name_key(plan.outcome.name)} ~ {' + '.join(dict.fromkeys([*written, *terms]))}"
    yield message(
        "sequential_terms",
        f"The sequential estimates may be biased, and their intervals miss: {'; '.join(reasons)}. "
        f"In [outcome], set sequential_formula = {json.dumps(formula, ensure_ascii=False)}",
    )


def _hidden_behind_a_lag(plan: Plan) -> list[str]:
    """List the baseline causes of a treatment that a repeated outcome's formula leaves
    to its lag.
    """
    read = read_by(plan, plan.outcome.predictors)
    if plan.outcome.name not in read or plan.scope.has_history or plan.scope.first_lags:
        return []
    treatments = [equation for equation in plan.variables if equation.name in plan.treatments]
    causes = read_by(plan, [node for equation in treatments for node in equation.predictors])
    return sorted(causes - plan.scope.varying - read)


def _absent(plan: Plan, rule: Rule) -> list[str]:
    """List the columns that a rule sets or reads and that the outcome's formula lacks."""
    read = _with_derived(plan, plan.outcome.predictors)
    involved = (rule.column.name, *_rule_variables(plan, rule))
    return [column for column in involved if not _is_among(column, read, plan)]


def _lacking_interactions(plan: Plan, rule: Rule) -> dict[str, str]:
    """Give the interactions with the treatment that a rule needs and the formula lacks, with words.

    Under a rule that keeps people treated, starting now matters most to those it would leave
    waiting longest. That is an interaction, even where the next interval's outcome has none.
    """
    column = rule.column.name
    past = [part for node in rule.nodes for part in node.walk() if part.op in ("lag", *RUNNING)]
    if column not in read_by(plan, past) or not plan.reported[-1]:
        return {}
    partners = [
        factor.node
        for term in plan.outcome.terms or ()
        if column in read_by(plan, [factor.node for factor in term])
        for factor in term
    ]
    lacking = {
        _as_written(plan, name): name
        for name in _rule_variables(plan, rule)
        if not _is_among(name, _with_derived(plan, partners), plan)
    }
    counted = {part.key for node in partners for part in _parts(node, plan)}
    lacking |= {text: text for text in _unread_history(plan, rule, partners)}
    for clock in _clocks(plan, rule):
        if plan.scope.compile(clock.elapsed).key not in counted:
            lacking[clock.term] = "how much of the grace period has passed"
    return lacking


def _rule_variables(plan: Plan, rule: Rule) -> list[str]:
    names = frozenset[str]().union(*(node.names for node in rule.nodes))
    return sorted(names - {rule.column.name, plan.timeline.time or ""})


def _with_derived(plan: Plan, nodes: list[Node]) -> frozenset[str]:
    """Give the columns that these expressions read, derived ones and their inputs alike."""
    return read_by(plan, nodes).union(*(node.names for node in nodes))


def _is_among(column: str, read: frozenset[str], plan: Plan) -> bool:
    """Say whether a column is among those read. A derived one also is if all of its inputs are."""
    inputs = read_by(plan, [name(column)]) - {plan.timeline.time}
    return column in read or inputs <= read


def _unread_history(plan: Plan, rule: Rule, nodes: list[Node]) -> list[str]:
    """List the rule's summaries of other variables' past that these expressions do not hold."""

    def summaries(node: Node) -> Iterator[str]:
        if node.op not in ("lag", *RUNNING):
            for arg in node.args:
                yield from summaries(arg)
        elif node.names & plan.scope.varying - {rule.column.name, plan.timeline.time}:
            yield node.key

    held = {part.key for node in nodes for part in _parts(node, plan)}
    written = dict.fromkeys(key for text in rule.written for key in summaries(parse(text)))
    return [text for text in written if plan.scope.compile(text).key not in held]


def _interaction(plan: Plan, rule: Rule) -> str:
    """Write the treatment's interaction with everything that its rule reads."""
    forms = [_as_written(plan, name) for name in _rule_variables(plan, rule)]
    forms += _unread_history(plan, rule, [])
    forms += [clock.term for clock in _clocks(plan, rule)]
    return f"{name_key(rule.column.name)} * ({' + '.join(forms)})"


def _as_written(plan: Plan, column: str) -> str:
    """Give the form in which the formula has a column. s() cannot interact, so its inside does."""
    forms = {
        factor.node.current: factor.node.key if factor.function == "s" else factor.label
        for term in plan.outcome.terms or ()
        for factor in term
        if not carried_by([factor.node])
    }
    return forms.get(frozenset([column]), name_key(column))


def _parts(node: Node, plan: Plan) -> Iterator[Node]:
    yield from node.walk()
    for column in node.names & plan.derived.keys():
        yield from plan.derived[column].walk()


class _Clock(NamedTuple):
    elapsed: str  # the intervals since a grace period's condition first held, as an expression
    term: str  # the same for a formula


def _grace_periods(rule: Rule) -> Iterator[tuple[str, int]]:
    """Give the condition and the length of each grace period in a rule."""
    for text in rule.written:
        for node in parse(text).walk():
            if node.op != "start_when":
                continue
            grace = node.args[1] if node.args[1:] else node.options.get("grace")
            if grace and grace.value:
                yield node.args[0].key, int(float(grace.value))


def _clocks(plan: Plan, rule: Rule) -> Iterator[_Clock]:
    """Give the expressions that count how much of each grace period has passed."""
    for condition, grace in dict.fromkeys(_grace_periods(rule)):
        if plan.scope.has_earlier_rows:
            since = f"{name_key(plan.timeline.time or 'time')} >= {show_number(plan.times[0])}"
            condition = f"({condition}) and {since}"
        if grace == 1:
            yield _Clock(f"ever({condition})", f"ever({condition})")
        else:  # once it has run out, the count no longer matters
            count = f"cumsum(ever({condition}))"
            yield _Clock(count, f"factor(min({count}, {grace}))")
