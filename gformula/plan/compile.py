"""From a specification and a cohort to a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.disclosure import Disclosure
from gformula.errors import InputError, Problems
from gformula.expressions.formula import parse_formula
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import Timeline
from gformula.messages import Message
from gformula.models.design import resolve_terms
from gformula.plan.checks import check_families, check_values
from gformula.plan.derived import started_from_data
from gformula.plan.draws import with_draws_like_the_data
from gformula.plan.equations import Compiling, compile_equations, make_scope, require_known
from gformula.plan.history import check_history, labelled_terms, lookback
from gformula.plan.plan import Plan, ResolvedTerms, Strategy
from gformula.plan.rules import compile_rule, decided_once
from gformula.plan.structural import structural_models
from gformula.plan.subgroups import find_subgroups
from gformula.populations.calendar import calendar_of, interval_ends, reported_times
from gformula.populations.sequence import population_of
from gformula.spec.specification import NATURAL_COURSE, Specification


class Demands(Protocol):
    """What an estimator asks of a plan."""

    name: str
    weighs: bool
    weighs_followers: bool
    works_backwards: bool
    simulates: bool
    transports: bool

    def check(self, plan: Plan, problems: Problems) -> None: ...

    def covers_natural_course(self, plan: Plan) -> bool: ...


def compile_plan(
    spec: Specification,
    cohort: Cohort,
    provenance: Provenance,
    estimators: Sequence[Demands],
    messages: list[Message] | None,
) -> Plan:
    """Compile an analysis against its data, and refuse whatever its estimators cannot do.

    Without `messages` the values are not checked, as when they have been already.
    """
    if messages is not None:
        check_families(spec, cohort, provenance)
    plan = resolve_plan(spec, cohort, provenance)
    problems = Problems()
    check_history(plan, cohort, any(kind.works_backwards for kind in estimators), problems)
    problems.raise_any()
    # Without weights only the diagnostics read the treatments' models, and they can do without.
    weighs = any(estimator.weighs for estimator in estimators)
    given = Compiling(spec, cohort, problems, of_treatments=problems if weighs else Problems())
    with np.errstate(all="ignore"):
        filled = None if messages is None else check_values(plan, cohort, provenance, messages)
        calendar = calendar_of(spec, plan.times, provenance)
        plan = plan.population.compiled(plan, given, calendar)
        if filled:
            plan.population.check_rules(plan, filled, cohort)
        with problems.collect("'subgroups'"):
            said = [] if messages is None else messages
            plan = replace(plan, subgroups=find_subgroups(plan, spec, cohort, said))
        with problems.collect("'msm_formula'"):
            plan = replace(plan, structural=structural_models(plan, spec, cohort))
    for estimator in estimators:
        estimator.check(plan, problems)
    plan = _with_contrasts(plan, spec, estimators, problems)
    _check_settings(spec, estimators, problems)
    problems.raise_any()
    return plan


def resolve_plan(spec: Specification, cohort: Cohort, provenance: Provenance) -> Plan:
    """Turn every text into an expression. Models, subgroups and the reference come later."""
    problems, population = Problems(), population_of(spec, provenance)
    scope = make_scope(spec, cohort, population.starts_later)
    equations = compile_equations(spec, cohort, scope, problems)
    times = cohort.follow_up.times
    calendar = calendar_of(spec, times, provenance)
    strategies = _strategies(spec, scope, cohort, len(calendar.times), problems)
    means = _means(spec, scope, problems)
    with problems.collect("'sequential_formula'"):
        sequential_terms = _sequential_terms(spec, scope)
    with problems.collect("[estimation]"):
        reported = reported_times(spec, calendar.times)
    with problems.collect("[data]"):
        ends = interval_ends(spec, times, provenance.end)
    problems.raise_any()
    equations = started_from_data(equations, spec, cohort)
    grid = spec.grid()
    derived = [(one.name, one.derived) for one in equations.values() if one.derived]
    plan = Plan(
        times=times,
        starts_at=grid.begins if grid else float(times[0]),
        ends=ends,
        outcome_at_end=not cohort.outcome or bool(grid and grid.looks_back),
        is_gridded=grid is not None,
        late_entry=not cohort.risk_sets.enter_together,
        scope=scope,
        timeline=Timeline(spec.time, derived),
        variables=tuple(equations[variable.column] for variable in spec.all_variables),
        outcome=equations[spec.outcome.column],
        outcome_kind=spec.outcome.kind,
        competing=equations[spec.competing.column] if spec.competing else None,
        censoring=equations[spec.censoring.column] if spec.censoring else None,
        direct=bool(spec.competing and spec.competing.effect == "direct"),
        sequential_terms=sequential_terms,
        strategies=strategies,
        reported=reported,
        means=means,
        settings=spec.estimation,
        disclosure=Disclosure.of(spec.report.min_count, spec.report.round_counts),
        population=population,
    )
    plan = with_draws_like_the_data(population.resolved(plan, spec), spec, cohort)
    plan = replace(plan, timeline=replace(plan.timeline, carried=carried_by(plan.all_nodes)))
    return plan.with_equations(
        replace(one, lookback=lookback([*one.predictors, *filter(None, [one.when])], plan))
        for one in plan.equations
    )


def _sequential_terms(spec: Specification, scope: Scope) -> ResolvedTerms | None:
    if not spec.outcome.sequential_formula:
        return None
    terms = resolve_terms(parse_formula(spec.outcome.sequential_formula), scope)
    for _, node in labelled_terms(terms):
        require_known(node, frozenset([spec.outcome.column]), spec, at_first_time=True)
    return terms


def _with_contrasts(
    plan: Plan, spec: Specification, estimators: Sequence[Demands], problems: Problems
) -> Plan:
    """Add the natural course where every estimator can give it, and settle the reference."""
    strategies = plan.strategies
    if all(estimator.covers_natural_course(plan) for estimator in estimators):
        unmodelled = any(one.column in plan.fixed and not one.formula for one in spec.all_variables)
        if unmodelled and any(estimator.simulates for estimator in estimators):
            # The arms are as if randomised, so one of them is the default reference.
            strategies = {**strategies, NATURAL_COURSE: {}}
        else:
            strategies = {NATURAL_COURSE: {}, **strategies}
    reference = plan.settings.reference or next(iter(strategies), NATURAL_COURSE)
    if reference not in strategies:
        problems.add(
            "the natural course needs a model for every variable. Give each a formula, or add "
            "strategies and choose another 'reference'."
        )
    return replace(plan, strategies=strategies, reference=reference)


def _strategies(
    spec: Specification, scope: Scope, cohort: Cohort, times: int, problems: Problems
) -> dict[str, Strategy]:
    """Compile each strategy's rules, in the order of their variables."""
    order = [part.column for part in (*spec.all_variables, *spec.endings)]
    strategies: dict[str, Strategy] = {}
    for strategy, given in spec.strategies.items():
        strategies[strategy] = {}
        for column in sorted(given, key=order.index):
            title = f"the rule for {column} in strategy '{strategy}'"
            later = frozenset(order[order.index(column) + 1 :])
            with problems.collect(title):
                rule = compile_rule(given[column], title, column, scope, later, times)
                for node in rule.nodes:
                    require_known(node, later, spec, at_first_time=True)
                if column in cohort.fixed_treatments:
                    rule = decided_once(rule, spec.time, times)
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


