"""Each column as the joint imputer sees it: its family, scale and range."""

from dataclasses import dataclass, replace

import numpy as np

from gformula.data.columns import Column
from gformula.expressions.syntax import Node, name, name_key
from gformula.expressions.transforms import Scale
from gformula.imputation.coding import FEW_VALUES
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.restrictions import Restriction
from gformula.imputation.cohort.scales import scale_in_use
from gformula.models.families import FAMILIES
from gformula.numerics.arrays import Array
from gformula.plan.equations import DISCRETE
from gformula.plan.plan import Equation, Plan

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

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def node(self) -> Node:
        """Its values on the scale of its model."""
        return self.scale.node if self.scale else name(self.name)

    @property
    def drawn_key(self) -> str:
        """Where its model's latent draws are kept, which `otherwise` may then overrule."""
        return f"(drawn {self.name})" if self.restriction else name_key(self.name)

    def to_scale(self, values: Array) -> Array:
        return self.scale.forward(values) if self.scale else values


def describe_columns(task: ImputationTask) -> list[Unknown]:
    """In the order in which they arise: baseline columns, auxiliaries, variables, the outcome."""
    cohort, plan = task.cohort, task.plan
    equations = {equation.name: equation for equation in plan.equations}
    baseline = [column for column in cohort.baseline_columns if column.name != cohort.outcome]
    baseline.sort(key=lambda column: cohort.blanks(column.name).sum())
    auxiliary = [column for column in cohort.varying if column.name not in equations]
    listed = [cohort.columns[variable] for variable in equations if variable in cohort.columns]
    return [
        replace(_describe(column, equations.get(column.name), task), is_baseline=column in baseline)
        for column in (*baseline, *auxiliary, *listed)
    ]


def _describe(column: Column, equation: Equation | None, task: ImputationTask) -> Unknown:
    values = task.cohort.values(column.name)
    values = values[~np.isnan(values)]
    distinct = tuple(np.unique(values).tolist())
    family, scale = _family(column, equation, len(distinct), task.plan), None
    if family == "normal" and not (equation and equation.terms is not None):
        scale = scale_in_use(
            column.name, [n for other in task.plan.equations for n in other.predictors]
        )
        scale = scale if scale and np.isfinite(scale.forward(values)).all() else None
    elif equation and family not in DISCRETE:
        scale = equation.scale
    restriction = None
    if equation and equation.when and equation.otherwise and not equation.fixed:
        restriction = Restriction(
            column.name, equation.when, equation.otherwise, equation.absorbing
        )
    return Unknown(
        column=column,
        family=family,
        scale=scale,
        levels=(column.levels or distinct) if family in DISCRETE else (),
        bounds=equation.bounds if equation else (distinct[0], distinct[-1]),
        restriction=restriction,
    )


def _family(column: Column, equation: Equation | None, distinct: int, plan: Plan) -> str:
    # A value between two subgroups' would belong to neither.
    grouping = not column.levels and any(
        group.node.key == name_key(column.name) for group in plan.subgroups
    )
    if equation and equation.terms is not None and equation.family in FAMILIES and not grouping:
        return equation.family
    if column.kind == "binary":
        return "binary"
    if column.is_category and (not column.ordered or distinct <= MOST_UNORDERED):
        return "categorical"
    return "ordinal" if column.is_factor or grouping or distinct <= FEW_VALUES else "normal"
