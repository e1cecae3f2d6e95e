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
from gformula.plan.conditions import compile_conditions
from gformula.plan.derived import started_from_data
from gformula.plan.draws import with_draws_like_the_data
from gformula.plan.equations import compile_equations, make_scope, require_known, with_model
from gformula.plan.first_time import needing_first_models
from gformula.plan.history import check_history, labelled_terms, lookback
from gformula.plan.plan import Equation, Plan, ResolvedTerms, Strategy
from gformula.plan.rules import compile_rule, decided_once
from gformula.plan.structural import structural_models
from gformula.plan.subgroups import find_subgroups
from gformula.plan.times import calendar_of_trials, interval_ends, reported_times
from gformula.plan.treatments import first_treatments
from gformula.plan.trials.checks import require_eligible, require_starters
from gformula.plan.trials.compiling import enrolment_of, in_trial_time, with_trial_time
from gformula.plan.trials.enrolment import CohortRows, Covered
from gformula.plan.trials.timeline import counts_from_the_start
from gformula.spec.specification import NATURAL_COURSE, Specification


class Demands(Protocol):
    """What an estimator asks of a plan."""

    @property
    def weighs(self) -> bool: ...

    @property
    def weighs_followers(self) -> bool: ...
    @property
    def works_backwards(self) -> bool: ...

    @property
    def simulates(self) -> bool: ...

    def check(self, plan: Plan, problems: Problems) -> None: ...

    def covers_natural_course(self, plan: Plan) -> bool: ...


def compile_plan(
    spec: Specification,
    cohort: Cohort,
    provenance: Provenance,
    estimators: Sequence[Demands],
    messages: list[Message] | None,
) -> Plan:
    """Without `messages` the values are not checked, as when they have been already."""
    if messages is not None:
        check_families(spec, cohort, provenance)
    plan = resolve_plan(spec, cohort, provenance)
    problems = Problems()
    check_history(plan, cohort, any(kind.works_backwards for kind in estimators), problems)
    problems.raise_any()
    # Without weights only the diagnostics read the treatments' models, and they can do without.
    of_treatments = problems if any(estimator.weighs for estimator in estimators) else Problems()
    with np.errstate(all="ignore"):
        if messages is not None:  # in trials, a rule is tried on their rows
            checked = replace(plan, strategies={}) if spec.trials else plan
            check_values(checked, cohort, provenance, messages)
        if spec.trials:
            plan = _of_trials(plan, spec, cohort, provenance, problems, of_treatments)
            if messages is not None:
                require_starters(plan, cohort)
        else:
            plan = _learn_from_data(plan, spec, cohort.follow_up, problems, of_treatments)
        with problems.collect("'subgroups'"):
            plan = _with_subgroups(plan, spec, cohort, [] if messages is None else messages)
        with problems.collect("'msm_formula'"):
            plan = replace(plan, structural=structural_models(plan, spec, cohort))
    for estimator in estimators:
        estimator.check(plan, problems)
    plan = _with_contrasts(plan, spec, estimators, problems)
    _check_settings(spec, estimators, problems)
    problems.raise_any()
    return plan


def _of_trials(
    plan: Plan,
    spec: Specification,
    cohort: Cohort,
    provenance: Provenance,
    problems: Problems,
    of_treatments: Problems,
) -> Plan:
    """The models are fitted on the rows that lie in some trial, each of which counts once."""
    calendar = calendar_of_trials(spec, plan.times, provenance)
    enrolment = enrolment_of(plan, spec, calendar, cohort, problems)
    with problems.collect("[estimation]"):
        reported = reported_times(spec, calendar.offsets)
    problems.raise_any()
    rows = CohortRows(plan.timeline, cohort)
    require_eligible(enrolment, rows, spec.eligible)
    covered = enrolment.covered(rows)
    plan = _learn_from_data(plan, spec, covered, problems, of_treatments)
    problems.raise_any()
    return in_trial_time(plan, spec, enrolment, covered, reported, of_treatments)


