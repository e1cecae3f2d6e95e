"""Makes a world in which the analysis's fitted models are true, and simulates cohorts in it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.analysis.cohort.coverage.blanks import BlankModels
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.stand_ins import with_stand_ins
from gformula.data.cohort import Cohort
from gformula.data.risk_sets import RiskSets
from gformula.errors import listing
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.exits import Exits
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.estimators.cohort.parametric.simulation import Simulation, average
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import name, name_key
from gformula.imputation.cohort.choosing import make_imputer
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.inference.resampling import repeat_people
from gformula.messages import Message, message
from gformula.models.design import SnapshotRows
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED
from gformula.plan.compile import compile_plan
from gformula.plan.fitting import ENDING_OF, CompletedCohort
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Equation
from gformula.populations.population import Population
from gformula.spec.settings import Estimation, Imputation
from gformula.spec.specification import NATURAL_COURSE, Specification
from gformula.spec.variables import Variable

# The truth is simulated in copies of the cohort: the most, unless that takes too many people.
MOST_COPIES, LEAST_COPIES, MANY_PEOPLE, LEAST_PEOPLE = 100, 25, 2_000_000, 200_000
PEOPLE_AT_ONCE = 10_000


class Sample(NamedTuple):
    """Everything that one simulated study samples."""

    cohort: Cohort  # with its blanks
    design: dict[str, Array | None]  # its people's clusters and strata
    population: Population  # with a fresh target, if there is one


class World:
    """The analysis's models, fitted to all of the cohort's rows and then taken as true.

    The data are first completed by the joint imputer, whichever imputer is to be tested.
    """

    def __init__(
        self, prepared: Prepared, rng: np.random.Generator, messages: list[Message]
    ) -> None:
        self.completed = completed = _completed(prepared, rng, messages)
        spec, main = _true_specification(prepared, messages), prepared.plan
        plan = compile_plan(spec, completed, prepared.provenance, [Parametric], [])
        whole = plan.population.of_everyone(plan, spec, completed)
        # The first plan gives the truth, and the second everyone's natural course to the end.
        self.plan = replace(
            plan.population.with_models_of(plan, whole).with_target_of(main),
            strategies={strategy: plan.strategies[strategy] for strategy in main.strategies},
            reference=main.reference,
        )
        self.natural = replace(whole, strategies={NATURAL_COURSE: {}}, reported=np.array(whole.due))
        self.exits, rows = Exits(whole, completed), CompletedCohort(whole, completed)
        simulated = [*whole.first_treatments.values(), *Parametric(whole, completed).equations]
        self.fits = {
            equation.key: rows.fit(equation, completed.weights, rng)
            for equation in (*self.exits.equations, *simulated)
            if equation.model
        }
        self.blanks = BlankModels(prepared.cohort)
        self.population, self.resampler = main.population, prepared.resampler

    def truth(self, rng: np.random.Generator) -> Curves:
        """Simulate each strategy in many copies of those whom the estimates average over.

        A target is taken as it is. Where the course of follow-up or a natural treatment decides
        who counts, cohorts are first simulated to find them. Otherwise the first rows serve, with
        their treatments drawn anew, as a recorded one carries this cohort's chance imbalance.
        """
        plan, population, size = self.plan, self.plan.population, len(self.completed)
        from_first_rows = population.is_the_cohort and not any(g.treatment for g in plan.subgroups)
        wanted = max(np.clip(MANY_PEOPLE, LEAST_COPIES * size, MOST_COPIES * size), LEAST_PEOPLE)
        source = population.target or self.completed
        copies = max(1, PEOPLE_AT_ONCE // len(source))
        curves, batches = Curves.zeros(plan), int(np.ceil(wanted / (copies * len(source))))
        for _ in range(batches):
            if from_first_rows or population.target:
                members = population.averaged_over(self.completed)
                chosen = np.tile(np.arange(len(members)), copies)
            else:
                members = population.members(self._follow(np.repeat(range(size), copies), rng)[0])
                chosen = np.arange(len(members))
            model = Simulation(plan, self.fits, rng, draws_first_treatments=from_first_rows)
            curves.add(average(model, members, chosen), 1 / batches)
        return curves

    def prepare(self, data: None) -> Callable[[np.random.Generator], Sample]:
        """Serve the runner as an imputer does, by making a data set from a random stream."""
        return self.sample

    def sample(self, rng: np.random.Generator) -> Sample:
        """Simulate one study: resample first rows, follow them up, blank values, draw a target."""
        people = repeat_people(self.resampler.times_drawn(rng))
        with np.errstate(all="ignore"):
            complete, order = self._follow(people, rng)
        cohort = self.blanks.applied(complete, rng)
        clusters, strata = self.population.clusters, self.population.strata
        if clusters is not None:  # each copy of a cluster is a cluster of its own
            copy = np.arange(len(people)) - np.searchsorted(people, people)
            clusters = (clusters[people] + len(self.completed) * copy)[order]
        strata = None if strata is None else strata[people[order]]
        design = {"clusters": clusters, "strata": strata}
        return Sample(cohort, design, self.population.drawn_again(rng))

    def _follow(self, people: Array, rng: np.random.Generator) -> tuple[Cohort, Array]:
        """Simulate a complete cohort from these people's first rows, under the natural course.

        A cohort is sorted by length of follow-up, so the order of `people` in it is returned too.
        """
        source, plan = self.completed, self.natural
        model = Simulation(plan, self.fits, rng, draws_outcome=True, draws_first_treatments=True)
        by_time = [at_time[:, people] for at_time in source.by_time[: source.history]]
        last, ending = np.full(len(people), len(source.times) - 1), np.full(len(people), FOLLOWED)
        followed, baseline = np.ones(len(people), dtype=bool), source.baseline[:, people]
        for interval in model.run(source.follow_up, people):
            snapshot = interval.snapshot
            values = [snapshot.array(name(column.name)) for column in source.varying]
            by_time.append(np.array(values).reshape(-1, len(people)))
            for equation in self._ways_out(snapshot.index):
                ends = followed & (rng.random(len(people)) < self._hazard(equation, snapshot))
                last[ends], followed[ends] = len(by_time) - 1, False
                ending[ends] = ENDING_OF.get(equation.role, FOLLOWED)
        if source.outcome and not source.repeated:
            baseline[-1] = snapshot.array(plan.outcome.node)
        order = np.argsort(-last, kind="stable")
        risk_sets, weights = RiskSets(0 * last, last[order], len(by_time)), source.weights[people]
        cohort = replace(
            source,
            risk_sets=risk_sets,
            by_time=tuple(
                at_time.take(order[:size], axis=1)
                for at_time, size in zip(by_time, risk_sets.sizes, strict=True)
            ),
            baseline=baseline.take(order, axis=1),
            ending=ending[order],
            weights=weights[order] / weights.mean(),
            people=np.arange(len(people)),
        )
        _drop_unseen_outcomes(cohort)
        return cohort, order

    def _ways_out(self, index: int) -> list[Equation]:
        """List the equations by which a row at this time can be someone's last, in their order."""
        plan, exits = self.natural, self.exits
        ways = [*exits.within, *([plan.competing] if plan.competing and plan.competes else [])]
        if plan.outcome in plan.events:
            ways.append(plan.outcome)
        if exits.leaving and index in self.completed.follow_up.leaving_times:
            ways.append(exits.leaving)
        return ways

    def _hazard(self, equation: Equation, snapshot: Snapshot) -> Array:
        """Give each simulated person's chance of this event in the snapshot's interval."""
        assert equation.model
        return self.fits[equation.key].fit.mean(SnapshotRows(equation.model.design, snapshot, {}))


