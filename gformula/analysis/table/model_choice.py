"""Choosing a model across imputations, by majority, after Comulada (2015)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.table.data_sets import TableData, table_data_sets
from gformula.data.table import Table
from gformula.errors import FitError, InputError
from gformula.estimators.table import count_regression as counts
from gformula.estimators.table.count_regression import CountFormulas, MarginalEffect
from gformula.inference.workers import one_thread
from gformula.numerics.streams import choose_seed
from gformula.spec.settings import Inference

CORRECTIONS = ("none", "aic", "bic")
STATISTICS = ["imputation", "model", "loglik", "parameters", "aic", "bic", "dispersion"]
TESTS = ["imputation", "test", "model", "against", "correction", "statistic", "p_value"]


@dataclass(frozen=True)
class Comparison:
    """Which model each imputed data set prefers, with `votes` and the majority's `verdict`.

    Args:
        statistics: Each model's fit in each imputation.
        tests: The tests between models, where there are any.
        choices: Each imputation's choice.
    """

    statistics: pd.DataFrame
    tests: pd.DataFrame
    choices: pd.Series

    @property
    def votes(self) -> pd.Series:
        """How many imputations chose each model, the most first."""
        return self.choices.value_counts()

    @property
    def verdict(self) -> str | None:
        """The model chosen in over half of the imputations, if there is one."""
        return str(self.votes.index[0]) if 2 * self.votes.iloc[0] > len(self.choices) else None

    def __str__(self) -> str:
        votes = ", ".join(f"{name} {count}" for name, count in self.votes.items())
        verdict = self.verdict or "no majority"
        return f"Verdict: {verdict} (of {len(self.choices)} data sets: {votes})"


def _completed(
    data: TableData, imputer: Any, imputations: int, seed: int | None
) -> dict[int, Table]:
    """Impute the data, and return the completed tables by their number, from 1."""
    Inference(imputations=imputations, seed=seed)
    data_sets = table_data_sets(data, imputer, choose_seed(seed))[0]
    count = len(data_sets.supplied) or (imputations if data_sets.imputer else 1)
    return {number + 1: data_sets.imputed(number) for number in range(count)}


def compare_models(
    data: TableData,
    candidates: Mapping[str, Callable[[pd.DataFrame], Any]],
    *,
    criterion: str = "aic",
    imputer: Any = "chained",
    imputations: int = 10,
    seed: int | None = None,
) -> Comparison:
    """Fit every candidate in each imputed data set, and let the lowest `criterion` vote.

    Args:
        data: One row per person, or imputations made elsewhere.
        candidates: By name, functions of a frame that return a statsmodels fit or a mapping of fit
            statistics.
        criterion: The statistic to compare, such as "aic" or "bic".
        imputer: "chained", "emb", an imputer such as `Chained`, or a function of a frame and a
            random generator.
        imputations: The number of completed copies.
        seed: The seed of every random number. By default one is drawn.
    """
    if len(candidates) < 2:
        raise InputError("give at least two candidate models.")
    rows = []
    for number, table in _completed(data, imputer, imputations, seed).items():
        for name, candidate in candidates.items():
            try:
                fit = candidate(table.to_frame())
            except Exception as error:
                raise FitError(
                    f"'{name}' raised {type(error).__name__} in imputation {number}: {error}"
                ) from error
            if not isinstance(fit, Mapping):
                fit = _fit_statistics(fit, criterion)
            if not np.isfinite(fit.get(criterion, np.nan)):
                raise InputError(
                    f"'{name}' gave no {criterion} in imputation {number}. Return one, or choose "
                    f"another criterion."
                )
            rows.append({"imputation": number, "model": name, **fit})
    statistics = pd.DataFrame(rows)
    best = statistics.loc[statistics.groupby("imputation")[criterion].idxmin()]
    return Comparison(statistics, pd.DataFrame(), best.set_index("imputation")["model"])


def _fit_statistics(fit: Any, criterion: str) -> dict[str, float]:
    """Read the criterion, and the usual statistics, from a statsmodels fit."""
    bic = "bic_llf" if hasattr(fit, "bic_llf") else "bic"
    attributes = {criterion: criterion, "loglik": "llf", "aic": "aic", "bic": bic}
    return {key: getattr(fit, name) for key, name in attributes.items() if hasattr(fit, name)}


def compare_count_models(
    data: TableData,
    formula: str,
    *,
    inflation: str | None = None,
    correction: str = "none",
    significance: float = 0.05,
    imputer: Any = "chained",
    imputations: int = 10,
    seed: int | None = None,
) -> Comparison:
    """Choose among Poisson, negative binomial and their zero-inflated forms.

    In each imputed data set the dispersion test decides first, and then Vuong's test.

    Args:
        data: One row per person, or imputations made elsewhere.
        formula: The count part.
        inflation: The terms of the zero-inflation part. By default the same.
        correction: Of Vuong's test: "none", "aic" or "bic".
        significance: The p-value below which a test prefers the larger model.
        imputer: "chained", "emb", an imputer such as `Chained`, or a function of a frame and a
            random generator.
        imputations: The number of completed copies.
        seed: The seed of every random number. By default one is drawn.
    """
    if correction not in CORRECTIONS:
        raise InputError(f"'correction' is '{correction}'. Use 'none', 'aic' or 'bic'.")
    statistics, tests, choices = [], [], {}
    with one_thread():
        for number, table in _completed(data, imputer, imputations, seed).items():
            formulas = CountFormulas.compile(formula, inflation, table)
            weights = np.ones(len(table))
            fits = {name: formulas.fit(name, table, weights) for name in counts.COUNT_MODELS}
            for name, fit in fits.items():
                size, dispersion = len(fit.parameters), fit.model.split(fit.parameters)[2]
                criteria = (cost * size - 2 * fit.loglik for cost in (2, np.log(len(table))))
                statistics.append((number, name, fit.loglik, size, *criteria, dispersion))
            results = {}
            for prefix in ("", "zero_inflated_"):
                pair = f"{prefix}negative_binomial", f"{prefix}poisson"
                test = counts.dispersion_test(fits[pair[0]], fits[pair[1]])
                results["dispersion", *pair, "none"] = test
            is_dispersed = results["dispersion", *pair, "none"][1] < significance  # with inflation
            for plain, kind in product(counts.PLAIN_MODELS, CORRECTIONS):
                pair = f"zero_inflated_{plain}", plain
                results["vuong", *pair, kind] = counts.vuong_test(fits[pair[0]], fits[plain], kind)
            tests += [(number, *key, *result) for key, result in results.items()]
            plain = "negative_binomial" if is_dispersed else "poisson"
            inflated = f"zero_inflated_{plain}"
            is_inflated = results["vuong", inflated, plain, correction][1] < significance
            choices[number] = inflated if is_inflated else plain
    return Comparison(
        pd.DataFrame(statistics, columns=STATISTICS),
        pd.DataFrame(tests, columns=TESTS),
        pd.Series(choices, name="model").rename_axis("imputation"),
    )


def marginal_effect(
    formula: str, variable: str, *, model: str = "poisson", inflation: str | None = None
) -> MarginalEffect:
    """Make an estimator of a variable's average effect on a count, with delta-method variance.

    For a binary or categorical variable it is each level against the first; otherwise the slope.

    Args:
        formula: The count part.
        variable: The column whose effect is wanted.
        model: "poisson" or "negative_binomial", with or without "zero_inflated_" before it.
        inflation: The terms of the zero-inflation part. By default the same.
    """
    return MarginalEffect(formula, variable, model, inflation)
