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
        self.shown: list[int] = []  # without those that are sums of the others
        self._basis = np.empty((0, len(distinct)))  # orthonormal, for the sums of those

    def show(self, group: int) -> None:
        """Record that this group's total is known."""
        if (distance := (rest := self._unexplained(group)) @ rest) > ROUNDING:
            self.shown.append(group)
            self._basis = np.vstack([self._basis, rest / np.sqrt(distance)])

    def gives_away_few(self, group: int) -> bool:
        """Whether this group's total, with those that are shown, would give that of a few."""
        # Least squares is quick, and tells where too many people are left over for any doubt. The
        # few may be left over several times each, which the largest remainder shows.
        squares = self._unexplained(group) ** 2
        if not ROUNDING < squares.sum() < self.least * max((squares / self.sizes).max(), 1):
            return False
        by_person = np.zeros(self.persons.max() + 1)
        np.maximum.at(by_person, self.persons, np.abs(self._left_over(group))[self.cells])
        return bool(np.minimum(by_person, 1).sum() < self.least - ROUNDING)

    def _unexplained(self, group: int) -> Array:
        scaled = self.groups[group] * np.sqrt(self.sizes)
        return np.asarray(scaled - self._basis @ scaled @ self._basis)

    def _left_over(self, group: int) -> Array:
        """Subtract from a group the sum of shown ones that leaves the fewest people, by cell."""
        from scipy.optimize import linprog

        own, shown = self.groups[group], self.groups[self.shown]
        differences = own - np.vstack([np.zeros_like(own), shown])
        nearest: Array = differences[(np.abs(differences) @ self.sizes).argmin()]
        if not self.shown or np.abs(nearest) @ self.sizes < self.least - ROUNDING:
            return nearest
        # The dual of a regression by least absolute deviations.
        bounds = np.c_[-self.sizes, self.sizes]
        solved = linprog(-own, A_eq=shown, b_eq=np.zeros(len(shown)), bounds=bounds)
        return np.asarray(own + solved.eqlin.marginals @ shown)
