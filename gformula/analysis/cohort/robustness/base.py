"""The protocol for running an analysis again, differently."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from gformula.analysis.cohort.estimating.cost import Cost
from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.results.folder import Folder
from gformula.inference.runner import Execution
from gformula.messages import Message


@dataclass(frozen=True)
class Found:
    """What a rerun adds to the result. Any of it may be left empty."""

    compared: dict[str, pd.DataFrame] = field(default_factory=dict)  # with the main estimates
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)  # further rows of those
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    messages: list[Message] = field(default_factory=list)
    by_alternative: dict[str, list[Message]] = field(default_factory=dict)


class Foreseen(NamedTuple):
    """What `check` can tell of a rerun without doing it."""

    cost: Cost
    found: Found


class Rerun(ABC):
    """It needs only `run`."""

    def __init__(self, prepared: Prepared) -> None:
        """Before any fit, so a fault raised here stops the run before it starts."""
        self.prepared = prepared

    @property
    def analyses(self) -> Sequence[Prepared]:
        """Any that it has prepared, each of which must fit in memory."""
        return ()

    def foresee(self, first: FirstFit, main: Cost) -> Foreseen:
        return Foreseen(Cost(), Found())

    def begin(self, first: FirstFit) -> None:
        """Any of its work that this process can do while workers make the main replicates."""
        return

    @abstractmethod
    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found: ...
