"""What has been guessed about a table so far."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.readers.raw_table import loose
from gformula.errors import InputError, suggest
from gformula.numerics.arrays import Array, last_rows
from gformula.outcomes import CONTINUOUS, OutcomeKind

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


class Start(NamedTuple):
    """The column that says when something began, and any that says whether it did."""

    time: str
    flag: str | None = None


@dataclass
class Guess:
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
    starts: dict[str, Start] = field(default_factory=dict)  # by the name that formulas use
    stop_included: bool = False
    may_stop: bool = False  # a treatment that is made from supplies
    new_users: bool = False  # entry is the first use of the treatment
    arms: list[str] = field(default_factory=list)  # names for a treatment of 1 and of 0
    recorded_in: str = "days"
    unit: str = "days"
    limits: list[float] = field(default_factory=list)
    carry_forward: float = 0.0

    outcome: str = GAP
    outcome_kind: OutcomeKind | None = CONTINUOUS  # None where the data do not tell
    repeated: bool = False
    event_codes: list[float] = field(default_factory=list)
    had_event: Array | None = None  # per person, as is the next
    duration: Array | None = None
    censoring: str | None = None
    competing: str | None = None
    treatment: str = GAP
    candidates: dict[str, list[str]] = field(default_factory=dict)  # for each gap

    varying: list[str] = field(default_factory=list)
    baseline: list[str] = field(default_factory=list)
    rising: dict[str, float] = field(default_factory=dict)  # such as age: per unit of time

    @property
    def is_last(self) -> Array:
        return last_rows(self.person)

    @property
    def times(self) -> Array:
        """Those that formulas will see."""
        if self.layout == "dated":
            return np.array(self.limits[:-1])
        return np.unique(self.values[self.time]) if self.time else np.zeros(1)

    @property
    def unused(self) -> list[str]:
        """The columns that have no role yet."""
        roles = (self.time, self.outcome, self.censoring, self.competing, self.treatment)
        taken = {*roles, *self.visits.values(), *self.left_out}
        taken |= {column for start in self.starts.values() for column in start}
        return [name for name in self.values if name not in taken]

    def varies(self, name: str) -> bool:
        by_person = self.values[name].groupby(self.person)
        return bool((by_person.max() > by_person.min()).any())

    def per_person(self, name: str) -> Array:
        """The first recorded value."""
        return np.asarray(self.values[name].groupby(self.person).first())

    def is_kind(self, name: str, kind: str) -> bool:
        return name in self.columns and self.columns[name].kind == kind

    def is_coded(self, name: str) -> bool:
        """Whether it has only a few values, be they labels or numbers."""
        return name in self.columns and 1 < self.values[name].nunique() <= 5

    def only_rises(self, name: str) -> bool:
        values = self.values[name]
        return not (values < values.groupby(self.person).cummax()).any()

    def named(self, role: str) -> str | None:
        """The column that the user means. In a wide table, any of a variable's columns names it."""
        given = getattr(self.told, role)
        known = {name: name for name in self.values} | {
            wave: stem for wave, (stem, _) in self.waves.items()
        }
        if given is None or (given == NONE and given not in known):
            return None
        choices = [name for name in self.values if name != self.time or role in ("entry", "time")]
        for name in (given, *(name for name in known if loose(name) == loose(given))):
            if known.get(name) in choices:
                self.left_out.pop(known[name], None)
                return known[name]
        if reason := self.left_out.get(given):
            raise InputError(f"--{role} is {given}, which cannot be read. {reason}")
        raise InputError(
            f"--{role} is '{given}', which is no such column. {suggest(given, choices)}"
        )

    def sort(self) -> None:
        """By person and time. An undated row gives its person's own facts, and is then left out."""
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
