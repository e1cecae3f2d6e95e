"""Warns where drawn values cannot resemble the recorded ones."""

from collections.abc import Iterator

import numpy as np

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.expressions.syntax import name_key
from gformula.imputation.shapes import are_counts, is_skewed, piles_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.draws import is_used_linearly, meets_a_threshold
from gformula.plan.plan import Equation, Plan

LARGE_PILE = 0.1
OUTSIDE, LEAST_OUTSIDE = 0.05, 10  # of the imputed values, as a share and as a count


def shape_messages(prepared: Prepared, imputed: Cohort) -> Iterator[Message]:
    """Warn of each number whose imputed or simulated values cannot resemble the recorded ones."""
    cohort, plan = prepared.cohort, prepared.plan.in_cohort_time
    normal = {
        equation.name: equation
        for equation in plan.equations
        if equation.family == "normal" and equation.terms is not None and not equation.when
    }
    simulates = len(plan.times) > 1 and any(
        estimator.simulates for estimator in prepared.estimators.by_name.values()
    )
    for name, column in cohort.columns.items():
        if column.levels or column.has_detection_limits or name in prepared.request.auxiliary:
            continue
        values, equation = cohort.values(name), normal.get(name)
        recorded = values[~np.isnan(values)]
        drawn = imputed.values(name)[cohort.blanks(name)] if prepared.imputer else np.empty(0)
        is_simulated = simulates and column in cohort.varying and name not in plan.treatments
        if equation and (len(drawn) or is_simulated) and (lost := _lost_pile(name, recorded, plan)):
            yield message("family_misfit", f"{lost} {_better_family(equation, recorded)}", name)
        elif name not in prepared.spec.imputation.delta and (
            out := _outside(name, recorded, drawn)
        ):
            if is_used_linearly(name, plan):
                yield message("imputation", f"{out}. Cutting them off would bias its mean.")
            elif equation:
                text = f"{out}, and a curve or a threshold makes its shape matter."
                yield message("family_misfit", f"{text} {_better_family(equation, recorded)}", name)


def _lost_pile(name: str, recorded: Array, plan: Plan) -> str:
    """Say so if many values lie at one end and a threshold makes that matter. Otherwise give ""."""
    for end in piles_of(recorded) or ():
        if (share := np.mean(recorded == end)) >= LARGE_PILE and meets_a_threshold(name, plan):
            return (
                f"{share:.0%} of the values of {name} are {show_number(end)}, which its normal "
                "model cannot imitate, and a term or rule sets it against a threshold."
            )
    return ""


def _outside(name: str, recorded: Array, drawn: Array) -> str:
    """Say so if many imputed values lie outside the recorded range. Otherwise give ""."""
    outside = (drawn < recorded.min()) | (drawn > recorded.max())
    if outside.sum() < LEAST_OUTSIDE or outside.mean() <= OUTSIDE:
        return ""
    return f"{outside.mean():.0%} of the imputed values of {name} lie outside its recorded range"


def _better_family(equation: Equation, recorded: Array) -> str:
    """Advise a model that suits the shape of the recorded values."""
    key, piles = name_key(equation.name), piles_of(recorded)
    if equation.role == "outcome":
        return "Use its earlier values only in straight lines, or a sequential estimator."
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
