"""A fit's coefficients as rows of a table, and the terms that the data cannot estimate."""

from typing import Any

import numpy as np

from gformula.arrays import Array
from gformula.data.columns import Column
from gformula.estimators.cohort.base import TableRows
from gformula.models.algebra import aliases
from gformula.models.families.base import ParametricFit
from gformula.models.model import Fitted, Model
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation

UNSUPPORTED_SHARE = 0.005


def unsupported_terms(
    combinations: dict[int, Array], linear: Any, weights: Array | None = None
) -> list[int]:
    """The aliased terms whose relation to the others does not hold for these people."""
    return [
        term
        for term, combination in combinations.items()
        if np.average(np.abs(linear(combination)) > 1e-4, weights=weights) > UNSUPPORTED_SHARE
    ]


def aliased_terms(equation: Equation, completed: CompletedCohort) -> dict[int, Array]:
    x, _, people = completed.fitting_data(equation)
    return aliases(x, completed.cohort.weights[people])


def equation_coefficients(
    equation: Equation, fitted: Fitted, completed: CompletedCohort, estimator: str
) -> TableRows:
    assert equation.model
    aliased = set(aliased_terms(equation, completed))
    rows = coefficient_rows(
        equation.key.replace(equation.name, equation.left.key, 1),
        equation.model,
        fitted,
        aliased,
        equation.column,
    )
    return [row | {"estimator": estimator, "strategy": "", "time": np.nan} for row in rows]


def coefficient_rows(
    name: str, model: Model, fitted: Fitted, aliased: set[int], column: Column
) -> TableRows:
    if not isinstance(fitted.fit, ParametricFit):
        return []
    design, choice = model.design, fitted.choice
    notes = dict.fromkeys(aliased, "not estimable")
    for term in design.terms:
        span = range(term.span.start, term.span.stop)
        if term.label in choice.dropped:
            notes |= dict.fromkeys(span, "dropped by AIC")
        elif term.label in choice.smoothness:
            notes |= dict.fromkeys(span, f"penalty {choice.smoothness[term.label]:.3g}")

    def named(text: str) -> str:
        start, _, level = text.rpartition("level ")
        return (
            f"{start}level {column.label_of(float(level))}"
            if level[-1:].isdigit() and "level " in text
            else text
        )

    rows = [
        {
            "model": name,
            "part": named(part),
            "term": label,
            "coefficient": np.nan if position in notes and not coef[position] else value,
            "note": notes.get(position, ""),
        }
        for part, coef in fitted.fit.coefficients().items()
        for position, (label, value) in enumerate(
            zip(design.labels, design.uncentred(coef), strict=True)
        )
    ]
    extras = fitted.fit.extras().items()
    return rows + [
        {"model": name, "part": "other", "term": named(t), "coefficient": v, "note": ""}
        for t, v in extras
    ]
