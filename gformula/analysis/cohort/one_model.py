"""Finds one of an analysis's regressions by name, and hands it to statsmodels."""

from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.columns import show_number
from gformula.errors import InputError, listing, suggest
from gformula.estimators.cohort.coefficients import regressed, title_of
from gformula.estimators.cohort.sequential.estimator import Sequential
from gformula.estimators.cohort.weighting.models import WeightModels
from gformula.models.as_statsmodels import as_statsmodels
from gformula.models.families import FAMILIES
from gformula.models.families.base import ParametricFit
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
    return as_statsmodels(fit, design, regression.sample, response, groups)


def _named(prepared: Prepared, model: str) -> Equation:
    """Find an equation by its column, or by its name in the table of coefficients."""
    plan = prepared.plan
    equations = [*plan.starting_equations, *plan.equations]
    if any(estimator.weighs for estimator in prepared.estimators.by_name.values()):
        equations += WeightModels(plan, prepared.cohort).equations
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
