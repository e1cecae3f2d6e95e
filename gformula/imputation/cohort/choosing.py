"""Finds the imputer that an analysis asks for, and checks its settings."""

from collections.abc import Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.data.request import Request
from gformula.errors import Problems, listing, suggest
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort import IMPUTERS
from gformula.imputation.cohort.base import CohortImputer, ImputationTask
from gformula.imputation.cohort.function import CohortFunction
from gformula.imputation.cohort.restrictions import restrictions_on
from gformula.messages import Message, message
from gformula.plan.plan import Plan
from gformula.prose import joined
from gformula.spec.settings import Imputation

OPTIONAL_KEYS = ("iterations", "methods", "predictors", "delta")


def imputer_called(name: str) -> type[CohortImputer] | None:
    """By the name that a manifest records."""
    return CohortFunction if name == CohortFunction.name else IMPUTERS.get(name)


def make_imputer(
    settings: Imputation,
    plan: Plan,
    cohort: Cohort,
    request: Request,
    messages: list[Message],
    like: CohortImputer | None = None,
) -> CohortImputer | None:
    """None where nothing is missing. `like` is an imputer that differs only in its delta."""
    kind = CohortFunction if callable(settings.method) else IMPUTERS[settings.method]
    _check_settings(settings, kind, cohort)
    incomplete = [name for name in cohort.columns if cohort.blanks(name).any()]
    if not set(incomplete) - set(request.auxiliary):
        return None
    if implying := settings.keys_implying_emb:
        messages.append(
            message(
                "imputation",
                f"[imputation] has '{implying[0]}' and no 'method', so \"emb\" imputes. Without "
                "that "
                'key, the default "joint" would.',
            )
        )
    restrictions = restrictions_on(incomplete, plan)
    task = ImputationTask(settings, plan, cohort, request, restrictions, messages)
    if like:
        return like.with_delta(task)
    messages.extend(_never_recorded(task))
    return kind(task)


def _never_recorded(task: ImputationTask) -> Iterator[Message]:
    cohort, clock = task.deduced, name_key(task.plan.timeline.time or "time")
    restricted = {item.name for item in task.restrictions.items}
    for position, name in enumerate(column.name for column in cohort.varying):
        times = [
            show_number(time)
            for index, (time, values) in enumerate(zip(cohort.times, cohort.by_time, strict=True))
            if np.isnan(values[position]).all() and cohort.exists_at(name, index).any()
        ]
        if not times:
            continue
        advice = ""
        if name in restricted:
            advice = "Check that 'when' is false there, if it was not due to be measured."
        elif any(equation.name == name for equation in task.plan.variables):
            advice = (
                f'If it was not due to be measured and its last value held, give it when = "not '
                f'{clock} in [{", ".join(times)}]" and otherwise = "lag({name_key(name)})".'
            )
        yield message(
            "never_recorded",
            f"{name} is never recorded at time {listing(times)}, so it is imputed there from "
            f"how it behaves at other times, which can bias the estimates. {advice}".strip(),
            about=name,
        )


def _check_settings(settings: Imputation, kind: type[CohortImputer], cohort: Cohort) -> None:
    problems = Problems()
    named = [*settings.methods, *settings.delta, *settings.predictors]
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
    for key in OPTIONAL_KEYS:
        if getattr(settings, key) and key not in kind.keys:
            methods = [f'"{name}"' for name, other in IMPUTERS.items() if key in other.keys]
            problems.add(
                f"[imputation] '{key}' needs method = {joined(methods, 'or')}: this imputer would "
                "ignore it."
            )
    problems.raise_any()
