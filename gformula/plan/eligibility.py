"""Whether each person meets the conditions of `eligible`, from what was known at time zero."""

from dataclasses import replace

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.errors import InputError, Problems
from gformula.expressions.parser import parse
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node
from gformula.numerics.arrays import Array
from gformula.plan.compile import resolve_plan
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Plan
from gformula.plan.rules import ALWAYS_BINARY
from gformula.spec.specification import Specification

FROM_THE_FUTURE = (
    "Choosing people by what happens after time zero biases the estimates. Use only what was "
    "known by then."
)


def check_before_reading(spec: Specification) -> None:
    """Refuse the columns that say how follow-up went."""
    future = {part.column for part in spec.endings if part is not spec.outcome}
    if not spec.outcome.repeated:
        future.add(spec.outcome.column)
    if grid := spec.grid():
        future |= grid.future_columns.keys()
    for text in spec.eligible:
        if used := parse(text).names & future:
            raise InputError(f"'eligible' uses {min(used)}. {FROM_THE_FUTURE}")


def verdicts(spec: Specification, cohort: Cohort, provenance: Provenance) -> Array:
    """By condition and person: 1, 0, or NaN where blanks leave it open."""
    plan, problems, nodes = resolve_plan(spec, cohort, provenance), Problems(), []
    for text in spec.eligible:
        with problems.collect("'eligible'"):
            nodes.append(plan.scope.condition(text))
            _check(text, nodes[-1], spec, plan, cohort)
    problems.raise_any()
    timeline = replace(plan.timeline, carried=carried_by([*plan.nodes, *nodes]))
    return timeline.on_joining(cohort, nodes)


def _check(text: str, node: Node, spec: Specification, plan: Plan, cohort: Cohort) -> None:
    column = plan.scope.column_of(node)
    if node.op not in ALWAYS_BINARY and not (column and column.kind == "binary"):
        raise InputError(f"{text} is neither true nor false. Compare it, as in {text} > 0.")
    later = {*from_treatment_on(spec), spec.outcome.column} - set(spec.treatments)
    if used := _read_at_time_zero(node) & later:
        raise InputError(
            f"{min(used)} comes after the treatment in its interval. {FROM_THE_FUTURE} If it was "
            "known, list it before the treatment."
        )
    if not cohort.history and any(part.op == "lag" for part in node.walk()):
        raise InputError(
            f"{text} looks back, but no rows come before time zero. Set 'time_zero' in [data] to "
            "a later time, or use a baseline column."
        )


def _read_at_time_zero(node: Node) -> frozenset[str]:
    """Unlike `node.current`, with what `baseline` reads, as that is this very time."""
    if node.op in ("name", "lag"):
        return node.current
    return frozenset[str]().union(*map(_read_at_time_zero, node.args))
