"""The protocol for imputing a cohort."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.request import Request
from gformula.errors import InputError, listing
from gformula.imputation.cohort.adjustment import Adjustment
from gformula.imputation.cohort.restrictions import Restrictions
from gformula.messages import Message
from gformula.plan.plan import Equation, Plan
from gformula.prose import Paragraph
from gformula.spec.settings import Imputation

Log = list[dict[str, Any]]  # rows of the table `convergence`
CohortImputing = Callable[[np.random.Generator], Cohort]


@dataclass(frozen=True)
class ImputationTask:
    """What an imputer is compiled from."""

    settings: Imputation
    plan: Plan
    cohort: Cohort  # the original, with its blanks
    request: Request
    restrictions: Restrictions
    messages: list[Message]  # to add to

    @cached_property
    def deduced(self) -> Cohort:
        """The cohort with the blanks filled that logic settles."""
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
        text = self.settings.delta_when
        when = self.plan.scope.condition(text) if text else None
        if when and (endings := sorted(when.names & set(self.request.events))):
            raise InputError(
                f"the condition for the delta cannot use {listing(endings)}, which ends follow-up. "
                "Give those people a 1 on every row of a new column, and use that."
            )
        return Adjustment(self.settings.delta, when)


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
        """A function that returns one completed copy of the cohort, or of a bootstrap sample."""

    def with_delta(self, task: ImputationTask) -> "CohortImputer":
        """The imputer for a task that differs from this one's only in its delta."""
        return type(self)(task)

    def models(self) -> pd.DataFrame:
        """The table `imputation_models`. Its attribute "caption" heads it in `check`."""
        return pd.DataFrame()

    @classmethod
    @abstractmethod
    def describe(cls, paragraph: Paragraph) -> str:
        """Completes "Missing values were imputed twice by"."""
