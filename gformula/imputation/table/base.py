"""The protocol for imputing a flat table, and the imputer that wraps a user's function."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.table import Table, table_from_frame
from gformula.errors import FitError, InputError
from gformula.imputation.coding import Coding
from gformula.imputation.diagnostics import Log
from gformula.messages import Message

TableImputing = Callable[[np.random.Generator], Table]


class BoundImputer:
    """An imputer that has been checked against the original data."""

    messages: Sequence[Message] = ()
    codings: Sequence[Coding] = ()  # of the columns, where its models are linear in them

    def prepare(self, data: Table) -> TableImputing:
        """Return a function that draws one completed copy of the data, or of a bootstrap sample."""
        raise NotImplementedError

    def convergence(self, data: Table, rng: np.random.Generator) -> Log:
        """Give one imputation's rows of the table `convergence`. By default there are none."""
        return []


class TableImputer:
    """An imputer of a flat table. Call it with a frame and a random generator to complete that."""

    def bind(self, table: Table) -> BoundImputer:
        """Check the settings against the original data, and learn what all imputations share."""
        raise NotImplementedError

    def __call__(self, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        table = table_from_frame(frame)[0]
        return self.bind(table).prepare(table)(rng).to_frame().set_axis(frame.index)


def as_imputer(imputer: Any) -> TableImputer:
    """Turn what the user gave as the imputer into a `TableImputer`, or refuse it."""
    if isinstance(imputer, TableImputer):
        return imputer
    if isinstance(imputer, type) or not callable(imputer):
        raise InputError(
            f"the imputer is {imputer!r}. Give one such as gformula.EMB(), or a function of a "
            "frame and a random generator that returns the completed frame."
        )
    return FunctionImputer(imputer)


def takes_generator(function: Callable[..., Any]) -> bool:
    """Return whether a user's function asks for a second argument."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    return len(parameters) > 1 and (
        parameters[1].name == "rng"
        or (parameters[1].default is inspect.Parameter.empty and parameters[1].kind < 2)
    )


def call_imputer(
    function: Callable[..., Any], frame: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Call a user's imputer, and check that it returns the same rows and columns."""
    size, names = len(frame), list(frame.columns)
    completed = function(frame, rng) if takes_generator(function) else function(frame)
    if isinstance(completed, np.ndarray) and completed.shape == (size, len(names)):
        completed = pd.DataFrame(completed, columns=names)
    has_the_rows = isinstance(completed, pd.DataFrame) and len(completed) == size
    if not has_the_rows or set(names) - set(completed):
        raise FitError("the imputer must return a frame with the same rows and columns")
    return completed


@dataclass
class FunctionImputer(TableImputer, BoundImputer):
    """Imputes by calling the user's function on the table as a frame."""

    function: Callable[..., Any]

    def bind(self, table: Table) -> BoundImputer:
        return self

    def prepare(self, data: Table) -> TableImputing:
        return lambda rng: data.completed_by(call_imputer(self.function, data.to_frame(), rng))
