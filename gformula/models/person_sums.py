"""Each person's share of a model's cross-products.

A bootstrap sample only reweights people. So from these, a linear model is fitted, and a logistic
one takes its first step, without a pass over the rows.
"""

from typing import NamedTuple

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


class Products(NamedTuple):
    """The cross-products x W x', x r and r r, for a working weight W and a residual r."""

    gram: Array
    score: Array
    squares: float


class PersonSums:
    """Each person's share of a model's `Products`."""

    def __init__(self, x: Array, variance: Array, residual: Array, people: Array) -> None:
        self.terms, self.lower = len(x), np.tril_indices(len(x))
        self.sums = _by_person(x, variance, residual, people, people.max() + 1)

    @staticmethod
    def pay_off(x: Array, people: Array) -> bool:
        """Return whether the sums would be smaller than the design itself."""
        return len(people) > 0 and (people.max() + 1) * (len(x) + 3) / 2 < len(people)

    def weighted(self, of_people: Array) -> Products:
        """Add up the shares, with this weight for each person."""
        totals = of_people[: len(self.sums)] @ self.sums
        gram, count = np.empty((self.terms, self.terms)), len(self.lower[0])
        gram[self.lower] = gram.T[self.lower] = totals[:count]
        return Products(gram, totals[count:-1], float(totals[-1]))


@compiled
def _by_person(x: Array, variance: Array, residual: Array, people: Array, size: int) -> Array:
    """Sum by person the lower triangle of x W x', then x r, then r r."""
    terms = len(x)
    sums = np.zeros((size, terms * (terms + 3) // 2 + 1))
    for row in range(len(people)):
        of_person, place = sums[people[row]], 0
        for i in range(terms):
            for j in range(i + 1):
                of_person[place] += variance[row] * x[i, row] * x[j, row]
                place += 1
        for i in range(terms):
            of_person[place + i] += x[i, row] * residual[row]
        of_person[-1] += residual[row] ** 2
    return sums
