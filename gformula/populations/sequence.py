"""A sequence of trials: the population of everyone, at every start at which they are eligible."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.errors import InputError, Problems
from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot, carried_by
from gformula.expressions.syntax import Node, call, name, number
from gformula.models.design import combined_design
from gformula.numerics.arrays import Array
from gformula.plan.equations import Compiling, learn_from_data, with_model
from gformula.plan.first_time import affected_by_any
from gformula.plan.history import lookback, refuse_unknowable
from gformula.plan.plan import Equation, Plan, Subgroup
from gformula.plan.rules import outcomes_of
from gformula.populations.calendar import Calendar, reported_times
from gformula.populations.eligibility import compile_conditions
from gformula.populations.enrolment import (
    START,
    Enrolled,
    Enrolment,
    TrialTimeline,
    before_the_start,
    counts_from_the_start,
)
from gformula.populations.members import CohortRows
from gformula.populations.population import Population
from gformula.spec.settings import TRIAL_TIME
from gformula.spec.specification import Specification

EVERY_TRIAL = "which differs between the trials that share a row"


def population_of(spec: Specification, provenance: Provenance) -> Population:
    """Choose the kind of population that an analysis asks for. Its plan will complete it."""
    clusters, strata = (provenance.groups.get(name or "") for name in (spec.cluster, spec.strata))
    return (_Unenrolled if spec.trials else Population)(clusters=clusters, strata=strata)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Unenrolled(Population):
    """The cohort from which trials will be drawn, still in its own time."""

    starts_later = True

    def resolved(self, plan: Plan, spec: Specification) -> Plan:
        """Add the conditions, and a `trial_time` so that all terms have a value on every row."""
        since = call("-", name(str(plan.timeline.time)), number(plan.times[0]))
        return replace(
            plan,
            timeline=replace(plan.timeline, derived=[(TRIAL_TIME, since), *plan.timeline.derived]),
            conditions=compile_conditions(spec, plan.scope),
            reported=np.arange(len(plan.times)),
        )

    def compiled(self, plan: Plan, given: Compiling, calendar: Calendar) -> Plan:
        """Learn the models from the rows that lie in some trial, each of which counts once."""
        spec = given.spec
        enrolment = _enrolment(plan, spec, calendar, given.cohort, given.problems)
        given.problems.raise_any()
        rows = CohortRows(plan.timeline, given.cohort)
        _require_eligible(enrolment, rows, spec.eligible)
        covered = enrolment.covered(rows)
        given = given._replace(cohort=covered)
        learned = learn_from_data(plan, given, starts_first=bool(covered.begins[0].any()))
        given.problems.raise_any()
        later_treatments, redrawn = dict[str, Equation](), dict[str, Equation]()
        if any(flags.any() for flags in covered.begins[1:]):
            later_treatments, redrawn = _models_of_later_starts(learned, given)
        population = Trials(
            clusters=self.clusters,
            strata=self.strata,
            source_plan=learned,
            later_treatments=later_treatments,
            redrawn=redrawn,
            enrolment=enrolment,
            unlearned=plan,
        )
        return _in_trial_time(learned, population, reported_times(spec, calendar.times))


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials(Population):
    """Its members are person-trials, and the times of its plan count from each one's start."""

    enrolment: Enrolment
    unlearned: Plan  # the plan in the cohort's own time, before it had any models

    starts_later = True
    identity = ("trials", "eligible")

    def of_everyone(self, plan: Plan, spec: Specification, cohort: Cohort) -> Plan:
        problems = Problems()
        with np.errstate(all="ignore"):
            whole = learn_from_data(self.unlearned, Compiling(spec, cohort, problems, Problems()))
        problems.raise_any()
        terms = [
            term
            for term in whole.sequential_terms or ()
            if all(self.fits_any_row(factor.node) for factor in term)
        ]
        lasting = (group for group in plan.subgroups if not group.node.names & plan.scope.varying)
        return replace(whole, sequential_terms=terms or None, subgroups=tuple(lasting))

    def with_models_of(self, plan: Plan, whole: Plan) -> Plan:
        """At a later start, the models that pool all later times then apply."""
        pooled = list(whole.variables)
        if whole.outcome.name in whole.at_first:
            pooled.append(whole.outcome)
        redrawn = {equation.name: _for_any_row(equation) for equation in pooled if equation.model}
        plan = plan.with_equations([*plan.equations, *whole.equations])
        at_first = {column: _for_any_row(equation) for column, equation in whole.at_first.items()}
        return replace(plan, at_first=at_first).with_population(redrawn=redrawn)

    def check_rules(self, plan: Plan, filled: Cohort, cohort: Cohort) -> None:
        """Also refuse trials in which nobody follows a rule."""
        super().check_rules(plan, filled := self.members(filled), cohort)
        first, recorded = plan.first_snapshot(filled), self.members(cohort)
        for rule in (rule for rule in plan.rules if rule.column.levels):
            treatment, values = name(rule.column.name), recorded.values(rule.column.name)
            known = np.unique(values[: first.size][~np.isnan(values[: first.size])])
            ruled = [
                at.array(treatment) for _, at in outcomes_of([rule], first, plan.timeline.derive)
            ]
            if len(known) == 1 and not (np.isin(known[0], ruled) and np.nanstd(values)):
                label = rule.column.label_of(known[0])
                raise InputError(
                    f"nobody starts in any trial: {treatment.key} is {label} for everyone who is "
                    f"eligible, so nobody follows {rule.title}. A condition on "
                    "earlier treatment must leave out the trial's own first interval, as "
                    f"lag(ever({treatment.key})) == 0 does. Otherwise, choose other 'starts'."
                )

    @property
    def starts(self) -> Array:
        return self.enrolment.starts

    @property
    def reach(self) -> float:
        return self.enrolment.reach

    def members(self, cohort: Cohort) -> Enrolled:
        return self.enrolment.enrolled(cohort)

    def same_members(self, members: Cohort, cohort: Cohort) -> Enrolled:
        return self.members(members).with_values(cohort)

    def within(self, plan: Plan, group: Subgroup) -> Plan:
        """Belonging to the subgroup becomes one more condition of entering a trial."""
        assert isinstance(plan.timeline, TrialTimeline)
        belongs = before_the_start(call("==", group.node, number(group.value)))
        enrolment = replace(self.enrolment, conditions=(*self.enrolment.conditions, belongs))
        plan = replace(plan, timeline=replace(plan.timeline, enrolment=enrolment))
        return super().within(plan, group).with_population(enrolment=enrolment)

    def part_for(self, plan: Plan, group: Subgroup, cohort: Cohort) -> tuple[Array, Cohort]:
        """It needs everyone, as a person may be in one subgroup at one start and then another."""
        return np.arange(len(cohort)), cohort

    def fits_any_row(self, node: Node) -> bool:
        return not counts_from_the_start(node)

    def models_at_start(
        self, plan: Plan, column: str, first: Snapshot
    ) -> list[tuple[Equation, Value]]:
        is_first = np.asarray(first.get(name(START.name)) == plan.in_cohort_time.times[0])
        models = ((plan.at_first.get(column), is_first), (self.redrawn.get(column), ~is_first))
        return [(equation, whom) for equation, whom in models if equation]


