"""The values from which every imputation starts, for any sample of the cohort's people."""

import numpy as np
import pandas as pd

from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.chain import Chain, ChainData
from gformula.numerics.arrays import Array


def first_guesses(data: ChainData, rng: np.random.Generator) -> dict[str, Array]:
    """Guess each blank as the person's previous value, or their next, or else someone else's."""
    panel, guesses = data.panel, {}
    for unknown in data.unknowns:
        if (gaps := data.gaps.get(unknown.name)) is None:
            continue
        values = data.recorded[name_key(unknown.name)]
        usable = np.isfinite(unknown.to_scale(values))
        by_person = pd.Series(np.where(usable, values, np.nan)).groupby(panel.person)
        guess = by_person.ffill().fillna(by_person.bfill()).to_numpy()[gaps]
        donated = rng.choice(values[usable], len(panel.start))[panel.person[gaps]]
        guess = np.where(np.isnan(guess), donated, guess)
        if unknown.name in data.ranges:
            guess = guess.clip(*data.ranges[unknown.name][:, gaps])
        guesses[unknown.name] = guess
    return guesses


class StartingValues:
    """The value at which the pilot left each blank, by person.

    Only the gaps are kept, as every worker gets a copy.
    """

    def __init__(self, people: int) -> None:
        self.people = people
        self._values: dict[str, Array] = {}  # by column, those of its gaps, person by person
        self._first: dict[str, Array] = {}  # and where each of the cohort's people has theirs

    @property
    def size(self) -> int:
        """How many numbers are kept."""
        return sum(map(len, (*self._values.values(), *self._first.values())))

    def keep(self, chain: Chain, people: Array) -> None:
        """Keep this chain's current values. `people` are its people's positions in the cohort."""
        data = chain.data
        for unknown in data.unknowns:
            if (gaps := data.gaps.get(unknown.name)) is None:
                continue
            kept = self._values.get(unknown.name, np.empty(0))
            first = self._first.setdefault(unknown.name, np.zeros(self.people, np.intp))
            first[people] = len(kept) + np.searchsorted(gaps, data.panel.start)
            values = chain.current.state[unknown.drawn_key][gaps]
            self._values[unknown.name] = np.append(kept, values)

    def guesses(self, data: ChainData) -> dict[str, Array]:
        """Return, by column, the kept values for the gaps of any sample of the cohort's people."""
        panel, guesses = data.panel, {}
        for column, gaps in data.gaps.items():
            moved = self._first[column][panel.cohort.people] - np.searchsorted(gaps, panel.start)
            guesses[column] = self._values[column][np.arange(len(gaps)) + moved[panel.person[gaps]]]
        return guesses
