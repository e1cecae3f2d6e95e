"""Reads and checks the first rows of another population, for the estimates to be averaged over."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gformula.data.cohort import FOLLOWED, Cohort
from gformula.data.columns import Column, show_number
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import first_value_column
from gformula.data.risk_sets import RiskSets
from gformula.errors import InputError, Problems, count_of, listing
from gformula.estimators.cohort import ESTIMATORS
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.dependencies import read_by
from gformula.plan.first_time import causes_at_first
from gformula.plan.history import labelled_terms
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE, Specification

MANY_OUTSIDE = 0.01  # of the target
BY_CHANCE = 10  # a like population has a share outside of about 2 over the cohort's size


def with_target(
    plan: Plan, spec: Specification, cohort: Cohort, source: RawTable, messages: list[Message]
) -> Plan:
    _refuse_unsupported(plan, cohort)
    source = _first_rows(source, plan, spec, messages)
    if spec.eligible:
        messages.append(
            message(
                "target_population",
                f"'eligible' applies to the cohort alone: all of {source.label} is the target.",
            )
        )
    written = {first_value_column(name): name for name in plan.derived}  # as the file names them
    needed = _needed(plan, spec, cohort)
    absent = {treatment for treatment in spec.treatments if not source.matches(treatment)}
    # The first value of a variable that such a treatment affects is drawn anyway.
    needed -= absent | {
        variable
        for variable, equation in plan.at_first.items()
        if causes_at_first(equation) & absent
    }
    size, problems = len(source.frame), Problems()
    values, weights = {name: np.full(size, np.nan) for name in cohort.columns}, np.ones(size)
    for name in (column for column in cohort.columns if column in needed):
        with problems.collect():
            values[name] = _coded(source, written.get(name, name), cohort.columns[name])
    with problems.collect():
        weights = _weights(source, spec.weights, messages)
    with problems.collect():
        plan = _without_natural_values(plan, spec, absent, source.label, messages)
    problems.raise_any()
    target = replace(
        cohort,
        times=cohort.times[:1],
        risk_sets=RiskSets(np.zeros(size, np.intp), np.zeros(size, np.intp), 1),
        by_time=(np.array([values[column.name] for column in cohort.varying]).reshape(-1, size),),
        baseline=np.array([values[column.name] for column in cohort.baseline_columns]).reshape(
            -1, size
        ),
        ending=np.full(size, FOLLOWED),
        weights=weights / weights.mean(),
        people=np.arange(size),
    )
    messages += [*source.messages, *_outside(cohort, target)]
    return replace(plan, target=target)


def _refuse_unsupported(plan: Plan, cohort: Cohort) -> None:
    problems = Problems()
    for name in plan.settings.estimator:
        if not ESTIMATORS[name].transports:
            problems.add(
                f'"{name}" cannot average over a \'target_file\'. Use "parametric" or "sequential".'
            )
        elif plan.means and ESTIMATORS[name].works_backwards:
            problems.add(f"with a 'target_file', \"{name}\" gives no 'means'. Use \"parametric\".")
    if cohort.history:
        problems.add(
            "a 'target_file' holds first rows, and so none of the history before time zero. Make "
            "what the formulas need of that history into baseline columns of both files."
        )
    problems.raise_any()


def _first_rows(
    source: RawTable, plan: Plan, spec: Specification, messages: list[Message]
) -> RawTable:
    """One row for each person: where the file has several, the one at the first time."""
    if not (spec.time and source.matches(spec.time)):
        if spec.id and source.matches(spec.id):
            codes = source.identifiers(spec.id)[0]
            if (again := np.bincount(codes)[codes] > 1).any():
                raise source.cells(spec.id).fault(again, "Keep each person's first row only.")
        return source
    cells, first = source.cells(spec.time), f"{spec.time} {show_number(plan.times[0])}"
    is_first = cells.encode()[1] == plan.times[0]
    has_first = is_first
    if spec.id and source.matches(spec.id):
        codes = source.identifiers(spec.id)[0]
        has_first = np.bincount(codes, is_first)[codes] == 1
    if not has_first.all():
        raise cells.fault(
            ~has_first,
            f"Each person in the target needs one row at {first}. Keep only those rows, or remove "
            "that column if every row is someone's first.",
        )
    if not is_first.all():
        messages.append(
            message("target_population", f"Of {source.label}, only the rows at {first} are used.")
        )
    return source.with_frame(source.frame[is_first])


def _needed(plan: Plan, spec: Specification, cohort: Cohort) -> set[str]:
    """What the estimators read: not the auxiliaries, nor what only censoring depends on."""
    nodes = [
        *(
            node
            for equation in plan.equations
            if equation.role != "censoring"
            for node in equation.nodes
        ),
        *(node for equation in plan.at_first.values() for node in equation.nodes),
        *(node for rule in plan.rules for node in rule.nodes),
        *(node for _, node in labelled_terms(plan.sequential_terms)),
        *(group.node for group in plan.subgroups),
        *plan.means.values(),
    ]
    needed = {*read_by(plan, nodes), *spec.keep, *spec.treatments}
    if any(rule.function for rule in plan.rules):
        needed |= {equation.name for equation in plan.variables}
    return needed - {cohort.outcome}


def _coded(source: RawTable, name: str, column: Column) -> Array:
    """In the cohort's codes. Levels that have names in both files are matched by those."""
    cells = source.cells(name)
    in_target, values = cells.encode(factor=column.is_text)
    if (blank := np.isnan(values)).any():
        raise cells.fault(blank, "The target's values are not imputed. Fill them in.")
    if (beyond := in_target.is_beyond_limit(values)).any():
        raise cells.fault(
            beyond,
            "The target's values are not imputed. Give those beyond a limit of detection a "
            "number, such as the mean of those imputed in the cohort.",
        )
    if in_target.is_text and not column.levels:
        raise cells.fault(~blank, "In the cohort that column holds numbers. Use the same coding.")
    if (
        in_target.is_text
        or column.is_text
        or (in_target.labels and column.labels and column.levels)
    ):
        distinct, codes = np.unique(values, return_inverse=True)
        known = [column.code_of(in_target.label_of(value)) for value in distinct]
        values = np.array(known, dtype=float)[codes]
    if column.levels and (unknown := ~np.isin(values, column.levels)).any():
        raise cells.fault(
            unknown,
            f"The cohort has only {listing(map(column.label_of, column.levels))}, so the models "
            "say nothing of such people. Use the cohort's coding, or remove those rows.",
        )
    return values


