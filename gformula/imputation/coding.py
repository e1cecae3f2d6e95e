"""Puts a column on the scale where it is imputed, and brings drawn values back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from gformula.data.columns import Column, show_number
from gformula.errors import InputError, suggest
from gformula.expressions.syntax import Node, name_key
from gformula.expressions.transforms import Scale
from gformula.models.encodings import Factor
from gformula.numerics.arrays import UNBOUNDED, Array

METHODS_BY_KIND = {
    "continuous": ("normal", "pmm"),
    "binary": ("logistic",),
    "factor": ("multinomial",),
}
FEW_VALUES = 12  # a numeric column with no more than this is given only values that it has


@dataclass(frozen=True, eq=False)
class Coding:
    """How one column is turned into the numbers that a linear imputer works on.

    Continuous columns are transformed and standardised, and factors become indicators.
    """

    column: Column
    method: str
    scale: Scale | None
    centre: float
    spread: float
    bounds: tuple[float, float]
    limits: tuple[float, float]  # the bounds, on the coded scale
    values: Array  # the distinct observed values, for methods that return one of them

    @property
    def width(self) -> int:
        """The number of coded rows that the column takes."""
        return max(len(self.column.levels) - 1, 1) if self.column.is_factor else 1

    def encode(self, values: Array) -> Array:
        """Turn the column's values into its coded rows, keeping their blanks."""
        if self.column.is_factor:
            levels = np.array(self.column.levels[1:] or [np.inf])[:, None]
            return np.where(np.isnan(values), np.nan, values == levels)
        scaled = self.scale.forward(values) if self.scale else values
        return ((scaled - self.centre) / self.spread)[None]

    def clip(self, coded: Array) -> Array:
        """Keep coded values within the column's bounds."""
        if self.limits != UNBOUNDED:
            coded = np.minimum(np.maximum(coded, self.limits[0]), self.limits[1])
        return coded

    def decode(self, coded: Array) -> Array:
        """Turn coded rows back into values of the column."""
        if self.column.is_factor:
            position = (np.arange(1, self.width + 1) @ coded).astype(np.intp)
            return np.array(self.column.levels).take(position)
        values: Array = coded[0] * self.spread + self.centre
        if self.scale:
            values = self.scale.inverse(values)
        if self.method == "pmm":  # undo the rounding of the round trip
            values = self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, values)]
        return values if self.bounds == UNBOUNDED else values.clip(*self.bounds)


def learn_coding(
    column: Column,
    values: Array,
    continuous_method: str,
    method: str | None = None,
    scale: Scale | None = None,
    bounds: tuple[float, float] = UNBOUNDED,
) -> Coding:
    """Learn a column's coding from its recorded values, and choose its method.

    Without a `method`, a continuous column gets `continuous_method`, or matching if it has few
    distinct values.
    """
    observed = values[~np.isnan(values)]
    if not len(observed):
        raise InputError(f"{column.name} is always missing, so it cannot be imputed. Leave it out.")
    allowed = METHODS_BY_KIND[column.kind]
    if method is not None and method not in allowed:
        raise InputError(
            f"{column.name} is {column.kind}, so '{method}' cannot impute it. "
            f"{suggest(method, allowed)}"
        )
    if column.kind != "continuous":
        return Coding(column, allowed[0], None, 0.0, 1.0, UNBOUNDED, UNBOUNDED, np.empty(0))
    distinct = np.unique(observed)
    method = method or ("pmm" if len(distinct) <= FEW_VALUES else continuous_method)
    scaled = scale.forward(observed) if scale else observed
    if scale and not np.isfinite(scaled).all():
        raise InputError(
            f"{scale.node.key} is undefined where {column.name} is "
            f"{show_number(observed[~np.isfinite(scaled)][0])}. Use another transformation."
        )
    centre, spread = float(scaled.mean()), float(scaled.std()) if len(distinct) > 1 else 1.0
    low, high = scale.limits(*bounds) if scale else bounds
    limits = ((low - centre) / spread, (high - centre) / spread)
    kept = distinct if method == "pmm" else np.empty(0)
    return Coding(column, method, scale, centre, spread, bounds, limits, kept)


def spans_of(codings: Sequence[Coding], start: int = 0) -> list[slice]:
    """Say which rows each column takes when the coded columns are stacked from row `start`."""
    edges = list(accumulate((coding.width for coding in codings), initial=start))
    return [slice(*pair) for pair in pairwise(edges)]


def encode_all(codings: Sequence[Coding], values: Array) -> Array:
    """Encode several columns, one to each row of `values`, and stack them."""
    parts = [coding.encode(row) for coding, row in zip(codings, values, strict=True)]
    return np.concatenate(parts) if parts else np.empty((0, values.shape[1]))


def owners_of(codings: Sequence[Coding]) -> list[str]:
    """Name the column behind each row of the stacked coded columns."""
    return [coding.column.name for coding in codings for _ in range(coding.width)]


def is_linear_in_coding(factor: Factor, node: Node, codings: Mapping[str, Coding]) -> bool:
    """Return whether a model that is linear in the coded columns has this factor.

    `node` is the factor's expression, less any lag.
    """
    if len(node.names) != 1 or (coding := codings.get(min(node.names))) is None:
        return False
    coded_key = coding.scale.node.key if coding.scale else name_key(coding.column.name)
    # A column with levels gets an indicator for each.
    return bool(coding.column.levels) or (not factor.function and node.key == coded_key)
