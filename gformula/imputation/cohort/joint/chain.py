"""A Markov chain that alternates between drawing the blanks and refitting the models."""

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.blanket import blanket_of
from gformula.imputation.cohort.joint.blocks import BlankBlock, make_blocks
from gformula.imputation.cohort.joint.density import ChainState
from gformula.imputation.cohort.joint.determined import Determined, update_all
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import LATE, Panel, State, early_row
from gformula.imputation.cohort.joint.parameters import (
    Parameters,
    draw_parameters,
    linear_groups,
    prior_of,
)
from gformula.imputation.cohort.joint.shared_design import SharedDesign
from gformula.imputation.cohort.joint.system import Component
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.imputation.cohort.joint.updates import Proposal, update
from gformula.numerics.arrays import Array


class ChainData:
    """One incomplete cohort, laid out for any number of chains."""

    def __init__(
        self,
        cohort: Cohort,
        unknowns: list[Unknown],
        determined: list[Determined],
        time: str | None,
        early_rows: int,
    ) -> None:
        self.panel = panel = Panel(cohort)
        self.unknowns, self.determined = unknowns, determined
        self.recorded = panel.state(time)
        for offset in range(early_rows):
            is_this_row = panel.offset == offset
            self.recorded[early_row(offset).key] = self.recorded[LATE.key] * is_this_row
        self.ranges: dict[str, Array] = {}  # by column, each row's least and greatest value
        for unknown in unknowns:
            values = self.recorded[name_key(unknown.name)]
            if unknown.before_any_record is not None:
                carried = pd.Series(values).groupby(panel.person).ffill()
                last = carried.fillna(unknown.before_any_record).to_numpy()
                self.recorded[unknown.last_recorded.key] = last
            if unknown.column.has_detection_limits:
                self.ranges[unknown.name] = unknown.column.ranges(values)
                values[unknown.column.is_beyond_limit(values)] = np.nan
        self.blank = {
            u.name: np.isnan(self.recorded[name_key(u.name)]) & panel.exists(u.name)
            for u in unknowns
        }
        for unknown in unknowns:
            self.recorded[unknown.drawn_key] = self.recorded[name_key(unknown.name)]
        unrestricted = [column for column in determined if not column.restricted]
        update_all(unrestricted, self.recorded, panel, self.blank)
        # By column, the rows that lack a value: a blank, its copies, or where none exists.
        gaps = {u.name: np.flatnonzero(np.isnan(self.recorded[name_key(u.name)])) for u in unknowns}
        self.gaps = {column: rows for column, rows in gaps.items() if len(rows)}
        incomplete = [unknown for unknown in unknowns if unknown.name in self.gaps]
        self.changing = {column.key for column in determined}
        self.changing |= {key for u in incomplete for key in (name_key(u.name), u.drawn_key)}

    def copy_of(self, state: State) -> State:
        """Copy a state, sharing the columns that no chain ever changes."""
        return state | {key: state[key].copy() for key in self.changing & state.keys()}

    def state_from(self, guesses: Mapping[str, Array]) -> State:
        """Make a state from the recorded values, with a guess in each of the gaps."""
        state = self.copy_of(self.recorded)
        for unknown in self.unknowns:
            values = state[name_key(unknown.name)]
            if unknown.name in guesses:
                values[self.gaps[unknown.name]] = guesses[unknown.name]
            if unknown.restriction:
                state[unknown.drawn_key] = values.copy()
        update_all(self.determined, state, self.panel, self.blank)
        return state


class JointModel:
    """The product of models, compiled once for all samples of a cohort."""

    def __init__(self, components: list[Component], data: ChainData) -> None:
        self.components, self.design = components, SharedDesign(components)
        incomplete = [column for column, flags in data.blank.items() if flags.any()]
        self.blankets = [
            blanket_of(unknown, components, self.design, data.determined, incomplete)
            for unknown in data.unknowns
            if unknown.name in incomplete
        ]


@dataclass
class Tuning:
    """The settings of a chain that the pilot adapts. They are constant while imputing."""

    proposals: dict[str, Proposal]  # by column
    sweeps: int = 1  # through all the blanks, for each refit


class Chain:
    """A Markov chain on one cohort's blanks and on the models' parameters."""

    def __init__(
        self,
        model: JointModel,
        data: ChainData,
        state: State,
        parameters: list[Parameters] | None = None,
        tuning: Tuning | None = None,
    ) -> None:
        likelihoods = [
            Likelihood(component, model.design, data.panel, data.recorded, data.blank)
            for component in model.components
        ]
        self.data, self.groups = data, linear_groups(likelihoods)
        proposals = {b.unknown.name: Proposal(heavy_tails=b.is_nonlinear) for b in model.blankets}
        self.tuning, self.blocks = tuning or Tuning(proposals), list[BlankBlock]()
        groups = [group.positions for group in self.groups]
        for blanket in model.blankets:
            ranges = data.ranges.get(blanket.unknown.name)
            self.blocks += make_blocks(blanket, likelihoods, groups, data.blank, ranges)
        x = model.design.matrix(state, data.panel)
        linear_forms = np.zeros((len(likelihoods), len(x) + model.design.levels))
        self.current = ChainState(state, x, likelihoods, list(parameters or ()), linear_forms)
        if parameters is None:
            self.choose_priors()

    def copy(self) -> "Chain":
        """Return a chain that goes on from here without affecting this one."""
        other, now = copy.copy(self), self.current
        state, forms = self.data.copy_of(now.state), now.linear_forms.copy()
        other.current = ChainState(state, now.x.copy(), now.likelihoods, now.parameters[:], forms)
        return other

    def choose_priors(self) -> None:
        """Choose each model's prior from the current values, and forget its fit."""
        now, weights = self.current, self.data.panel.cohort.weights
        now.parameters[:] = [
            Parameters(prior_of(likelihood, likelihood.sample(now.state, now.x, weights)))
            for likelihood in now.likelihoods
        ]

    def refit(self, rng: np.random.Generator) -> None:
        """Draw every model's parameters, under one set of Bayesian bootstrap weights."""
        now, weights = self.current, self.data.panel.cohort.weights
        weights, parameters = weights * rng.standard_exponential(len(weights)), now.parameters
        for group in self.groups:
            group.draw(parameters, now.linear_forms, now.x, weights)
        for position, likelihood in enumerate(now.likelihoods):
            if likelihood.response is None and len(likelihood.people):  # a sample may have none
                parameters[position] = draw_parameters(
                    likelihood, parameters[position], now.state, now.x, weights
                )
            if likelihood.component.family == "binary":
                coef = parameters[position].fit.solution.coef
                now.linear_forms[position] = likelihood.widened(coef)

    def sweep(self, rng: np.random.Generator) -> dict[str, float]:
        """Update every blank once. Returns each column's share of accepted proposals."""
        accepted, tried = Counter[str](), Counter[str]()
        for block in self.blocks:
            column = block.unknown.name
            accepted[column] += update(block, self.current, rng, self.tuning.proposals[column])
            tried[column] += len(block.rows)
        return {column: accepted[column] / count for column, count in tried.items()}

    def iterate(self, rng: np.random.Generator) -> dict[str, float]:
        """Refit the models, and then sweep the blanks. Returns the last sweep's acceptance."""
        self.refit(rng)
        for _ in range(self.tuning.sweeps - 1):
            self.sweep(rng)
        return self.sweep(rng)
