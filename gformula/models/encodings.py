"""How one factor of a term becomes columns. Levels and knots are learned once, then replayed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gformula.data.columns import MAX_LEVELS, show_number
from gformula.errors import FitError, listing
from gformula.expressions.functions import Value
from gformula.expressions.parser import fault
from gformula.expressions.scope import TERM_FUNCTIONS, Scope, bind_arguments, whole_number
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.models import splines
from gformula.numerics.arrays import Array

MAX_KNOTS = 100
PARAMETERS = {
    "factor": ["x"],
    "cut": ["x", "breaks"],
    "ns": ["x", "df", "knots"],
    "rcs": ["x", "knots"],
    "s": ["x", "k"],
}


@dataclass(frozen=True)
class Factor:
    """One factor of a term: an expression, and the term function around it, if any."""

    node: Node
    function: str
    arguments: dict[str, Node]
    label: str
    text: str
    span: tuple[int, int]


def plain_factor(node: Node, scope: Scope | None = None) -> Factor:
    """Make a factor of an expression that no formula spelled out.

    With a scope, a column of categories gets its levels.
    """
    column = scope.column_of(node) if scope else None
    function = "factor" if column and (column.is_category or column.is_text) else ""
    return Factor(node, function, {}, node.key.strip("`"), node.key, (0, 0))


def resolve_factor(node: Node, text: str, scope: Scope) -> Factor:
    """Check one factor of a formula against the columns, and split off its term function."""
    if node.op not in TERM_FUNCTIONS:
        inner = scope.resolve(node, text)
        column = scope.column_of(inner)
        function = "factor" if column and column.is_category and node.op != "I" else ""
        if column and column.is_text and not column.ordered:
            function = "factor"
        return Factor(inner, function, {}, node.key, text, node.span)
    arguments = bind_arguments(node, text, PARAMETERS[node.op])
    inner = scope.resolve(arguments.pop("x"), text)
    column = scope.column_of(inner)
    if node.op != "factor" and column and column.is_text:
        raise fault(text, node.span, f"{column.name} holds text, and {node.op}() needs numbers.")
    return Factor(inner, node.op, arguments, node.key, text, node.span)


@dataclass(frozen=True)
class Encoding:
    """A number that enters the model as it is."""

    node: Node
    labels: tuple[str, ...]

    def columns(self, snapshot: Snapshot) -> list[Value]:
        """Evaluate the factor's columns at one time."""
        return [snapshot.get(self.node)]


@dataclass(frozen=True)
class Indicators(Encoding):
    """A factor that enters as one column of 0 and 1 for each level, from level `first` on."""

    levels: tuple[float, ...]
    breaks: tuple[float, ...]
    closed: bool  # no value can fall outside the levels
    first: int = 1

    def columns(self, snapshot: Snapshot) -> list[Value]:
        value = snapshot.get(self.node)
        if self.breaks:
            value = np.searchsorted(self.breaks, value) + 0.0 * value
        if not self.closed:
            unseen = ~np.isin(value, self.levels) & ~np.isnan(value)
            if unseen.any():
                example = np.atleast_1d(snapshot.get(self.node))[np.atleast_1d(unseen)][0]
                raise FitError(
                    f"{self.node.key} takes the value {show_number(example)}, which is in no level "
                    f"found in the data ({listing(self.labels, 4)}). Use wider groups with cut()"
                )
        undefined = 0.0 * value
        return [np.equal(value, level) + undefined for level in self.levels[self.first :]]


@dataclass(frozen=True)
class Spline(Encoding):
    """A number that enters as the columns of a spline's basis."""

    basis: splines.NaturalSpline
    penalised: bool
    cache: Node  # models that share a basis compute it once

    def columns(self, snapshot: Snapshot) -> list[Value]:
        columns: list[Value] | None = snapshot.values.get(self.cache.key)
        if columns is None:
            columns = list(self.basis(snapshot.get(self.node)))
            snapshot.remember(self.cache, columns)
        return columns


