"""The parametric g-formula: fit a model per variable, simulate forward, and average."""

import time
from collections.abc import Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.estimators.cohort.base import CohortEstimator, Findings, SimulationSize
from gformula.estimators.cohort.coefficients import ReliedOn, equation_coefficients, regressed
from gformula.estimators.cohort.curves import Curves, flatten, quantities
from gformula.estimators.cohort.parametric.advice import (
    Inspection,
    first_time_notes,
    first_time_warnings,
    stand_in_warnings,
)
from gformula.estimators.cohort.parametric.simulation import Simulation, average
from gformula.expressions.formula import parse_formula
from gformula.models.families import FAMILIES
from gformula.models.model import Fitted
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation, Plan, needing_natural_value, read_by
from gformula.populations.members import Members
from gformula.prose import Paragraph, joined, model_in_words

ROBINS = (
    "Robins J. A new approach to causal inference in mortality studies with a "
    "sustained exposure period. Math Model 1986;7:1393-1512."
)
PEOPLE_IN_CACHE = 10_000
CHECK_SIMULATIONS = 100_000
CHECK_ROWS = 2_000_000  # people times intervals, which is all that a mere check simulates
MOST_BATCHES, LEAST_BATCHES = 20, 3


class Parametric(CohortEstimator):
    """Estimates by simulating everyone under each strategy, from a model of each variable."""

    name = "parametric"
    title = "parametric g-formula"
    rests_on = "the models of the outcome and of the time-varying covariates"
    simulates = transports = has_every_time = True

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        for column in unmodelled(plan):
            if strategy := needing_natural_value(plan.strategies, column):
                problems.add(
                    f"{column} has no model, so the parametric g-formula cannot draw it under "
                    f"'{strategy}'. Give it a 'formula' and a 'family', or set estimator = "
                    f'"sequential".'
                )
        if plan.competing and plan.competes and plan.competing.terms is None:
            problems.add(
                "[competing] needs a 'formula' for the parametric g-formula's total effect."
            )

    @classmethod
    def covers_natural_course(cls, plan: Plan) -> bool:
        return not unmodelled(plan)

    @property
    def equations(self) -> list[Equation]:
        """Those that the simulation draws or predicts from."""
        plan = self.plan
        events = [plan.competing] if plan.competing and plan.competes else []
        at_starts = [one for one in plan.population.redrawn.values() if one.fitted_at == "starts"]
        equations = [*plan.at_first.values(), *at_starts, *plan.variables, *events, plan.outcome]
        return [equation for equation in equations if equation.model]

    @property
    def is_random(self) -> bool:
        """Whether anything is drawn. If not, one pass over the people is exact."""
        plan = self.plan
        return (
            len(plan.times) > 1
            or bool(plan.outcome.scale or plan.at_first or plan.population.redrawn)
            or any(rule.coins(0) for rule in plan.rules)
        )

    def copies(self, people: int, original: bool) -> int:
        """Give how many times each person is simulated."""
        settings = self.plan.settings
        wanted = settings.simulations if original else settings.bootstrap_simulations
        return -(-wanted // people) if self.is_random else 1

    def fit(
        self, completed: CompletedCohort, weights: Array, rng: np.random.Generator
    ) -> dict[str, Fitted]:
        """Fit every model with these weights of the members, and give the fits by key."""
        source, weights = completed.source, completed.in_source(weights)
        return {
            equation.key: source.fit(equation, weights, rng, self.first.get(equation.key))
            for equation in self.equations
        }

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        fits = self.fit(completed, completed.weights(times_drawn), rng)
        cohort = completed.target or completed.cohort
        sample = cohort.risk_sets.people(0)
        if completed.target:
            sample = np.flatnonzero(cohort.weights)
        elif times_drawn is not None:
            sample = np.repeat(sample, cohort.risk_sets.select(0, completed.drawn(times_drawn)))
        return self._averaged(fits, rng, cohort, sample, original=times_drawn is None)

    def original_for(self, target: Members, rng: np.random.Generator) -> Curves:
        sample = np.flatnonzero(target.weights)
        return self._averaged(self.first, rng, target, sample, original=False)

    def _averaged(
        self,
        fits: dict[str, Fitted],
        rng: np.random.Generator,
        cohort: Cohort,
        sample: Array,
        original: bool,
    ) -> Curves:
        """Simulate enough copies of these people, in batches that stay in the processor's cache."""
        copies = self.copies(len(sample), original)
        at_once = max(1, PEOPLE_IN_CACHE // len(sample))
        curves = Curves.zeros(self.plan)
        for done in range(0, copies, at_once):
            batch = min(at_once, copies - done)
            people = np.tile(sample, batch)
            curves.add(average(Simulation(self.plan, fits, rng), cohort, people), batch / copies)
        return curves

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        """Fit and simulate the original data, while gathering what the checks need.

        The checks are of the cohort itself, even where the estimates are of a target.
        """
        plan, cohort = self.plan, completed.cohort
        self.first = self.fit(completed, cohort.weights, rng.spawn(1)[0])
        people, count = self._batches(cohort)
        inspection = Inspection(plan, completed.source, self.equations, count)
        total, batches, started = Curves.zeros(plan), [], time.perf_counter()
        for _ in range(count):
            watched = Simulation(plan, self.first, rng, inspection.prediction)
            batches.append(average(watched, cohort, people, inspection.interval))
            total.add(batches[-1], 1 / count)
        seconds = (time.perf_counter() - started) / (count * len(people))
        if target := plan.population.target_members:
            cohort, (people, count) = target, self._batches(target)
            simulations = (Simulation(plan, self.first, rng) for _ in range(count))
            batches = [average(simulation, cohort, people) for simulation in simulations]
        estimates = np.array([flatten(plan, curves) for curves in batches])
        coefficients = []
        for equation in self.equations:
            regression = regressed(equation, self.first[equation.key], completed.source)
            coefficients += equation_coefficients(equation, regression, completed, self.name)
        return Findings(
            curves=total,
            coefficients=coefficients,
            natural_means=inspection.natural_means,
            intervened=inspection.intervened,
            unestimable=inspection.unestimable,
            messages=[
                *first_time_notes(plan),
                *first_time_warnings(plan, inspection.intervened),
                *stand_in_warnings(self.equations, completed.source),
            ],
            simulation=self._simulation_size(cohort.risk_sets.sizes[0], estimates, seconds),
        )

    def _batches(self, cohort: Cohort) -> tuple[Array, int]:
        """Give a replicate's people, and how often to simulate them to see the Monte
        Carlo error.
        """
        sample = cohort.risk_sets.people(0)
        people = np.tile(sample, self.copies(len(sample), original=False))
        count = min(max(CHECK_SIMULATIONS // len(people), LEAST_BATCHES), MOST_BATCHES)
        if self.plan.only_checking:
            count = min(count, max(CHECK_ROWS // (len(people) * len(self.plan.times)), 1))
        return people, count if self.is_random else 1

    def _simulation_size(self, people: int, estimates: Array, seconds: float) -> SimulationSize:
        listed = quantities(self.plan, self.name)
        values = np.where([quantity.is_ratio for quantity in listed], np.log(estimates), estimates)
        spread = values.std(axis=0, ddof=1) if len(values) > 1 else 0 * values[0]
        original, per_replicate = (people * self.copies(people, flag) for flag in (True, False))
        return SimulationSize(
            original=original if self.is_random else 0,
            per_replicate=per_replicate,
            replicate_sd={q.name: sd for q, sd in zip(listed, spread, strict=True)},
            seconds_per_person=seconds,
        )

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        fits = self.fit(completed, completed.cohort.weights, rng)
        self.first = fits | self.first
        source = completed.source
        return [
            ReliedOn(one.name, regressed(one, fits[one.key], source), source.rows_of(one), one)
            for one in self.equations
        ]

    def adjusted_for(self) -> frozenset[str]:
        """Give the columns that the outcome rests on, and not those that only a treatment's model
        reads.
        """
        plan, columns = self.plan, frozenset[str]()
        events = {equation.name for equation in plan.equations if equation.role != "variable"}
        for _ in self.equations:
            drawn = (events | columns).difference(plan.treatments)
            nodes = [node for one in self.equations if one.name in drawn for node in one.nodes]
            columns |= read_by(plan, nodes)
        return columns

    @classmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        facts, models = paragraph.facts, joined(list(_models_in_words(paragraph)))
        text = [f"For the parametric g-formula{paragraph.cite(ROBINS)} we modelled {models}."]
        if facts.first_time_models:
            names = joined([paragraph.analysis.label(name) for name in facts.first_time_models])
            text.append(f"At the first time, {names} had a separate model.")
        if facts.simulated:
            simulated = f"Under each strategy we simulated {facts.simulated:,} people"
            if facts.bootstraps:
                each = facts.simulated_per_replicate
                simulated += f" in the original data, and {each:,} in each bootstrap replicate"
            text.append(f"{simulated}.")
        return text


def unmodelled(plan: Plan) -> list[str]:
    """List the variables that a simulation needs and cannot draw."""
    read = frozenset[str]().union(*(node.names for node in plan.nodes))
    return [
        equation.name
        for equation in plan.variables
        if len(plan.times) > 1
        and equation.terms is None
        and not (equation.derived or equation.fixed)
        and (equation.name in read or plan.has_opaque_rule)
    ]


def _models_in_words(paragraph: Paragraph) -> Iterator[str]:
    facts, analysis = paragraph.facts, paragraph.analysis
    for variable in analysis.variables:
        if (
            variable.formula
            and len(facts.times) > 1
            and parse_formula(variable.formula).response not in facts.fixed_treatments
        ):
            family = FAMILIES.get(variable.family or "")
            model = model_in_words(variable, family.regression if family else "a custom")
            yield f"{analysis.label(variable.formula.partition('~')[0].strip())} by {model}"
    yield f"{paragraph.outcome} by {model_in_words(analysis.outcome, paragraph.regression)}"
    competing = analysis.competing
    if facts.competing and competing and competing.formula and competing.effect != "direct":
        model = model_in_words(competing, f"{paragraph.pooled}logistic")
        yield f"{analysis.label(facts.competing)} by {model}"
