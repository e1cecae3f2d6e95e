"""Finds one of an analysis's regressions by name, and hands it to statsmodels.

That package is slow to load, so it is imported only when a result is asked for.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.columns import show_number
from gformula.errors import InputError, listing, suggest
from gformula.estimators.cohort.coefficients import regressed, title_of
from gformula.estimators.cohort.sequential.estimator import Sequential
from gformula.estimators.cohort.weighting.estimator import Weighting
from gformula.models.covariance import covariance, uncentring
from gformula.models.design import Design, MatrixRows
from gformula.models.families import FAMILIES
from gformula.models.families.base import ParametricFit, Sample
from gformula.models.families.binary import BinaryFit
from gformula.models.families.counts import CountFit
from gformula.models.families.levels import CategoricalFit
from gformula.models.families.normal import NormalFit
from gformula.models.solvers import estimable
from gformula.numerics.arrays import Array
from gformula.numerics.streams import choose_seed, stream
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation


def statsmodels_result(
    prepared: Prepared, model: str, imputation: int, strategy: str | None, time: float | None
) -> Any:
    """Fit one regression to one completed cohort, and return it as a statsmodels result.

    With a `strategy` or a `time` it is one of the sequential regressions.
    """
    most = len(prepared.supplied) or (np.inf if prepared.imputer else 1)
    if not 1 <= imputation <= most:
        raise InputError(f"there is no imputation {imputation}. They are numbered from 1.")
    data_sets = prepared.data_sets(choose_seed(prepared.spec.inference.seed))
    completed = CompletedCohort(prepared.plan, data_sets.imputed(imputation - 1))
    if strategy is None and time is None:
        equation, source = _named(prepared, model), completed.source
        fitted = source.fit(equation, source.cohort.weights, stream(0))
        regression, name = regressed(equation, fitted, source), equation.left.key
        times = source.cohort.risk_sets.row_times()[source.rows_of(equation)]
    else:
        index = _sequential_time(prepared, model, strategy, time)
        estimator, name = Sequential(prepared.plan, prepared.cohort), model
        regression = estimator.regression_at(completed, str(strategy), index, stream(0))
        times = index + completed.cohort.starts[: len(regression.people)]
    fit = regression.fitted.fit
    if regression.model.family not in FAMILIES.values() or not isinstance(fit, ParametricFit):
        raise InputError(f"the model for {model} is your own, so statsmodels cannot fit it.")
    response = pd.Series(regression.y, _row_names(prepared, regression.people, times), name=name)
    design, groups = regression.model.design, regression.groups(completed)
    return _as_statsmodels(fit, design, regression.sample, response, groups)


def _named(prepared: Prepared, model: str) -> Equation:
    """Find an equation by its column, or by its name in the table of coefficients."""
    plan = prepared.plan
    equations = [*plan.starting_equations, *plan.equations]
    if any(estimator.weighs for estimator in prepared.estimators.by_name.values()):
        equations += Weighting(plan, prepared.cohort).equations
    known = {
        key: equation
        for equation in equations
        if equation.model
        for key in (equation.key, title_of(equation))
    }
    if model not in known:
        raise InputError(f"there is no model for '{model}'. {suggest(model, known)}")
    return known[model]


def _sequential_time(
    prepared: Prepared, model: str, strategy: str | None, time: float | None
) -> int:
    """Check that there is such a sequential regression, and give the position of its time."""
    plan = prepared.plan
    times = plan.times[: plan.reported[-1] + 1].tolist()
    if Sequential.name not in plan.settings.estimator or model != plan.outcome.name:
        raise InputError(
            "'strategy' and 'time' choose among the sequential estimator's regressions of "
            f"{plan.outcome.name}. Leave them out."
        )
    if strategy not in plan.strategies:
        raise InputError(f"'strategy' is {strategy!r}. {suggest(str(strategy), plan.strategies)}")
    if time is not None and time not in times:
        raise InputError(f"'time' is {time}. Choose from: {listing(map(show_number, times), 40)}.")
    return len(times) - 1 if time is None else int(times.index(time))


def _row_names(prepared: Prepared, people: Array, times: Array) -> pd.MultiIndex:
    """Label a regression's rows by person and by the cohort's own time."""
    spec = prepared.spec
    labels = [prepared.provenance.ids[people], prepared.plan.in_cohort_time.times[times]]
    return pd.MultiIndex.from_arrays(labels, names=[spec.id or "row", spec.time or "time"])


def _as_statsmodels(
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
