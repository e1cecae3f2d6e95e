"""Whether each person meets the conditions of `eligible`, from what was known at time zero."""

from dataclasses import replace

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.errors import InputError
from gformula.expressions.parser import parse
from gformula.expressions.snapshot import carried_by
from gformula.numerics.arrays import Array
from gformula.plan.compile import resolve_plan
from gformula.plan.conditions import FROM_THE_FUTURE, compile_conditions
from gformula.spec.specification import Specification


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
    plan = resolve_plan(spec, cohort, provenance)
    nodes = compile_conditions(spec, plan.scope)
    timeline = replace(plan.timeline, carried=carried_by([*plan.nodes, *nodes]))
    return timeline.on_joining(cohort, nodes)
