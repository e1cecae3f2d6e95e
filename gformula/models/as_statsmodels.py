"""A regression fitted again by statsmodels, which is imported only here and only when asked for."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gformula.models.covariance import covariance, uncentring
from gformula.models.design import Design, MatrixRows
from gformula.models.families.base import ParametricFit, Sample
from gformula.models.families.binary import BinaryFit
from gformula.models.families.counts import CountFit
from gformula.models.families.levels import CategoricalFit
from gformula.models.families.normal import NormalFit
from gformula.models.newton import estimable
from gformula.numerics.arrays import Array


def as_statsmodels(
    fit: ParametricFit, design: Design, sample: Sample, response: pd.Series, groups: Array | None
) -> Any:
    """Return one of our regressions as a statsmodels result.

    `response` names the rows. With their `groups`, the covariance is the sandwich. Rows without
    weight, and terms that were dropped or cannot be estimated, are left out.
    """
    import statsmodels.api as sm

    kept, used = estimable(sample.x, sample.weights, sample.penalty), sample.weights > 0
    written = (sample.x + design.centres[:, None]).T
    x = pd.DataFrame(written, response.index, design.labels).loc[used, kept]
    y, weights, robust = response[used], sample.weights[used], {}
    if groups is not None:
        keys = {"groups": pd.factorize(groups[used])[0], "use_correction": False}
        robust = {"cov_type": "cluster", "cov_kwds": keys}
    is_plain, is_weighted = sample.penalty is None, bool((weights != 1).any())
    if is_plain and isinstance(fit, NormalFit):
        return (sm.WLS(y, x, weights) if is_weighted else sm.OLS(y, x)).fit(**robust)
    if is_plain and isinstance(fit, BinaryFit | CountFit) and not fit.extras():
        family = sm.families.Binomial() if isinstance(fit, BinaryFit) else sm.families.Poisson()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cov_type not fully supported")  # ours agrees
            model = sm.GLM(y, x, family, var_weights=weights if is_weighted else None)
            return model.fit(**robust)
    if is_plain and groups is None and isinstance(fit, CategoricalFit):
        return sm.MNLogit(y, x).fit(disp=False, maxiter=200)
    return _at_our_estimates(fit, design, sample, x, y, groups, kept)


def _at_our_estimates(
    fit: ParametricFit,
    design: Design,
    sample: Sample,
    x: pd.DataFrame,
    y: pd.Series,
    groups: Array | None,
    kept: Array,
) -> Any:
    """Make a statsmodels result that holds our own estimates and their covariance.

    This is for a model that statsmodels lacks, or states in other parameters.
    """
    from statsmodels.base import model as base

    parts, extras, used = fit.coefficients(), fit.extras(), sample.weights > 0
    centred, rows = covariance(fit, sample, groups), MatrixRows(sample.x[:, used])
    assert centred is not None
    to_written = uncentring(design.centres, len(parts), len(centred))
    values = to_written @ np.concatenate([*parts.values(), list(extras.values())])
    free = np.r_[np.tile(kept, len(parts)), [extra != 0 for extra in extras.values()]].astype(bool)
    names = [f"{part}: {term}" if len(parts) > 1 else term for part in parts for term in x.columns]
    names += [name for name, extra in extras.items() if extra]

    def at(params: Array) -> Any:
        all_values = values.copy()
        all_values[free] = params
        coefficients, others = np.split(
            np.linalg.solve(to_written, all_values), [len(parts) * len(kept)]
        )
        return fit.with_parameters(list(coefficients.reshape(len(parts), -1)), list(others))

    class Regression(base.GenericLikelihoodModel):  # type: ignore[misc]
        def loglikeobs(self, params: Array) -> Array:
            return np.asarray(sample.weights[used] * at(params).log_density(rows, self.endog))

    model = Regression(y, x)
    model.data.xnames, model.k_extra = names, len(names) - x.shape[1]
    model.df_resid = len(y) - len(names)
    spread = (to_written @ centred @ to_written.T)[np.ix_(free, free)]
    estimates = base.LikelihoodModelResults(model, values[free], spread)
    result = base.GenericLikelihoodModelResults(model, estimates)
    result.params, result.nobs = pd.Series(values[free], names), len(y)
    result.fittedvalues = pd.Series(at(values[free]).mean(rows), y.index)
    result.resid = y - result.fittedvalues
    return result
