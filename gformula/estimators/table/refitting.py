"""A statsmodels fit as a recipe for fitting again, where its formula says it all."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gformula.errors import InputError

Refit = Callable[[pd.DataFrame], Any]
SAME_FIT = 0.01  # of a standard error, which allows for another optimiser
INSTEAD = "Pass a function that makes it, such as lambda d: smf.ols('y ~ x', d[d.age > 50]).fit()."


def refitting(fit: Any, given: Sequence[pd.DataFrame]) -> Refit:
    """A fit keeps no record of some options, so only doing it again shows that it had none."""
    refit = _from_formula(fit)
    if not any(_reproduces(refit, frame, fit) for frame in _possible_data(fit, given)):
        raise InputError(
            "fitting this fit's formula to the data does not give that fit. It was made on other "
            f"rows, or with an option such as subset= or scale=, which would be lost. {INSTEAD}"
        )
    return refit


def _from_formula(fit: Any) -> Refit:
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
    """What a fit to everyone may have been made on."""
    for frame in given:
        yield frame
        yield frame.dropna()
    fitted_to = getattr(fit.model.data, "frame", None)
    if isinstance(fitted_to, pd.DataFrame) and len(fitted_to) == len(given[0]):
        yield fitted_to  # with its blanks filled in some way


def _reproduces(refit: Refit, frame: pd.DataFrame, fit: Any) -> bool:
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
