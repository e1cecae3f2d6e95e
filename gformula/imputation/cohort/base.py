"""The protocol for imputing a cohort."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.request import Request
from gformula.errors import InputError, listing
from gformula.expressions.functions import RUNNING
from gformula.expressions.transforms import Scale, scale_of
from gformula.imputation.cohort.adjustment import Adjustment
from gformula.imputation.cohort.restrictions import Restrictions, restrictions_on
from gformula.imputation.diagnostics import Log as Log
from gformula.messages import Message
from gformula.plan.plan import Equation, Plan
from gformula.prose import Paragraph
from gformula.spec.settings import Imputation

CohortImputing = Callable[[np.random.Generator], Cohort]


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
