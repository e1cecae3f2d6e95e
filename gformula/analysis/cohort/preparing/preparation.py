"""Reads, checks and compiles an analysis: everything that comes before the first fit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.flow import Flow
from gformula.analysis.cohort.preparing.loading import CohortData, Given, load_cohort, open_further
from gformula.analysis.cohort.preparing.memory import Footprint, footprint, require_room
from gformula.analysis.results.identity import hash_arrays
from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.data.request import Request
from gformula.errors import GformulaError, InputError, Problems
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.combined import Estimators, diagnose
from gformula.estimators.cohort.stored import Stored
from gformula.imputation.cohort.base import CohortImputer
from gformula.imputation.cohort.choosing import make_imputer
from gformula.inference.job import DataSets
from gformula.inference.pool import leave_to_a_worker, started_early
from gformula.inference.resampling import Resampler
from gformula.inference.schedule import Schedule, for_subsamples, make_schedule
from gformula.intake.records.selecting import DatedTables
from gformula.messages import Message, message, ranked
from gformula.numerics.cache import cache_is_empty
from gformula.numerics.streams import draw_bootstrap, stream
from gformula.plan.checks import filled_at_random
from gformula.plan.compile import compile_plan
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.populations.eligibility import after_reading, before_reading
from gformula.populations.target import with_target
from gformula.progress import stage
from gformula.prose import joined
from gformula.spec.specification import Specification, from_the_first_start, unswept

PEOPLE_REHEARSED = 500


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """An analysis that is read, checked and compiled, and so ready for its first fit."""

    written: Specification
    spec: Specification  # the same, with any sweep spelled out
    request: Request
    cohort: Cohort  # with its blanks, where they are known
    provenance: Provenance
    flow: Flow
    plan: Plan
    plan_for_imputing: Plan
    imputer: CohortImputer | None
    supplied: list[Cohort]
    footprint: Footprint
    schedule: Schedule
    given: Given
    messages: list[Message]

    @cached_property
    def estimators(self) -> Estimators:
        return Estimators(self.plan, self.cohort)

    @cached_property
    def stored(self) -> Stored:
        return Stored(self.estimators)

    @cached_property
    def resampler(self) -> Resampler:
        """What draws the bootstrap samples, by the population's clusters and strata."""
        return self.data_sets(0).resampler

    @property
    def share(self) -> float:
        """The share of the cohort that each bootstrap sample holds."""
        return self.plan.population.share(len(self.cohort))

    def data_sets(self, seed: int) -> DataSets:
        """Give the imputed and resampled data sets that follow from a seed."""
        return data_sets_of(self.plan, self.cohort, self.imputer, seed, self.supplied)

    def data_hash(self) -> str:
        """Hash all the data that the estimates depend on, for a folder to recognise them by."""
        targets = [target] if (target := self.plan.population.target) else []
        arrays = [
            a
            for c in (self.cohort, *self.supplied, *targets)
            for a in (c.times, *c.by_time, c.baseline, c.ending, c.weights)
        ]
        if self.cohort.history or not self.cohort.risk_sets.enter_together:
            arrays += [np.array([self.cohort.history]), self.cohort.risk_sets.first]
        arrays += [*self.provenance.groups.values(), *(target.people for target in targets)]
        return hash_arrays(*arrays, text=repr(self.cohort.columns))


def data_sets_of(
    plan: Plan,
    cohort: Cohort,
    imputer: CohortImputer | None,
    seed: int,
    supplied: Sequence[Cohort] = (),
) -> DataSets:
    """Give a cohort's data sets, which are resampled as the plan's population was sampled."""
    population, people = plan.population, cohort.people
    design = (None if of is None else of[people] for of in (population.clusters, population.strata))
    resampler = Resampler.of(len(people), *design).needing(cohort.by_level(plan.treatments))
    return DataSets(cohort, imputer, resampler, seed, supplied, population.share(len(people)))


