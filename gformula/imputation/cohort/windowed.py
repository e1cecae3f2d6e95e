"""What EMB and chained equations share: a model per time, of a window around that time."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.errors import Problems
from gformula.expressions.functions import RUNNING
from gformula.imputation.coding import Coding, learn_coding
from gformula.imputation.cohort.base import CohortImputer, ImputationTask
from gformula.imputation.cohort.blind_spots import blind_spots
from gformula.imputation.cohort.gaps import Gaps
from gformula.imputation.cohort.scales import scale_in_use
from gformula.imputation.cohort.windows import WindowShape, learn_shape
from gformula.imputation.shapes import piles_of
from gformula.numerics.arrays import Array
from gformula.plan.dependencies import read_by
from gformula.plan.draws import step_that_matters
from gformula.plan.history import lookback
from gformula.plan.plan import Plan
from gformula.prose import Paragraph
from gformula.spec.settings import Imputation

MATCHED_FAMILIES = ("poisson", "negative_binomial", "zero_inflated_lognormal")
MOST_ROWS_AHEAD = 4


class WindowImputer(CohortImputer):
    keys = frozenset(["iterations", "methods", "delta"])
    iterations: int
    default_iterations: ClassVar[int]
    for_numbers: ClassVar[str]  # the method for a continuous column

    def __init__(self, task: ImputationTask) -> None:
        super().__init__(task)
        settings, plan, cohort = task.settings, task.plan, task.cohort
        absorbing = frozenset(
            item.name
            for item in task.restrictions.items
            if item.absorbing and cohort.blanks(item.name).any()
        )
        codings = _codings(settings, plan, cohort, self.for_numbers)
        self.shape = learn_shape(
            cohort, codings, absorbing, _long_memory(plan), _rows_ahead(plan, cohort)
        )
        self.pools = [self.shape.pool(cohort, index) for index in range(len(cohort.times))]
        _check_enough_data(self.shape, self.pools, task)
        self.adjustment = task.adjustment
        self.iterations = settings.iterations or self.default_iterations
        self.predictors = settings.predictors
        self.passes = self.passes_needed(task.deduced)
        task.messages.extend(blind_spots(plan, task.deduced, codings, self.passes))

    def passes_needed(self, cohort: Cohort) -> int:
        """How often an imputation goes through the times."""
        return self.iterations

    def gaps(self, data: Cohort) -> Gaps:
        return Gaps(data, self.shape, self.restrictions, self.adjustment)

    def pooled(self, index: int, part: Callable[[int], Array]) -> Array:
        """Something per row of this time, then of the times that it borrows from."""
        pool = self.pools[index]
        return part(index) if len(pool) == 1 else np.concatenate([part(at) for at in pool], axis=-1)

    def models(self) -> pd.DataFrame:
        """Each incomplete column's method and predictors, as [imputation] would give them."""
        codings = {c.column.name: c for c in (*self.shape.varying, *self.shape.baseline)}
        table = pd.DataFrame(
            {
                "variable": name,
                "method": coding.method,
                "scale": coding.scale.node.key if coding.scale else name,
                "predictors": ", ".join(
                    self.predictors.get(name, [n for n in codings if n != name])
                ),
            }
            for name, coding in codings.items()
            if name in self.shape.incomplete
        )
        table.attrs["caption"] = (
            "Imputation models. Each also knows the neighbouring times and how follow-up ends."
        )
        return table


def window_in_words(paragraph: Paragraph) -> str:
    if len(paragraph.facts.times) == 1:
        return "from the analysis's variables and the outcome"
    return (
        "from the analysis's variables, their values at the previous and next time, and the outcome"
    )


def _codings(settings: Imputation, plan: Plan, cohort: Cohort, default: str) -> dict[str, Coding]:
    equations = {equation.name: equation for equation in plan.equations}
    uses = [node for equation in plan.equations for node in equation.predictors]
    problems, codings = Problems(), {}
    for name, column in cohort.columns.items():
        equation, values = equations.get(name), cohort.values(name)
        scale = (
            equation.scale if equation and equation.terms is not None else scale_in_use(name, uses)
        )
        # A value between two subgroups' would belong to neither.
        grouping = column.kind == "continuous" and any(
            group.node.op == "name" and name in group.node.names for group in plan.subgroups
        )
        recorded = values[~np.isnan(values)]
        # Matching gives recorded values, and so keeps their piles and their steps.
        has_shape = column.kind == "continuous" and (
            step_that_matters(name, recorded, plan)
            or (piles_of(recorded) and not (equation and equation.terms is not None))
        )
        method = settings.methods.get(name, "pmm" if grouping or has_shape else None)
        bounds = float(np.nanmin(values)), float(np.nanmax(values))
        if equation and column.kind == "continuous":
            if equation.family in MATCHED_FAMILIES:
                method = method or "pmm"
            else:
                bounds = equation.bounds
        if scale and not np.isfinite(scale.forward(recorded)).all():
            scale = None
        with problems.collect("[imputation]"):
            codings[name] = learn_coding(column, values, default, method, scale, bounds)
    problems.raise_any()
    return codings


def _long_memory(plan: Plan) -> frozenset[str]:
    deep = [node for node in plan.timeline.carried if node.op in ("lag", *RUNNING)]
    return frozenset().union(*(node.names for node in deep))


def _rows_ahead(plan: Plan, cohort: Cohort) -> int:
    """How far back the events' formulas read a column with blanks."""
    incomplete = {name for name in cohort.columns if cohort.blanks(name).any()}
    events = [plan.censoring, plan.competing, plan.outcome if plan.outcome_kind.is_event else None]
    nodes = [node for event in events if event for node in event.predictors]
    reach = lookback([node for node in nodes if read_by(plan, [node]) & incomplete], plan)
    return int(min(reach, MOST_ROWS_AHEAD))


def _check_enough_data(shape: WindowShape, pools: list[list[int]], task: ImputationTask) -> None:
    cohort, settings = task.cohort, task.settings
    problems = Problems()
    for index, pool in enumerate(pools):
        owners = shape.rows(index).owners
        for slot in shape.slots[index]:
            column, time = slot.coding.column, show_number(cohort.times[index])
            if column in cohort.baseline_columns:
                tally = [int(np.isfinite(cohort.values(column.name)).sum())]
            else:
                tally = [
                    int(np.isfinite(cohort.by_time[at][cohort.varying.index(column)]).sum())
                    for at in pool
                ]
            allowed = {"", column.name, *settings.predictors.get(column.name, owners)}
            predictors = sum(owner in allowed for owner in owners)
            if sum(tally) <= predictors:
                problems.add(
                    f"{column.name} is observed {sum(tally)} times around time {time}, too "
                    f"few for "
                    f"an imputation model with {predictors} predictors. Use fewer variables, or "
                    "method = \"chained\" with fewer 'predictors'."
                )
                break
    problems.raise_any()
