"""Runs the whole analysis on many simulated cohorts whose truth is known."""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from gformula.analysis.cohort.coverage import findings
from gformula.analysis.cohort.coverage.world import Sample, World
from gformula.analysis.cohort.describing.facts import facts_of, identity_of
from gformula.analysis.cohort.estimating.estimated import estimate_table
from gformula.analysis.cohort.estimating.first_fit import START_UP_SECONDS, cost_of, fit_first
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.preparing.memory import within_memory
from gformula.analysis.cohort.preparing.preparation import Prepared, data_sets_of
from gformula.analysis.cohort.withholding.result import guarded_messages, guarded_tables
from gformula.analysis.results.coverage import Coverage
from gformula.analysis.results.folder import Folder, new_manifest
from gformula.analysis.results.identity import as_json
from gformula.errors import FitError, Problems, count_of
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.stored import Stored
from gformula.imputation.cohort.choosing import make_imputer
from gformula.inference.job import WORLD, DataSets, Estimating, Job
from gformula.inference.ledger import Ledger
from gformula.inference.replicates import of_quantities
from gformula.inference.runner import Execution, complete
from gformula.inference.subsamples import at_full_size
from gformula.messages import message
from gformula.numerics.arrays import Array
from gformula.numerics.streams import choose_seed, stream
from gformula.plan.fitting import CompletedCohort
from gformula.progress import stage
from gformula.reporting.messages import messages_table
from gformula.reporting.view import show_duration
from gformula.topics.bookkeeping import FAILURES, MESSAGES, RESEMBLANCE

COHORTS_COMPARED = 10  # with the real one
FEW_FAILURES, FEW_RUNS = 4, 100


class _Runs(Ledger):
    """The ledger of a coverage study, in which each replicate is a whole run.

    That an analysis sometimes fails is a finding, so only wholesale failure ends the study.
    """

    unit = "runs"

    def check_failures(self) -> None:
        tried, runs = self.done[0].sum(), self.done[0].size
        if len(self.causes) > min(max(FEW_FAILURES, tried / 2), runs - 1):
            raise FitError(
                f"The analysis fails on most simulated cohorts ({len(self.causes)} of {tried}), so "
                f"it is too fragile for data like these. The cause: {self._cause()}"
            )

    def failures_in_words(self) -> str:
        return (
            f"The analysis failed on {len(self.causes)} of {self.done[0].size} simulated cohorts, "
            f"which are left out. The cause: {self._cause()}"
        )

    def _cause(self) -> str:
        """Give the commonest cause of failure, as a sentence."""
        return f"{self.failures()['cause'][0].rstrip('.')}."


def measure_coverage(
    prepared: Prepared, runs: int, execution: Execution, folder: Folder | None, overwrite: bool
) -> Coverage:
    """Fit the world, analyse `runs` of its cohorts, and compare their answers with its truth."""
    _refuse_unsupported(prepared, runs)
    seed = choose_seed(prepared.spec.inference.seed, folder.saved_seed() if folder else None)
    # Even beside subsamples, each worker holds a whole cohort here.
    whole = replace(prepared, plan=prepared.plan.with_population(subsample=None))
    execution = within_memory(execution, [whole])
    started = time.perf_counter()
    first = fit_first(prepared, seed)
    first_seconds = time.perf_counter() - started
    manifest = new_manifest("coverage", _identity(prepared), seed)
    if folder:
        folder.claim(manifest, overwrite, has_rule=prepared.plan.disclosure.hides_counts)
    messages = [message("coverage_limits", text) for text in _limits(prepared, runs)]
    rng = stream(seed, WORLD)
    with np.errstate(all="ignore"):
        world = World(prepared, rng, messages)
        truth = world.truth(rng)
    job = Job(DataSets(None, world, prepared.resampler, seed), WholeAnalysis(prepared))
    ledger = _Runs([(runs, 1), (0, 0), (0, 0)], job.estimator.names)
    if execution.progress:
        each = 2 * first_seconds + cost_of(first, prepared.schedule).seconds
        stage("")
        tqdm.write(_time_estimate(runs, each, execution), file=sys.stderr)
    complete(job, ledger, execution, folder.store if folder else None)
    replicates = ledger.replicates()
    with np.errstate(all="ignore"):
        table = findings.coverage_table(prepared, truth, replicates.imputed)
        messages += [*findings.verdicts(prepared, table), *ledger.messages()]
    cohorts = [job.data_sets.imputed(run).cohort for run in range(COHORTS_COMPARED)]
    messages = guarded_messages(messages, prepared)
    manifest = manifest.replace(
        analysis=as_json(prepared.written.describe()),
        facts=facts_of(prepared, first).guarded(prepared.plan.disclosure),
        level=prepared.spec.inference.level,
    ).with_messages(messages)
    tables = {
        RESEMBLANCE: findings.resemblance_table(prepared, cohorts),
        FAILURES: ledger.failures(),
        MESSAGES: messages_table(messages),
    }
    result = Coverage(table, replicates, guarded_tables(tables, prepared), manifest.to_json())
    if folder:
        result._write_numbers(folder)
        result._write_report(folder)
    return result