def prepare(
    spec: Specification,
    data: CohortData,
    baseline: CohortData = None,
    dated: DatedTables | None = None,
    gigabytes: float | None = np.inf,
) -> Prepared:
    """Read the data, compile the analysis against them, and choose its imputer and replicates.

    `gigabytes` is the memory that it must fit in, or None for what is free.
    """
    stage("Reading the data")
    written, spec = spec, from_the_first_start(unswept(spec))
    given, (as_read, request) = Given(data, baseline, dated or DatedTables()), before_reading(spec)
    loaded = load_cohort(as_read, request, given)
    cohort, supplied, messages = loaded.cohort, loaded.supplied, loaded.messages
    request, model_data = after_reading(spec, request, cohort, messages), (*supplied, cohort)[0]

    stage("Checking the models against the data")
    estimators = [ESTIMATORS[name] for name in spec.estimation.estimator]
    plan = compile_plan(spec, model_data, loaded.provenance, estimators, messages)
    if spec.target_file:
        source = open_further(spec, spec.target_file)
        read = [node for estimator in estimators for node in estimator.read_at_start(plan)]
        plan = with_target(plan, spec, model_data, source, read, messages)
    needed = footprint(cohort, plan, len(supplied))
    require_room(needed, gigabytes)
    rehearse(plan, model_data)

    stage("Preparing the imputer")
    imputing = plan.population.of_everyone(plan, spec, model_data)
    imputer = None
    if not supplied:
        imputer = make_imputer(spec.imputation, imputing, cohort, request, messages)
    _require_nested(spec, plan, loaded.provenance)
    schedule, size = _schedule(spec, imputer is not None, len(supplied)), spec.inference.subsample
    if schedule.bootstraps and size and size < len(cohort):
        plan = plan.with_population(subsample=size)
        schedule = for_subsamples(schedule, imputer is not None)
    elif schedule.bootstraps and size:
        text = "The cohort is no larger than 'subsample', so each bootstrap sample is full size."
        messages.append(message("intervals", text))
    prepared = Prepared(
        written=written,
        spec=spec,
        request=request,
        cohort=cohort,
        provenance=loaded.provenance,
        flow=loaded.flow,
        plan=plan,
        plan_for_imputing=imputing,
        imputer=imputer,
        supplied=supplied,
        footprint=needed,
        schedule=schedule,
        given=given,
        messages=messages,
    )
    if schedule.bootstraps:
        messages += prepared.resampler.messages()
    return replace(prepared, messages=ranked([*messages, *schedule.messages]))


def _schedule(spec: Specification, incomplete: bool, supplied: int) -> Schedule:
    """Choose the intervals and replicates, and refuse `rubin` where there are no variances."""
    settings, problems = spec.inference, Problems()
    with problems.collect("[inference]"):
        schedule = make_schedule(
            settings.methods, settings.bootstraps, settings.imputations, incomplete, supplied
        )
        lacking = [name for name in spec.estimation.estimator if not ESTIMATORS[name].has_variances]
        uses_rubin = any(method.name == "rubin" for method in schedule.methods)
        if uses_rubin and spec.estimation.by_subgroup:
            raise InputError("rubin has no variances for 'by_subgroup'. Use mi_boot.")
        if uses_rubin and len(lacking) == len(spec.estimation.estimator):
            raise InputError(
                'rubin needs an estimator\'s own variance, which only "tmle" has. Use mi_boot, '
                "which is Rubin's rules with bootstrap variances."
            )
    problems.raise_any()
    if uses_rubin and lacking:
        text = f"There are no rubin intervals for {joined(lacking)}, for want of variances."
        schedule = replace(schedule, messages=(*schedule.messages, message("intervals", text)))
    resamples = any(method.order != "imputed" for method in schedule.methods)
    return schedule if resamples else replace(schedule, bootstraps=0)


def _require_nested(spec: Specification, plan: Plan, provenance: Provenance) -> None:
    """Refuse a cluster that lies in several strata."""
    clusters, strata = plan.population.clusters, plan.population.strata
    if clusters is not None and strata is not None:
        spanning = (pd.Series(strata).groupby(clusters).transform("nunique") > 1).to_numpy()
        if spanning.any():
            raise InputError(
                f"{provenance.place_of_person(int(spanning.argmax()))}, the {spec.cluster} is "
                f"found in more than one {spec.strata}. Each cluster must lie in one stratum, with "
                "a name of its own."
            )


def rehearse(plan: Plan, cohort: Cohort) -> None:
    """Have a worker estimate on a few people, if nothing has been compiled yet.

    This process prepares the imputer meanwhile. The worker's numbers are thrown away.
    The compiled code reaches the other processes through the cache.
    """
    if started_early() and cache_is_empty():
        people = np.unique(np.linspace(0, len(cohort) - 1, PEOPLE_REHEARSED).astype(np.intp))
        leave_to_a_worker(partial(_rehearsal, plan, cohort.take(people)))


def _rehearsal(plan: Plan, cohort: Cohort) -> None:
    plan = replace(plan, only_checking=True)
    with np.errstate(all="ignore"), suppress(GformulaError):  # so few people may defeat a model
        completed, rng = CompletedCohort(plan, filled_at_random(cohort)), stream(0)
        estimators = Estimators(plan, cohort)
        diagnose(estimators, completed, rng)
        estimators.on(completed)(draw_bootstrap(len(cohort), rng), rng)
