"""Warns of what an imputer cannot know.

That is a column that is never recorded somewhere and, for a linear model of neighbouring times,
terms and gaps that it cannot follow.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.errors import count_of, listing
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import name_key
from gformula.imputation.coding import Coding, is_linear_in_coding
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.gaps import shares_in_gaps
from gformula.messages import Message, message
from gformula.models.design import label_of
from gformula.models.encodings import Factor
from gformula.numerics.arrays import Array
from gformula.plan.history import labelled_terms
from gformula.plan.plan import Plan, read_by
from gformula.prose import joined

ADVICE = 'Set method = "joint" in [imputation], to impute from the analysis\'s own models.'
RARELY_TOGETHER = 0.01  # of the rows
OFTEN_IN_LONG_GAPS = 0.1  # of the rows

BY_CHANCE = 1e-5  # that so many people would all lack a value
LEAST_SHARE_MISSING = 0.3  # in working that out, so that it takes ten people or more


def blind_spots(
    task: ImputationTask, codings: Mapping[str, Coding], passes: int
) -> Iterator[Message]:
    """Warn of terms that a linear imputer ignores, and of gaps that are too long for it.

    `passes` is how often the imputer goes through the times, which settles longer gaps.
    """
    plan, cohort = task.plan, task.deduced
    long_gap = math.ceil(2 * math.sqrt(max(passes, 10)))
    incomplete = {column for column in cohort.columns if cohort.blanks(column).any()}
    formulas = [(equation.name, equation.terms or []) for equation in plan.equations]
    formulas.append((plan.outcome.name, plan.sequential_terms or []))
    ignored = [
        label_of(term)
        for response, terms in formulas
        for term in terms
        if {response, *read_by(plan, [factor.node for factor in term])} & incomplete
        and not _is_linear(term, plan, codings)
    ]
    if cohort.outcome in incomplete:
        ignored += [
            f"{treatment}:{group.node.operand}"
            for treatment in plan.treatments
            for group in plan.covariate_subgroups
        ]
    if ignored:
        yield message(
            "imputer_ignores_terms",
            f"This imputer's models are linear in neighbouring times, so they ignore "
            f"{listing(dict.fromkeys(ignored), 5)}. That can hide most of an effect. {ADVICE}",
        )
    if apart := [
        column.name
        for column in cohort.varying
        if column.name in incomplete and _never_together(column.name, cohort)
    ]:
        yield message(
            "imputer_long_gaps",
            f"The data hardly ever record {joined(apart)} at two times in a row, so this "
            f"imputer may not learn how one value follows another. {ADVICE}",
        )
    elif sparse := [
        column.name
        for column, shares in zip(cohort.varying, shares_in_gaps(cohort), strict=True)
        if (shares[long_gap:] > OFTEN_IN_LONG_GAPS).any()
    ]:
        yield message(
            "imputer_long_gaps",
            f"The data often lack {joined(sparse)} at {long_gap} or more times in a row. This "
            "imputer may not settle in such long gaps, which would bias the estimates. "
            f"{ADVICE}",
        )


def _is_linear(term: tuple[Factor, ...], plan: Plan, codings: Mapping[str, Coding]) -> bool:
    """Return whether a term is a column or its lag, on the imputer's scale.

    A factor of time alone does not count, as each time has its own model.
    """
    factors = [factor for factor in term if factor.node.names - {plan.timeline.time}]
    if len(factors) != 1:
        return not factors
    node = factors[0].node.args[0] if factors[0].node.op == "lag" else factors[0].node
    return not carried_by([node]) and is_linear_in_coding(factors[0], node, codings)


def _never_together(column: str, cohort: Cohort) -> bool:
    """Return whether the column is hardly ever recorded at two times in a row."""
    risk_sets = cohort.risk_sets
    known = risk_sets.split(~np.isnan(cohort.values(column)))
    together = sum(
        np.count_nonzero(known[index] & risk_sets.align(known[index - 1], index - 1, index, False))
        for index in range(1, len(known))
    )
    return len(known) > 1 and bool(together <= RARELY_TOGETHER * sum(risk_sets.sizes[1:]))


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
    guarded = [
        any(part.op == "where" and other in part.args[0].names for part in node.walk())
        for node in uses
    ]
    return any(other in when.names for when in own) or (bool(guarded) and all(guarded))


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