def _refuse_unsupported(prepared: Prepared, runs: int) -> None:
    """Refuse whatever the world cannot simulate, naming every such thing at once."""
    problems, cannot = Problems(), "coverage cannot be measured with"
    if not isinstance(runs, int | np.integer) or runs < 2:
        problems.add(f"'runs' is {runs!r}. Give a whole number of simulated cohorts, such as 200.")
    if not prepared.cohort.risk_sets.enter_together:
        problems.add(
            f"{cannot} late entry, as the analysis has no model of who joins when. Measure it on "
            "those present at the first time."
        )
    if prepared.supplied:
        problems.add(
            f"{cannot} imputations made elsewhere, as each simulated cohort needs its own. Give "
            "the incomplete data."
        )
    if any(column.has_detection_limits for column in prepared.cohort.columns.values()):
        problems.add(f"{cannot} 'detection_limits'. Leave out those columns, to test the rest.")
    if prepared.spec.imputation.delta:
        problems.add(f"{cannot} a 'delta', as simulated values are missing at random. Remove it.")
    problems.raise_any()


def _identity(prepared: Prepared) -> dict[str, object]:
    """Describe what decides a saved run's values, so that a folder of another study is refused.

    A replicate is a whole analysis here, so the intervals' settings count too. So does the model of
    censoring, which the world simulates.
    """
    spec, schedule = prepared.spec, prepared.schedule
    methods = [method.name for method in schedule.methods]
    inference = [methods, schedule.shapes, spec.inference.level]
    censoring = spec.describe().get("censoring")
    return identity_of(prepared) | {"inference": inference, "censoring": censoring}


def _limits(prepared: Prepared, runs: int) -> Iterator[str]:
    """Say what this study cannot show."""
    if runs < FEW_RUNS:
        yield f"With {runs} runs only a gross fault can show. Use 200 before you rely on a pass."
    if prepared.spec.visits:
        yield "Cohorts were simulated on the grid, so any bias from its coarseness does not show."
    if prepared.spec.cluster:
        yield "Clusters were resampled whole, but share only their first values in the simulation."
    if prepared.spec.sensitivity:
        yield "[sensitivity] was left out."


def _time_estimate(runs: int, seconds_each: float, execution: Execution) -> str:
    """Say how long the study will take. The first run is timed alone, and the others share out."""
    workers = 1 if execution.remote else execution.workers
    took = show_duration(START_UP_SECONDS + seconds_each * (1 + (runs - 1) / workers))
    return (
        f"{runs:,} runs take about {took} on {count_of(workers, 'worker')}. You can stop at any "
        "time, and carry on later."
    )


class WholeAnalysis:
    """Serves the runner as an estimator, whose values are `KEPT` by method and quantity.

    Levels and knots stay those of the real cohort. It goes to the workers, so it keeps only what
    they need of `Prepared`.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.plan, self.plan_for_imputing = prepared.plan, prepared.plan_for_imputing
        self.request, self.imputation = prepared.request, prepared.spec.imputation
        self.schedule, self.level = prepared.schedule, prepared.spec.inference.level
        self.names = tuple(
            f"{name} / {method.name} / {part}"
            for part in findings.KEPT
            for method in self.schedule.methods
            for name in prepared.estimators.names
        )

    def prepare(self, data: Sample) -> Estimating:
        return lambda times_drawn, rng: (self._analyse(data, rng), None)

    @np.errstate(all="ignore")
    def _analyse(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Impute, fit and replicate in one simulated study, and give its intervals."""
        (cohort, design, population), schedule = sample, self.schedule
        plan = replace(self.plan, population=population).with_population(**design)
        imputing = self.plan_for_imputing.with_population(**design)
        imputer = make_imputer(self.imputation, imputing, cohort, self.request, [])
        data_sets = data_sets_of(plan, cohort, imputer, int(rng.integers(2**31)))
        estimators, imputed = Estimators(plan, cohort), data_sets.imputed(0)
        estimators.fit_original(CompletedCohort(plan, imputed), rng)
        stored = Stored(estimators)
        ledger = Ledger(schedule.shapes, stored.names)
        ledger.add(Job(data_sets, stored).run(ledger.remaining()))
        ledger.check_failures()
        replicates = at_full_size(ledger.replicates(), data_sets.share, stored.ratios)
        replicates = of_quantities(replicates, np.arange(len(estimators.names)))
        followers = Followers(plan, data_sets, imputed)
        table, _ = estimate_table(
            plan, estimators.quantities, replicates, schedule.methods, self.level, followers
        )
        return np.ravel(table.loc[table["measure"] != "nnt", list(findings.KEPT)].T)
