"""The protocol for imputing a cohort, and the task and the delta that an imputer is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.data.request import Request
from gformula.errors import InputError, listing
from gformula.expressions.functions import RUNNING
from gformula.expressions.syntax import Node, name_key
from gformula.expressions.timeline import Timeline
from gformula.expressions.transforms import Scale, scale_of
from gformula.imputation.cohort.restrictions import Restrictions, restrictions_on
from gformula.imputation.diagnostics import Log as Log
from gformula.messages import Message
from gformula.numerics.arrays import Array
from gformula.plan.plan import Equation, Plan
from gformula.prose import Paragraph
from gformula.spec.settings import Imputation

CohortImputing = Callable[[np.random.Generator], Cohort]


@dataclass(frozen=True)
class Adjustment:
    """The amounts that are added to imputed values, and the condition under which they are.

    For a binary column the amount is added to the log odds.
    """

    deltas: Mapping[str, float] = field(default_factory=dict)
    when: Node | None = None

    def shifts(self, cohort: Cohort, timeline: Timeline) -> list[dict[str, Array]]:
        """Work out, for each time and column, what to add on each row."""
        if not self.deltas:
            return [{} for _ in cohort.times]
        shifts = []
        for index, chosen in enumerate(self._chosen(cohort, timeline)):
            for name in self.deltas:
                if np.isnan(chosen[cohort.blanks_at(name, index)]).any():
                    raise InputError(
                        f"the condition for the delta is unknown where {name} is missing. Use "
                        "columns that have no gaps."
                    )
            shifts.append(
                {name: delta * (np.abs(chosen) > 0) for name, delta in self.deltas.items()}
            )
        return shifts

    def _chosen(self, cohort: Cohort, timeline: Timeline) -> list[Array]:
        """Evaluate the condition at each time.

        After someone's last record it stays as it was then.
        """
        with np.errstate(all="ignore"):
            by_time = [
                np.array(snapshot.array(self.when) if self.when else np.ones(snapshot.size), float)
                for snapshot in timeline.walk(cohort)
            ]
        final, known_until = np.full(len(cohort), np.nan), np.full(len(cohort), -1)
        for index, chosen in enumerate(by_time):
            known = ~np.isnan(chosen)
            people = cohort.risk_sets.people(index)[known]
            final[people], known_until[people] = chosen[known], index
        for index, chosen in enumerate(by_time):
            people = cohort.risk_sets.people(index)
            later = known_until[people] < index
            chosen[later] = final[people[later]]
        return by_time


@dataclass(frozen=True)
class ImputationTask:
    """Everything that an imputer is compiled from: the settings, the plan and the data."""

    settings: Imputation
    plan: Plan
    cohort: Cohort  # the original, with its blanks
    request: Request
    messages: list[Message]  # to add to

    @cached_property
    def restrictions(self) -> Restrictions:
        """The rules by which some blanks follow from other values."""
        return restrictions_on(self.incomplete, self.plan)

    @cached_property
    def deduced(self) -> Cohort:
        """The cohort, with every blank that logic settles filled in."""
        return self.restrictions.deduce(self.cohort)[0]

    @cached_property
    def incomplete(self) -> frozenset[str]:
        """The names of the columns that have blanks."""
        return frozenset(name for name in self.cohort.columns if self.cohort.blanks(name).any())

    @cached_property
    def equations(self) -> dict[str, Equation]:
        """The plan's equations, by name."""
        return {equation.name: equation for equation in self.plan.equations}

    @property
    def final_outcome(self) -> str | None:
        """The outcome's name, where it is a column with one value, on each person's last row."""
        return None if self.cohort.repeated else self.cohort.outcome

    @property
    def adjustment(self) -> Adjustment:
        """The settings' delta, with its condition compiled and checked."""
        text = self.settings.delta_when
        when = self.plan.scope.condition(text) if text else None
        if when and (endings := sorted(when.names & set(self.request.events))):
            raise InputError(
                f"the condition for the delta cannot use {listing(endings)}, which ends follow-up. "
                "Give those people a 1 on every row of a new column, and use that."
            )
        return Adjustment(self.settings.delta, when)

    def is_grouping(self, column: Column) -> bool:
        """Return whether a numeric column's values are subgroups, so that it must keep to them."""
        key = name_key(column.name)
        return not column.levels and any(group.node.key == key for group in self.plan.subgroups)

    def scale_in_use(self, name: str) -> Scale | None:
        """Find the one logarithm or root under which the formulas always use a column, if any."""
        found = {}
        for equation in self.plan.equations:
            for node in equation.predictors:
                while node.op in ("lag", *RUNNING):
                    node = node.args[0]
                if name in node.names:
                    found[node.key] = node
        if len(found) == 1 and (node := found.popitem()[1]).op.startswith(("log", "sqrt")):
            return scale_of(node)
        return None


class CohortImputer(ABC):
    """Fills a cohort's blanks. It needs only `name`, `prepare` and `describe`."""

    name: ClassVar[str]  # its `method` in [imputation]
    keys: ClassVar[frozenset[str]] = frozenset()  # the optional ones that it heeds
    takes_detection_limits: ClassVar[bool] = False
    iterations: int | None = None

    def __init__(self, task: ImputationTask) -> None:
        """Compile whatever all imputations share. Every worker gets a copy of what is kept."""
        self.restrictions = task.restrictions

    @property
    def numbers_per_row(self) -> float:
        """The memory that an imputation needs beyond a few copies of the data."""
        return 0.0

    @abstractmethod
    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        """Return a function that draws one completed copy of the cohort, or of a bootstrap sample.

        With a `log`, it adds the rows of the table `convergence` to that.
        """

    def with_delta(self, task: ImputationTask) -> "CohortImputer":
        """Return the imputer for a task that differs from this one's only in its delta."""
        return type(self)(task)

    def models(self) -> pd.DataFrame:
        """Make the table `imputation_models`, by `models_table`. By default there is none."""
        return pd.DataFrame()

    @classmethod
    @abstractmethod
    def describe(cls, paragraph: Paragraph) -> str:
        """Give the words that complete "Missing values were imputed twice by"."""


def models_table(rows: Iterable[tuple[str, str, str, str]], caption: str) -> pd.DataFrame:
    """Make the table `imputation_models`, with the sentence that heads it in `check`."""
    table = pd.DataFrame(rows, columns=["variable", "method", "scale", "predictors"])
    table.attrs["caption"] = f"Imputation models. {caption}"
    return table
