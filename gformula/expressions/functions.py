"""The allow-list: every operator and function that looks at one time only.

Truth values are 0.0 and 1.0, and a missing input gives NaN unless the answer is known without it.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from gformula.numerics.arrays import Array

Value = Any  # an array with one entry per person, or one number for everyone


def _any_missing(value: Value) -> bool:
    if type(value) is np.ndarray:
        return bool(value.size) and math.isnan(value.min())  # one pass, and no new array
    return math.isnan(value)


def _unknown_where_missing(truth: Array, *inputs: Value) -> Value:
    """Turn truth values into 0.0 and 1.0, with NaN wherever an input is missing."""
    result = truth.astype(np.float64)
    for value in inputs:
        if _any_missing(value):
            result = np.where(np.isnan(value), np.nan, result)
    return result


def _comparison(compare: np.ufunc) -> Callable[[Value, Value], Value]:
    return lambda left, right: _unknown_where_missing(compare(left, right), left, right)


def _connective(decisive: bool) -> Callable[[Value, Value], Value]:
    """Make the function for `or`, where true is decisive, or for `and`, where false is.

    One decisive side settles the answer, even if the other is NaN.
    """

    def connect(left: Value, right: Value) -> Value:
        sides = np.not_equal(left, 0), np.not_equal(right, 0)
        result = (sides[0] | sides[1] if decisive else sides[0] & sides[1]).astype(np.float64)
        if not (_any_missing(left) or _any_missing(right)):
            return result
        gaps = np.isnan(left), np.isnan(right)
        decided = ((sides[0] == decisive) & ~gaps[0]) | ((sides[1] == decisive) & ~gaps[1])
        return np.where((gaps[0] | gaps[1]) & ~decided, np.nan, result)

    return connect


def _where(condition: Value, yes: Value, no: Value) -> Value:
    chosen = np.where(condition != 0, yes, no)
    return np.where(np.isnan(condition), np.nan, chosen) if _any_missing(condition) else chosen


def _year(days: Value) -> Value:
    """Return the year of a date that is held as days since 1970."""
    known = np.floor(np.fmax(days, -1e6))  # a blank has no year, but must convert
    return 1970.0 + known.astype("M8[D]").astype("M8[Y]").astype(float) + 0 * days


def _nearest(value: Value, *listed: float) -> Value:
    """Round each value to the nearest of these ascending numbers."""
    return np.take(listed, np.searchsorted(np.add(listed[1:], listed[:-1]) / 2, value))


COMPARISONS = {
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal},
}

# Name: the function and its number of arguments (None: two or more).
FUNCTIONS: dict[str, tuple[Callable[..., Value], int | None]] = {
    "+": (np.add, 2),
    "-": (np.subtract, 2),
    "*": (np.multiply, 2),
    "/": (np.divide, 2),
    "%": (np.mod, 2),
    "^": (np.power, 2),
    "negative": (np.negative, 1),
    **{op: (_comparison(compare), 2) for op, compare in COMPARISONS.items()},
    "and": (_connective(False), 2),
    "or": (_connective(True), 2),
    "not": (lambda value: _unknown_where_missing(np.equal(value, 0), value), 1),
    "in": (lambda value, *listed: _unknown_where_missing(np.isin(value, listed), value), None),
    "log": (np.log, 1),
    "log2": (np.log2, 1),
    "log10": (np.log10, 1),
    "exp": (np.exp, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "floor": (np.floor, 1),
    "year": (_year, 1),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (_where, 3),
    "recode": (lambda value, *codes: np.interp(value, range(len(codes)), codes), None),
    "nearest": (_nearest, None),
}

INTERNAL = ("recode", "nearest")  # no user writes these

# Functions that carry a running value from one time to the next.
RUNNING = ("cumsum", "cumavg", "ever", "since", "baseline")
