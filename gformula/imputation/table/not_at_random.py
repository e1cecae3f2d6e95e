"""Imputers that depart from missing at random: jump to reference, and a delta adjustment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gformula.data.table import Table
from gformula.errors import FitError, InputError, listing
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import table_scope, table_snapshot
from gformula.imputation.coding import encode_all
from gformula.imputation.conditional import draw_parameters
from gformula.imputation.table.base import BoundImputer, TableImputer, TableImputing, as_imputer
from gformula.imputation.table.linear import Chained, with_intercept
from gformula.models.solvers import least_squares


def _require_continuous(table: Table, names: Sequence[str]) -> list[int]:
    """Return the positions of these columns, and refuse any that is not continuous."""
    positions = [table.position(name) for name in names]
    for column in (table.columns[position] for position in positions):
        if column.kind != "continuous":
            raise InputError(f"{column.name} is {column.kind}; this imputer needs it continuous.")
    return positions


@dataclass
class JumpToReference(TableImputer):
    """Imputes as if, after dropping out, a person's mean outcome were that of the reference arm.

    The arms share one covariance matrix. Gaps before the last observed visit, and in other columns,
    are missing at random.

    Args:
        outcome: One column, or the columns of successive visits.
        arm: The column with each person's arm.
        reference: The arm that people jump to.
        covariates: Baseline columns that predict the outcome.
    """

    outcome: str | Sequence[str]
    arm: str
    reference: str | float
    covariates: Sequence[str] = ()

    def bind(self, table: Table) -> BoundImputer:
        names = [self.outcome] if isinstance(self.outcome, str) else list(self.outcome)
        visits, arm = _require_continuous(table, names), table.position(self.arm)
        column, arms = table.columns[arm], np.unique(table.values[arm])
        reference = column.code_of(str(self.reference)) if column.is_text else self.reference
        if np.isnan(arms).any():
            raise InputError(f"{self.arm} has blanks. Every person needs an arm.")
        if reference not in arms.tolist():
            raise InputError(
                f"no {self.arm} is {self.reference!r}. The arms are "
                f"{listing(map(column.label_of, arms))}."
            )
        covariates = [table.position(name) for name in self.covariates]
        at_random = Chained(dict.fromkeys(names, "normal")).bind(table)
        others = [value for value in arms.tolist() if value != reference]
        return _BoundJump(visits, arm, others, covariates, at_random)


@dataclass
class _BoundJump(BoundImputer):
    """Jump to reference, with its columns as positions in the table."""

    visits: list[int]
    arm: int
    other_arms: list[float]
    covariates: list[int]
    at_random: BoundImputer

    def prepare(self, data: Table) -> TableImputing:
        gaps = np.isnan(data.values)
        dropped = np.logical_and.accumulate(gaps[self.visits[::-1]])[::-1]
        fill_gaps = self.at_random.prepare(data) if gaps.sum() > dropped.sum() else None
        codings = [self.at_random.codings[position] for position in self.covariates]
        arms = 1.0 * (data.values[self.arm] == np.array(self.other_arms)[:, None])

        def impute(rng: np.random.Generator) -> Table:
            values = fill_gaps(rng).values if fill_gaps else data.values.copy()
            x = with_intercept(np.r_[arms, encode_all(codings, values[self.covariates])])
            first_visit = len(x)
            effects = np.zeros((0, len(arms)))  # of each arm on each visit's mean
            # With a shared covariance, the jump is a draw at random less the arm's effect.
            for visit, gone in zip(self.visits, dropped, strict=True):
                weights = 1.0 - gone
                y = np.where(gone, 0.0, values[visit])
                solution = least_squares(x, y, weights)
                if not solution.factor.diagonal()[: 1 + len(arms)].all():
                    raise FitError(f"an arm has no observed {data.names[visit]}")
                coef, sd = draw_parameters(solution, weights, rng)
                y[gone] = (coef @ x)[gone] + sd * rng.standard_normal(np.count_nonzero(gone))
                effect = coef[1 : 1 + len(arms)] + coef[first_visit:] @ effects
                effects = np.vstack([effects, effect])
                values[visit] = y - gone * (effect @ arms)
                x = np.vstack([x, y])
            return data.with_values(values)

        return impute


@dataclass
class Delta(TableImputer):
    """Imputes with another imputer, and then adds a constant to the imputed values.

    Args:
        imputer: The imputer, such as `Chained()`.
        shifts: By column, the amount to add.
        where: The condition under which it is added.
    """

    imputer: Any
    shifts: Mapping[str, float]
    where: str | None = None

    def bind(self, table: Table) -> BoundImputer:
        positions = _require_continuous(table, list(self.shifts))
        return _BoundDelta(
            as_imputer(self.imputer).bind(table),
            dict(zip(positions, self.shifts.values(), strict=True)),
            table_scope(table).condition(self.where) if self.where else None,
        )


@dataclass
class _BoundDelta(BoundImputer):
    """A delta adjustment, with its columns as positions and its condition compiled."""

    inner: BoundImputer
    shifts: dict[int, float]
    where: Node | None

    def __post_init__(self) -> None:
        self.codings = self.inner.codings

    def prepare(self, data: Table) -> TableImputing:
        at_random = self.inner.prepare(data)

        def impute(rng: np.random.Generator) -> Table:
            completed = at_random(rng)
            chosen = table_snapshot(completed).array(self.where) != 0 if self.where else True
            for position, shift in self.shifts.items():
                completed.values[position, np.isnan(data.values[position]) & chosen] += shift
            return completed

        return impute
