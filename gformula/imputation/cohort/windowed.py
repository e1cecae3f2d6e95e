"""What EMB and chained equations share: a model per time, of a window around that time."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.errors import Problems
from gformula.imputation.coding import Coding, learn_coding
from gformula.imputation.cohort.base import CohortImputer, ImputationTask, models_table
from gformula.imputation.cohort.blind_spots import blind_spots
from gformula.imputation.cohort.gaps import Gaps, values_at
from gformula.imputation.cohort.windows import WindowShape, learn_shape
from gformula.imputation.shapes import piles_of
from gformula.numerics.arrays import Array
from gformula.plan.draws import step_that_matters
from gformula.prose import Paragraph

MATCHED_FAMILIES = ("poisson", "negative_binomial", "zero_inflated_lognormal")


class WindowImputer(CohortImputer):
    """An imputer with a linear model for each time, of a window around that time."""

    keys = frozenset(["iterations", "methods", "delta"])
    iterations: int
    default_iterations: ClassVar[int]
    for_numbers: ClassVar[str]  # the method for a continuous column

    def __init__(self, task: ImputationTask) -> None:
        super().__init__(task)
        settings, cohort = task.settings, task.cohort
        self.codings = _codings(task, self.for_numbers)
        self.shape = learn_shape(task, self.codings)
        self.pools = [self.shape.pool(cohort, index) for index in range(len(cohort.times))]
        _check_enough_data(self.shape, self.pools, task)
        self.adjustment = task.adjustment
        self.iterations = settings.iterations or self.default_iterations
        self.predictors = settings.predictors
        self.passes = self.passes_needed(task.deduced)
        task.messages.extend(blind_spots(task, self.codings, self.passes))

    def passes_needed(self, cohort: Cohort) -> int:
        """Count how often an imputation goes through the times."""
        return self.iterations

    def gaps(self, data: Cohort) -> Gaps:
        """Find the blanks of the cohort, or of a sample of it, and code its values."""
        return Gaps(data, self.shape, self.restrictions, self.adjustment)

    def pooled(self, index: int, part: Callable[[int], Array]) -> Array:
        """Join what `part` gives per row for this time, and for those whose rows it borrows."""
        pool = self.pools[index]
        return part(index) if len(pool) == 1 else np.concatenate([part(at) for at in pool], axis=-1)

    def models(self) -> pd.DataFrame:
        """List each incomplete column's method and predictors, as [imputation] would give them."""
        rows = []
        for name, coding in self.codings.items():
            if name in self.shape.incomplete:
                scale = coding.scale.node.key if coding.scale else name
                others = self.predictors.get(name, [n for n in self.codings if n != name])
                rows.append((name, coding.method, scale, ", ".join(others)))
        caption = "Each also knows the neighbouring times and how follow-up ends."
        return models_table(rows, caption)


def window_in_words(paragraph: Paragraph) -> str:
    """Say in the methods paragraph what the imputation models know."""
    if len(paragraph.facts.times) == 1:
        return "from the analysis's variables and the outcome"
    return (
        "from the analysis's variables, their values at the previous and next time, and the outcome"
    )


def _codings(task: ImputationTask, default: str) -> dict[str, Coding]:
    """Choose each column's method, scale and bounds."""
    settings, plan, cohort = task.settings, task.plan, task.cohort
    problems, codings = Problems(), {}
    for name, column in cohort.columns.items():
        equation, values = task.equations.get(name), cohort.values(name)
        has_formula = equation and equation.terms is not None
        scale = equation.scale if equation and has_formula else task.scale_in_use(name)
        recorded = values[~np.isnan(values)]
        # Matching gives recorded values, and so keeps their piles and their steps.
        has_shape = column.kind == "continuous" and (
            step_that_matters(name, recorded, plan) or (piles_of(recorded) and not has_formula)
        )
        method = settings.methods.get(
            name, "pmm" if task.is_grouping(column) or has_shape else None
        )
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


def _check_enough_data(shape: WindowShape, pools: list[list[int]], task: ImputationTask) -> None:
    """Refuse a column that is observed less often than its model has predictors."""
    cohort, settings = task.cohort, task.settings
    problems = Problems()
    for index, pool in enumerate(pools):
        owners = shape.rows(index).owners
        for slot in shape.slots[index]:
            column, time = slot.coding.column, show_number(cohort.times[index])
            if column in cohort.baseline_columns:
                values = cohort.values(column.name)
            else:
                values = np.concatenate([values_at(cohort, column, at) for at in pool])
            observed = np.count_nonzero(np.isfinite(values))
            allowed = {"", column.name, *settings.predictors.get(column.name, owners)}
            predictors = sum(owner in allowed for owner in owners)
            if observed <= predictors:
                problems.add(
                    f"{column.name} is observed {observed} times around time {time}, too few for "
                    f"an imputation model with {predictors} predictors. Use fewer variables, or "
                    "method = \"chained\" with fewer 'predictors'."
                )
                break
    problems.raise_any()