def _check_settings(spec: Specification, estimators: Sequence[Demands], problems: Problems) -> None:
    """Refuse keys that no chosen estimator heeds, and measures that the outcome cannot have."""
    settings = spec.estimation
    backwards = any(estimator.works_backwards for estimator in estimators)
    if settings.stratified and not backwards:
        problems.add("'stratified' is a form of the sequential estimator. Add that to 'estimator'.")
    if spec.outcome.sequential_formula and not backwards:
        problems.add(
            "'sequential_formula' is for the sequential estimator. Add that to 'estimator'."
        )
    has_floor = any(estimator.weighs_followers for estimator in estimators)
    if "min_probability" in settings.model_fields_set and not has_floor:
        problems.add("'min_probability' is for \"ipw\" and \"tmle\". Add one to 'estimator'.")
    if settings.truncate and not any(estimator.weighs for estimator in estimators):
        problems.add('\'truncate\' is for "ipw", "tmle" and "msm". Add one to \'estimator\'.')
    if spec.outcome.msm_formula and "msm" not in settings.estimator:
        problems.add("'msm_formula' is for the estimator \"msm\". Add that to 'estimator'.")
    for estimator in estimators if spec.target_file else ():
        if not estimator.transports:
            problems.add(
                f'"{estimator.name}" cannot average over a \'target_file\'. Use "parametric" or '
                '"sequential".'
            )
        elif settings.means and estimator.works_backwards:
            problems.add(
                f"with a 'target_file', \"{estimator.name}\" gives no 'means'. Use \"parametric\"."
            )
    for measure in settings.measures:
        if measure not in spec.outcome.kind.further_measures:
            problems.add(
                f"'{measure}' is not defined for a {spec.outcome.type} outcome. Remove it."
            )
