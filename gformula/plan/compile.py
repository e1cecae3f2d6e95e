"""From a specification and a cohort to a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gformula.arrays import Array
from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.data.provenance import Provenance
from gformula.errors import InputError, Problems, listing
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot, carried_by
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import Timeline
from gformula.plan.checks import check_families, check_values
from gformula.plan.equations import compile_equations, make_scope, require_known, with_model
from gformula.plan.plan import Plan, Strategy, Subgroup, expressions_of
from gformula.plan.rules import ALWAYS_BINARY, compile_rule
from gformula.spec.specification import NATURAL_COURSE, Specification

MOST_SUBGROUPS = 50


class Demands(Protocol):
    """What an estimator asks of a plan."""

    def check(self, plan: Plan, problems: Problems) -> None: ...

    def covers_natural_course(self, plan: Plan) -> bool: ...


def compile_plan(
    spec: Specification,
    cohort: Cohort,
    provenance: Provenance,
    estimators: Sequence[Demands],
    warnings: list[str],
) -> Plan:
    check_families(spec, cohort, provenance)
    plan = _resolve(spec, cohort, provenance)
    problems = Problems()
    with np.errstate(all="ignore"):
        check_values(plan, cohort, provenance, warnings)
        plan = _learn_from_data(plan, spec, cohort, problems)
    for estimator in estimators:
        estimator.check(plan, problems)
    plan = _with_contrasts(plan, estimators, problems)
    _check_settings(spec, problems)
    problems.raise_any()
    return plan


def _resolve(spec: Specification, cohort: Cohort, provenance: Provenance) -> Plan:
    """Turn every text into an expression. Models, subgroups and the reference come later."""
    problems, scope = Problems(), make_scope(spec, cohort)
    equations = compile_equations(spec, cohort, scope, problems)
    strategies = _strategies(spec, scope, len(cohort.times), problems)
    means = _means(spec, scope, problems)
    with problems.collect("[estimation]"):
        reported = _reported(spec, cohort)
    with problems.collect("[data]"):
        ends = _interval_ends(spec, cohort.times, provenance.end)
    problems.raise_any()
    rules = [rule for strategy in strategies.values() for rule in strategy.values()]
    derived = [(e.name, e.derived) for e in equations.values() if e.derived]
    carried = carried_by(expressions_of(equations.values(), rules, means))
    return Plan(
        times=cohort.times,
        starts_at=0.0 if spec.visits else float(cohort.times[0]),
        ends=ends,
        scope=scope,
        timeline=Timeline(spec.time, derived, carried),
        variables=tuple(equations[variable.column] for variable in spec.variables),
        outcome=equations[spec.outcome.column],
        outcome_type=spec.outcome.type,
        competing=equations[spec.competing.column] if spec.competing else None,
        censoring=equations[spec.censoring.column] if spec.censoring else None,
        direct=bool(spec.competing and spec.competing.effect == "direct"),
        strategies=strategies,
        reference=NATURAL_COURSE,
        reported=reported,
        subgroups=(),
        means=means,
        settings=spec.estimation,
    )


def _learn_from_data(plan: Plan, spec: Specification, cohort: Cohort, problems: Problems) -> Plan:
    """Fix each model's levels and knots, and find the subgroups."""
    snapshots = plan.snapshots(cohort)
    treatments = _following(frozenset(r.column.name for r in plan.rules), plan.timeline.derived)
    equations = {equation.name: equation for equation in plan.equations}
    for part in (*spec.variables, *spec.endings):
        with problems.collect(f"the model for {part.column}"):
            equations[part.column] = with_model(
                equations[part.column], part, cohort, plan.scope, snapshots, treatments
            )
    with problems.collect("'subgroups'"):
        plan = replace(plan, subgroups=_subgroups(spec, plan.scope, snapshots[0], treatments))
    return replace(
        plan,
        variables=tuple(equations[variable.name] for variable in plan.variables),
        outcome=equations[plan.outcome.name],
        competing=equations[plan.competing.name] if plan.competing else None,
        censoring=equations[plan.censoring.name] if plan.censoring else None,
    )


def _with_contrasts(plan: Plan, estimators: Sequence[Demands], problems: Problems) -> Plan:
    """Add the natural course where every estimator can give it, and settle the reference."""
    strategies = plan.strategies
    if all(estimator.covers_natural_course(plan) for estimator in estimators):
        strategies = {NATURAL_COURSE: {}, **strategies}
    reference = plan.settings.reference or next(iter(strategies), NATURAL_COURSE)
    if reference not in strategies:
        problems.add(
            "the natural course needs a model for every variable. Give each a formula, or add "
            "strategies and choose another 'reference'."
        )
    return replace(plan, strategies=strategies, reference=reference)


