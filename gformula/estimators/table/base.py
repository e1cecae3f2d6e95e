"""The protocol for estimating from a flat table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gformula.data.readers.stacked import refuse_stack
from gformula.data.table import Table, table_from_frame
from gformula.numerics.arrays import Array

Estimates = tuple[Array, Array | None]  # the values, and their variances where those are known
# Takes how often each row was drawn, or None for the data themselves.
Estimating = Callable[[Array | None, np.random.Generator], Estimates]


class BoundEstimator:
    """An estimator that has been checked against one completed data set."""

    names: tuple[str, ...]
    complete_df: float = np.inf

    def prepare(self, data: Table) -> Estimating:
        """Return a function that estimates from this completed table, or from a sample of it."""
        raise NotImplementedError

    def once(self, data: Table) -> Estimates:
        """Estimate from the data themselves."""
        return self.prepare(data)(None, np.random.default_rng(0))


class TableEstimator:
    """An estimator of a flat table. Called with a frame, it gives estimates and variances."""

    def bind(self, table: Table) -> BoundEstimator:
        """Check the estimator against one completed table, and learn the names of its estimates."""
        raise NotImplementedError

    def __call__(self, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        refuse_stack(frame, "the data frame", "Pass it to gformula.infer(), which pools them.")
        table = table_from_frame(frame)[0]
        bound = self.bind(table)
        values, variances = bound.once(table)
        return pd.Series(values, bound.names), pd.Series(variances, bound.names)
