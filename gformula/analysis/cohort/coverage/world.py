"""A world in which the analysis's fitted models are true, and the cohorts that it gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gformula.analysis.cohort.coverage.blanks import BlankModels
from gformula.analysis.cohort.coverage.true_models import true_specification
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import COMPETING, EVENT, FOLLOWED, Cohort
from gformula.data.risk_sets import RiskSets
from gformula.estimators.cohort.chances import Chances
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.exits import Exits
from gformula.estimators.cohort.parametric.averaging import average
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.estimators.cohort.parametric.simulation import (
    SimulatedInterval,
    Simulation,
    streams_for,
)
from gformula.expressions.syntax import name
from gformula.imputation.cohort.choosing import make_imputer
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.inference.resampling import Resampler, repeat_people
from gformula.messages import Message
from gformula.models.design import SnapshotRows
from gformula.models.model import Fitted
from gformula.numerics.arrays import Array
from gformula.plan.compile import compile_plan
from gformula.plan.fitting import ENDING_OF, CompletedCohort
from gformula.plan.plan import Equation, Plan
from gformula.spec.settings import Imputation
from gformula.spec.specification import NATURAL_COURSE

# The truth is simulated in this many copies of the cohort, within these numbers of people.
COPIES_FOR_TRUTH, LEAST_PEOPLE, MOST_PEOPLE = 100, 200_000, 2_000_000
PEOPLE_AT_ONCE = 10_000


class SimulatedCohort(NamedTuple):
    cohort: Cohort  # with its blanks
    clusters: Array | None
    strata: Array | None


@dataclass(frozen=True, kw_only=True)
class World:
    plan: Plan
    completed: Cohort  # whose first rows are resampled
    fits: dict[str, Fitted]
    exits: Exits
    blanks: BlankModels
    resampler: Resampler

    def _simulation(self, plan: Plan, rng: np.random.Generator, draws_outcome: bool) -> Simulation:
        # A recorded first treatment would carry this cohort's chance imbalance into every other.
        return Simulation(
            plan,
            self.fits,
            streams_for(plan, rng),
            draws_outcome=draws_outcome,
            draws_first_treatments=True,
        )

    def truth(self, rng: np.random.Generator) -> Curves:
        plan, cohort, size = self.plan, self.completed.follow_up, len(self.completed)
        people = np.tile(np.arange(size), max(1, PEOPLE_AT_ONCE // size))
        wanted = np.clip(COPIES_FOR_TRUTH * size, LEAST_PEOPLE, MOST_PEOPLE)
        curves, batches = Curves.zeros(plan), int(-(-wanted // len(people)))
        for _ in range(batches):
            intervals = self._simulation(plan, rng, False).run(cohort, people)
            curves.add(average(plan, intervals, cohort, people), 1 / batches)
        return curves

    def prepare(self, data: None) -> Callable[[np.random.Generator], SimulatedCohort]:
        """To the runner a world is an imputer: it makes a data set from a random stream."""
        return self.cohort

    def cohort(self, rng: np.random.Generator) -> SimulatedCohort:
        source, plan = self.completed, self.plan
        people = repeat_people(self.resampler.times_drawn(rng))
        with np.errstate(all="ignore"):
            by_time, outcome, last, ending = self._follow(people, rng)
        order = np.argsort(-last, kind="stable")
        risk_sets = RiskSets(0 * last, last[order] + source.history, len(source.times))
        by_time = [*(at_time[:, people] for at_time in source.by_time[: source.history]), *by_time]
        cohort = replace(
            source,
            risk_sets=risk_sets,
            by_time=tuple(
                at_time.take(order[:size], axis=1)
                for at_time, size in zip(by_time, risk_sets.sizes, strict=True)
            ),
            baseline=source.baseline.take(people[order], axis=1),
            ending=ending[order],
            weights=source.weights[people[order]] / source.weights[people].mean(),
            people=np.arange(len(people)),
        )
        _record_outcome(cohort, outcome[order])
        # Each copy of a cluster is a cluster of its own.
        copy = np.arange(len(people)) - np.searchsorted(people, people)
        return SimulatedCohort(
            self.blanks.applied(cohort, rng),
            None if plan.clusters is None else (plan.clusters[people] + len(source) * copy)[order],
            None if plan.strata is None else plan.strata[people[order]],
        )

    def _follow(
        self, people: Array, rng: np.random.Generator
    ) -> tuple[list[Array], Array, Array, Array]:
        """Everyone's values at every time, final outcome, last time, and how that ends."""
        cohort, final = self.completed.follow_up, len(self.plan.times) - 1
        plan = replace(self.plan, strategies={NATURAL_COURSE: {}}, reported=np.array([final]))
        last, ending = np.full(len(people), final), np.full(len(people), FOLLOWED)
        followed, by_time = np.ones(len(people), dtype=bool), []
        for interval in self._simulation(plan, rng, True).run(cohort, people):
            snapshot = interval.snapshot
            values = [snapshot.array(name(column.name)) for column in cohort.varying]
            by_time.append(np.array(values).reshape(-1, len(people)))
            for way, hazard in self._hazards(interval):
                ends = followed & (rng.random(len(people)) < hazard)
                last[ends], ending[ends], followed[ends] = snapshot.index, way, False
        outcome = (
            np.empty(len(people))
            if plan.outcome_kind.is_event
            else snapshot.array(plan.outcome.node)
        )
        return by_time, outcome, last, ending

    def _hazards(self, interval: SimulatedInterval) -> Iterator[tuple[int, Array]]:
        """The ways in which a row can be the last, in their order."""

        def of(equation: Equation) -> Array:
            assert equation.model
            rows = SnapshotRows(equation.model.design, interval.snapshot, {})
            return self.fits[equation.key].fit.mean(rows)

        yield from ((ENDING_OF[equation.role], of(equation)) for equation in self.exits.within)
        if interval.competing is not None:
            yield COMPETING, interval.competing
        if self.plan.outcome_kind.is_event and interval.outcome is not None:
            yield EVENT, interval.outcome
        if (
            self.exits.leaving
            and interval.snapshot.index in self.exits.cohort.follow_up.leaving_times
        ):
            yield FOLLOWED, of(self.exits.leaving)


