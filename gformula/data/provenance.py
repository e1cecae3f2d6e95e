"""Where a cohort's people and rows came from, so that a message can point to them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.columns import show_number
from gformula.data.risk_sets import RiskSets
from gformula.numerics.arrays import NO_ROW, Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """What is known of the people and their files, beside the values that the models use."""

    person_word: str
    time_word: str
    ids: Array
    locate: Callable[[int], str]  # names a row of the file, by its position
    end: float | None = None  # of the last interval, where the layout gives it
    people_in_file: int = 0  # before anyone was left out
    people_without_entry: int = 0  # of those, where entry is a first record
    account: dict[str, pd.DataFrame] = field(default_factory=dict)  # of the dated tables
    exits: Array | None = None  # when each person's dated follow-up ends
    visit_gap: float = 0.0  # the median time between a person's dated measurements

    def about(self, people: Array) -> dict[str, Any]:
        """Give these fields by name, for some of the people or for all in another order."""
        known = {key.name: getattr(self, key.name) for key in fields(Source)}
        exits = None if self.exits is None else self.exits[people]
        return known | {"ids": self.ids[people], "exits": exits}


@dataclass(frozen=True, eq=False, kw_only=True)
class Provenance(Source):
    """Who a cohort's people are and where their rows came from. It stays out of the workers."""

    times: Array
    risk_sets: RiskSets
    origins: list[Array]  # per time, each row's position in the source; NO_ROW for a skipped time
    groups: dict[str, Array]  # each person's cluster and stratum
    derived_as_recorded: dict[str, Array]  # by row, where the data's own column changes
    history: int  # how many of the times come before time zero

    def place(self, index: int, position: int, anonymous: bool = False) -> str:
        """Say where a row of the cohort is in the file, and whose it is.

        Warnings are saved with the results, so they are `anonymous`: they give a row, but no id.
        """
        row, person = self.origins[index][position], self.risk_sets.people(index)[position]
        who = "one person" if anonymous else f"{self.person_word} {self.ids[person]}"
        if len(self.times) > 1:
            who += f" at {self.time_word} {show_number(self.times[index])}"
        return f"{self.locate(row)}: for {who}" if row != NO_ROW else f"For {who}"

    def place_of_person(self, person: int, anonymous: bool = False, last: bool = False) -> str:
        """Say where someone's first row is, or their last."""
        index = int((self.risk_sets.last if last else self.risk_sets.first)[person])
        position = int(np.searchsorted(self.risk_sets.people(index), person))
        return self.place(index, position, anonymous)
