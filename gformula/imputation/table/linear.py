"""The two linear imputers of a flat table: chained equations, and EM with bootstrapping."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gformula.data.table import Table, table_from_frame
from gformula.errors import InputError, Problems
from gformula.expressions.scope import Scope
from gformula.expressions.transforms import Scale, scale_of
from gformula.imputation.coding import Coding, encode_all, learn_coding, owners_of, spans_of
from gformula.imputation.conditional import fit_conditional, trace_entry
from gformula.imputation.diagnostics import Log
from gformula.imputation.emb import Emb, Slot
from gformula.imputation.normal import MAX_ITERATIONS, find_patterns
from gformula.imputation.table.base import BoundImputer, TableImputer, TableImputing
from gformula.messages import message
from gformula.models.algebra import aliases
from gformula.numerics.arrays import UNBOUNDED, Array
from gformula.numerics.streams import draw_bootstrap

Filling = Callable[[Array, np.random.Generator], None]  # completes a coded matrix in place


@dataclass
class Chained(TableImputer):
    """Imputes by chained equations, regressing each incomplete column in turn on the others.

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
        """Return a copy with every default written out, to print and edit.

        Args:
            frame: The incomplete data.
        """
        table = table_from_frame(frame)[0]
        return self._written_out(table, _learn_codings(table, self, "pmm", self.methods))

    def __str__(self) -> str:
        lines = [f"Chained equations, {self.iterations} iterations"]
        for name in {**self.methods, **self.predictors}:
            predictors = ", ".join(self.predictors.get(name, ["all other columns"])) or "nothing"
            lines.append(f"  {name}: {self.methods.get(name, 'default')}, from {predictors}")
        return "\n".join(lines)

    def _written_out(self, table: Table, codings: list[Coding]) -> "Chained":
        """Return a copy that gives each incomplete column its method and its predictors."""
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
        codings = _learn_codings(table, self, "pmm", self.methods)
        return _BoundChained(table, codings, self._written_out(table, codings))


@dataclass
class EMB(TableImputer):
    """Imputes from a multivariate normal model, which EM fits to a bootstrap sample.

    Args:
        transforms: By column, "log", "sqrt" or an expression such as "log(cost + 1)".
        bounds: By column, the (low, high) that draws are clipped to.
        iterations: The most that EM may take.
    """

    transforms: Mapping[str, str] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    iterations: int = MAX_ITERATIONS

    def bind(self, table: Table) -> BoundImputer:
        return _BoundEmb(table, _learn_codings(table, self, "normal", {}), self.iterations)


class _Linear(BoundImputer):
    """An imputer that works on the coded columns, stacked beneath a row of ones."""

    def __init__(self, table: Table, codings: list[Coding]) -> None:
        self.codings, self.spans = codings, spans_of(codings, 1)
        z = with_intercept(encode_all(codings, table.values))
        complete = ~np.isnan(z.sum(axis=0))
        if complete.sum() > 2 * len(z):  # the imputers pass over such columns without failing
            owners = ["", *owners_of(codings)]
            redundant = [owners[row] for row in aliases(np.nan_to_num(z), 1.0 * complete)]
            text = "In the complete rows, {} is constant or follows from other columns."
            self.messages = [
                message("imputation", text.format(n)) for n in dict.fromkeys(redundant)
            ]

    def filling(self, incomplete: Array, log: Log | None) -> Filling:
        """Return a function that completes a copy of this coded matrix."""
        raise NotImplementedError

    def prepare(self, data: Table, log: Log | None = None) -> TableImputing:
        incomplete = with_intercept(encode_all(self.codings, data.values))
        fill, gaps = self.filling(incomplete, log), list(map(np.flatnonzero, np.isnan(data.values)))

        def impute(rng: np.random.Generator) -> Table:
            z, values = incomplete.copy(), data.values.copy()
            fill(z, rng)
            for column, rows in enumerate(gaps):
                if len(rows):
                    values[column, rows] = self.codings[column].decode(z[self.spans[column], rows])
            return data.with_values(values)

        return impute

    def convergence(self, data: Table, rng: np.random.Generator) -> Log:
        log: Log = []
        self.prepare(data, log)(rng)
        return log


