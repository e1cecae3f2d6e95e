"""Chained equations for a flat table."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.table import Table, table_from_frame
from gformula.errors import InputError
from gformula.imputation.coding import Blanks, Coding, encode_all, spans_of
from gformula.imputation.conditional import fit_conditional
from gformula.imputation.table.base import (
    BoundImputer,
    TableImputer,
    TableImputing,
    learn_codings,
    redundancy_notes,
    require_enough_rows,
    with_intercept,
)
from gformula.messages import Message
from gformula.numerics.arrays import Array


@dataclass
class Chained(TableImputer):
    """Chained equations.

    Args:
        methods: By column, "pmm" (the default for numbers), "normal", "logistic" or "multinomial".
        predictors: By column, the columns that predict it. By default all others.
        iterations: The length of the chain.
        transforms: By column, "log", "sqrt" or an expression such as "log(cost + 1)".
        bounds: By column, the (low, high) that draws are clipped to.
    """

    methods: dict[str, str] = field(default_factory=dict)
    predictors: dict[str, list[str]] = field(default_factory=dict)
    iterations: int = 10
    transforms: dict[str, str] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)

    def for_data(self, frame: pd.DataFrame) -> "Chained":
        """A copy with every default written out, to print and edit.

        Args:
            frame: The incomplete data.
        """
        table = table_from_frame(frame)[0]
        return self._written_out(table, self._codings(table))

    def __str__(self) -> str:
        lines = [f"Chained equations, {self.iterations} iterations"]
        for name in {**self.methods, **self.predictors}:
            predictors = ", ".join(self.predictors.get(name, ["all other columns"])) or "nothing"
            lines.append(f"  {name}: {self.methods.get(name, 'default')}, from {predictors}")
        return "\n".join(lines)

    def _codings(self, table: Table) -> list[Coding]:
        return learn_codings(table, "pmm", self.methods, self.transforms, self.bounds)

    def _written_out(self, table: Table, codings: list[Coding]) -> "Chained":
        for name, predictors in self.predictors.items():
            if table.position(name) in [table.position(other) for other in predictors]:
                raise InputError(f"{name} cannot predict itself. Remove it from its predictors.")
        gaps = np.isnan(table.values.sum(axis=1))
        methods = {c.column.name: c.method for c, gap in zip(codings, gaps, strict=True) if gap}
        predictors_of = {
            name: list(self.predictors.get(name, [n for n in table.names if n != name]))
            for name in methods
        }
        return replace(self, methods=methods, predictors=predictors_of)

    def bind(self, table: Table) -> BoundImputer:
        if self.iterations < 1:
            raise InputError(f"'iterations' is {self.iterations}. Use 1 or more.")
        codings = self._codings(table)
        plan, spans = self._written_out(table, codings), spans_of(codings, 1)
        conditionals = []
        for name, predictors in plan.predictors.items():
            target = table.position(name)
            rows = np.r_[(0, *(spans[table.position(other)] for other in predictors))]
            require_enough_rows(name, int(np.isfinite(table.values[target]).sum()), len(rows) - 1)
            conditionals.append((target, rows))
        # With complete predictors, the first round is already exact.
        chained = any(set(names) & plan.methods.keys() for names in plan.predictors.values())
        rounds = self.iterations if chained else 1
        return _BoundChained(codings, conditionals, rounds, redundancy_notes(table, codings))


def start_at_random(coded: Array, blank: Array, donors: Array, rng: np.random.Generator) -> None:
    """Give each blank the coded value of a random donor."""
    coded[:, blank] = donors[:, rng.integers(donors.shape[1], size=len(blank))]


def trace_entry(coding: Coding, iteration: int, drawn: Array) -> dict[str, Any]:
    values = coding.decode(drawn)
    name = coding.column.name
    return {"variable": name, "iteration": iteration + 1, "mean": values.mean(), "sd": values.std()}


@dataclass
class _BoundChained(BoundImputer):
    codings: list[Coding]
    conditionals: list[tuple[int, Array]]  # a column, and the coded rows that predict it
    iterations: int
    messages: tuple[Message, ...] = ()

    def prepare(self, data: Table, log: list[dict[str, Any]] | None = None) -> TableImputing:
        incomplete = with_intercept(encode_all(self.codings, data.values))
        spans = spans_of(self.codings, 1)
        gaps, blanks = np.isnan(data.values), Blanks(self.codings, data.values)
        conditionals = [
            (
                self.codings[column],
                spans[column],
                rows,
                np.flatnonzero(gaps[column]),
                np.flatnonzero(~gaps[column]),
            )
            for column, rows in self.conditionals
            if gaps[column].any()
        ]

        def impute(rng: np.random.Generator) -> Table:
            z = incomplete.copy()
            for coding, span, _, blank, seen in conditionals:
                require_enough_rows(coding.column.name, len(seen), 0)
                if self.iterations > 1 or len(conditionals) > 1:
                    start_at_random(z[span], blank, z[span].take(seen, 1), rng)
            for iteration in range(self.iterations):
                for coding, span, rows, blank, seen in conditionals:
                    x, y = z[rows], z[span].take(seen, 1)
                    draw = fit_conditional(
                        coding, x.take(seen, 1), y, np.ones(len(seen)), rng, True
                    )
                    z[span][:, blank] = drawn = draw(x.take(blank, 1), 0.0)
                    if log is not None:
                        log.append(trace_entry(coding, iteration, drawn))
            return data.with_values(blanks.filled(z[1:]))

        return impute

    def linear_in(self) -> list[Coding]:
        return self.codings

    def convergence(self, data: Table, rng: np.random.Generator) -> list[dict[str, Any]]:
        log: list[dict[str, Any]] = []
        self.prepare(data, log)(rng)
        return log
