"""The range and the precision of a normal variable's draws, where the user does not give them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.expressions.functions import COMPARISONS
from gformula.models.encodings import Factor
from gformula.numerics.arrays import UNBOUNDED, Array
from gformula.plan.plan import Equation, Plan, read_by
from gformula.spec.specification import Specification

HARMLESS_BOUND = 2.5  # SDs from the mean. Clipping there moves a normal's mean by 0.002 of one
FINEST_STEP, ON_STEP = 0.05, 0.95  # in SDs; and the share of values that must be its multiples
ENOUGH_VALUES = 200_000  # to see how a column is rounded
ROUND_NUMBERS = np.outer(10.0 ** np.arange(-9, 10), [1, 2, 2.5, 5]).ravel()
LIMITED_DOMAIN = ("log", "log2", "log10", "sqrt", "exp", "^", "/", "*", "%", "recode", "bernoulli")
STEPWISE = (*COMPARISONS, "in", "floor")


def with_draws_like_the_data(plan: Plan, spec: Specification, cohort: Cohort) -> Plan:
    """Give each normal variable the bounds and the rounding that its recorded values call for."""
    bounded = {part.column for part in (*spec.variables, spec.outcome) if part.bounds is not None}

    def adapted(equation: Equation) -> Equation:
        if equation.family != "normal" or equation.terms is None:
            return equation
        values = cohort.values(equation.name)
        values = values[~np.isnan(values)]
        if equation.clip and equation.name not in bounded and _may_be_any_number(equation, plan):
            bounds = _harmless(open_below_a_limit(equation.column, equation.bounds, plan), values)
            clip = None if bounds == UNBOUNDED else bounds
            equation = replace(equation, bounds=bounds, clip=clip)
        return replace(equation, step=step_that_matters(equation.name, values, plan))

    return plan.with_equations(map(adapted, plan.equations))


def open_below_a_limit(
    column: Column, bounds: tuple[float, float], plan: Plan
) -> tuple[float, float]:
    """Remove the lower bound of a column with a limit of detection, if no term needs it.

    What lies under such a limit may be negative, as a logarithm can be.
    """
    is_barred = _meets(LIMITED_DOMAIN, column.name, plan)
    return (-np.inf, bounds[1]) if column.below and not is_barred else bounds


def _harmless(bounds: tuple[float, float], values: Array) -> tuple[float, float]:
    """Keep only the bounds that are too far from the mean to move it.

    A linear model has the right mean whatever the shape, but not once its draws are cut off.
    """
    reach = HARMLESS_BOUND * values.std()
    low, high = bounds
    return (
        low if low <= values.mean() - reach else -np.inf,
        high if high >= values.mean() + reach else np.inf,
    )


def _factors(plan: Plan) -> Iterator[Factor]:
    for terms in (*(equation.terms for equation in plan.equations), plan.sequential_terms):
        yield from (factor for term in terms or () for factor in term)


def _meets(operations: tuple[str, ...], column: str, plan: Plan) -> bool:
    """Say whether any of these operations is applied to something that reads a column."""
    parts = (part for node in plan.all_nodes for part in node.walk())
    return any(part.op in operations and column in read_by(plan, [part]) for part in parts)


def _is_grouped(column: str, plan: Plan) -> bool:
    """Say whether a term, or a rule that cannot be looked into, may take a column by levels."""
    return plan.has_opaque_rule or any(
        factor.function in ("factor", "cut") and column in read_by(plan, [factor.node])
        for factor in _factors(plan)
    )


def _may_be_any_number(equation: Equation, plan: Plan) -> bool:
    """Say whether nothing would be undefined, or grow without limit, beyond the recorded range."""

    def is_amount(factor: Factor) -> bool:
        columns = read_by(plan, [factor.node]) & plan.scope.varying - {plan.timeline.time}
        return any(not plan.scope.columns[column].levels for column in columns)

    multiplies = any(
        equation.name in read_by(plan, [factor.node for factor in term])
        and sum(map(is_amount, term)) > 1
        for other in (*plan.variables, plan.outcome)
        for term in other.terms or ()
    )
    return not (
        equation.scale
        or multiplies
        or equation.name in plan.treatments
        or _is_grouped(equation.name, plan)
        or _meets(LIMITED_DOMAIN, equation.name, plan)
    )


def meets_a_threshold(column: str, plan: Plan) -> bool:
    """Say whether anything compares a column with a value, or cuts it into groups."""
    return _is_grouped(column, plan) or _meets(STEPWISE, column, plan)


def is_used_linearly(column: str, plan: Plan) -> bool:
    """Say whether a column's mean and variance are about all that matters of it."""
    return not (
        meets_a_threshold(column, plan)
        or _meets(LIMITED_DOMAIN, column, plan)
        or any(f.function and column in read_by(plan, [f.node]) for f in _factors(plan))
    )


def step_that_matters(column: str, values: Array, plan: Plan) -> float:
    """Give what the values are rounded to, if a threshold makes 139 differ from 140.

    Otherwise 0.
    """
    values = values[:: len(values) // ENOUGH_VALUES + 1]
    if not meets_a_threshold(column, plan) or len(np.unique(values)) < 3:
        return 0.0
    spread, telling = values.std(), values[values != 0]
    steps = ROUND_NUMBERS[(FINEST_STEP * spread <= ROUND_NUMBERS) & (4 * spread >= ROUND_NUMBERS)]
    for step in steps[::-1]:
        if np.mean(np.abs(telling - to_step(telling, step)) < 1e-4 * step) >= ON_STEP:
            return float(f"{step:.2g}")
    return 0.0


def to_step(values: Array, step: float) -> Array:
    """Round to the nearest multiples of a step.

    Dividing gives 0.3 as typed; multiplying would not.
    """
    count = np.floor(values / step + 0.5)
    nearest: Array = count / round(1 / step) if step < 1 else count * step
    return nearest
