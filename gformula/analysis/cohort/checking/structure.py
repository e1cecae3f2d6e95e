"""Warns of ways in which the models, as written, cannot show what a strategy does."""

from collections.abc import Iterator

from gformula.errors import listing
from gformula.estimators.cohort import ESTIMATORS
from gformula.expressions.parser import parse
from gformula.expressions.syntax import name_key
from gformula.messages import Message, message
from gformula.plan.plan import Plan, Subgroup, matters, read_by
from gformula.plan.rules import ALWAYS_BINARY, Rule
from gformula.prose import joined


def structure_warnings(plan: Plan) -> list[Message]:
    """Warn of rules that no model can see, and of subgroups that no model tells apart."""
    found = [warning for rule in plan.rules for warning in _invisible_rule(plan, rule)]
    factors = {group.node.key: group for group in plan.covariate_subgroups}
    if not plan.settings.by_subgroup:
        check = _forced_equal if plan.treatments else _unused
        found += [warning for group in factors.values() for warning in check(plan, group)]
    return found


def _unused(plan: Plan, group: Subgroup) -> Iterator[Message]:
    """Warn where no model reads the columns that define a subgroup."""
    modelled = [node for one in plan.equations if one.role != "censoring" for node in one.nodes]
    if not read_by(plan, [group.node]) & read_by(plan, modelled):
        yield message(
            "subgroup_unmodelled",
            f"No model uses {listing(sorted(group.node.names))}, so its subgroups differ only in "
            f"their other covariates. {_advice(plan, group, _as_term(plan, group))}",
            about=group.text,
        )


def _forced_equal(plan: Plan, group: Subgroup) -> Iterator[Message]:
    """Warn where the models give all of a factor's subgroups the same effect.

    Weighting and TMLE let a subgroup have its own effect, whatever the outcome's formula.
    """
    estimators = [ESTIMATORS[name] for name in plan.settings.estimator]
    modelling = [one for one in estimators if not one.weighs]
    columns, treatments = read_by(plan, [group.node]), frozenset(plan.treatments)
    for equation in plan.structural[:1]:
        read = [read_by(plan, [factor.node for factor in term]) for term in equation.terms or ()]
        if not any(names & columns and names & treatments for names in read):
            yield message(
                "subgroup_unmodelled",
                f"'msm_formula' lets no effect of {joined(plan.treatments)} depend on "
                f"{listing(sorted(columns))}, so the msm estimates assume that those subgroups "
                "share one effect. Add their product, or set by_subgroup = true in [estimation].",
                about=(group.text, "msm"),
            )
    if not (modelling and plan.outcome.model):
        return
    equations = [
        equation
        for equation in plan.equations
        if equation.role != "censoring" and equation.name not in treatments and equation.model
    ]
    formulas = [(equation.terms or [], equation.model) for equation in equations]
    formulas.append((plan.sequential_terms or [], plan.outcome.model))
    is_stratified = all(one.uses_only_followers(plan.settings) for one in modelling)
    for terms, model in formulas:
        read = [read_by(plan, [factor.node for factor in term]) for term in terms]
        if is_stratified or (model and not model.penalises):  # a learner finds its own products
            read = [frozenset[str]().union(*read, treatments if is_stratified else ())]
        if any(names & columns and names & treatments for names in read):
            return
    term = _as_term(plan, group)
    added = " + ".join(f"{name_key(treatment)} * {term}" for treatment in plan.treatments)
    yield message(
        "subgroup_unmodelled",
        f"No model lets the effect of {joined(plan.treatments)} depend on "
        f"{listing(sorted(columns))}, so the {joined([one.name for one in modelling])} estimates "
        "assume that those subgroups share one effect, and cannot show otherwise. "
        + _advice(plan, group, added),
        about=group.text,
    )


def _as_term(plan: Plan, group: Subgroup) -> str:
    """Write a subgroup's factor as a term of a formula."""
    is_varying = bool(group.node.names & plan.scope.varying)
    column = plan.scope.column_of(group.node)
    term = f"baseline({group.text})" if is_varying else group.text
    if group.node.op in ALWAYS_BINARY:
        return f"I({term})"
    return f"factor({term})" if is_varying or not (column and column.levels) else term


def _advice(plan: Plan, group: Subgroup, added: str) -> str:
    """Say how to let the subgroups differ: by these terms if a model can hold them, or apart."""
    if not plan.population.fits_any_row(parse(_as_term(plan, group))):
        return "Set by_subgroup = true in [estimation]."
    return (
        f'Add "{added}" to the formula of {plan.outcome.name}, or set by_subgroup = true in '
        "[estimation]."
    )


def _invisible_rule(plan: Plan, rule: Rule) -> Iterator[Message]:
    """Warn where a rule sets what no model reads, or reads back its own first value."""
    column = rule.column.name
    # The stratified form needs no terms for a rule that leaves its followers no choice.
    by_followers = plan.settings.stratified and not rule.coins(0)
    if not matters(plan, column) and not by_followers:
        yield message(
            "treatment_unused",
            f"No other model uses {column}, so setting it cannot change the estimates.",
        )
    within = (part for node in rule.nodes for part in list(node.walk())[:-1])
    if any(part.op == "baseline" and column in part.names for part in within):
        yield message(
            "baseline_is_assigned",
            f"In {rule.title}, baseline({column}) after the first time is the value that the "
            "rule assigned. For the recorded value, use a baseline column that holds it.",
        )
