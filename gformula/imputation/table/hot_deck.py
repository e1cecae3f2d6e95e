"""The approximate Bayesian bootstrap of Rubin and Schenker."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gformula.data.table import Table
from gformula.errors import FitError, InputError
from gformula.imputation.table.base import BoundImputer, TableImputer, TableImputing


@dataclass
class ApproximateBayesianBootstrap(TableImputer, BoundImputer):
    """Imputes each blank with an observed value from the same stratum.

    A column's observed values are resampled, and its blanks drawn from those. Each column is
    imputed on its own, so associations survive only through the `strata`.

    Args:
        strata: Complete columns, within whose groups values are drawn.
    """

    strata: Sequence[str] | str = ()

    def _positions(self, table: Table) -> list[int]:
        names = [self.strata] if isinstance(self.strata, str) else self.strata
        return [table.position(name) for name in names]

    def bind(self, table: Table) -> BoundImputer:
        for position in self._positions(table):
            if np.isnan(table.values[position]).any():
                raise InputError(f"{table.names[position]} has blanks, so it cannot form strata.")
        try:
            self.prepare(table)
        except FitError as error:
            raise InputError(f"{error}. Merge that stratum with another.") from None
        return self

    def prepare(self, data: Table) -> TableImputing:
        positions = self._positions(data)
        keys = np.r_[np.zeros((1, len(data))), data.values[positions]]
        stratum = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        cells = []
        for column, gaps in enumerate(np.isnan(data.values)):
            for value in np.unique(stratum[gaps]):
                blank = np.flatnonzero(gaps & (stratum == value))
                donors = data.values[column, ~gaps & (stratum == value)]
                if not len(donors):
                    where = " and ".join(
                        f"{data.names[p]} is {data.columns[p].label_of(data.values[p, blank[0]])}"
                        for p in positions
                    )
                    raise FitError(
                        f"{data.names[column]} is never observed where {where or 'needed'}"
                    )
                cells.append((column, blank, donors))

        def impute(rng: np.random.Generator) -> Table:
            values = data.values.copy()
            for column, blank, donors in cells:
                values[column, blank] = rng.choice(rng.choice(donors, len(donors)), len(blank))
            return data.with_values(values)

        return impute
