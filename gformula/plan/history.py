"""How far back expressions read, and whether the data reach that far."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.expressions.functions import RUNNING
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, number, substitute
from gformula.models.encodings import plain_factor
from gformula.plan.plan import Equation, Plan, ResolvedTerms, read_by


def lookback(nodes: Iterable[Node], plan: Plan, inside: frozenset[str] = frozenset()) -> float:
    """Give the most times back that any of these reads.

    It is infinite for a sum since the start.
    """
    return max((_lookback(node, plan, inside) for node in nodes), default=0.0)


def _lookback(node: Node, plan: Plan, inside: frozenset[str]) -> float:
    """Do so for one expression. `inside` holds the derived variables that are being read."""
    if not node.names - {plan.timeline.time}:  # the clock's past is known for everyone
        return 0.0
    if node.op == "name":
        column = str(node.value)
        if column in inside:
            return np.inf
        definition = plan.derived.get(column)
        return _lookback(definition, plan, inside | {column}) if definition else 0.0
    if node.op == "starting":  # it is recorded at entry, and must be known from the next time on
        defined = {column for column in inside if plan.derived[column] is node}
        later = substitute(
            node.args[1],
            lambda part: number(0) if part.op == "name" and part.value in defined else None,
        )
        return 0.0 if _lookback(later, plan, inside) <= 1 else np.inf
    if node.op in RUNNING:
        return np.inf
    return float(node.op == "lag") + lookback(node.args, plan, inside)


def reach_into(column: str, node: Node, plan: Plan) -> float:
    """Give how many times back an expression reads one column, which is 0 if only now or never."""
    if column not in read_by(plan, [node]):
        return 0.0
    if node.op == "name":
        return lookback([node], plan)
    if node.op in RUNNING and node.op != "baseline":
        return np.inf
    return float(node.op == "lag") + max(reach_into(column, arg, plan) for arg in node.args)


def refuse_unknowable(
    labelled: Iterable[tuple[str, Node]], place: str, plan: Plan, problems: Problems
) -> None:
    """Refuse expressions that reach back to the first time, if some people joined later."""
    for label, node in labelled:
        if plan.late_entry and np.isinf(lookback([node], plan)):
            problems.add(
                f"{place}: {label} reaches back to the first time, so it cannot be known for "
                "those who joined later. Use lags in its place; or give the data a column with "
                "its value on each person's first row, that row included, and derive a variable "
                'of that same name, as in value = "lag(total) + dose".'
            )


def labelled_terms(terms: ResolvedTerms | None) -> list[tuple[str, Node]]:
    return [(factor.label, factor.node) for term in terms or () for factor in term]


def first_uses(plan: Plan, equations: Iterable[Equation]) -> list[tuple[Node, int]]:
    """List the expressions of these equations, the rules and the means, each with the position of
    the first time at which it is evaluated."""
    earliest = {"later": 1, "last": len(plan.times) - 1}
    uses = [
        (node, 0 if equation.derived else earliest.get(equation.fitted_at, 0))
        for equation in equations
        for node in equation.nodes
    ]
    at_zero = [*(node for rule in plan.rules for node in rule.nodes), *plan.means.values()]
    return [*uses, *((node, 0) for node in at_zero)]


def check_history(plan: Plan, cohort: Cohort, works_backwards: bool, problems: Problems) -> None:
    """Refuse what reads a past that the data do not have."""
    for equation in plan.equations:
        conditions = [(equation.when.key, equation.when)] if equation.when else []
        labelled = [*labelled_terms(equation.terms), *conditions]
        refuse_unknowable(labelled, f"the model for {equation.name}", plan, problems)
    if not cohort.history:
        return
    starting = {name for name, node in plan.derived.items() if node.op == "starting"}
    uses = first_uses(plan, plan.equations)
    if works_backwards:  # then the outcome's terms are used at every time
        terms = plan.sequential_terms or plan.outcome.terms
        uses += [(node, 0) for _, node in labelled_terms(terms)]
    for column in sorted(cohort.without_history):
        if any(reach_into(column, node, plan) > first_used for node, first_used in uses):
            problems.add(
                f"{column} is never recorded before time zero, but its past is read there. Fill "
                "it in, such as 0 for a treatment that nobody has yet."
            )
    others = [node for node in plan.nodes if node.op != "starting"]
    remembered = {one for node in carried_by(others) if node.op != "baseline" for one in node.names}
    for column in sorted(starting & remembered):
        problems.add(
            f"{column} starts from its value at time zero, so it has no earlier ones to read. "
            f"Derive it as baseline({column}) plus the time since then in its own units, such as "
            f"{plan.timeline.time} / 12 for years from months."
        )


def lags_by_depth(
    node: Node, plan: Plan, depth: int = 0, inside: frozenset[str] = frozenset()
) -> Iterator[tuple[int, Node]]:
    """Give the innermost lag of each chain, with how many times back it reaches."""
    if node.op == "name" and node.value in plan.derived.keys() - inside:
        column = str(node.value)
        if plan.derived[column].op != "starting":
            yield from lags_by_depth(plan.derived[column], plan, depth, inside | {column})
    elif node.op == "lag":
        if node.args[0].op != "lag":
            yield depth + 1, node
        yield from lags_by_depth(node.args[0], plan, depth + 1, inside)
    else:
        for arg in node.args:
            yield from lags_by_depth(arg, plan, depth, inside)


def outcome_terms(plan: Plan) -> ResolvedTerms:
    """Give a repeated outcome's current value as terms, in each form that its formula has the lag.

    People may leave on that value, so whatever stands in for leavers must have these.
    """
    outcome = plan.outcome
    if not plan.repeats_outcome:
        return []
    factors = [plain_factor(outcome.left)]
    for factor in (factor for term in outcome.terms or () for factor in term):
        if factor.node.names == {outcome.name} and lookback([factor.node], plan) == 1:
            now = substitute(factor.node, lambda part: part.args[0] if part.op == "lag" else None)
            label = f"{factor.function}({now.key})" if factor.function else now.key
            factors.append(replace(factor, node=now, label=label))
    return [(factor,) for factor in {factor.label: factor for factor in factors}.values()]
