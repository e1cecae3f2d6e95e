"""The rule on small numbers of people, and the arithmetic of withholding them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gformula.numerics.arrays import Array

FEWEST_DESCRIBED = 5  # a summary of fewer people would be nearly their own values


DASH = "\N{EN DASH}"  # in place of a number that would tell of too few people


def is_small(counts: Any, least: int) -> Array:
    """Flag the counts below `least`. A zero is not small, as it tells of nobody."""
    return np.array((counts > 0) & (counts < least))


@dataclass(frozen=True)
class Disclosure:
    """The rule on small counts: which are withheld, and how the others are rounded.

    By default every count is shown as it is.
    """

    min_count: int = 1
    step: int = 1  # to whose multiples every count is rounded

    @classmethod
    def of(cls, min_count: int | None, round_counts: int | None) -> "Disclosure":
        return cls(min_count or round_counts or 1, round_counts or 1)

    @property
    def hides_counts(self) -> bool:
        return self.min_count > 1

    @property
    def fewest_described(self) -> int:
        return max(self.min_count, FEWEST_DESCRIBED)

    @property
    def coarse_step(self) -> int:
        """The step for counts that could be subtracted in too many ways to check."""
        if self.step >= min(self.min_count, FEWEST_DESCRIBED):
            return self.step
        return self.step * -(-self.min_count // self.step)

    def shown(self, counts: Any) -> Array:
        """Round counts as the user asked, and give NaN for the small ones."""
        return self._rounded(counts, self.step)

    def coarse(self, counts: Any) -> Array:
        """Round counts to the coarse step, and give NaN for the small ones."""
        return self._rounded(counts, self.coarse_step)

    def with_coarse(self, table: pd.DataFrame, *counts: str) -> pd.DataFrame:
        """Round these columns of counts, and withhold the small ones, if counts are hidden."""
        if not self.hides_counts:
            return table
        return table.assign(**{key: self.coarse(table[key]) for key in counts})

    def with_rough(self, table: pd.DataFrame, *values: str, within: Any = np.nan) -> pd.DataFrame:
        """Round these columns of estimates or means to three digits, if counts are hidden.

        A row gets more digits where it needs them for a step of at most `within`.
        """
        if not self.hides_counts:
            return table
        return table.assign(**{key: significant(table[key], 3, within) for key in values})

    def has_few_beyond(self, quantile: Any, people: Any) -> Array:
        """Flag the quantiles that would be nearly the most extreme value of so many people."""
        return np.asarray(np.minimum(quantile, 1 - quantile) * people < self.fewest_described)

    def is_of_few(self, shares: Any, people: Any) -> Array:
        """Flag the shares of so many people that stand for a small count, or whose rest does."""
        return is_small(np.round(np.minimum(shares, 1 - shares) * people, 6), self.min_count)

    def rough_shares(self, shares: pd.Series, people: Any) -> pd.Series:
        """Round shares to two decimals, and withhold those that stand for a small count."""
        return shares.mask(self.is_of_few(shares, people)).round(2)

    def _rounded(self, counts: Any, step: int) -> Array:
        counts = np.asarray(counts, dtype=float)
        least = step * np.ceil(self.min_count / step)
        rounded = np.maximum(step * np.floor(counts / step + 0.5), least * (counts > 0))
        return np.where(is_small(counts, self.min_count), np.nan, rounded)

    def in_words(self) -> str:
        """State the rule for a reader, or give "" if it hides no count."""
        if not self.hides_counts:
            return ""
        rounded = "Counts over time, and those of rows and records, are"
        if self.step == self.coarse_step:
            rounded = "All other counts are"
        elif self.step > 1:
            rounded = f"The others are rounded to multiples of {self.step}. {rounded}"
        return (
            f"Counts of fewer than {self.min_count} are withheld, unless they are zero, and so are "
            "any counts and estimates from which they would follow. "
            f"{rounded} rounded to multiples of {self.coarse_step}, so they need not add up."
        )


def cells_to_withhold(
    counts: Array, least: int, cost: Array | None = None, start: Any = False
) -> Array:
    """Flag the small rows of a table, and enough others that no column's total reveals them.

    Those of lowest `cost` are given up first: by default the smallest. Any flagged in `start` are
    withheld anyway.
    """
    counts = np.asarray(counts, dtype=float)
    counts = counts if counts.ndim > 1 else counts[:, None]
    withheld: Array = is_small(counts, least).any(axis=1) | start
    cost = counts.sum(axis=1) if cost is None else cost
    while (exposed := is_small(counts[withheld].sum(axis=0), least)).any():
        covers = ~withheld & (counts[:, exposed] > 0).any(axis=1)
        if not covers.any():
            break
        withheld[np.flatnonzero(covers)[cost[covers].argmin()]] = True
    return withheld


def pool_ends(totals: Array, least: int, allowed: Any = True) -> Array:
    """Flag the rows at which running totals may be shown, so that no step between two is small.

    The last row is always one. The others are among those `allowed`.
    """
    totals = np.asarray(totals, dtype=float).reshape(len(totals), -1)
    ends, before = np.zeros(len(totals), dtype=bool), np.zeros(totals.shape[1])
    for row in np.flatnonzero(np.broadcast_to(allowed, len(totals))[:-1]):
        if not is_small(np.r_[totals[row] - before, totals[-1] - totals[row]], least).any():
            ends[row], before = True, totals[row]
    ends[-1] = True
    return ends


def small_and_next(people: Any, least: int) -> Array:
    """Flag the parts of a total that are of a few people, and then the next smallest too.

    Without that one, the small parts would follow from the total. It serves where the parts may
    share people, as the intervals of a follow-up do.
    """
    people = np.asarray(people, dtype=float)
    flags = is_small(people, least)
    if flags.any() and (people >= least).any():
        # Of equals the last, which in a follow-up is beside the few that remain.
        flags[-1 - np.where(people >= least, people, np.inf)[::-1].argmin()] = True
    return flags


def significant(values: Any, digits: int, within: Any = np.nan) -> Array:
    """Round values to so many significant digits, or more for a step of at most `within`.

    In all its digits, a mean gives away its total, and a ratio both of its counts.
    """
    values = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        step = np.fmin(np.abs(values) / 10 ** (digits - 1), np.where(within > 0, within, np.nan))
        decimals = np.nan_to_num(-np.floor(np.log10(step)), posinf=0, neginf=0).astype(int)
    return np.array(list(map(round, values.tolist(), decimals.tolist())))


def show_count(count: float) -> str:
    """Write a count for a reader, with a dash for one that is withheld."""
    return DASH if np.isnan(count) else f"{count:,.0f}"


def blanked(table: pd.DataFrame, rows: Any, columns: Sequence[str]) -> pd.DataFrame:
    """Blank these columns in the flagged rows."""
    if not np.any(rows):
        return table
    return table.assign(**{key: table[key].mask(np.asarray(rows)) for key in columns})
