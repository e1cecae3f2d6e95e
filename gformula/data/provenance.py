"""Where a cohort's people and rows came from, so that a message can point to them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gformula.data.columns import show_number
from gformula.data.risk_sets import RiskSets
from gformula.numerics.arrays import NO_ROW, Array


@dataclass(frozen=True, eq=False)
class Provenance:
    """Who a cohort's people are and where their rows came from. It stays out of the workers."""

    person_word: str
    time_word: str
    ids: Array
    times: Array
    risk_sets: RiskSets
    origins: list[Array]  # per time, each row's position in the source; NO_ROW for a skipped time
    locate: Callable[[int], str]
    groups: dict[str, Array]
    end: float | None
    derived_as_recorded: dict[str, Array]  # by row, where the data's own column changes
    history: int  # how many of the times come before time zero
    people_in_file: int = 0  # before anyone was left out
    people_without_entry: int = 0  # of those, where entry is a first record
    account: dict[str, pd.DataFrame] = field(default_factory=dict)  # of the dated tables
    exits: Array | None = None  # when each person's dated follow-up ends
    visit_gap: float = 0.0  # the median time between a person's dated measurements

    def place(self, index: int, position: int, anonymous: bool = False) -> str:
        """Warnings are saved with the results, so they are `anonymous`: a row, but no id."""
        row, person = self.origins[index][position], self.risk_sets.people(index)[position]
        who = "one person" if anonymous else f"{self.person_word} {self.ids[person]}"
        when = (
            f" at {self.time_word} {show_number(self.times[index])}" if len(self.times) > 1 else ""
        )
        return f"{self.locate(row)}: for {who}{when}" if row != NO_ROW else f"For {who}{when}"

    def place_of_person(self, person: int, anonymous: bool = False, last: bool = False) -> str:
        """The place of someone's first row, or their last."""
        index = int((self.risk_sets.last if last else self.risk_sets.first)[person])
        position = int(np.searchsorted(self.risk_sets.people(index), person))
        return self.place(index, position, anonymous)
