"""Warns of columns that are never recorded somewhere, where nothing informs their blanks."""

from collections.abc import Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.errors import count_of, listing
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.base import ImputationTask
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.history import labelled_terms
from gformula.plan.plan import Plan

BY_CHANCE = 1e-5  # that so many people would all lack a value
LEAST_SHARE_MISSING = 0.3  # in working that out, so that it takes ten people or more


def never_at_a_time(task: ImputationTask) -> Iterator[Message]:
    """Warn of each variable that nobody has a value of at some time."""
    cohort, clock = task.deduced, name_key(task.plan.timeline.time or "time")
    restricted = {item.name for item in task.restrictions.items}
    for position, name in enumerate(column.name for column in cohort.varying):
        times = [
            show_number(time)
            for index, (time, values) in enumerate(zip(cohort.times, cohort.by_time, strict=True))
            if np.isnan(values[position]).all() and cohort.exists_at(name, index).any()
        ]
        if not times:
            continue
        advice = ""
        if name in restricted:
            advice = "Check that 'when' is false there, if it was not due to be measured."
        elif any(equation.name == name for equation in task.plan.variables):
            advice = (
                f'If it was not due to be measured and its last value held, give it when = "not '
                f'{clock} in [{", ".join(times)}]" and otherwise = "lag({name_key(name)})".'
            )
        yield message(
            "never_recorded",
            f"{name} is never recorded at time {listing(times)}, so it is imputed there from "
            f"how it behaves at other times, which can bias the estimates. {advice}".strip(),
            about=name,
        )


def never_at_a_level(task: ImputationTask) -> Iterator[Message]:
    """Warn of each column that is never recorded at some level of another.

    That happens after a skipped question: no number of cigarettes for those who do not smoke.
    """
    cohort, plan = task.deduced, task.plan
    for name in (name for name in cohort.columns if name not in task.request.auxiliary):
        if not cohort.blanks(name).any():
            continue
        for other in cohort.columns.values():
            if other.name == name or _is_allowed_for(name, other.name, plan):
                continue
            for level, people in _levels_without(name, other, cohort):
                value = repr(other.label_of(level)) if other.is_text else show_number(level)
                condition = f"{name_key(other.name)} == {value}"
                yield message(
                    "never_recorded",
                    f"{name} is never recorded where {condition} "
                    f"({count_of(people, 'person', 'people')}), so it is imputed there from how it "
                    "behaves elsewhere, which can bias the estimates. If it does not apply there, "
                    f"as after a skipped question, {_how_to_set(name, condition, cohort)}.",
                    about=(name, other.name),
                )


def _how_to_set(name: str, condition: str, cohort: Cohort) -> str:
    """Advise on giving a column a value where it does not apply."""
    if cohort.columns[name].is_text:
        return "give it a level of its own there in the data"
    return (
        f"write where({condition}, 0, {name_key(name)}) for it in the formulas' right sides, with "
        "the value that it has there in place of 0"
    )


def _is_allowed_for(name: str, other: str, plan: Plan) -> bool:
    """Return whether every use of the column depends on the other, or its own definition does."""
    nodes = [*plan.nodes, *(node for _, node in labelled_terms(plan.sequential_terms))]
    uses = [node for node in nodes if name in node.names]
    own = [equation.when for equation in plan.variables if equation.name == name and equation.when]
    return any(other in when.names for when in own) or (
        bool(uses)
        and all(
            any(part.op == "where" and other in part.args[0].names for part in node.walk())
            for node in uses
        )
    )


def _levels_without(name: str, other: Column, cohort: Cohort) -> Iterator[tuple[float, int]]:
    """Yield each level of `other` at which the column is always blank, with its number of people.

    Levels so small that this could be chance are passed over. A baseline value is set against first
    rows.
    """
    if not other.levels:
        return
    is_baseline = cohort.columns[name] in cohort.baseline_columns
    people, codes = cohort.risk_sets.row_people(), cohort.values(other.name)
    codes = codes[people] if other in cohort.baseline_columns else codes
    exists: Array = cohort.exists(name)
    missing = np.isnan(cohort.values(name))
    if is_baseline:
        home = cohort.risk_sets.last if name == cohort.outcome else cohort.risk_sets.first
        people = np.arange(len(cohort))
        codes = codes[cohort.risk_sets.row_of(people, home)]
    # Most levels have a recorded value, and are set aside in one pass.
    recorded_at = np.unique(codes[exists & ~missing]) if len(other.levels) > 2 else ()
    for level in (level for level in other.levels if level not in recorded_at):
        there = exists & (codes == level)
        if there.any() and missing[there].all() and (elsewhere := exists & ~there).any():
            count = len(np.unique(people[there]))
            if max(missing[elsewhere].mean(), LEAST_SHARE_MISSING) ** count < BY_CHANCE:
                yield level, count
