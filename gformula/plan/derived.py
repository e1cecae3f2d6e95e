"""Derived variables that read their own past, and so must start from a recorded value."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.data.request import first_value_column
from gformula.errors import InputError, Problems
from gformula.expressions.syntax import Node, call, name, number, substitute
from gformula.expressions.timeline import Timeline
from gformula.messages import Message, message
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Equation, Plan
from gformula.spec.specification import Specification

NOTABLE_DRIFT = 0.25


def started_from_data(
    equations: dict[str, Equation], spec: Specification, cohort: Cohort
) -> dict[str, Equation]:
    """Make each variable that is derived from its own past start from its recorded first value."""
    equations, problems = dict(equations), Problems()
    recursive = [key for key, one in equations.items() if one.derived and key in one.derived.names]
    for column in recursive:
        with problems.collect(f"the variable {column}"):
            equations[column] = _with_recorded_baseline(equations[column], cohort)
    problems.raise_any()
    for column in recursive:
        with problems.collect(f"the variable {column}"):
            equations[column] = _with_recorded_start(equations[column], equations, spec, cohort)
    problems.raise_any()
    return equations


def _with_recorded_baseline(equation: Equation, cohort: Cohort) -> Equation:
    """Read baseline(age), inside the definition of age, as the recorded first value."""
    assert equation.derived
    variable, start = equation.name, name(first_value_column(equation.name))

    def recorded(node: Node) -> Node | None:
        if node.op != "baseline" or variable not in node.names:
            return None
        if first_value_column(variable) not in cohort.columns:
            raise InputError(
                f"{node.key} needs a column {variable} in the data, for its first value."
            )
        if not cohort.risk_sets.enter_together:
            raise InputError(
                f"{node.key} is the value at the first time, so it cannot be known for those who "
                f"joined later. Derive it as lag({variable}) plus the length of an interval, in "
                f"the units of {variable}."
            )
        inner = substitute(node.args[0], lambda n: start if n.key == equation.node.key else None)
        return inner if inner.names == start.names else call("baseline", inner)

    return replace(equation, derived=substitute(equation.derived, recorded))


def _with_recorded_start(
    equation: Equation, equations: dict[str, Equation], spec: Specification, cohort: Cohort
) -> Equation:
    """Let a definition apply from the second time on, and the record stand for the first."""
    variable, node, start = equation.name, equation.derived, first_value_column(equation.name)
    assert node
    if variable not in node.names or variable in node.current or start not in cohort.columns:
        return equation
    increment = _increment(node, variable)
    if increment is None:
        earlier = takewhile(lambda column: column != variable, equations)
        between = set(from_treatment_on(spec)).intersection(earlier)
        affected = node.current & {*between, *spec.treatments}
        if affected and _agrees_with_data(equation, equations, spec, cohort):
            return equation
        if affected:
            raise InputError(
                f"its first value depends both on an unrecorded past and on {min(affected)}, which "
                f'a strategy may change. Write it as a sum, as in value = "lag({variable}) + '
                f'dose", or use the value from before entry as a baseline column of another name.'
            )
    return replace(equation, derived=call("starting", name(start), node, increment or number(0)))


def _increment(node: Node, variable: str) -> Node | None:
    """Give what a sum adds to its own past, if that is all that it takes from the present."""
    if variable not in node.names:
        return node
    if not node.current:
        return number(0)
    if node.op not in ("+", "-"):
        return None
    left, right = (_increment(arg, variable) for arg in node.args)
    return call(node.op, left, right) if left and right else None


def _agrees_with_data(
    equation: Equation, equations: dict[str, Equation], spec: Specification, cohort: Cohort
) -> bool:
    """Say whether a lag of 0 already gives the recorded first values."""
    derived = [(other.name, other.derived) for other in equations.values() if other.derived]
    with np.errstate(all="ignore"):
        first = next(Timeline(spec.time, derived).walk(cohort.follow_up))
        gap = first.array(equation.node) - first.array(name(first_value_column(equation.name)))
    return not (np.abs(gap) > 1e-6).any()


def drift_from_records(plan: Plan, cohort: Cohort, provenance: Provenance) -> Iterator[Message]:
    """Warn where a derived variable moves over time unlike the data's own column of it."""
    if not provenance.derived_as_recorded:
        return
    snapshots = list(plan.timeline.walk(cohort))
    for column, recorded in provenance.derived_as_recorded.items():
        derived, start = (
            np.concatenate([snapshot.array(name(source)) for snapshot in snapshots])
            for source in (column, first_value_column(column))
        )
        known = np.isfinite(derived + recorded + start)
        ours, theirs = (
            float(np.abs(values - start)[known].mean()) if known.any() else 0.0
            for values in (derived, recorded)
        )
        if abs(ours - theirs) > NOTABLE_DRIFT * max(ours, theirs):
            yield message(
                "derived_drifts",
                f"As derived, {column} moves by {ours:.3g} on average from its first value, "
                f"but in the data by {theirs:.3g}. Check its 'value', and above all the unit "
                "of time in it.",
                about=column,
            )
