"""A Markov chain that alternates between drawing the blanks and refitting the models."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.arrays import Array
from gformula.data.cohort import Cohort
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.blocks import BlankBlock, make_blocks
from gformula.imputation.cohort.joint.determined import Determined, update_all
from gformula.imputation.cohort.joint.likelihood import Likelihood, rows_of
from gformula.imputation.cohort.joint.panel import LATE, Panel, PanelView, RowSet, State, early_row
from gformula.imputation.cohort.joint.system import Component
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.imputation.cohort.joint.updates import Updater


class ChainData:
    """One incomplete cohort, laid out for any number of chains."""

    def __init__(
        self,
        cohort: Cohort,
        unknowns: list[Unknown],
        determined: list[Determined],
        time: str | None,
    ) -> None:
        self.panel = panel = Panel(cohort)
        self.unknowns, self.determined = unknowns, determined
        self.recorded = panel.state(time)
        for offset in range(panel.lengths.max()) if not cohort.risk_sets.enter_together else ():
            self.recorded[early_row(offset).key] = self.recorded[LATE.key] * (
                panel.offset == offset
            )
        self.blank = {
            u.name: np.isnan(self.recorded[name_key(u.name)]) & panel.exists(u.name)
            for u in unknowns
        }
        update_all(
            [own for own in determined if not own.restricted], self.recorded, panel, self.blank
        )
        self.everywhere = RowSet(panel, np.arange(len(panel)))

    def state_from(self, guesses: Mapping[str, Array]) -> State:
        """The recorded values, with a guess on every row that lacks one."""
        state = {key: values.copy() for key, values in self.recorded.items()}
        for unknown in self.unknowns:
            values = state[name_key(unknown.name)]
            if unknown.name in guesses:
                np.copyto(values, guesses[unknown.name], where=np.isnan(values))
            if unknown.restriction:
                state[unknown.drawn_key] = values.copy()
        update_all(self.determined, state, self.panel, self.blank)
        return state

    def likelihood(self, component: Component, state: State) -> Likelihood:
        row_set = RowSet(self.panel, rows_of(component, self.panel, self.recorded))
        restriction = component.unknown.restriction if component.unknown else None
        switches = False
        if restriction and (restriction.timeless or component.applies != "entry"):
            switches = bool(
                np.isnan(PanelView(self.recorded, row_set).array(restriction.when)).any()
            )
        return Likelihood(component, row_set, state, self.blank, switches)

    def blocks(self, likelihoods: list[Likelihood]) -> list[BlankBlock]:
        return [
            block
            for unknown in self.unknowns
            for block in make_blocks(unknown, self.panel, likelihoods, self.determined, self.blank)
        ]


@dataclass
class Chain:
    data: ChainData
    state: State
    likelihoods: list[Likelihood]
    blocks: list[BlankBlock]
    priors: list[Array]
    strides: dict[str, float]  # by column, how far its proposals go
    sweeps: int = 1  # through all the blanks, for each refit

    def copy(self) -> "Chain":
        state = {key: values.copy() for key, values in self.state.items()}
        return replace(self, state=state, likelihoods=[own.copy() for own in self.likelihoods])

    def refit(self, rng: np.random.Generator) -> None:
        """A Bayesian bootstrap of people, afresh each time, stands for a draw of the parameters."""
        weights = self.data.panel.cohort.weights
        weights = weights * rng.standard_exponential(len(weights))
        for likelihood, prior in zip(self.likelihoods, self.priors, strict=True):
            likelihood.refit(self.state, weights, prior)

    def updater(self, rng: np.random.Generator) -> Updater:
        return Updater(self.state, self.likelihoods, self.data.blank, rng)

    def sweep(self, rng: np.random.Generator) -> dict[str, float]:
        """Update every blank once. Returns each column's share of accepted proposals."""
        updater, accepted, tried = self.updater(rng), Counter[str](), Counter[str]()
        for block in self.blocks:
            column = block.unknown.name
            accepted[column] += updater.update(block, self.strides.get(column, 1.0))
            tried[column] += len(block.rows)
        return {column: accepted[column] / count for column, count in tried.items()}

    def iterate(self, rng: np.random.Generator) -> dict[str, float]:
        self.refit(rng)
        for _ in range(self.sweeps - 1):
            self.sweep(rng)
        return self.sweep(rng)


def first_guesses(data: ChainData, rng: np.random.Generator) -> dict[str, Array]:
    """Each blank starts at the person's previous value, or their next, or else someone else's."""
    panel, guesses = data.panel, {}
    for unknown in data.unknowns:
        values = data.recorded[name_key(unknown.name)]
        if not np.isnan(values).any():
            continue
        usable = np.isfinite(unknown.to_scale(values))
        by_person = pd.Series(np.where(usable, values, np.nan)).groupby(panel.person)
        guess = by_person.ffill().fillna(by_person.bfill()).to_numpy()
        donated = rng.choice(values[usable], len(panel.start))[panel.person]
        guesses[unknown.name] = np.where(np.isnan(guess), donated, guess)
    return guesses