def _drop_unseen_outcomes(cohort: Cohort) -> None:
    """Blank a measured outcome wherever someone did not come through its interval."""
    if cohort.outcome and cohort.repeated:
        for index, at_time in enumerate(cohort.by_time):
            at_time[-1, ~cohort.exists_at(cohort.outcome, index)] = np.nan
    elif cohort.outcome:
        cohort.baseline[-1, ~cohort.exists(cohort.outcome)] = np.nan


def _completed(prepared: Prepared, rng: np.random.Generator, messages: list[Message]) -> Cohort:
    """Complete the cohort once by the default imputer, and add its warnings to `messages`."""
    imputer, cohort = prepared.imputer, prepared.cohort
    if imputer and (prepared.spec.imputation.iterations or not isinstance(imputer, CohortJoint)):
        said: list[Message] = []
        plan = prepared.plan_for_imputing
        imputer = make_imputer(Imputation(), plan, cohort, prepared.request, said)
        messages += [one for one in said if one.severity != "note"]
    return imputer.prepare(cohort)(rng) if imputer else cohort


def _true_specification(prepared: Prepared, messages: list[Message]) -> Specification:
    """Give a model to every column that changes, as a whole cohort must be simulated.

    A note is added to `messages` if any lacked a formula.
    """
    spec, cohort = prepared.spec, prepared.cohort
    variables = _in_order(prepared)
    changing = {column.name for column in cohort.varying} - cohort.fixed_treatments
    order = [variable.column for variable in variables]
    formulas = {
        variable.column: _main_effects(variable.column, order, prepared)
        for variable in variables
        if variable.column in changing and not variable.formula and len(cohort.follow_up.times) > 1
    }
    competing = spec.competing
    if competing and not competing.formula and prepared.plan.competes:
        formulas[competing.column] = _main_effects(competing.column, order, prepared)
        competing = competing.replace(formula=formulas[competing.column])
    if formulas:
        text = f"For want of a formula, {listing(formulas)} were simulated from main effects."
        messages.append(message("coverage_limits", text))
    kept = ("reference", "times", "subgroups", "measures", "means")
    estimation = Estimation(**{key: getattr(spec.estimation, key) for key in kept})
    spec = spec.replace(variables=variables, competing=competing, alternatives={})
    return with_stand_ins(spec, formulas, cohort, estimation)