def _enrolment(
    plan: Plan, spec: Specification, calendar: Calendar, cohort: Cohort, problems: Problems
) -> Enrolment:
    """Make the rule for entering the trials, and add to `problems` whatever they cannot do."""
    is_sequence = len(calendar.starts) > 1
    ends_early = calendar.starts[0] + len(calendar.times) < len(plan.times)
    if ends_early and not plan.outcome_kind.at_every_time:
        problems.add(
            f"{plan.outcome.name} is measured once, and each trial ends at a time of its own. If "
            "it is measured in every interval, set repeated = true in [outcome]."
        )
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
    read = [part for node in plan.all_nodes for part in _read_before_the_start(node)]
    refuse_unknowable(((node.key, node) for node in read), "[trials]", plan, problems)
    return Enrolment(plan.timeline, *calendar, plan.conditions, lookback(read, plan))


def _reads_a_start(node: Node, plan: Plan) -> bool:
    """Say whether an expression reads the first value of a column that varies."""
    return any(part.op == "baseline" and part.names & plan.scope.varying for part in node.walk())


def _read_before_the_start(node: Node) -> Iterable[Node]:
    """Give the parts of an expression that read the cohort's rows, whatever the trial."""
    if not counts_from_the_start(node):
        return [node]
    return (part for arg in node.args for part in _read_before_the_start(arg))


