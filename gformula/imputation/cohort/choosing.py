"""Finds the imputer that an analysis asks for, or wraps its function, and checks its settings."""

from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort, cohort_frame
from gformula.data.request import Request
from gformula.data.table import completed_values
from gformula.errors import Problems, listing, suggest
from gformula.imputation.cohort import IMPUTERS
from gformula.imputation.cohort.base import CohortImputer, CohortImputing, ImputationTask
from gformula.imputation.cohort.blind_spots import never_at_a_level, never_at_a_time
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.imputation.diagnostics import Log
from gformula.imputation.table.base import call_imputer
from gformula.messages import Message
from gformula.plan.plan import Plan
from gformula.prose import Paragraph, joined
from gformula.spec.settings import Imputation

OPTIONAL_KEYS = ("iterations", "methods", "predictors", "families", "delta")


class CohortFunction(CohortImputer):
    """Imputes by calling the user's function on the cohort's long frame.

    People are numbered afresh, so that the copies in a bootstrap sample are told apart.
    """

    name = "function"

    def __init__(self, task: ImputationTask) -> None:
        super().__init__(task)
        self.function, self.request = task.settings.method, task.request

    @classmethod
    def describe(cls, paragraph: Paragraph) -> str:
        return "a function of our own"

    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        data = self.restrictions.deduce(data)[0]
        frame = cohort_frame(data, self.request, np.arange(len(data)))
        back, risk_sets, everyone = np.argsort(frame.index), data.risk_sets, np.arange(len(data))
        first_rows = risk_sets.row_of(everyone, risk_sets.first)
        last_rows = risk_sets.row_of(everyone, risk_sets.last)

        def impute(rng: np.random.Generator) -> Cohort:
            filled = call_imputer(self.function, frame.reset_index(drop=True), rng).take(back)
            varying = np.empty((len(data.varying), data.rows))
            baseline = np.empty_like(data.baseline)
            for column, values in zip(data.columns.values(), (*varying, *baseline), strict=True):
                name, series = column.name, filled[column.name]
                if column in data.baseline_columns:
                    series = series.take(last_rows if name == data.outcome else first_rows)
                values[:] = completed_values(column, data.values(name), series, data.exists(name))
            by_time = tuple(map(np.ascontiguousarray, risk_sets.split(varying)))
            completed = replace(data, by_time=by_time, baseline=baseline)
            self.restrictions.enforce(completed, data)
            return completed

        return impute


def imputer_called(name: str) -> type[CohortImputer] | None:
    """Find an imputer by the name that a manifest records for it."""
    return CohortFunction if name == CohortFunction.name else IMPUTERS.get(name)


def make_imputer(
    settings: Imputation,
    plan: Plan,
    cohort: Cohort,
    request: Request,
    messages: list[Message],
    like: CohortImputer | None = None,
) -> CohortImputer | None:
    """Check the settings and compile their imputer, or return None where nothing is missing.

    `like` is an imputer that differs only in its delta, whose work can then be reused.
    """
    kind = CohortFunction if callable(settings.method) else IMPUTERS[settings.method]
    _check_settings(settings, kind, plan, cohort)
    task = ImputationTask(settings, plan, cohort, request, messages)
    if not task.incomplete - set(request.auxiliary):
        return None
    if like:
        return like.with_delta(task)
    messages.extend([*never_at_a_time(task), *never_at_a_level(task)])
    return kind(task)


def _check_settings(
    settings: Imputation, kind: type[CohortImputer], plan: Plan, cohort: Cohort
) -> None:
    """Refuse settings that name the wrong columns, or that this imputer would ignore."""
    problems = Problems()
    named = [*settings.methods, *settings.families, *settings.delta, *settings.predictors]
    for name in (*named, *(other for others in settings.predictors.values() for other in others)):
        if name not in cohort.columns:
            problems.add(
                f"'{name}' is given imputation settings, but is not in the analysis. "
                f"{suggest(name, cohort.columns)}"
            )
        elif name in settings.delta and cohort.columns[name].is_factor:
            problems.add(f"{name} is categorical, so no delta can be added to it.")
        elif name in settings.delta and not cohort.blanks(name).any():
            problems.add(f"{name} is never missing, so a delta would change nothing. Remove it.")
    for equation in plan.equations:
        if equation.terms is not None and equation.name in settings.families:
            problems.add(
                f"{equation.name} is imputed from its own formula and family. Remove it from "
                "'families' in [imputation]."
            )
    limited = [name for name, column in cohort.columns.items() if column.has_detection_limits]
    if limited and not kind.takes_detection_limits:
        problems.add(
            f'only method = "joint" in [imputation] can keep {listing(limited)} beyond its limit '
            "of detection. Set that."
        )
    for key in OPTIONAL_KEYS:
        if getattr(settings, key) and key not in kind.keys:
            methods = [f'"{name}"' for name, other in IMPUTERS.items() if key in other.keys]
            problems.add(
                f"[imputation] '{key}' needs method = {joined(methods, 'or')}: the imputer "
                f'"{kind.name}" would ignore it. {_instead(key, kind)}'
            )
    problems.raise_any()


def _instead(key: str, kind: type[CohortImputer]) -> str:
    """Advise on a key that this imputer does not heed, without steering anyone away from joint."""
    if kind is CohortJoint:
        return (
            f"Remove '{key}', as this imputer takes its models from your formulas, and 'families' "
            "for a column that has none. The others are linear, which can hide most of an effect."
        )
    return f"Remove '{key}', or set that method."