def _in_order(prepared: Prepared) -> list[Variable]:
    """List the variables, and the changing columns that are not among them, as they are drawn.

    A column that `eligible` alone reads is known before the treatment. An auxiliary comes last.
    """
    spec, cohort = prepared.spec, prepared.cohort
    known = {cohort.outcome, *(variable.column for variable in spec.all_variables)}
    unlisted = [Variable(name=column.name) for column in cohort.varying if column.name not in known]
    later = {*from_treatment_on(spec), *(set(prepared.request.auxiliary) - known)}
    return sorted([*spec.all_variables, *unlisted], key=lambda variable: variable.column in later)


def _main_effects(name: str, order: list[str], prepared: Prepared) -> str:
    """Write a formula of the baseline, time, the earlier variables and every previous value."""
    request, cohort = prepared.request, prepared.cohort
    varying = [column.name for column in cohort.varying]
    baseline = [one for one in (*request.baseline, *request.auxiliary) if one not in varying]
    later = order[order.index(name) :] if name in order else []
    earlier = [one for one in varying if one not in (*later, cohort.outcome)]
    now = [*baseline, *filter(None, [request.time]), *earlier, *sorted(cohort.fixed_treatments)]
    unusable = _unknown_in_the_target(prepared)
    terms = [name_key(one) for one in dict.fromkeys(now) if one not in unusable]
    if name in order:
        unusable |= cohort.fixed_treatments
        terms += [f"lag({name_key(one)})" for one in varying if one not in unusable]
    return f"{name_key(name)} ~ {' + '.join(terms) or 1}"


def _unknown_in_the_target(prepared: Prepared) -> set[str]:
    """Name the columns that any target lacks. The truth for its people cannot depend on them."""
    plan, target = prepared.plan, prepared.plan.population.target
    if not target:
        return set()
    drawn = {*plan.treatments, *(equation.name for equation in plan.starting_equations)}
    blank = {name for name in target.columns if np.isnan(target.values(name)).all()}
    return blank - drawn - {plan.outcome.name}
