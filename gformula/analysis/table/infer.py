"""Imputation and the bootstrap around any estimator of a flat table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.results.copies import stack_copies
from gformula.analysis.results.folder import locked, new_manifest
from gformula.analysis.results.identity import hash_arrays
from gformula.analysis.results.inference_result import InferenceResult
from gformula.analysis.table.data_sets import TableData, given_frames, table_data_sets
from gformula.analysis.table.joint import ignored_terms
from gformula.data.readers.arrow import as_pandas
from gformula.data.table import Table
from gformula.disclosure import Disclosure
from gformula.errors import InputError, suggest
from gformula.estimators.table.function import bind_estimator
from gformula.imputation.diagnostics import chain_warnings, compare_distributions, table_missingness
from gformula.imputation.table.base import BoundImputer
from gformula.inference.intervals import IntervalMethod
from gformula.inference.job import IMPUTATION, IMPUTED, DataSets, Job, Key
from gformula.inference.ledger import Ledger
from gformula.inference.replicates import Replicates
from gformula.inference.runner import Execution, complete
from gformula.inference.schedule import find_methods, make_schedule
from gformula.inference.summary import summarise
from gformula.inference.workers import one_thread
from gformula.manifest import Manifest
from gformula.messages import announce, message
from gformula.numerics.arrays import Array
from gformula.numerics.streams import choose_seed, stream
from gformula.reporting.messages import messages_table
from gformula.spec.settings import Inference
from gformula.topics import released
from gformula.topics.base import Guard, Tables
from gformula.topics.bookkeeping import FAILURES, MESSAGES
from gformula.topics.missing import CONVERGENCE, IMPUTED_VALUES, MISSINGNESS

Methods = Sequence[str | IntervalMethod] | str | None


def infer(
    data: TableData,
    estimator: Any,
    *,
    methods: Methods = None,
    imputer: Any = "chained",
    bootstraps: int = 200,
    imputations: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    ratios: Sequence[str] = (),
    n_jobs: int = -1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> InferenceResult:
    """Estimate any statistic of a table, with intervals that allow for sampling and missing values.

    Args:
        data: One row per person. It may also be imputations made elsewhere, stacked or as a list.
        estimator: One such as `linear(...)`, or a function of a completed frame that returns a
            number, a mapping, a pair (estimates, variances) or a statsmodels fit.
        methods: The intervals. By default "von_hippel".
        imputer: "chained", "emb", an imputer such as `Chained`, or a function of a frame and a
            random generator. For `linear` and `logistic`, "joint" imputes from their formula.
        bootstraps: The number of bootstrap samples.
        imputations: The imputations of each data set: by default 2 for "von_hippel" alone, else 10.
        level: The confidence level.
        seed: The seed of every random number. By default one is drawn.
        cluster: The column whose groups the bootstrap resamples whole.
        strata: The column within whose groups it resamples.
        ratios: The estimates to pool on the log scale.
        n_jobs: The number of worker processes, or -1 for all cores.
        scheduler: The address of a Dask scheduler to run on.
        out: A folder for the results. Replicates are saved there as they finish, and reused.
        overwrite: Replace the results of another analysis in that folder.
        progress: Show a progress bar.

    Example:
        >>> first = gf.examples.hiv_cohort(500).query("month == 0")[["waz", "haz", "age"]]
        >>> result = gf.infer(first, gf.linear("waz ~ haz"), imputer="emb", seed=1)
        >>> result.estimates["quantity"].tolist()
        ['intercept', 'haz']
    """
    settings = Inference.checked(
        methods=methods, bootstraps=bootstraps, imputations=imputations, level=level, seed=seed
    )
    execution = Execution(n_jobs, scheduler, progress)
    with locked(out) as folder, one_thread():
        seed = choose_seed(settings.seed, folder.saved_seed() if folder else None)
        data_sets, messages = table_data_sets(data, imputer, seed, cluster, strata, estimator)
        used, supplied = data_sets.imputer, len(data_sets.supplied)
        schedule = make_schedule(
            settings.methods, bootstraps, imputations, used is not None, supplied
        )
        bound = bind_estimator(estimator, data_sets.imputed(0), given_frames(data))
        is_ratio = _flag(ratios, bound.names)
        job = Job(data_sets, bound)
        variances = job.estimate(Key(IMPUTED, 0, 0))[1]
        if variances is None and any(method.name == "rubin" for method in schedule.methods):
            raise InputError(
                "rubin needs the estimator's own variances. Return (estimates, variances) or a "
                "statsmodels fit, or use mi_boot."
            )
        manifest = Manifest(seed=seed)
        if folder:
            identity = {"data": _hash(data_sets), "estimator": estimator, "imputer": imputer}
            identity |= {"cluster": cluster, "strata": strata}
            manifest = new_manifest("infer", identity, seed)
            folder.claim(manifest, overwrite)
        ledger = Ledger(schedule.shapes, bound.names)
        complete(job, ledger, execution, folder.store if folder else None)
        replicates = ledger.replicates(bound.complete_df)
        estimates, advice = summarise(replicates, schedule.methods, level, is_ratio)
        tables = {FAILURES: ledger.failures(), **_imputation_tables(data_sets)}
        messages += [*data_sets.resampler.messages(), *ledger.messages(), *advice]
        if isinstance(used, BoundImputer):
            messages += ignored_terms(estimator, used, data_sets.data)
        messages += [*chain_warnings(tables[CONVERGENCE]), *schedule.messages]
        tables[MESSAGES] = messages_table(messages)
        manifest = manifest.replace(level=level, ratios=list(ratios)).with_messages(messages)
        shown = released(Guard(Disclosure(), tables))
        result = InferenceResult(estimates, replicates, shown, manifest.to_json())
        if folder:
            result._write_numbers(folder)
    announce(result.warnings)
    return result


def pool(
    estimates: pd.DataFrame | Replicates,
    methods: Methods = None,
    *,
    level: float = 0.95,
    ratios: Sequence[str] = (),
    complete_df: float | None = None,
) -> InferenceResult:
    """Make intervals from estimates that were made elsewhere, on imputed or resampled data.

    Args:
        estimates: `Replicates`, or a table with columns `bootstrap`, `imputation` and `estimate`,
            and if needed `quantity`, `variance` and `order`. A blank or zero `bootstrap` marks the
            imputed original data.
        methods: The intervals. By default the best that the estimates allow.
        level: The confidence level.
        ratios: The estimates to pool on the log scale.
        complete_df: The degrees of freedom that complete data would have had.

    Example:
        >>> table = pd.DataFrame({"imputation": range(5), "estimate": 2, "variance": 1})
        >>> gf.pool(table).estimates[["method", "estimate"]].to_numpy().tolist()
        [['rubin', 2.0]]
    """
    settings = Inference.checked(methods=methods, level=level)
    replicates = estimates
    if not isinstance(replicates, Replicates):
        replicates = Replicates.from_frame(as_pandas(replicates))
    if complete_df is not None:
        replicates = replace(replicates, complete_df=complete_df)
    default = "mi_boot" if replicates.impute_first.size else "rubin"
    default = "von_hippel" if replicates.bootstrap_first.size else default
    chosen = find_methods(settings.methods or [default])
    table, advice = summarise(replicates, chosen, level, _flag(ratios, replicates.names))
    for order in {method.order for method in chosen}:
        if absent := int(np.isnan(getattr(replicates, order)).all(axis=-1).sum()):
            text = f"{absent:,} '{order}' estimates are absent, and are left out."
            advice.append(message("failed_replicates", text))
    manifest = Manifest(level=level, ratios=list(ratios)).with_messages(advice)
    result = InferenceResult(table, replicates, {}, manifest.to_json())
    announce(result.warnings)
    return result


def impute(
    data: pd.DataFrame,
    imputer: Any = "chained",
    *,
    imputations: int = 10,
    bootstraps: int = 0,
    seed: int | None = None,
    cluster: str | None = None,
    strata: str | None = None,
) -> pd.DataFrame:
    """Return completed copies of the data, stacked with columns `.imp` and `.id`, as in R's mice.

    Copy 0 is the original. With `bootstraps`, each sample is imputed and `.boot` numbers them.

    Args:
        data: One row per person.
        imputer: "chained", "emb", an imputer such as `Chained`, or a function of a frame and a
            random generator.
        imputations: The number of completed copies of each data set.
        bootstraps: The number of bootstrap samples to impute, or 0 for the data themselves.
        seed: The seed of every random number. By default one is drawn.
        cluster: The column whose groups the bootstrap resamples whole.
        strata: The column within whose groups it resamples.

    Example:
        >>> first = gf.examples.hiv_cohort(200).query("month == 0")[["waz", "haz", "age"]]
        >>> gf.impute(first, imputations=2, seed=1).groupby(".imp")["haz"].count().tolist()[1:]
        [200, 200]
    """
    with one_thread():
        data_sets = table_data_sets(data, imputer, choose_seed(seed), cluster, strata)[0]
        return stack_copies(data_sets, Table.to_frame, imputations, bootstraps)


def _imputation_tables(data_sets: DataSets) -> Tables:
    """Make the tables of what is missing, of the imputed values, and of convergence."""
    table, completed, imputer = data_sets.data, data_sets.imputed(0), data_sets.imputer
    comparisons = zip(table.columns, completed.values, np.isnan(table.values), strict=True)
    compared = [row for column in comparisons for row in compare_distributions(*column)]
    rng = stream(data_sets.seed, IMPUTATION, 0)
    log = imputer.convergence(table, rng) if isinstance(imputer, BoundImputer) else []
    return {
        MISSINGNESS: table_missingness(table),
        IMPUTED_VALUES: pd.DataFrame(compared),
        CONVERGENCE: pd.DataFrame(log),
    }


def _flag(chosen: Sequence[str], names: tuple[str, ...]) -> Array:
    """Flag the estimates that `ratios` names, and refuse a name that is none of them."""
    for name in chosen:
        if name not in names:
            raise InputError(
                f"'ratios' names '{name}', which is no estimate. {suggest(name, names)}"
            )
    return np.isin(names, list(chosen))


def _hash(data_sets: DataSets) -> str:
    """Hash the data, with any imputations and any columns that are only passed along."""
    tables = [data_sets.data, *data_sets.supplied]
    passed_along = data_sets.data.original.drop(columns=data_sets.data.names)
    hashed = pd.util.hash_pandas_object(passed_along, index=False).sum() if passed_along.size else 0
    text = f"{data_sets.data.columns} {hashed}"
    return hash_arrays(*(table.values for table in tables), text=text)
