"""Compiles the conditions of `eligible`, which may read only what was known at time zero."""

from gformula.errors import InputError, Problems
from gformula.expressions.scope import Scope
from gformula.expressions.syntax import Node
from gformula.plan.needs import from_treatment_on
from gformula.plan.rules import ALWAYS_BINARY
from gformula.spec.settings import TRIAL_TIME
from gformula.spec.specification import Specification

FROM_THE_FUTURE = (
    "Choosing people by what happens after time zero biases the estimates. Use only what was "
    "known by then."
)


def compile_conditions(spec: Specification, scope: Scope) -> tuple[Node, ...]:
    problems, nodes = Problems(), []
    for text in spec.eligible:
        with problems.collect("'eligible'"):
            nodes.append(scope.condition(text))
            _check(text, nodes[-1], spec, scope)
            if spec.trials:
                _check_at_each_start(text, nodes[-1], spec, scope)
    problems.raise_any()
    return tuple(nodes)


def _check(text: str, node: Node, spec: Specification, scope: Scope) -> None:
    column = scope.column_of(node)
    if node.op not in ALWAYS_BINARY and not (column and column.kind == "binary"):
        raise InputError(f"{text} is neither true nor false. Compare it, as in {text} > 0.")
    later = {*from_treatment_on(spec), spec.outcome.column} - set(spec.treatments)
    if used := _read_at_time_zero(node) & later:
        raise InputError(
            f"{min(used)} comes after the treatment in its interval. {FROM_THE_FUTURE} If it was "
            "known, list it before the treatment."
        )
    if not (scope.has_history or spec.trials) and any(part.op == "lag" for part in node.walk()):
        raise InputError(
            f"{text} looks back, but no rows come before time zero. Set 'time_zero' in [data] to "
            "a later time, or use a baseline column."
        )


def _check_at_each_start(text: str, node: Node, spec: Specification, scope: Scope) -> None:
    if TRIAL_TIME in node.names or any(part.op == "baseline" for part in node.walk()):
        raise InputError(
            f"{text} counts from a trial's start, which is when it is judged. Write the column "
            f"itself, or {spec.time} for the time of that start."
        )
    # That nobody was treated before the data begin is the usual reading, and a note says so.
    lagged = {column for part in node.walk() if part.op == "lag" for column in part.names}
    if not scope.has_history and (unknown := lagged & scope.varying - set(spec.treatments)):
        raise InputError(
            f"{text} looks back, but {min(unknown)} has no value before the first trial. In "
            "[trials], let the 'starts' begin later."
        )


def _read_at_time_zero(node: Node) -> frozenset[str]:
    """Unlike `node.current`, with what `baseline` reads, as that is this very time."""
    if node.op in ("name", "lag"):
        return node.current
    return frozenset[str]().union(*map(_read_at_time_zero, node.args))