class _BoundChained(_Linear):
    """Chained equations, with every default of the `plan` written out."""

    def __init__(self, table: Table, codings: list[Coding], plan: Chained) -> None:
        super().__init__(table, codings)
        self.conditionals = []  # each column's coding and rows, and the rows that predict it
        for name, predictors in plan.predictors.items():
            target = table.position(name)
            rows = np.r_[(0, *(self.spans[table.position(other)] for other in predictors))]
            _require_enough_rows(name, int(np.isfinite(table.values[target]).sum()), len(rows) - 1)
            self.conditionals.append((codings[target], self.spans[target], rows))
        # With complete predictors, the first round is already exact.
        chained = any(set(names) & plan.methods.keys() for names in plan.predictors.values())
        self.iterations = plan.iterations if chained else 1

    def filling(self, incomplete: Array, log: Log | None) -> Filling:
        steps = [
            (coding, span, rows, np.flatnonzero(gaps), np.flatnonzero(~gaps))
            for coding, span, rows in self.conditionals
            if (gaps := np.isnan(incomplete[span.start])).any()
        ]

        def fill(z: Array, rng: np.random.Generator) -> None:
            for coding, span, _, blank, seen in steps:
                _require_enough_rows(coding.column.name, len(seen), 0)
                if self.iterations > 1 or len(steps) > 1:  # start from random donors
                    z[span, blank] = z[span, seen[rng.integers(len(seen), size=len(blank))]]
            for iteration in range(self.iterations):
                for coding, span, rows, blank, seen in steps:
                    x, y, weights = z[rows], z[span].take(seen, 1), np.ones(len(seen))
                    draw = fit_conditional(coding, x.take(seen, 1), y, weights, rng, True)
                    z[span, blank] = drawn = draw(x.take(blank, 1), 0.0)
                    if log is not None:
                        log.append(trace_entry(coding, iteration, drawn))

        return fill


class _BoundEmb(_Linear):
    """EM with bootstrapping, which may take `most` iterations."""

    def __init__(self, table: Table, codings: list[Coding], most: int) -> None:
        super().__init__(table, codings)
        self.most, self.slots, width = most, [], len(owners_of(codings))
        for coding, span, values in zip(codings, self.spans, table.values, strict=True):
            if (observed := int(np.isfinite(values).sum())) < len(table):
                _require_enough_rows(coding.column.name, observed, width - coding.width)
                self.slots.append(Slot(coding, span))

    def filling(self, incomplete: Array, log: Log | None) -> Filling:
        patterns = find_patterns(incomplete)

        def fill(z: Array, rng: np.random.Generator) -> None:
            weights = 1.0 * draw_bootstrap(z.shape[1], rng)
            model = Emb.fit(z, patterns, self.slots, weights, self.most)
            model.fill(z, patterns, rng, lambda _: (weights, None))
            if log is not None:
                log.append({"iterations": model.iterations, "most": self.most})

        return fill


def _learn_codings(
    table: Table, imputer: Chained | EMB, default: str, methods: Mapping[str, str]
) -> list[Coding]:
    """Check the imputer's settings against the table, and learn each column's coding."""
    problems, transforms, bounds = Problems(), imputer.transforms, imputer.bounds
    for name in {*methods, *transforms, *bounds}:
        with problems.collect("the imputer"):
            column, limits = table.columns[table.position(name)], bounds.get(name, UNBOUNDED)
            if column.kind != "continuous" and name in {*transforms, *bounds}:
                raise InputError(f"{name} is {column.kind}, so it takes no transform or bounds.")
            if not (len(limits) == 2 and limits[0] < limits[1]):
                raise InputError(f"the bounds of {name} must be (low, high), in that order.")
    problems.raise_any()
    codings = []
    for name, column, values in zip(table.names, table.columns, table.values, strict=True):
        with problems.collect():
            scale = _scale(table, name, transforms[name]) if name in transforms else None
            low, high = bounds.get(name, UNBOUNDED)
            method = methods.get(name)
            codings.append(learn_coding(column, values, default, method, scale, (low, high)))
    problems.raise_any()
    return codings


def _scale(table: Table, name: str, transform: str) -> Scale:
    """Compile one column's transform, given as a function's name or as an expression."""
    text = f"{transform}(`{name}`)" if transform.isidentifier() and transform != name else transform
    node = Scope({name: table.columns[table.position(name)]}).compile(text)
    scale = scale_of(node) if node.names else None
    if scale is None:
        raise InputError(f"'{transform}' cannot be undone. Use 'log', 'sqrt' or 'log({name} + 1)'.")
    return scale


def with_intercept(coded: Array) -> Array:
    """Put a row of ones above the coded columns."""
    return np.concatenate([np.ones((1, coded.shape[1])), coded])


def _require_enough_rows(name: str, observed: int, predictors: int) -> None:
    """Refuse a column that is observed too rarely for a model with this many predictors."""
    if observed <= predictors + 1:
        raise InputError(
            f"{name} is observed in {observed} rows, too few for an imputation model with "
            f"{predictors} predictors. Use fewer columns, or gformula.Chained(predictors=...)."
        )