def learn_encoding(
    factor: Factor, scope: Scope, recorded: Callable[[Node, bool], Array]
) -> Encoding:
    """Fix a factor's levels or knots from the data.

    `recorded` gives an expression's known values: on the fitted rows only, or on all.
    """
    if not factor.function:
        return Encoding(factor.node, (factor.label,))
    if factor.function in ("factor", "cut"):
        return _indicators(factor, scope, recorded(factor.node, False))
    values = recorded(factor.node, True)
    knots = np.unique(_knots(factor, values))
    if len(knots) < 2 + (factor.function != "ns"):
        count = len(np.unique(values))
        message = (
            f"{factor.node.key} has too few distinct values for these knots ({count} on the rows "
            f"that this model is fitted on). Use {factor.node.key} alone, or give the knots."
        )
        raise fault(factor.text, factor.span, message)
    bases = {"ns": splines.ns_basis, "rcs": splines.rcs_basis, "s": splines.smooth_basis}
    basis = bases[factor.function](knots)
    labels = tuple(f"{factor.label}[{index + 1}]" for index in range(basis.width))
    label = f"{factor.function}({factor.node.key}, {knots.tolist()})"
    cache = Node("basis", (factor.node,), label=label)
    return Spline(factor.node, labels, basis, factor.function == "s", cache)


def _numbers(node: Node, text: str) -> list[float]:
    """Read a list of numbers from a formula, sorted and each once."""
    numbers = [arg.value for arg in node.args if isinstance(arg.value, float)]
    if node.op != "list" or not 0 < len(node.args) == len(numbers) <= MAX_KNOTS:
        raise fault(text, node.span, f"this must be a list of 1 to {MAX_KNOTS} numbers: [1, 2].")
    return sorted({value for value in numbers if np.isfinite(value)})


def _knots(factor: Factor, values: Array) -> Array:
    """Place a spline's knots where the formula says, or else at quantiles of the values."""

    def count(parameter: str, default: int, least: int) -> int:
        node = factor.arguments.get(parameter)
        return whole_number(node, factor.text, least, MAX_KNOTS) if node else default

    given = factor.arguments.get("knots")
    if not len(values):
        return values
    if factor.function == "s":
        distinct = np.unique(values)
        places = np.linspace(0, 1, min(count("k", 10, 3), len(distinct)))
        return np.asarray(np.quantile(distinct, places))
    if factor.function == "rcs":
        if given and given.op == "list":
            return np.array(_numbers(given, factor.text))
        return splines.rcs_knots(values, count("knots", 5, 3))
    if given:
        return np.array([values.min(), *_numbers(given, factor.text), values.max()])
    if "df" not in factor.arguments:
        raise fault(factor.text, factor.span, "give degrees of freedom or knots, as in ns(age, 3).")
    return np.asarray(np.quantile(values, np.linspace(0, 1, count("df", 1, 1) + 1)))


def _indicators(factor: Factor, scope: Scope, values: Array) -> Indicators:
    """Learn the levels of factor() or cut()."""
    if not len(values):
        raise fault(factor.text, factor.span, "this is never recorded, so it has no levels.")
    if factor.function == "cut":
        return _groups(factor, values)
    column = scope.column_of(factor.node)
    closed = (
        column is not None and bool(column.levels) and factor.node.op not in ("min", "max", "where")
    )
    levels = column.levels if column and closed else tuple(map(float, np.unique(values)))
    if len(levels) > MAX_LEVELS:
        message = f"this has {len(levels):,} levels and the limit is {MAX_LEVELS}. Use cut()."
        raise fault(factor.text, factor.span, message)
    names = map(column.label_of if column else show_number, levels)
    return Indicators(factor.node, tuple(f"{factor.label}[{n}]" for n in names), levels, (), closed)


def _groups(factor: Factor, values: Array) -> Indicators:
    """Learn the groups of cut(), from its limits or from their number."""
    given = factor.arguments.get("breaks")
    if given and given.op == "number":
        count = whole_number(given, factor.text, 2, MAX_KNOTS)
        breaks = np.unique(np.linspace(values.min(), values.max(), count + 1)[1:-1]).tolist()
    elif not given or not (breaks := _numbers(given, factor.text)):
        raise fault(factor.text, factor.span, "give the limits, as in cut(cd4, [200, 350]).")
    # A limit beyond the data would make an empty outer group, so the outer groups stay open.
    breaks = [limit for limit in breaks if values.min() <= limit < values.max()] or [np.inf]
    ends = [show_number(limit) for limit in (-np.inf, *breaks, np.inf)]
    groups = np.unique(np.searchsorted(breaks, values))
    labels = tuple(f"{factor.node.key} in ({ends[group]}, {ends[group + 1]}]" for group in groups)
    closed = len(groups) > len(breaks)
    return Indicators(factor.node, labels, tuple(map(float, groups)), tuple(breaks), closed)
