"""Finds the groups of people that differ by only a few from what other groups add up to."""

import numpy as np
import pandas as pd

from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream

ROUNDING = 1e-6  # in people


class Overlaps:
    """Some groups of people, and those of them whose totals or means have been shown.

    A reader can add and subtract the totals that are shown. So a further group gives away a few
    people if some such sum matches it but for them. That is so of a small group, of two that are
    nearly the same, and of parts that together nearly make up a whole.

    Args:
        groups: A row of flags for each group, with a column for each member.
        persons: Which person each member is, since someone may be a member several times.
        least: The fewest people that may be described.
    """

    def __init__(self, groups: Array, persons: Array, least: int) -> None:
        self.persons, self.least = persons, least
        # Members who are in the very same groups cannot be told apart, and so make one cell.
        signature = np.zeros(len(persons), dtype=np.uint64)
        for flags, code in zip(
            groups, stream(0).bit_generator.random_raw(len(groups)), strict=True
        ):
            signature += flags * code
        self.cells, distinct = pd.factorize(signature)
        example = np.empty(len(distinct), dtype=np.intp)
        example[self.cells] = np.arange(len(persons))
        self.groups = 1.0 * groups[:, example]
        self.sizes = np.bincount(self.cells, 1 / np.bincount(persons)[persons])  # in people
        self.shown: list[int] = []
        self._basis = np.empty((0, len(distinct)))  # orthonormal, for the sums of those shown

    def show(self, group: int) -> None:
        """Record that this group's total is known."""
        self.shown.append(group)
        self._basis = _extended(self._basis, self.groups[group] * np.sqrt(self.sizes))

    def gives_away_few(self, group: int) -> bool:
        """Whether this group's total, with those that are shown, would give that of a few."""
        own = self.groups[group]
        rest = _unexplained(self._basis, own * np.sqrt(self.sizes))
        # Least squares tells at once where too many people are left over for any doubt. The few
        # may be left over several times each, which the largest remainder shows.
        if not ROUNDING < rest @ rest < self.least * max((rest**2 / self.sizes).max(), 1):
            return False
        differences = np.vstack([own != 0, own != self.groups[self.shown]])
        nearest = differences[(differences @ self.sizes).argmin()]
        return self._are_few(nearest) or self._are_few(self._left_over(rest))

    def _are_few(self, cells: Array) -> bool:
        return 0 < len(np.unique(self.persons[cells[self.cells]])) < self.least

    def _left_over(self, rest: Array) -> Array:
        """Find a few people without whom a group is exactly a sum of those shown, if there are any.

        `rest` is what those leave unexplained. Cells are set aside one by one, each time the one
        that explains most of it, as in forward selection.
        """
        basis, chosen = self._basis, np.zeros(len(rest), dtype=bool)
        while rest @ rest > ROUNDING:
            free = 1 - (basis**2).sum(axis=0)
            fits = (self.sizes + self.sizes @ chosen < self.least - ROUNDING) & (free > ROUNDING)
            if not fits.any():
                return np.zeros_like(chosen)
            cell = np.where(fits, rest**2 / np.maximum(free, ROUNDING), -1).argmax()
            chosen[cell] = True
            basis = _extended(basis, 1.0 * (np.arange(len(rest)) == cell))
            rest = _unexplained(basis, rest)
        return chosen


def _unexplained(basis: Array, vector: Array) -> Array:
    """Give what is left of a vector after its regression on these orthonormal rows."""
    return np.asarray(vector - basis @ vector @ basis)


def _extended(basis: Array, vector: Array) -> Array:
    """Add a row to an orthonormal basis, unless it spans this vector already."""
    rest = _unexplained(basis, vector)
    return np.vstack([basis, rest / np.linalg.norm(rest)]) if rest @ rest > ROUNDING else basis
