"""Each column as the joint imputer sees it: its family, scale and range."""

from dataclasses import dataclass, replace

import numpy as np

from gformula.data.columns import Column
from gformula.expressions.syntax import Node, call, name, name_key
from gformula.expressions.transforms import Scale
from gformula.imputation import shapes
from gformula.imputation.coding import FEW_VALUES
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.joint.piled import PILED, PiledFamily
from gformula.imputation.cohort.restrictions import Restriction
from gformula.models.families import FAMILIES
from gformula.numerics.arrays import Array
from gformula.plan.draws import open_below_a_limit, step_that_matters
from gformula.plan.equations import DISCRETE
from gformula.plan.plan import Equation

MOST_UNORDERED = 12


@dataclass(frozen=True)
class Unknown:
    """A column as the imputer sees it."""

    column: Column
    family: str
    scale: Scale | None
    levels: tuple[float, ...]  # where it takes few values
    bounds: tuple[float, float]
    is_baseline: bool = False
    restriction: Restriction | None = None
    piled: PiledFamily | None = None
    step: float = 0.0  # that its values are rounded to, where that matters
    # Where someone's last recorded value is kept beside the true one: that before they have any.
    before_any_record: float | None = None

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def node(self) -> Node:
        """Its values on the scale of its model."""
        return self.scale.node if self.scale else name(self.name)

    @property
    def drawn_key(self) -> str:
        """The key in the state of its model's latent draws, which `otherwise` may then overrule."""
        return f"(drawn {self.name})" if self.restriction else name_key(self.name)

    @property
    def last_recorded(self) -> Node:
        """The expression for each person's last recorded value."""
        return name(f"(last recorded {self.name})")

    def to_scale(self, values: Array) -> Array:
        """Put natural values on the scale of its model."""
        return self.scale.forward(values) if self.scale else values


def describe_columns(task: ImputationTask) -> list[Unknown]:
    """Describe every column, in the order in which they arise.

    That is baseline columns, auxiliaries, variables, and the outcome.
    """
    cohort, equations = task.cohort, task.equations
    baseline = [column for column in cohort.baseline_columns if column.name != cohort.outcome]
    baseline.sort(key=lambda column: cohort.blanks(column.name).sum())
    auxiliary = [column for column in cohort.varying if column.name not in equations]
    listed = [cohort.columns[variable] for variable in equations if variable in cohort.columns]
    return [
        replace(_describe(column, equations.get(column.name), task), is_baseline=column in baseline)
        for column in (*baseline, *auxiliary, *listed)
    ]


def _describe(column: Column, equation: Equation | None, task: ImputationTask) -> Unknown:
    """Choose one column's family, scale, bounds and step."""
    plan, values = task.plan, task.cohort.values(column.name)
    has_gaps, values = bool(np.isnan(values).any()), values[~np.isnan(values)]
    has_formula = bool(equation and equation.terms is not None)
    family = _given_family(column, equation, task) or _family_by_shape(column, values, task)
    scale = piled = None
    if family == PILED and (piles := shapes.piles_of(values)):
        distances = np.abs(values[piles.between(values)] - min(piles, key=abs))
        piled = PiledFamily(piles, shapes.most_symmetric_power(distances))
    elif family == "normal" and not has_formula:
        scale = _scale(column, values, task)
    elif equation and family not in DISCRETE:
        scale = equation.scale
    restriction = Restriction.of(equation) if equation else None
    bounds = equation.bounds if equation else column.range_of(values)
    if not (has_formula or scale):
        bounds = open_below_a_limit(column, bounds, plan)
    is_rounded = family not in DISCRETE and not column.has_detection_limits
    is_free = equation and not (restriction or column.name in plan.treatments)
    is_watched = has_gaps and is_free and column in task.cohort.varying
    return Unknown(
        column=column,
        family=family,
        scale=scale,
        levels=(column.levels or tuple(np.unique(values).tolist())) if family in DISCRETE else (),
        bounds=bounds,
        restriction=restriction,
        piled=piled,
        step=step_that_matters(column.name, values, plan) if is_rounded else 0.0,
        before_any_record=float(np.quantile(values, 0.5, method="lower")) if is_watched else None,
    )


def _given_family(column: Column, equation: Equation | None, task: ImputationTask) -> str | None:
    """Return the family that the column's formula or the settings give it, if any."""
    if task.is_grouping(column):
        return None
    if equation and equation.terms is not None and equation.family in FAMILIES:
        return equation.family
    return task.settings.families.get(column.name)


def _family_by_shape(column: Column, values: Array, task: ImputationTask) -> str:
    """Choose a family from the look of the recorded values."""
    distinct = len(np.unique(values))
    if column.kind == "binary":
        return "binary"
    if column.is_category and (not column.ordered or distinct <= MOST_UNORDERED):
        return "categorical"
    if column.has_detection_limits:
        return "normal"
    if column.is_factor or task.is_grouping(column) or distinct <= FEW_VALUES:
        return "ordinal"
    if not task.cohort.blanks(column.name).any():  # then its model only informs others' blanks
        return "normal"
    return (
        PILED
        if shapes.piles_of(values)
        else "negative_binomial"
        if shapes.are_counts(values)
        else "normal"
    )


def _scale(column: Column, values: Array, task: ImputationTask) -> Scale | None:
    """Choose the scale on which the formulas use a column, or else the one that suits its shape."""
    scale = task.scale_in_use(column.name)
    if scale and np.isfinite(scale.forward(values)).all():
        return scale
    if column.name in task.settings.families:
        return None
    if column.has_detection_limits:
        is_logged = shapes.is_lognormal_within_limits(values, column.ranges(values))
        return Scale(call("log", name(column.name))) if is_logged else None
    if not shapes.is_skewed(values):
        return None
    power = shapes.most_symmetric_power(values)
    return Scale(call("sqrt" if power > 0.4 or not values.min() else "log", name(column.name)))
