"""A user's function of a DataFrame as an estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.data.table import Table
from gformula.errors import FitError, GformulaError, InputError, listing
from gformula.estimators.table.base import BoundEstimator, TableEstimating, TableEstimator
from gformula.estimators.table.refitting import refitting
from gformula.numerics.arrays import Array


class Returned(NamedTuple):
    values: dict[str, float]
    variances: dict[str, float] | None = None
    df: float = np.inf


def _named(result: Any) -> dict[str, float]:
    try:
        if isinstance(result, Mapping | pd.Series):
            named = {str(key): float(value) for key, value in result.items()}
            if not named or len(named) < len(result):
                raise FitError("the estimator must return at least one value, with distinct names")
            return named
        if np.ndim(result) == 1:
            return {str(index): float(value) for index, value in enumerate(result)}
        return {"estimate": float(result)}
    except (TypeError, ValueError):
        raise FitError(
            f"the estimator returned a {type(result).__name__}. It must return a number, a mapping "
            "or Series of numbers, a pair (estimates, variances), or a statsmodels fit"
        ) from None


def interpret(result: Any) -> Returned:
    if hasattr(result, "params") and hasattr(result, "bse"):
        # A cluster-robust fit has as many degrees of freedom as its clusters give, not its rows.
        df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", np.inf)
        return Returned(_named(result.params), _named(result.bse**2), float(df))
    if isinstance(result, tuple) and len(result) == 2:
        values, variances = map(_named, result)
        if values.keys() != variances.keys() or min(variances.values()) < 0:
            raise FitError(
                "the estimator returned a pair, which must be (estimates, variances) with the "
                "same names. For two estimates, return a dict"
            )
        return Returned(values, variances)
    return Returned(_named(result))


@dataclass
class FunctionEstimator(TableEstimator):
    function: Callable[[pd.DataFrame], Any]

    def bind(self, table: Table) -> BoundEstimator:
        try:
            returned = interpret(self.function(table.to_frame()))
        except GformulaError:
            raise
        except Exception as error:
            raise FitError(
                f"the estimator raised {type(error).__name__} on the original data: {error}"
            ) from error
        return _BoundFunction(self.function, tuple(returned.values), returned.df)


@dataclass
class _BoundFunction(BoundEstimator):
    function: Callable[[pd.DataFrame], Any]
    names: tuple[str, ...]
    complete_df: float = np.inf

    def prepare(self, data: Table) -> TableEstimating:
        def estimate(
            times_drawn: Array | None, _: np.random.Generator
        ) -> tuple[Array, Array | None]:
            sample = (
                data
                if times_drawn is None
                else data.take(np.repeat(np.arange(len(data)), times_drawn))
            )
            named, variances, _df = interpret(self.function(sample.to_frame()))
            if differing := named.keys() ^ set(self.names):
                raise FitError(
                    f"the estimator's names differ from those on the original data: "
                    f"{listing(sorted(differing))}"
                )
            values = np.array([named[name] for name in self.names])
            if not np.isfinite(values).all():
                undefined = np.array(self.names)[~np.isfinite(values)]
                raise FitError(f"the estimator returned no finite value for {listing(undefined)}")
            return values, np.array([variances[n] for n in self.names]) if variances else None

        return estimate


def as_estimator(estimator: Any, given: Sequence[pd.DataFrame]) -> TableEstimator:
    """`given` are the data as the user passed them: one frame, or their imputations."""
    if isinstance(estimator, TableEstimator):
        return estimator
    if callable(estimator):
        return FunctionEstimator(estimator)
    if hasattr(estimator, "params") and hasattr(estimator, "model"):
        return FunctionEstimator(refitting(estimator, given))
    raise InputError(f"the estimator is {estimator!r}. Give a function of a DataFrame.")
