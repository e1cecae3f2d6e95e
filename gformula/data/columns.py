"""What is known about a column, apart from its values."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gformula.numerics.arrays import Array

MAX_LEVELS = 500
ROOM_BELOW_A_LIMIT = 1e-6


def fold(text: str) -> str:
    """Give the form in which levels are compared: one way to write a letter, and single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def show_number(value: float) -> str:
    """Write a number for the user, without a needless .0 or rounding noise."""
    return f"{value:.12g}"


def told_apart(labels: Sequence[str], codes: Sequence[float]) -> tuple[str, ...]:
    """Add the code to each label that several codes share, as in Other (3)."""
    tally = Counter(map(fold, labels))
    return tuple(
        label if tally[fold(label)] == 1 else f"{label} ({show_number(code)})"
        for label, code in zip(labels, codes, strict=False)
    )


@dataclass(frozen=True)
class Column:
    """A column's name, kind and levels.

    Its values are always floats, with NaN for missing. A factor's values are its `levels`.
    """

    name: str
    kind: Literal["continuous", "binary", "factor"] = "continuous"
    levels: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()  # one per level, where levels have names
    ordered: bool = False
    is_text: bool = False  # the levels are our own codes, which the user has never seen
    is_quantity: bool = False  # has levels only because of factor(), and is otherwise a number
    is_date: bool = field(default=False, repr=False)  # held as days since 1970
    # Limits of detection. A cell such as <50 is held as the number just below 50.
    below: tuple[float, ...] = field(default=(), repr=False)
    above: tuple[float, ...] = field(default=(), repr=False)

    @property
    def has_detection_limits(self) -> bool:
        """Whether any of its cells was a range, such as <50."""
        return bool(self.below or self.above)

    def ranges(self, values: Array) -> Array:
        """Give the least and the greatest that each value may be, if it is beyond a limit.

        Both are infinite for any other value.
        """
        is_below = np.isin(values, np.nextafter(self.below, -np.inf))
        is_above = np.isin(values, np.nextafter(self.above, np.inf))
        return np.array([np.where(is_above, values, -np.inf), np.where(is_below, values, np.inf)])

    def is_beyond_limit(self, values: Array) -> Array:
        """Flag the values that stand for a cell such as <50."""
        return np.asarray(np.isfinite(self.ranges(values)).any(axis=0))

    def range_of(self, values: Array) -> tuple[float, float]:
        """Give the range of these values, with room beyond any limit. What is positive stays so."""
        low, high = float(values.min()), float(values.max())
        if self.below:
            low = min(low, min(self.below) * ROOM_BELOW_A_LIMIT) if low >= 0 else -np.inf
        return low, np.inf if self.above else high

    @property
    def is_category(self) -> bool:
        """Whether its levels are categories, and not amounts that a formula puts in factor()."""
        return self.is_factor and not self.is_quantity

    @property
    def is_factor(self) -> bool:
        return self.kind == "factor"

    def code_of(self, label: str) -> float | None:
        """Give the level that has this label, if any has."""
        codes = dict(zip(map(fold, self.labels), self.levels, strict=False))
        return codes.get(fold(label))

    def codes_of(self, label: str) -> list[float]:
        """Give the level that has this label, or all the levels that share it."""
        if (code := self.code_of(label)) is not None:
            return [code]
        return [c for c in self.levels if self.code_of(f"{label} ({show_number(c)})") == c]

    def label_of(self, code: float) -> str:
        """Give a level's label, or else the number as text."""
        return dict(zip(self.levels, self.labels, strict=False)).get(code, show_number(code))

    def decode(self, values: Array) -> Array:
        """Give values as the user wrote them: dates, the labels of a text column, or numbers."""
        if self.is_date:
            days = np.nan_to_num(values).round().astype("M8[D]")
            return np.where(np.isnan(values), np.datetime64("NaT"), days)
        if not self.is_text:
            return values
        labels = np.array([*self.labels, None], dtype=object)
        decoded: Array = labels[np.nan_to_num(values, nan=-1).astype(np.intp)]
        return decoded
