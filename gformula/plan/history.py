"""How far back expressions read, and whether the data reach that far."""

from collections.abc import Iterable, Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.expressions.functions import RUNNING
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, number, substitute
from gformula.plan.dependencies import read_by
from gformula.plan.plan import Plan, ResolvedTerms


def lookback(nodes: Iterable[Node], plan: Plan, inside: frozenset[str] = frozenset()) -> float:
    """The most times back that any of these reads. It is infinite for a sum since the start."""
    return max((_lookback(node, plan, inside) for node in nodes), default=0.0)


def _lookback(node: Node, plan: Plan, inside: frozenset[str]) -> float:
    """`inside` holds the derived variables whose definitions are being read."""
    if not node.names - {plan.timeline.time}:  # the clock's past is known for everyone
        return 0.0
    if node.op == "name":
        column = str(node.value)
        if column in inside:
            return np.inf
        return (
            _lookback(plan.derived[column], plan, inside | {column})
            if column in plan.derived
            else 0.0
        )
    if node.op == "starting":  # it is recorded at entry, and must be known from the next time on
        own = {column for column in inside if plan.derived[column] is node}
        later = substitute(
            node.args[1], lambda n: number(0) if n.op == "name" and n.value in own else None
        )
        return 0.0 if _lookback(later, plan, inside) <= 1 else np.inf
    if node.op in RUNNING:
        return np.inf
    return float(node.op == "lag") + lookback(node.args, plan, inside)


def refuse_unknowable(
    labelled: Iterable[tuple[str, Node]], place: str, plan: Plan, problems: Problems
) -> None:
    """For late entrants, nothing since the start is known."""
    for label, node in labelled:
        if plan.late_entry and np.isinf(lookback([node], plan)):
            problems.add(
                f"{place}: {label} reaches back to the first time, so it cannot be known for those "
                "who joined later. Use lags in its place, or record its value at entry and derive "
                'it from there, as in value = "lag(total) + dose".'
            )


def labelled_terms(terms: ResolvedTerms | None) -> list[tuple[str, Node]]:
    return [(factor.label, factor.node) for term in terms or () for factor in term]


def check_history(plan: Plan, cohort: Cohort, problems: Problems) -> None:
    """Refuse what reads a past that the data do not have."""
    for equation in plan.equations:
        conditions = [(equation.when.key, equation.when)] if equation.when else []
        refuse_unknowable(
            [*labelled_terms(equation.terms), *conditions],
            f"the model for {equation.name}",
            plan,
            problems,
        )
    if not cohort.history:
        return
    starting = {name for name, node in plan.derived.items() if node.op == "starting"}
    for node in plan.timeline.carried:
        if node.op == "baseline":
            continue
        for column in sorted(read_by(plan, [node]) & cohort.without_history):
            problems.add(
                f"{column} is never recorded before time zero, but its past is read there. Fill "
                "it in, such as 0 for a treatment that nobody has yet."
            )
    others = [node for node in plan.nodes if node.op != "starting"]
    for column in sorted(
        starting & {n for node in carried_by(others) if node.op != "baseline" for n in node.names}
    ):
        problems.add(
            f"{column} starts from its value at time zero, so it has no earlier ones to read. "
            f'Derive it as in value = "baseline({column}) + {plan.timeline.time}".'
        )


def lags_by_depth(
    node: Node, plan: Plan, depth: int = 0, inside: frozenset[str] = frozenset()
) -> Iterator[tuple[int, Node]]:
    """Each innermost lag of a chain, with how many times back it reaches."""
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