def _record_outcome(cohort: Cohort, final: Array) -> None:
    """A measured outcome exists only for those who come through its interval."""
    if not (outcome := cohort.outcome):
        return
    if cohort.repeated:
        for index, at_time in enumerate(cohort.by_time):
            at_time[-1, ~cohort.exists_at(outcome, index)] = np.nan
    else:
        position = cohort.baseline_columns.index(cohort.columns[outcome])
        cohort.baseline[position] = np.where(cohort.exists(outcome), final, np.nan)


def fit_world(prepared: Prepared, rng: np.random.Generator, messages: list[Message]) -> World:
    """On the data as the joint imputer completes them, whichever imputer is to be tested."""
    imputer, cohort = prepared.imputer, prepared.cohort
    if imputer and not (
        isinstance(imputer, CohortJoint) and not prepared.spec.imputation.iterations
    ):
        said: list[Message] = []
        imputer = make_imputer(Imputation(), prepared.plan, cohort, prepared.request, said)
        messages += [one for one in said if one.severity != "note"]
    completed = imputer.prepare(cohort)(rng) if imputer else cohort
    spec = true_specification(prepared, messages)
    plan = compile_plan(spec, completed, prepared.provenance, [Parametric], [])
    strategies = {strategy: plan.strategies[strategy] for strategy in prepared.plan.strategies}
    plan = replace(plan, strategies=strategies, reference=prepared.plan.reference)
    rows, exits = CompletedCohort(plan, completed), Exits(plan, completed)
    chances = Chances(rows, completed.weights, rng, {})
    chances.of_staying(exits)
    chances.of_returning(exits)
    equations = [*plan.first_treatments.values(), *Parametric(plan, completed).equations]
    fits = {
        equation.key: rows.fit(equation, completed.weights, rng)
        for equation in equations
        if equation.model
    }
    return World(
        plan=plan,
        completed=completed,
        fits={key: regression.fitted for key, regression in chances.regressions.items()} | fits,
        exits=exits,
        blanks=BlankModels(cohort),
        resampler=prepared.resampler,
    )
