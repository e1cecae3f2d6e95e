"""Makes values go missing in a simulated cohort as they do in the real one.

Each incomplete column has a logistic model. It reads only what is recorded, so the simulated
values are missing at random.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.models.logistic import expit, logistic
from gformula.numerics.arrays import Array
from gformula.outcomes import CENSORED, COMPETING, EVENT

MOST_LEVELS = 12  # of a factor that blanks may depend on
PRECISION = 1.0  # of the prior, per standard deviation of a term; it keeps separated terms finite


class BlankModels:
    """The models of which values are blank, fitted to the real cohort.

    Blanks are decided time by time: baseline columns, then variables, then a final outcome.
    """

    def __init__(self, cohort: Cohort) -> None:
        order = [column.name for column in (*cohort.baseline_columns, *cohort.varying)]
        order.sort(key=lambda name: name == cohort.outcome)
        self.columns = [name for name in order if cohort.blanks(name).any()]
        self.complete = [name for name in order if name not in self.columns]
        self.shares = {
            (name, index): float(cohort.blanks_at(name, index)[arising].mean())
            for index, name, arising in self._decisions(cohort)
        }
        self.coefficients = {name: self._fit(cohort, name) for name in self.columns}

    def _decisions(self, cohort: Cohort) -> Iterator[tuple[int, str, Array]]:
        """Yield each time and column in turn, with flags for the rows on which a value arises."""
        for index in range(len(cohort.times)):
            for name in self.columns:
                if name in cohort.fixed_treatments:
                    arises = np.full(cohort.risk_sets.sizes[index], index == cohort.history)
                elif cohort.columns[name] in cohort.varying:
                    arises = cohort.exists_at(name, index)
                else:
                    measured_at = len(cohort.times) - 1 if name == cohort.outcome else 0
                    exists = cohort.risk_sets.select(index, cohort.exists(name))
                    arises = exists & (index == measured_at)
                if arises.any():
                    yield index, name, arises

    def _fit(self, cohort: Cohort, name: str) -> Array:
        """Fit one column's model, at the times at which some values are blank and some are not."""
        parts = [
            (self._terms(cohort, name, index)[:, rows], cohort.blanks_at(name, index)[rows])
            for index, column, rows in self._decisions(cohort)
            if column == name and 0 < self.shares[name, index] < 1
        ]
        if not parts:
            return np.empty(0)
        x, y = (
            np.ascontiguousarray(np.hstack(arrays), float) for arrays in zip(*parts, strict=True)
        )
        return logistic(x, y, np.ones(len(y)), np.diag(PRECISION * x.var(axis=1))).coef

    def _terms(self, cohort: Cohort, name: str, index: int) -> Array:
        """Build the terms: the time, how follow-up ends, and what is known of the last two rows."""
        risk_sets, share = cohort.risk_sets, self.shares[name, index]
        terms: list[Array | float] = [1.0, np.log(share / (1 - share)), index == 0]
        terms += [
            risk_sets.select(index, cohort.ending == way) for way in (EVENT, COMPETING, CENSORED)
        ]
        terms.append(risk_sets.staying(index))
        for other in (*self.complete, *self.columns[: self.columns.index(name)]):
            terms += _coded(cohort, other, risk_sets.select(index, _stored(cohort, other, index)))
        for column in cohort.varying:
            before = _stored(cohort, column.name, max(index - 1, 0))[: risk_sets.sizes[index]]
            terms += [term * (index > 0) for term in _coded(cohort, column.name, before)]
        return np.array(np.broadcast_arrays(*terms), dtype=float)

    def applied(self, complete: Cohort, rng: np.random.Generator) -> Cohort:
        """Copy a complete cohort, and draw its blanks."""
        by_time = tuple(at_time.copy() for at_time in complete.by_time)
        cohort = replace(complete, by_time=by_time, baseline=complete.baseline.copy())
        for index, name, arises in self._decisions(cohort):
            chance: Array | float = self.shares.get((name, index), 0.0)
            if 0 < chance < 1:
                chance = expit(self.coefficients[name] @ self._terms(cohort, name, index))
            blank = np.flatnonzero(arises & (rng.random(len(arises)) < chance))
            for later in range(index, len(by_time)) if name in cohort.fixed_treatments else [index]:
                values = _stored(cohort, name, later)
                values[blank[blank < len(values)]] = np.nan
        return cohort


def _stored(cohort: Cohort, name: str, index: int) -> Array:
    """Give the array that holds a column, which may be written to.

    It has this time's rows, or all people for a baseline column. Those at risk come first.
    """
    column = cohort.columns[name]
    if column in cohort.varying:
        return np.asarray(cohort.by_time[index][cohort.position(name)])
    return np.asarray(cohort.baseline[cohort.baseline_columns.index(column)])


def _coded(cohort: Cohort, name: str, values: Array) -> list[Array]:
    """Turn a column into terms: whether it is blank, and its value or its levels."""
    column, blank = cohort.columns[name], np.isnan(values)
    if not column.is_category:
        return [blank, np.where(blank, 0.0, values)]
    levels = column.levels[1:] if len(column.levels) <= MOST_LEVELS else ()
    return [blank, *(values == level for level in levels)]
