"""A checked cohort as arrays, and the same as a long DataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.request import Request
from gformula.data.risk_sets import RiskSets
from gformula.numerics.arrays import Array
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED


@dataclass(frozen=True, eq=False)
class Cohort:
    """Everyone's values, by time and by person. `risk_sets` says whose rows each time holds.

    An outcome measured at every time is the last of the `varying` columns. One measured only at the
    end is the last of the `baseline_columns`.
    """

    times: Array
    risk_sets: RiskSets
    varying: tuple[Column, ...]
    by_time: tuple[Array, ...]  # for each: (varying columns, people at risk)
    baseline_columns: tuple[Column, ...]
    baseline: Array  # (baseline columns, people)
    ending: Array
    weights: Array  # sampling weights, with mean 1
    people: Array  # each person's position in the original cohort
    outcome: str | None = None  # its name, where it is one of the columns
    history: int = 0  # how many of the times come before time zero
    without_history: frozenset[str] = frozenset()  # columns that do not exist at those times
    fixed_treatments: frozenset[str] = frozenset()  # varying columns that never change
    whole: "Cohort | None" = None  # where this is its `follow_up`, the cohort with its history

    def __len__(self) -> int:
        return len(self.ending)

    @property
    def rows(self) -> int:
        """The number of rows, over all times."""
        return sum(self.risk_sets.sizes)

    @cached_property
    def columns(self) -> dict[str, Column]:
        """Every column by its name, with the varying ones first."""
        return {column.name: column for column in (*self.varying, *self.baseline_columns)}

    @property
    def repeated(self) -> bool:
        """Whether the outcome is a column that is measured at every time."""
        return bool(self.varying) and self.varying[-1].name == self.outcome

    def position(self, name: str) -> int:
        """Give a varying column's place in each array of `by_time`."""
        return self.varying.index(self.columns[name])

    @property
    def follow_up(self) -> "Cohort":
        """The cohort from time zero on, which is all that an estimator sees."""
        if not self.history:
            return self
        return replace(
            self,
            times=self.times[self.history :],
            risk_sets=self.risk_sets.since(self.history),
            by_time=self.by_time[self.history :],
            history=0,
            whole=self,
        )

    @cached_property
    def _endings(self) -> list[Array]:
        risk_sets = self.risk_sets
        return [
            np.where(risk_sets.staying(index), FOLLOWED, risk_sets.select(index, self.ending))
            for index in range(len(self.times))
        ]

    def endings(self, index: int) -> Array:
        """Give the way in which each row at this time ends."""
        return self._endings[index]

    def leaving(self, index: int) -> Array:
        """Flag the rows at this time that are the last of someone who came through the interval."""
        flags: Array = (self.endings(index) == FOLLOWED) & ~self.risk_sets.staying(index)
        return flags

    @cached_property
    def leaving_times(self) -> list[int]:
        """The positions of the times, but for the last, after which anyone leaves."""
        return [index for index in range(len(self.times) - 1) if self.leaving(index).any()]

    def values(self, name: str) -> Array:
        """Give all of a column's values: one per row, time by time, or one per person."""
        column = self.columns[name]
        if column in self.baseline_columns:
            values: Array = self.baseline[self.baseline_columns.index(column)]
            return values
        return np.concatenate([at_time[self.varying.index(column)] for at_time in self.by_time])

    def exists(self, name: str) -> Array:
        """Flag those of `values(name)` that exist. No outcome does once follow-up has ended."""
        if self.columns[name] in self.varying:
            return np.concatenate([self.exists_at(name, index) for index in range(len(self.times))])
        if name != self.outcome:
            return np.ones(len(self), dtype=bool)
        return np.asarray((self.risk_sets.last == len(self.times) - 1) & (self.ending == FOLLOWED))

    def exists_at(self, name: str, index: int) -> Array:
        """Flag the rows at one time on which a varying column exists."""
        if index < self.history and name in self.without_history:
            return np.zeros(self.risk_sets.sizes[index], dtype=bool)
        if name == self.outcome:
            return np.asarray(self.endings(index) == FOLLOWED)
        return np.ones(self.risk_sets.sizes[index], dtype=bool)

    def blanks(self, name: str) -> Array:
        """Flag the values that are to be imputed: missing, or beyond a limit of detection."""
        if self.columns[name] in self.varying:
            return np.concatenate([self.blanks_at(name, index) for index in range(len(self.times))])
        return np.asarray(self._are_unknown(name, self.values(name)) & self.exists(name))

    def _are_unknown(self, name: str, values: Array) -> Array:
        column, missing = self.columns[name], np.isnan(values)
        return missing | column.is_beyond_limit(values) if column.has_detection_limits else missing

    def blanks_at(self, name: str, index: int) -> Array:
        """Flag the rows at one time that have a value to impute.

        A baseline value counts on a person's first row, and an outcome measured once on their last.
        """
        if self.columns[name] in self.varying:
            values = self.by_time[index][self.position(name)]
            return np.asarray(self._are_unknown(name, values) & self.exists_at(name, index))
        blank = self.risk_sets.select(index, self.blanks(name))
        if name == self.outcome:
            return np.asarray(blank & ~self.risk_sets.staying(index))
        return np.asarray(blank & self.risk_sets.entering(index))

    def by_level(self, names: Sequence[str]) -> dict[str, Array]:
        """Flag, for each level of these varying columns, who ever has it during follow-up."""
        cohort = self.follow_up
        found = {}
        for name in names:
            column, position = self.columns[name], self.position(name)
            for level in column.levels:
                ever = np.zeros(len(self), dtype=bool)
                for index, at_time in enumerate(cohort.by_time):
                    ever[cohort.risk_sets.people(index)[at_time[position] == level]] = True
                found[f"{name} = {column.label_of(level)}"] = ever
        return found

    def take(self, people: Array) -> "Cohort":
        """Make the cohort of these people, whose positions must be ascending and may repeat."""
        risk_sets, rows = self.risk_sets.take(people)
        pairs = zip(self.by_time, rows, strict=True)
        return replace(
            self,
            risk_sets=risk_sets,
            by_time=tuple(at_time.take(taken, axis=1) for at_time, taken in pairs),
            baseline=self.baseline.take(people, axis=1),
            ending=self.ending[people],
            weights=self.weights[people],
            people=self.people[people],
        )


def cohort_frame(cohort: Cohort, request: Request, ids: Array) -> pd.DataFrame:
    """Write a cohort as a long table, person by person, with the user's own names and labels.

    The index is each row's position in `Cohort.values`.
    """
    people, intervals = cohort.risk_sets.row_people(), cohort.risk_sets.row_times()
    table = {request.id or "person": ids[people]}
    if request.time:
        table[request.time] = cohort.times[intervals]
    for column, values in zip(cohort.baseline_columns, cohort.baseline, strict=True):
        shown = (column.name != cohort.outcome) | (intervals == intervals[-1])
        table[column.name] = column.decode(np.where(shown, values[people], np.nan))
    table |= {column.name: column.decode(cohort.values(column.name)) for column in cohort.varying}
    endings = np.concatenate([cohort.endings(index) for index in range(len(cohort.times))])
    for name, code in ((request.censoring, CENSORED), (request.competing, COMPETING)):
        if name:
            table[name] = 1 * (endings == code)
    if request.outcome_event:
        table[request.outcome] = np.where(endings > EVENT, np.nan, endings)
    if request.weights:
        table.setdefault(request.weights, cohort.weights[people])
    return pd.DataFrame(table).take(np.argsort(people, kind="stable"))
