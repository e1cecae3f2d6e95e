"""Long rows of numbers, which every layout of the data is turned into first."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.data.columns import Column, show_number
from gformula.data.provenance import Source
from gformula.errors import InputError, count_of
from gformula.intake.column_values import ColumnValues
from gformula.messages import Message, message
from gformula.numerics.arrays import Array, last_rows


def group_key(name: str) -> str:
    """Give the name under which a cluster or stratum is kept, as it may be a covariate too."""
    return f"{name} (as a group)"


def people_in(flags: Array) -> str:
    """Count the flagged people in words, as in "1 person" or "2 people"."""
    return count_of(int(flags.sum()), "person", "people")


def listing_advice(name: str) -> str:
    """End the advice to list under [[variables]] a column that was taken for a baseline one."""
    return (
        "before any treatment that was chosen knowing it. For its first value alone, then write "
        f"baseline({name})."
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows(Source):
    """One row per person and time, with the means to remark on a row or to refuse it."""

    person: Array  # of each row, as a position in `ids`
    time: Array
    columns: dict[str, Column]
    values: ColumnValues
    origin: Array  # each row's position in its file
    messages: list[Message]  # those of that file, which `note` adds to

    def take(self, rows: Array) -> "Rows":
        """Keep the flagged rows, or those at these positions. Everyone keeps their number."""
        return replace(
            self,
            person=self.person[rows],
            time=self.time[rows],
            values=self.values.take(rows),
            origin=self.origin[rows],
        )

    def of_people(self, kept: Array) -> "Rows":
        """Keep the flagged people, and number them afresh."""
        rows = self.take(kept[self.person])
        return replace(rows, person=(np.cumsum(kept) - 1)[rows.person], **self.about(kept))

    def sorted(self) -> "Rows":
        """Put the rows in order of person and time."""
        person, time = self.person, self.time
        is_later = (person[1:] == person[:-1]) & (time[1:] >= time[:-1])
        if (is_later | (person[1:] > person[:-1])).all():
            return self
        return self.take(np.lexsort((time, person)))

    def intervals(self) -> tuple[Array, Array]:
        """Give the times that occur, in order, and each row's place among them."""
        times = np.sort(pd.unique(self.time))
        return times, np.searchsorted(times, self.time)

    @cached_property
    def is_last(self) -> Array:
        """Which rows are a person's last. The rows must be sorted."""
        return last_rows(self.person)

    @property
    def is_first(self) -> Array:
        """Which rows are a person's first. The rows must be sorted."""
        return np.roll(self.is_last, 1)

    def anyone(self, flagged: Array) -> Array:
        """Flag the people who have one of the flagged rows."""
        return np.bincount(self.person[flagged], minlength=len(self.ids)) > 0

    def least(self, values: Array) -> Array:
        """Give the least of each person's values, and NaN where all are blank."""
        least = np.full(len(self.ids), np.nan)
        np.fmin.at(least, self.person, values)
        return least

    def greatest(self, values: Array) -> Array:
        """Give the greatest of each person's values, and NaN where all are blank."""
        return -self.least(-values)

    def per_person(self, values: Array) -> tuple[Array, Array]:
        """Give each person's first recorded value, and flag the rows that disagree with it."""
        known = ~np.isnan(values)
        follows_a_value = np.append(False, known[:-1] & (self.person[1:] == self.person[:-1]))
        candidates = np.flatnonzero(known & ~follows_a_value)
        people, first = np.unique(self.person[candidates], return_index=True)
        chosen = np.full(len(self.ids), np.nan)
        chosen[people] = values[candidates[first]]
        return chosen, known & (values != chosen[self.person])

    def varies(self, name: str) -> bool:
        """Tell whether anyone has two different values of a column."""
        return bool(self.per_person(self.values[name])[1].any())

    def over_time(self, names: Iterable[str], timed: Collection[str]) -> list[str]:
        """Pick out the columns that vary, and those of `timed` that someone has only later on."""

        def is_known_later(name: str) -> bool:
            known = np.where(np.isnan(self.values[name]), np.nan, self.time)
            return bool((self.least(known) > self.least(self.time)).any())

        return [n for n in names if self.varies(n) or (n in timed and is_known_later(n))]

    def note(self, code: str, text: str, about: Hashable = None) -> None:
        """Add a message about how the data were read."""
        self.messages.append(message(code, text, about))

    def first_place(self, flagged: Array) -> str:
        """Say where the first flagged row is. It names nobody, so a saved warning may quote it."""
        return self.locate(self.origin[flagged].min())

    def who(self, row: int) -> str:
        """Name a row's person, as in "child 37"."""
        return f"{self.person_word} {self.ids[self.person[row]]}"

    def when(self, row: int) -> str:
        """Name a row's time, as in "month 6"."""
        return f"{self.time_word} {show_number(self.time[row])}"

    def shown(self, name: str, row: int) -> str:
        """Write a row's value of a column as the user knows it."""
        value = self.values[name][row]
        return "blank" if np.isnan(value) else self.columns[name].label_of(value)

    def refuse(self, flagged: Array, problem: str | Callable[[int], str], fix: str) -> None:
        """Raise an error if any row is flagged, about the one that comes first in the file.

        `problem` goes on from the person's name. It may be a function of that row.
        """
        if not flagged.any():
            return
        rows = np.flatnonzero(flagged)
        row = int(rows[self.origin[rows].argmin()])
        words = problem if isinstance(problem, str) else problem(row)
        more = f" ({count_of(len(rows), 'such row')})" if len(rows) > 1 else ""
        raise InputError(f"{self.locate(self.origin[row])}: {self.who(row)} {words}{more}. {fix}")

    def refuse_people(self, flagged: Array, problem: str, fix: str) -> None:
        """Raise an error if any person is flagged."""
        self.refuse(flagged[self.person], problem, fix)

    def refuse_values(self, name: str, flagged: Array, fix: str) -> None:
        """Raise an error that quotes a column's value, if any row is flagged."""

        def problem(row: int) -> str:
            return f"has {self.columns[name].name} = {self.shown(name, row)} at {self.when(row)}"

        self.refuse(flagged, problem, fix)

    def refuse_repeats(self, fix: str) -> None:
        """Raise an error if anyone has a second row."""
        self.refuse(pd.Series(self.person).duplicated().to_numpy(), "has a second row", fix)
