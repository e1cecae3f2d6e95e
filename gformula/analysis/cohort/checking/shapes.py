"""Warns where drawn values cannot resemble the recorded ones."""

from collections.abc import Iterator

import numpy as np

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.expressions.syntax import name_key
from gformula.imputation.shapes import are_counts, is_skewed, piles_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.draws import is_used_linearly, meets_a_threshold
from gformula.plan.plan import Equation

LARGE_PILE = 0.1
OUTSIDE, LEAST_OUTSIDE = 0.05, 10  # of the imputed values, as a share and as a count


def shape_messages(prepared: Prepared, imputed: Cohort) -> Iterator[Message]:
    cohort, plan = prepared.cohort, prepared.plan
    equations = {equation.name: equation for equation in plan.equations}
    simulates = len(plan.times) > 1 and any(
        estimator.simulates for estimator in prepared.estimators.by_name.values()
    )
    for name, column in cohort.columns.items():
        if column.levels or column.has_detection_limits or name in prepared.request.auxiliary:
            continue
        values, equation = cohort.values(name), equations.get(name)
        recorded = values[~np.isnan(values)]
        drawn = imputed.values(name)[cohort.blanks(name)] if prepared.imputer else np.empty(0)
        is_normal = equation and equation.family == "normal" and equation.terms is not None
        is_simulated = simulates and column in cohort.varying and name not in plan.treatments
        if equation and is_normal and not equation.when and (len(drawn) or is_simulated):
            if meets_a_threshold(name, plan) and (pile := _large_pile(recorded)):
                yield message(
                    "family_misfit",
                    f"{pile[1]:.0%} of the values of {name} are {show_number(pile[0])}, which its "
                    "normal model cannot imitate, and a term or rule sets it against a threshold. "
                    f"{_better_family(column, recorded, equation)}",
                    about=name,
                )
                continue
        outside = (drawn < recorded.min()) | (drawn > recorded.max())
        if outside.sum() >= LEAST_OUTSIDE and outside.mean() > OUTSIDE:
            text = f"{outside.mean():.0%} of the imputed values of {name} lie outside its recorded range"
            if is_used_linearly(name, plan):
                yield message("imputation", f"{text}. Cutting them off would bias its mean.")
            elif is_normal and name not in prepared.spec.imputation.delta:
                advice = _better_family(column, recorded, equation)
                yield message(
                    "family_misfit",
                    f"{text}, and a curve or a threshold makes its shape matter. {advice}",
                    about=name,
                )


def _large_pile(recorded: Array) -> tuple[float, float] | None:
    """Its value, and its share."""
    shares = [(end, float(np.mean(recorded == end))) for end in piles_of(recorded) or ()]
    return max((pile for pile in shares if pile[1] >= LARGE_PILE), default=None, key=lambda p: p[1])


def _better_family(column: Column, recorded: Array, equation: Equation | None) -> str:
    key, piles = name_key(column.name), piles_of(recorded)
    if equation and equation.role == "outcome":
        return "Model a transformation of it, or use it only in straight lines."
    if piles and piles.floor == 0 and np.isinf(piles.ceiling):
        return f'Give it family = "zero_inflated_lognormal", with {key} itself on the left side.'
    if are_counts(recorded):
        return f'Give it family = "negative_binomial", with {key} itself on the left side.'
    if not piles and is_skewed(recorded):
        return f"Put {'log' if recorded.min() > 0 else 'sqrt'}({key}) on its formula's left side."
    return (
        'Remove its formula and family and use estimator = "sequential", which imputes it by its '
        "shape and simulates nothing."
    )