def plan_for_imputing(
    plan: Plan, spec: Specification, cohort: Cohort, provenance: Provenance
) -> Plan:
    """People are imputed before it is known who is eligible, so from models of all their rows."""
    if not plan.trials:
        return plan
    whole, problems = resolve_plan(spec, cohort, provenance), Problems()
    with np.errstate(all="ignore"):
        whole = _learn_from_data(whole, spec, cohort.follow_up, problems, Problems())
    problems.raise_any()
    terms = [
        term
        for term in whole.sequential_terms or ()
        if not any(counts_from_the_start(factor.node) for factor in term)
    ]
    lasting = (group for group in plan.subgroups if not group.node.names & plan.scope.varying)
    return replace(whole, sequential_terms=terms or None, subgroups=tuple(lasting))


def resolve_plan(spec: Specification, cohort: Cohort, provenance: Provenance) -> Plan:
    """Turn every text into an expression. Models, subgroups and the reference come later."""
    problems, scope = Problems(), make_scope(spec, cohort)
    equations = compile_equations(spec, cohort, scope, problems)
    times = cohort.follow_up.times
    ruled_times = calendar_of_trials(spec, times, provenance).offsets if spec.trials else times
    strategies = _strategies(spec, scope, cohort, len(ruled_times), problems)
    means = _means(spec, scope, problems)
    with problems.collect("'sequential_formula'"):
        sequential_terms = _sequential_terms(spec, scope)
    with problems.collect("[estimation]"):
        reported = np.arange(len(times)) if spec.trials else reported_times(spec, times)
    with problems.collect("[data]"):
        ends = interval_ends(spec, times, provenance.end)
    problems.raise_any()
    equations = started_from_data(equations, spec, cohort, problems)
    problems.raise_any()
    grid = spec.grid()
    plan = Plan(
        times=times,
        starts_at=grid.begins if grid else float(times[0]),
        ends=ends,
        outcome_at_end=not cohort.outcome or bool(grid and grid.looks_back),
        is_gridded=grid is not None,
        late_entry=not cohort.risk_sets.enter_together,
        scope=scope,
        timeline=Timeline(
            spec.time,
            [
                (equation.name, equation.derived)
                for equation in equations.values()
                if equation.derived
            ],
        ),
        variables=tuple(equations[variable.column] for variable in spec.all_variables),
        outcome=equations[spec.outcome.column],
        outcome_kind=replace(spec.outcome.kind, repeated=spec.outcome.repeated),
        competing=equations[spec.competing.column] if spec.competing else None,
        censoring=equations[spec.censoring.column] if spec.censoring else None,
        direct=bool(spec.competing and spec.competing.effect == "direct"),
        at_first={},
        first_treatments={},
        sequential_terms=sequential_terms,
        strategies=strategies,
        reference=NATURAL_COURSE,
        reported=reported,
        subgroups=(),
        means=means,
        settings=spec.estimation,
        disclosure=Disclosure.of(spec.report.min_count, spec.report.round_counts),
        clusters=provenance.groups.get(spec.cluster or ""),
        strata=provenance.groups.get(spec.strata or ""),
    )
    if spec.trials:
        timeline = with_trial_time(plan.timeline, times[0])
        plan = replace(plan, timeline=timeline, conditions=compile_conditions(spec, scope))
    plan = with_draws_like_the_data(plan, spec, cohort)
    carried = carried_by([*plan.nodes, *(node for _, node in labelled_terms(sequential_terms))])
    plan = replace(plan, timeline=replace(plan.timeline, carried=carried))
    return plan.with_equations(
        replace(
            equation,
            lookback=lookback([*equation.predictors, *filter(None, [equation.when])], plan),
        )
        for equation in plan.equations
    )


def _sequential_terms(spec: Specification, scope: Scope) -> ResolvedTerms | None:
    if not spec.outcome.sequential_formula:
        return None
    terms = resolve_terms(parse_formula(spec.outcome.sequential_formula), scope)
    for _, node in labelled_terms(terms):
        require_known(node, frozenset([spec.outcome.column]), spec, at_first_time=True)
    return terms