def _require_eligible(enrolment: Enrolment, rows: CohortRows, texts: tuple[str, ...]) -> None:
    """Refuse trials that nobody enters, naming the condition that leaves them empty."""
    verdicts = np.hstack([enrolment.verdicts(rows, start) for start in enrolment.starts])
    is_anyone_left = np.asarray(np.logical_and.accumulate(verdicts).any(axis=1))
    if not is_anyone_left[0]:
        raise InputError(
            "nobody has been under follow-up for long enough at any of the 'starts' for their "
            "lags to be known. Choose later ones."
        )
    if not is_anyone_left.all():
        raise InputError(
            f"'eligible' leaves nobody in any trial after {texts[is_anyone_left.argmin() - 1]}. "
            "Check that condition."
        )


def _in_trial_time(plan: Plan, population: Trials, reported: Array) -> Plan:
    """Turn the cohort's plan into the trials'. The cohort's time becomes a derived variable."""
    enrolment = population.enrolment
    offsets, first = enrolment.offsets, enrolment.starts[0]
    assert plan.timeline.time
    clock = Equation(plan.scope.columns[plan.timeline.time], derived=_cohort_time(plan, enrolment))
    origin = np.r_[plan.starts_at, plan.ends][first]
    plan = replace(
        plan,
        times=offsets,
        starts_at=0.0,
        ends=(plan.ends[first : first + len(offsets)] - origin).round(9),
        late_entry=False,
        scope=replace(plan.scope, columns={**plan.scope.columns, START.name: START}),
        variables=(clock, *plan.variables),
        at_first={column: _for_any_row(equation) for column, equation in plan.at_first.items()},
        reported=reported,
        conditions=(),
        population=population,
    )
    timeline = TrialTimeline(
        TRIAL_TIME,
        [(variable.name, variable.derived) for variable in plan.variables if variable.derived],
        carried_by(plan.all_nodes),
        enrolment=enrolment,
    )
    return replace(plan, timeline=timeline)


def _cohort_time(plan: Plan, enrolment: Enrolment) -> Node:
    """Give the cohort's time as the start plus `trial_time`, rounded where intervals differ."""
    added = call("+", name(START.name), name(TRIAL_TIME))
    positions = enrolment.starts[:, None] + np.arange(len(enrolment.offsets))
    if (plan.times[enrolment.starts, None] + enrolment.offsets == plan.times[positions]).all():
        return added
    return call("nearest", added, *map(number, plan.times))


def _models_of_later_starts(
    plan: Plan, given: Compiling
) -> tuple[dict[str, Equation], dict[str, Equation]]:
    """Model the treatments, and what they affect, on the first rows of the later trials.

    Those rows were chosen by `eligible`, so the models that pool all times do not hold there.
    """
    spec, cohort, snapshots = given.spec, given.cohort, plan.snapshots(given.cohort)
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

    redrawn = modelled(affected_by_any(plan), given.problems)
    given.problems.raise_any()
    if plan.outcome.name in plan.at_first:
        redrawn[plan.outcome.name] = _for_any_row(plan.outcome)
    treatments = (variable for variable in plan.variables if variable.name in plan.first_treatments)
    return modelled(treatments, given.of_treatments), redrawn


def _for_any_row(equation: Equation) -> Equation:
    """Let a model predict for all trials at once, though only some of them take its value."""
    assert equation.model
    design = combined_design([(equation.model.design, equation.model.design.terms)])
    return replace(equation, model=replace(equation.model, design=design))
