"""The conditions of `eligible`, which may read only what was known as a member starts.

With one time zero they are applied as the data are read. In a sequence of trials everyone is read,
and each start is judged once the blanks are filled.
"""

from dataclasses import replace

from gformula.data.cohort import Cohort
from gformula.data.request import Request
from gformula.errors import InputError, Problems
from gformula.expressions.parser import parse
from gformula.expressions.scope import Scope
from gformula.expressions.syntax import Node
from gformula.messages import Message, message
from gformula.plan.needs import from_treatment_on, make_request, with_conditions
from gformula.plan.rules import ALWAYS_BINARY
from gformula.populations.enrolment import counts_from_the_start
from gformula.prose import joined
from gformula.spec.specification import Specification

FROM_THE_FUTURE = (
    "Choosing people by what happens after time zero biases the estimates. Use only what was "
    "known by then."
)


def before_reading(spec: Specification) -> tuple[Specification, Request]:
    """Give the analysis with only the conditions to apply on reading, and the columns to read."""
    request = make_request(spec)
    with_theirs = with_conditions(request, spec)
    read = with_theirs.timed
    future = {part.column for part in spec.endings if part is not spec.outcome}
    if not spec.outcome.repeated:
        future.add(spec.outcome.column)
    if grid := spec.grid():
        future |= grid.future_columns.keys()
    if used := future.intersection(read):
        raise InputError(f"'eligible' uses {min(used)}. {FROM_THE_FUTURE}")
    if not spec.trials:
        return spec, request
    if fixed := set(request.baseline).intersection(read, spec.records):
        raise InputError(
            f"'eligible' needs {min(fixed)} as each trial starts, but a formula keeps it as at the "
            f'first time. List it under [[variables]], with name = "{min(fixed)}".'
        )
    return spec.model_copy(update={"eligible": ()}), with_theirs


def after_reading(
    spec: Specification, request: Request, cohort: Cohort, messages: list[Message]
) -> Request:
    """Give the request in which what is still to be judged is no mere auxiliary of the imputer."""
    if not spec.trials:
        return request
    needed = [one for one in request.auxiliary if one in request.timed and one in cohort.columns]
    varying = [name for name in needed if cohort.columns[name] in cohort.varying]
    parts = (part for text in spec.eligible for part in parse(text).walk())
    lagged = {name for part in parts if part.op == "lag" for name in part.names}
    if (assumed := [name for name in spec.treatments if name in lagged]) and not cohort.history:
        text = (
            f"Nothing is known of {joined(assumed)} before the first time, so for 'eligible' "
            "nobody had it then. If some did, let the 'starts' begin later."
        )
        messages.append(message("trials", text))
    return replace(
        request,
        auxiliary=[name for name in request.auxiliary if name not in needed],
        varying=[*request.varying, *varying],
        baseline=[*request.baseline, *(name for name in needed if name not in varying)],
    )


def compile_conditions(spec: Specification, scope: Scope) -> tuple[Node, ...]:
    """Compile each condition, and refuse any that reads what was not yet known."""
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
    if not scope.has_earlier_rows and any(part.op == "lag" for part in node.walk()):
        raise InputError(
            f"{text} looks back, but no rows come before time zero. Set 'time_zero' in [data] to "
            "a later time, or use a baseline column."
        )


def _check_at_each_start(text: str, node: Node, spec: Specification, scope: Scope) -> None:
    if counts_from_the_start(node):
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
    """Give the columns whose value at time zero it reads, those inside `baseline` included."""
    if node.op in ("name", "lag"):
        return node.current
    return frozenset[str]().union(*map(_read_at_time_zero, node.args))