def _following(names: frozenset[str], derived: Sequence[tuple[str, Node]]) -> frozenset[str]:
    """These variables, and those derived from them."""
    for _ in derived:
        names |= {column for column, node in derived if node.names & names}
    return names


def _strategies(
    spec: Specification, scope: Scope, times: int, problems: Problems
) -> dict[str, Strategy]:
    order = [part.column for part in (*spec.variables, *spec.endings)]
    strategies: dict[str, Strategy] = {}
    for strategy, given in spec.strategies.items():
        strategies[strategy] = {}
        for column in sorted(given, key=order.index):
            title = f"the rule for {column} in strategy '{strategy}'"
            later = frozenset(order[order.index(column) + 1 :])
            with problems.collect(title):
                rule = compile_rule(
                    given[column], title, scope.columns[column], scope, later, times
                )
                for node in rule.nodes:
                    require_known(node, later, spec, at_first_time=True)
                strategies[strategy][column] = rule
    return strategies


def _means(spec: Specification, scope: Scope, problems: Problems) -> dict[str, Node]:
    means = {}
    for text in spec.estimation.means:
        with problems.collect("'means'"):
            means[text] = node = scope.compile(text)
            require_known(node, frozenset([spec.outcome.column]), spec, at_first_time=True)
            if (column := scope.column_of(node)) and column.is_text:
                raise InputError(
                    f"{text} is text. Ask for a share: {text} == '{column.labels[0]}'."
                )
    return means


def _reported(spec: Specification, cohort: Cohort) -> Array:
    every_time = spec.outcome.type == "survival" or spec.outcome.repeated
    possible = cohort.times if every_time else cohort.times[-1:]
    for time in spec.estimation.times or ():
        if time not in possible:
            raise InputError(
                f"'times' has {show_number(time)}, but the outcome can be estimated at: "
                f"{listing(map(show_number, possible), 40)}. Each is the start of its interval."
            )
    return np.flatnonzero(np.isin(cohort.times, spec.estimation.times or possible))


def _interval_ends(spec: Specification, times: Array, known_end: float | None) -> Array:
    if spec.visits:
        return np.array(spec.visits.limits[1 : len(times) + 1])
    if spec.end is not None and spec.end <= times[-1]:
        raise InputError(f"'end' must be after the last time, {show_number(times[-1])}.")
    last = 2 * times[-1] - times[-2] if len(times) > 1 else np.nan
    last = last if known_end is None else known_end
    ends: Array = np.r_[times[1:], last if spec.end is None else spec.end]
    if "rmst" in spec.estimation.measures and np.isnan(ends[-1]):
        raise InputError("the restricted mean needs 'end', the length of the one interval.")
    return ends


def _subgroups(
    spec: Specification, scope: Scope, first: Snapshot, treatments: frozenset[str]
) -> tuple[Subgroup, ...]:
    order = [variable.column for variable in spec.variables]
    start = min((order.index(column) for column in treatments), default=len(order))
    affected = {*order[start:], *(part.column for part in spec.endings)}
    subgroups = []
    for text in dict.fromkeys(spec.estimation.subgroups):
        node = scope.compile(text)
        if changed := node.names & affected:
            raise InputError(
                f"{min(changed)} is not settled before treatment. Use a baseline value."
            )
        values = first.array(node)
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) > MOST_SUBGROUPS:
            raise InputError(
                f"{text} has {len(distinct):,} values. Use a condition, as in {text} < 50."
            )
        column = scope.column_of(node)
        for value in distinct[::-1] if node.op in ALWAYS_BINARY else distinct:
            label = f"{text} = {column.label_of(value) if column else show_number(value)}"
            if node.op in ALWAYS_BINARY:
                label = text if value else f"not ({text})"
            subgroups.append(Subgroup(label, node, float(value)))
    return tuple(subgroups)


def _check_settings(spec: Specification, problems: Problems) -> None:
    settings = spec.estimation
    if settings.stratified and "sequential" not in settings.estimator:
        problems.add("'stratified' is a form of the sequential estimator. Add that to 'estimator'.")
    for measure in settings.measures:
        if spec.outcome.type not in (("survival", "binary") if measure == "nnt" else ("survival",)):
            problems.add(
                f"'{measure}' is not defined for a {spec.outcome.type} outcome. Remove it."
            )
