"""From the plan of a cohort to that of its trials."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, call, name, number
from gformula.expressions.timeline import Timeline
from gformula.models.design import combined_design
from gformula.numerics.arrays import Array
from gformula.plan.equations import with_model
from gformula.plan.first_time import affected_at_first
from gformula.plan.history import labelled_terms, lookback, refuse_unknowable
from gformula.plan.plan import Equation, Plan, TrialModels
from gformula.plan.trials.enrolment import START, Covered, Enrolment
from gformula.plan.trials.starts import Calendar
from gformula.plan.trials.timeline import TrialTimeline, counts_from_the_start
from gformula.spec.settings import TRIAL_TIME
from gformula.spec.specification import Specification

EVERY_TRIAL = "which differs between the trials that share a row"


def with_trial_time(timeline: Timeline, first: float) -> Timeline:
    """In the cohort's own time it is that of the first trial, so that all terms have a value."""
    since = call("-", name(str(timeline.time)), number(first))
    return replace(timeline, derived=[(TRIAL_TIME, since), *timeline.derived])


def enrolment_of(
    plan: Plan, spec: Specification, calendar: Calendar, cohort: Cohort, problems: Problems
) -> Enrolment:
    """Adds whatever a sequence of trials cannot do."""
    is_sequence = len(calendar.starts) > 1
    ends_early = calendar.starts[0] + len(calendar.offsets) < len(plan.times)
    if ends_early and not plan.outcome_kind.at_every_time:
        problems.add(
            f"{plan.outcome.name} is measured once, and each trial ends at a time of its own. If "
            "it is measured in every interval, set repeated = true in [outcome]."
        )
    if spec.target_file:
        problems.add("a 'target_file' has one time zero, so it cannot serve [trials]. Remove it.")
    for treatment in sorted(cohort.fixed_treatments) if is_sequence else ():
        problems.add(
            f"{treatment} never changes within a person, so nobody starts it in a later trial. "
            "Give its value in each interval, or remove [trials]."
        )
    for equation in plan.equations:
        for node in equation.nodes:
            if TRIAL_TIME in node.names or (is_sequence and _reads_a_start(node, plan)):
                problems.add(
                    f"the {'variable' if equation.derived else 'model for'} {equation.name} has "
                    f"{node.key}, {EVERY_TRIAL}. Its model is fitted once, on the cohort's rows. "
                    f"Use {spec.time} or lags there; 'sequential_formula' and 'msm_formula' may "
                    "count from a trial's start."
                )
    of_trials = [*plan.nodes, *(node for _, node in labelled_terms(plan.sequential_terms))]
    read = [part for node in of_trials for part in _read_before_the_start(node)]
    refuse_unknowable(((node.key, node) for node in read), "[trials]", plan, problems)
    return Enrolment(*calendar, plan.conditions, lookback(read, plan))


def _reads_a_start(node: Node, plan: Plan) -> bool:
    return any(part.op == "baseline" and part.names & plan.scope.varying for part in node.walk())


def _read_before_the_start(node: Node) -> Iterable[Node]:
    if not counts_from_the_start(node):
        return [node]
    return (part for arg in node.args for part in _read_before_the_start(arg))


def in_trial_time(
    plan: Plan,
    spec: Specification,
    enrolment: Enrolment,
    cohort: Covered,
    reported: Array,
    of_treatments: Problems,
) -> Plan:
    """The models stay those of the cohort's own time, which becomes a derived variable."""
    offsets, first = enrolment.offsets, enrolment.starts[0]
    assert plan.timeline.time
    clock = Equation(plan.scope.columns[plan.timeline.time], derived=_cohort_time(plan, enrolment))
    variables = (clock, *plan.variables)
    origin = np.r_[plan.starts_at, plan.ends][first]
    trials = replace(
        plan,
        times=offsets,
        starts_at=0.0,
        ends=(plan.ends[first : first + len(offsets)] - origin).round(9),
        late_entry=False,
        scope=replace(plan.scope, columns={**plan.scope.columns, START.name: START}),
        variables=variables,
        at_first={column: _for_any_row(equation) for column, equation in plan.at_first.items()},
        reported=reported,
        conditions=(),
        trials=_trials(plan, spec, cohort, of_treatments),
    )
    nodes = [*trials.nodes, *(node for _, node in labelled_terms(plan.sequential_terms))]
    timeline = TrialTimeline(
        TRIAL_TIME,
        [(variable.name, variable.derived) for variable in variables if variable.derived],
        carried_by(nodes),
        of_cohort=plan.timeline,
        enrolment=enrolment,
    )
    return replace(trials, timeline=timeline)


def _cohort_time(plan: Plan, enrolment: Enrolment) -> Node:
    added = call("+", name(START.name), name(TRIAL_TIME))
    positions = enrolment.starts[:, None] + np.arange(len(enrolment.offsets))
    if (plan.times[enrolment.starts, None] + enrolment.offsets == plan.times[positions]).all():
        return added
    return call("nearest", added, *map(number, plan.times))


def _trials(
    plan: Plan, spec: Specification, cohort: Covered, of_treatments: Problems
) -> TrialModels:
    """A later trial's first row was chosen by `eligible`, so it has models of its own."""
    if not any(flags.any() for flags in cohort.begins[1:]):
        return TrialModels(plan, {}, {})
    snapshots = plan.snapshots(cohort)
    parts = {part.column: part for part in spec.all_variables}

    def modelled(equations: Iterable[Equation], problems: Problems) -> dict[str, Equation]:
        found = {}
        for equation in (equation for equation in equations if equation.terms is not None):
            at_starts = replace(equation, fitted_at="starts")
            # A few starts cannot place a spline's knots, so all the trials' later rows do.
            anywhere = replace(equation, role="censoring")
            with problems.collect(f"the model for {at_starts.key}"):
                part, protected = parts[equation.name], frozenset(spec.treatments)
                model = with_model(anywhere, part, cohort, plan.scope, snapshots, protected).model
                model = model and replace(model, title=f"the model for {at_starts.key}")
                found[equation.name] = _for_any_row(replace(at_starts, model=model))
        return found

    affected = {
        equation.name: equation
        for rules in plan.strategies.values()
        for equation, _ in affected_at_first(plan, rules)
    }
    redrawn = modelled(affected.values(), problems := Problems())
    problems.raise_any()
    if plan.outcome.name in plan.at_first:
        redrawn[plan.outcome.name] = _for_any_row(plan.outcome)
    treatments = (variable for variable in plan.variables if variable.name in plan.first_treatments)
    return TrialModels(plan, modelled(treatments, of_treatments), redrawn)


def _for_any_row(equation: Equation) -> Equation:
    """It predicts for all trials at once, though only some take its value."""
    assert equation.model
    design = combined_design([(equation.model.design, equation.model.design.terms)])
    return replace(equation, model=replace(equation.model, design=design))
