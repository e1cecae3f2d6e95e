"""A user's own estimator: a function of a DataFrame, or a statsmodels fit to repeat."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.data.table import Table
from gformula.errors import FitError, GformulaError, InputError, listing
from gformula.estimators.table.base import BoundEstimator, Estimates, Estimating, TableEstimator
from gformula.numerics.arrays import Array

Refit = Callable[[pd.DataFrame], Any]
SAME_FIT = 0.01  # of a standard error, which allows for another optimiser
INSTEAD = "Pass a function that makes it, such as lambda d: smf.ols('y ~ x', d[d.age > 50]).fit()."


class Returned(NamedTuple):
    """What a user's estimator gave: values by name, and any variances and degrees of freedom."""

    values: dict[str, float]
    variances: dict[str, float] | None = None
    df: float = np.inf


def _named(result: Any) -> dict[str, float]:
    """Turn a number, a sequence or a mapping into numbers by name."""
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
    """Read whatever a user's estimator returned, or refuse it."""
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
class _BoundFunction(BoundEstimator):
    """A user's function, with the names that it must return on every data set."""

    function: Callable[[pd.DataFrame], Any]
    names: tuple[str, ...]
    complete_df: float = np.inf

    def prepare(self, data: Table) -> Estimating:
        def estimate(times_drawn: Array | None, _: np.random.Generator) -> Estimates:
            sample = data
            if times_drawn is not None:
                sample = data.take(np.repeat(np.arange(len(data)), times_drawn))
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


def bind_estimator(estimator: Any, table: Table, given: Sequence[pd.DataFrame]) -> BoundEstimator:
    """Check what the user gave as the estimator against one completed table, or refuse it.

    `given` are the data as the user passed them: one frame, or their imputations.
    """
    if isinstance(estimator, TableEstimator):
        return estimator.bind(table)
    if not (callable(estimator) or (hasattr(estimator, "params") and hasattr(estimator, "model"))):
        raise InputError(f"the estimator is {estimator!r}. Give a function of a DataFrame.")
    function = estimator if callable(estimator) else _refitting(estimator, given)
    try:
        returned = interpret(function(table.to_frame()))
    except GformulaError:
        raise
    except Exception as error:
        raise FitError(
            f"the estimator raised {type(error).__name__} on the original data: {error}"
        ) from error
    return _BoundFunction(function, tuple(returned.values), returned.df)


def _refitting(fit: Any, given: Sequence[pd.DataFrame]) -> Refit:
    """Return a function that repeats a statsmodels fit on other data, or refuse the fit.

    A fit keeps no record of some options, so only doing it again shows that it had none.
    """
    refit = _from_formula(fit)
    if not any(_reproduces(refit, frame, fit) for frame in _possible_data(fit, given)):
        raise InputError(
            "fitting this fit's formula to the data does not give that fit. It was made on other "
            f"rows, or with an option such as subset= or scale=, which would be lost. {INSTEAD}"
        )
    return refit


def _from_formula(fit: Any) -> Refit:
    """Return a function that fits this fit's formula, or refuse a fit with more to it."""
    model = fit.model
    kind, formula = type(model), getattr(model, "formula", None)
    options = {"family": model.family} if kind.__name__ == "GLM" else {}
    extras = [getattr(model, name, None) for name in ("offset", "exposure")]
    weighted = any(np.any(getattr(model, name, 1) != 1) for name in ("freq_weights", "var_weights"))
    if (
        not isinstance(formula, str)
        or kind.__name__ not in ("OLS", "GLM", "Logit", "Probit", "Poisson")
        or any(extra is not None for extra in extras)
        or weighted
        or getattr(fit, "cov_type", "") != "nonrobust"
    ):
        raise InputError(
            "this fit has more to it than a formula, so it cannot be repeated on other data. "
            + INSTEAD
        )
    quiet = {} if kind.__name__ in ("OLS", "GLM") else {"disp": False}
    return lambda frame: kind.from_formula(formula, frame, **options).fit(**quiet)


def _possible_data(fit: Any, given: Sequence[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Yield the frames on which a fit to everyone may have been made."""
    for frame in given:
        yield frame
        yield frame.dropna()
    fitted_to = getattr(fit.model.data, "frame", None)
    if isinstance(fitted_to, pd.DataFrame) and len(fitted_to) == len(given[0]):
        yield fitted_to  # with its blanks filled in some way


def _reproduces(refit: Refit, frame: pd.DataFrame, fit: Any) -> bool:
    """Return whether refitting on this frame gives the same fit again."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            again = refit(frame)
            return bool(
                again.nobs == fit.nobs
                and list(again.params.index) == list(fit.params.index)
                and np.allclose(again.scale, fit.scale, rtol=1e-5)
                and np.allclose(again.bse, fit.bse, rtol=SAME_FIT, equal_nan=True)
                and not (np.abs(again.params - fit.params) > SAME_FIT * fit.bse + 1e-10).any()
            )
    except Exception:  # then these are not its data
        return False
