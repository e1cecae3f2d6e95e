"""Defines `Analysis`, the entry point for a cohort."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.check import Check, check
from gformula.analysis.cohort.coverage.study import measure_coverage
from gformula.analysis.cohort.one_model import statsmodels_result
from gformula.analysis.cohort.preparing.loading import CohortData
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.analysis.cohort.run import run
from gformula.analysis.results.copies import stack_copies
from gformula.analysis.results.coverage import Coverage
from gformula.analysis.results.folder import locked
from gformula.analysis.results.result import Result
from gformula.data.cohort import Cohort, cohort_frame
from gformula.errors import InputError
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.estimators.cohort.parametric.histories import simulated_histories
from gformula.inference.job import HISTORIES
from gformula.inference.runner import Execution
from gformula.inference.workers import one_thread
from gformula.messages import announce
from gformula.numerics.streams import choose_seed, stream
from gformula.plan.fitting import CompletedCohort
from gformula.progress import showing_progress
from gformula.spec.specification import Specification


class Analysis(Specification):
    """A g-formula analysis: the analysis file's tables, with the keys of [data] at the top level.

    Any table may be given as a dict.

    Example:
        >>> analysis = gf.Analysis(
        ...     id="child",
        ...     time="month",
        ...     variables=[gf.Normal("waz ~ lag(waz) + lag(art)"), gf.Binary("art ~ waz")],
        ...     outcome=gf.Survival("died ~ waz + art + month"),
        ...     strategies={"always": {"art": 1}, "when low": {"art": "start_when(waz < -2)"}},
        ...     estimation={"simulations": 2000},
        ...     inference={"bootstraps": 10, "seed": 1},
        ... )
        >>> result = analysis.run(gf.examples.hiv_cohort(500))
        >>> result.estimates["strategy"].unique().tolist()
        ['natural course', 'always', 'when low']
    """

    def run(
        self,
        data: CohortData = None,
        *,
        baseline: CohortData = None,
        n_jobs: int = -1,
        scheduler: str | None = None,
        out: str | Path | None = None,
        overwrite: bool = False,
        progress: bool = False,
        memory: float | None = None,
    ) -> Result:
        """Estimate the outcome under each strategy, with intervals, checks and comparisons.

        Args:
            data: A DataFrame or a path. By default the analysis's `file`.
            baseline: A second table, with one row per person. By default its `baseline_file`.
            n_jobs: The number of worker processes, or -1 for all cores.
            scheduler: The address of a Dask scheduler to run on.
            out: A folder for the results. Replicates are saved there as they finish, and reused.
            overwrite: Replace the results of another analysis in that folder.
            progress: Show a progress bar.
            memory: The gigabytes that all processes may use. By default what is free.
        """
        execution = Execution(n_jobs, scheduler, progress, memory)
        with one_thread(), showing_progress(progress):
            result = run(prepare(self, data, baseline, gigabytes=memory), execution, out, overwrite)
        announce(result.warnings)
        return result

    def check(
        self,
        data: CohortData = None,
        *,
        baseline: CohortData = None,
        n_jobs: int = -1,
        progress: bool = False,
        memory: float | None = None,
    ) -> Check:
        """Validate, fit the original data once, and estimate the run time.

        Args:
            data: A DataFrame or a path. By default the analysis's `file`.
            baseline: A second table, with one row per person. By default its `baseline_file`.
            n_jobs: The number of worker processes, or -1 for all cores.
            progress: Say what is being done, where that takes a while.
            memory: The gigabytes that all processes may use. By default what is free.
        """
        execution = Execution(n_jobs, gigabytes=memory)
        with one_thread(), showing_progress(progress):
            return check(prepare(self, data, baseline, gigabytes=memory), execution)

    def coverage(
        self,
        data: CohortData = None,
        *,
        baseline: CohortData = None,
        runs: int = 200,
        n_jobs: int = -1,
        scheduler: str | None = None,
        out: str | Path | None = None,
        overwrite: bool = False,
        progress: bool = False,
        memory: float | None = None,
    ) -> Coverage:
        """Measure bias, coverage and power, on cohorts simulated from the fitted models.

        It cannot reveal a fault in those models themselves.

        Args:
            data: A DataFrame or a path. By default the analysis's `file`.
            baseline: A second table, with one row per person. By default its `baseline_file`.
            runs: The number of simulated cohorts. Each takes as long as the whole analysis.
            n_jobs: The number of worker processes, or -1 for all cores.
            scheduler: The address of a Dask scheduler to run on.
            out: A folder for the results. Runs are saved there as they finish, and reused.
            overwrite: Replace the results of another analysis in that folder.
            progress: Show a time estimate and a progress bar.
            memory: The gigabytes that all processes may use. By default what is free.
        """
        execution = Execution(n_jobs, scheduler, progress, memory)
        with one_thread(), showing_progress(progress):
            prepared = prepare(self, data, baseline, gigabytes=memory)
            with locked(out) as folder:
                result = measure_coverage(prepared, runs, execution, folder, overwrite)
        announce(result.warnings)
        return result

    def simulate(
        self, data: CohortData = None, *, baseline: CohortData = None, copies: int = 1
    ) -> pd.DataFrame:
        """Simulate histories under each strategy, for `copies` of the (once imputed) cohort.

        Args:
            data: A DataFrame or a path. By default the analysis's `file`.
            baseline: A second table, with one row per person. By default its `baseline_file`.
            copies: How many times each person is simulated.
        """
        if Parametric.name not in self.estimation.estimator or copies < 1:
            raise InputError("simulating needs the parametric estimator, and at least one copy.")
        with one_thread(), np.errstate(all="ignore"):
            prepared, seed = prepare(self, data, baseline), choose_seed(self.inference.seed)
            completed = CompletedCohort(prepared.plan, prepared.data_sets(seed).imputed(0))
            estimator = Parametric(prepared.plan, prepared.cohort)
            return simulated_histories(estimator, completed, copies, stream(seed, HISTORIES))

    def impute(
        self,
        data: CohortData = None,
        *,
        baseline: CohortData = None,
        imputations: int = 10,
        bootstraps: int = 0,
    ) -> pd.DataFrame:
        """Give completed copies of the cohort, stacked as `gformula.impute` stacks them.

        In bootstrap samples people are numbered afresh, so that each copy is a person of its own.

        Args:
            data: A DataFrame or a path. By default the analysis's `file`.
            baseline: A second table, with one row per person. By default its `baseline_file`.
            imputations: The number of completed copies of each data set.
            bootstraps: The number of bootstrap samples to impute, or 0 for the data themselves.
        """
        with one_thread():
            prepared = prepare(self, data, baseline)

            def frames(cohort: Cohort) -> pd.DataFrame:
                ids = np.arange(1, len(cohort) + 1) if bootstraps else prepared.provenance.ids
                return cohort_frame(cohort, prepared.request, ids)

            data_sets = prepared.data_sets(choose_seed(self.inference.seed))
            return stack_copies(data_sets, frames, imputations, bootstraps)

    def to_statsmodels(
        self,
        model: str,
        data: CohortData = None,
        *,
        baseline: CohortData = None,
        imputation: int = 1,
        strategy: str | None = None,
        time: float | None = None,
    ) -> Any:
        """Give one regression as a fitted statsmodels result, for its summary and residuals.

        Its rows are named by person and time.

        Args:
            model: The column that it explains, or its name in the table of coefficients.
            data: A DataFrame or a path. By default the analysis's `file`.
            baseline: A second table, with one row per person. By default its `baseline_file`.
            imputation: Which completed data set. With a seed, the first is that of the table.
            strategy: For a sequential regression of the outcome, its strategy.
            time: And its time. By default the last.
        """
        with one_thread(), np.errstate(all="ignore"):
            prepared = prepare(self, data, baseline)
            return statsmodels_result(prepared, model, imputation, strategy, time)
