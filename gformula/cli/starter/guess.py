"""What has been guessed about a table so far, and the gaps that stand for what could not be."""

import re
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.readers.raw_table import loose
from gformula.errors import InputError, suggest
from gformula.numerics.arrays import Array, last_rows
from gformula.spec.data import Dated

GAP = "FILL_IN"  # stands in the file for what cannot be told from the data
CANDIDATES = "Candidates"  # marks the comment above a gap that says how to fill it
NONE = "none"  # as an option's value: the table has no such column


@dataclass(frozen=True)
class Told:
    """What the user has said. Each is named as its option is."""

    outcome: str | None = None
    treatment: str | None = None
    id: str | None = None
    time: str | None = None
    entry: str | None = None
    exit: str | None = None
    sheet: str | None = None


class UndecidedError(Exception):
    """The data do not tell something on which every later guess would rest."""

    def __init__(self, role: str, reason: str, candidates: list[str]) -> None:
        super().__init__(reason)
        self.role, self.reason, self.candidates = role, reason, candidates


@dataclass
class Guess:
    """A table's values, and the roles found so far for its columns. Each step adds to it."""

    values: pd.DataFrame  # as numbers, with dates as days; rows in order of person and time
    person: Array  # of each row, numbered from 0
    columns: dict[str, Column]
    dates: list[str]
    durations: list[str]  # whose unit the file states; they too are held as days
    left_out: dict[str, str]  # and why
    id: str | None
    told: Told

    in_decimal_years: bool = False  # the dates, as the file has them
    layout: Literal["single", "long", "wide", "dated"] = "single"
    time: str = ""  # the column that orders a person's rows
    waves: dict[str, tuple[str, float]] = field(default_factory=dict)  # variable and time
    data_keys: dict[str, tuple[object, str]] = field(default_factory=dict)  # value and comment
    visits: dict[str, str] = field(default_factory=dict)  # columns, by their role in [visits]
    starts: dict[str, Dated] = field(default_factory=dict)  # by the name that formulas use
    stop_included: bool = False
    may_stop: bool = False  # a treatment that is made from supplies
    new_users: bool = False  # entry is the first use of the treatment
    arms: list[str] = field(default_factory=list)  # names for a treatment of 1 and of 0
    recorded_in: str = "days"
    unit: str = "days"
    limits: list[float] = field(default_factory=list)
    carry_forward: float = 0.0

    outcome: str = GAP
    repeated: bool = False
    event_codes: list[float] = field(default_factory=list)
    had_event: Array | None = None  # per person, as is the next; None unless the outcome is one
    duration: Array | None = None
    censoring: str | None = None
    competing: str | None = None
    treatment: str = GAP
    candidates: dict[str, list[str]] = field(default_factory=dict)  # for each gap

    varying: list[str] = field(default_factory=list)
    baseline: list[str] = field(default_factory=list)
    rising: dict[str, float] = field(default_factory=dict)  # such as age: per unit of time

    @property
    def measured_outcome(self) -> str | None:
        """The outcome's column, if one has been found and it is read as values."""
        return self.outcome if self.outcome != GAP and self.had_event is None else None

    @property
    def is_last(self) -> Array:
        """Which rows are a person's last."""
        return last_rows(self.person)

    @property
    def times(self) -> Array:
        """The times that formulas will see."""
        if self.layout == "dated":
            return np.array(self.limits[:-1])
        return np.unique(self.values[self.time]) if self.time else np.zeros(1)

    @property
    def unused(self) -> list[str]:
        """The columns that have no role yet."""
        roles = (self.time, self.outcome, self.censoring, self.competing, self.treatment)
        taken = {*roles, *self.visits.values(), *self.left_out}
        taken |= {name for start in self.starts.values() for name in (start.date, start.status)}
        return [name for name in self.values if name not in taken]

    def varies(self, name: str) -> bool:
        """Tell whether anyone has two different values of a column."""
        by_person = self.values[name].groupby(self.person)
        return bool((by_person.max() > by_person.min()).any())

    def per_person(self, name: str) -> Array:
        """Give each person's first recorded value of a column."""
        return np.asarray(self.values[name].groupby(self.person).first())

    def is_kind(self, name: str, kind: str) -> bool:
        """Tell whether a column was read as continuous, as binary or as a factor."""
        return name in self.columns and self.columns[name].kind == kind

    def is_text(self, name: str) -> bool:
        """Tell whether a column holds labels, and no numbers or dates."""
        return name in self.columns and self.columns[name].is_text

    def states_unit(self, name: str | None) -> bool:
        """Tell whether a column holds dates, or lengths of time whose unit the file gives."""
        return name in (*self.dates, *self.durations)

    def is_coded(self, name: str) -> bool:
        """Tell whether a column has only a few values, be they labels or numbers."""
        return name in self.columns and 1 < self.values[name].nunique() <= 5

    def only_rises(self, name: str) -> bool:
        """Tell whether nobody's value of a column ever falls."""
        values = self.values[name]
        return not (values < values.groupby(self.person).cummax()).any()

    def constant_times(self) -> list[str]:
        """Give the unused columns that could hold one time for each person, on any scale."""
        return [
            name
            for name in self.unused
            if not self.varies(name)
            and (name in self.dates or self.is_kind(name, "continuous"))
            and not self.is_coded(name)
            and (name in self.dates or self.values[name].min() >= 0 or self.time)
        ]

    def times_per_person(self) -> list[str]:
        """Give the `constant_times` that are on the scale of follow-up: dates, or numbers."""
        clock = self.time or self.visits.get("exit") or self.visits.get("event")
        return [n for n in self.constant_times() if (n in self.dates) == (clock in self.dates)]

    def exits(self) -> Array:
        """Give the time at which each person's rows end, in the numbers or days of the data."""
        found = self.visits
        if "exit" in found:
            ends = found["exit"], found.get("exit 2", found["exit"])
            return np.fmax(*map(self.per_person, ends))
        if self.time:
            return np.asarray(self.values[found.get("stop", self.time)][self.is_last])
        return np.full(self.person.max() + 1, np.nan)

    def entries(self) -> Array:
        """Give each person's time zero, in the numbers or days of the data."""
        entry = self.visits.get("entry")
        return self.per_person(entry) if entry else np.zeros(self.person.max() + 1)

    def spans_between_dates(self, name: str) -> list[tuple[str, str]]:
        """Give the pairs of dates, earlier and later, whose difference this is in some unit."""
        values = pd.Series(self.per_person(name))
        dates = {date: self.per_person(date) for date in self.dates if not self.varies(date)}
        with np.errstate(all="ignore"):
            return [
                (early, late)
                for early, late in permutations(dates, 2)
                if values.corr(pd.Series(dates[late] - dates[early]), min_periods=10) > 0.995
            ]

    def named(self, role: str) -> str | None:
        """Give the column that the user named for a role, if any.

        In a wide table, any of a variable's columns names it.
        """
        given = getattr(self.told, role)
        known: dict[str, str] = {name: name for name in self.values}
        known |= {wave: stem for wave, (stem, _) in self.waves.items()}
        if given is None or (given == NONE and given not in known):
            return None
        choices = [name for name in self.values if name != self.time or role in ("entry", "time")]
        for name in (given, *(name for name in known if loose(name) == loose(given))):
            if known.get(name) in choices:
                self.left_out.pop(known[name], None)
                return known[name]
        if reason := self.left_out.get(given):
            raise InputError(f"--{role} is {given}, which cannot be read. {reason}")
        hint = suggest(given, choices)
        raise InputError(f"--{role} is '{given}', which is no such column. {hint}")

    def sort(self) -> None:
        """Put the rows in order of person and time.

        An undated row gives its person's own facts, and is then left out.
        """
        undated = self.values[self.time].isna().to_numpy()
        if self.time not in self.dates:  # there it is a slip, which would leave a gap
            undated = np.isin(self.person, self.person[undated])
        elif undated.any():
            own = [name for name in self.values if name != self.time and not self.varies(name)]
            self.values[own] = self.values[own].groupby(self.person).transform("first")
        order = np.lexsort((self.values[self.time], self.person))
        order = order[~undated[order]]
        self.values = self.values.iloc[order].reset_index(drop=True)
        self.person = np.unique(self.person[order], return_inverse=True)[1]


def gaps_in(file: Path) -> list[str]:
    """Describe each gap that is still open in a starter file, by its line and its advice."""
    try:
        lines = file.read_text(encoding="utf-8").splitlines()
    except (OSError, UnicodeError):  # the reader of analysis files has better words for these
        return []
    gaps, is_open = [], False
    for number, line in enumerate(lines):
        setting, _, beside = line.partition("#")
        was_open, is_open = is_open, bool(re.search(rf"\b{GAP}\b", setting))
        if is_open and not was_open:
            advice = f"It is for {setting.split('=')[0].strip()}: {beside.strip()}."
            if CANDIDATES in lines[number - 1]:
                advice = lines[number - 1].lstrip("# ")
            gaps.append(f"{file.name}, line {number + 1}: {GAP} is still to be replaced. {advice}")
    return gaps