def _learn_from_data(
    plan: Plan, spec: Specification, cohort: Cohort, problems: Problems, of_treatments: Problems
) -> Plan:
    """Fix each model's levels and knots."""
    snapshots, scope = plan.snapshots(cohort), plan.scope
    treatments = _following(frozenset(spec.treatments), plan.timeline.derived)
    parts = {part.column: part for part in (*spec.all_variables, *spec.endings)}

    def learned(equation: Equation) -> Equation:
        with problems.collect(f"the model for {equation.key}"):
            return with_model(equation, parts[equation.name], cohort, scope, snapshots, treatments)
        return equation

    begins_empty = isinstance(cohort, Covered) and not cohort.begins[0].any()
    needing = [] if begins_empty else needing_first_models(plan, snapshots)
    at_first = {equation.name: learned(equation) for equation in needing}
    plan = replace(plan, at_first=at_first).with_equations(
        learned(replace(equation, fitted_at="later") if equation.name in at_first else equation)
        for equation in plan.equations
    )
    return replace(plan, first_treatments=first_treatments(plan, spec, cohort, of_treatments))


def _with_subgroups(
    plan: Plan, spec: Specification, cohort: Cohort, messages: list[Message]
) -> Plan:
    if not (spec.estimation.subgroups or spec.estimation.by_subgroup):
        return plan
    treatments = _following(frozenset(spec.treatments), plan.timeline.derived)
    first = next(plan.timeline.walk(cohort.follow_up))
    return replace(plan, subgroups=find_subgroups(spec, plan.scope, first, treatments, messages))


def _with_contrasts(
    plan: Plan, spec: Specification, estimators: Sequence[Demands], problems: Problems
) -> Plan:
    """Add the natural course where every estimator can give it, and settle the reference."""
    strategies = plan.strategies
    if all(estimator.covers_natural_course(plan) for estimator in estimators):
        fixed = {equation.name for equation in plan.variables if equation.fixed}
        unmodelled = any(
            variable.column in fixed and not variable.formula for variable in spec.all_variables
        )
        if unmodelled and any(estimator.simulates for estimator in estimators):
            # As in a trial, the arms come first, and so one of them is the default reference.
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


def _following(names: frozenset[str], derived: Sequence[tuple[str, Node]]) -> frozenset[str]:
    """These variables, and those derived from them."""
    for _ in derived:
        names |= {column for column, node in derived if node.names & names}
    return names


def _strategies(
    spec: Specification, scope: Scope, cohort: Cohort, times: int, problems: Problems
) -> dict[str, Strategy]:
    order = [part.column for part in (*spec.all_variables, *spec.endings)]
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
    settings = spec.estimation
    backwards = any(estimator.works_backwards for estimator in estimators)
    if settings.stratified and not backwards:
        problems.add("'stratified' is a form of the sequential estimator. Add that to 'estimator'.")
    if spec.outcome.sequential_formula and not backwards:
        problems.add(
            "'sequential_formula' is for the sequential estimator. Add that to 'estimator'."
        )
    if "min_probability" in settings.model_fields_set and not any(
        estimator.weighs_followers for estimator in estimators
    ):
        problems.add("'min_probability' is for \"ipw\" and \"tmle\". Add one to 'estimator'.")
    if settings.truncate and not any(estimator.weighs for estimator in estimators):
        problems.add('\'truncate\' is for "ipw", "tmle" and "msm". Add one to \'estimator\'.')
    if spec.outcome.msm_formula and "msm" not in settings.estimator:
        problems.add("'msm_formula' is for the estimator \"msm\". Add that to 'estimator'.")
    for measure in settings.measures:
        if measure not in spec.outcome.kind.further_measures:
            problems.add(
                f"'{measure}' is not defined for a {spec.outcome.type} outcome. Remove it."
            )