def _weights(source: RawTable, name: str | None, messages: list[Message]) -> Array:
    if name and source.matches(name):
        weights = _coded(source, name, Column(name))
        if not (weights > 0).all():
            raise source.cells(name).fault(weights <= 0, "Give everyone a weight above zero.")
        return weights
    if name:
        messages.append(
            message(
                "target_population",
                f"{source.label} has no column {name}, so its people count equally.",
            )
        )
    return np.ones(len(source.frame))


def _without_natural_values(
    plan: Plan, spec: Specification, absent: set[str], label: str, messages: list[Message]
) -> Plan:
    """Where the target lacks a treatment, every strategy must set it outright."""
    if not absent:
        return plan
    strategies = dict(plan.strategies)
    asked_for = (*spec.strategies, spec.estimation.reference)
    if NATURAL_COURSE in strategies and NATURAL_COURSE not in asked_for:
        del strategies[NATURAL_COURSE]
        messages.append(
            message(
                "target_population",
                f"{label} has no {listing(sorted(absent))}, so no natural course either.",
            )
        )
    for strategy, rules in strategies.items():
        for name in sorted(absent):
            if name not in rules or (rules[name].needs_natural_value and not rules[name].function):
                raise InputError(
                    f"{label} has no column '{name}', and '{strategy}' depends on the {name} that "
                    "people would have had. Add that column, or leave out that strategy."
                )
    reference = plan.reference if plan.reference in strategies else next(iter(strategies))
    return replace(plan, strategies=strategies, reference=reference)


def _outside(cohort: Cohort, target: Cohort) -> Iterator[Message]:
    size, shares = cohort.risk_sets.sizes[0], {}
    for name, column in cohort.columns.items():
        in_cohort = cohort.values(name)
        in_cohort = (
            in_cohort[:size] if column in cohort.varying else cohort.risk_sets.select(0, in_cohort)
        )
        if np.isfinite(in_cohort).any():
            values = target.values(name)
            outside = (values < np.nanmin(in_cohort)) | (values > np.nanmax(in_cohort))
            shares[name] = np.average(outside, weights=target.weights)
    if found := [f"{name} ({share:.1%})" for name, share in shares.items() if share]:
        text = (
            f"Of the target's {count_of(len(target), 'person', 'people')}, some lie outside the "
            f"cohort's range in {listing(found, 8)}."
        )
        if max(shares.values()) > max(MANY_OUTSIDE, min(BY_CHANCE / size, 0.1)):
            advice = "Keep the target to people like those in the cohort."
            text += f" For them the estimates are extrapolated. {advice}"
            yield message("outside_cohort", text)
        else:
            yield message("target_population", text)
