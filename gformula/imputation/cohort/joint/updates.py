"""Draws a block's blanks given everything else: exactly, or by Metropolis and Hastings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gformula.arrays import Array
from gformula.imputation.cohort.joint.blocks import BlankBlock
from gformula.imputation.cohort.joint.likelihood import Likelihood, SomeRows
from gformula.imputation.cohort.joint.panel import State
from gformula.imputation.cohort.joint.trial import Trial, normal_terms
from gformula.models.families.base import Noise

MOST_LEVELS_TRIED = 8


@dataclass
class Updater:
    state: State
    likelihoods: list[Likelihood]
    blank: Mapping[str, Array]
    rng: np.random.Generator

    def update(self, block: BlankBlock, stride: float = 1.0, log_odds: Array | float = 0.0) -> int:
        """Returns how many proposals were accepted. `log_odds` favours a binary column's 1."""
        unknown = block.unknown
        if 0 < len(unknown.levels) <= MOST_LEVELS_TRIED:
            self._exactly(block, log_odds)
            return len(block.rows)
        is_normal = unknown.family == "normal"
        scaled = (
            self._from_normal_models(block, stride) if is_normal else self._from_own_model(block)
        )
        low, high = self.likelihoods[block.own[0].model].component.model.bounds
        current = unknown.to_scale(self.state[unknown.drawn_key][block.rows])
        within = ((scaled >= low) & (scaled <= high)) | (
            unknown.family == "zero_inflated_lognormal"
        )
        scaled = np.where(within, scaled, current)
        values = (
            np.clip(unknown.scale.inverse(scaled), *unknown.bounds) if unknown.scale else scaled
        )
        trial = self._trial(block, values, scaled)
        accepted = within & (
            trial.gain(with_linear=not is_normal) > -self.rng.standard_exponential(len(values))
        )
        trial.settle(accepted)
        return int(np.count_nonzero(accepted))

    def _trial(self, block: BlankBlock, values: Array, scaled: Array) -> Trial:
        return Trial(block, self.state, self.likelihoods, self.blank, values, scaled)

    def _from_own_model(self, block: BlankBlock) -> Array:
        drawn = np.empty(len(block.rows))
        for model, places, cells in block.own:
            own = self.likelihoods[model]
            drawn[cells] = own.fit.draw(SomeRows(own, places), Noise(self.rng, len(places)))
        return drawn

    def _from_normal_models(self, block: BlankBlock, stride: float) -> Array:
        """A step that keeps the blanks' distribution under the linear models that hold them.

        Those models then cancel from the chance of accepting it. A stride of 1 is a fresh draw.
        """
        precision, pull = normal_terms(block, self.likelihoods)
        current = np.empty(len(pull))
        for position, places, cells in block.own:
            model = self.likelihoods[position]
            current[cells] = model.y[places]
            precision[cells] += model.fit.sd**-2
            pull[cells] += (model.linear(model.coef)[places] - model.y[places]) / model.fit.sd**2
        towards_mean = (1 - np.sqrt(1 - stride**2)) * pull / precision
        noise = self.rng.standard_normal(len(pull)) / np.sqrt(precision)
        return np.asarray(current + towards_mean + stride * noise)

    def _exactly(self, block: BlankBlock, log_odds: Array | float) -> None:
        """Weigh every level against the current one, and draw among them."""
        levels, size = np.array(block.unknown.levels), len(block.rows)
        current = self.state[block.unknown.drawn_key][block.rows]
        position = np.searchsorted(levels, current)
        options = [levels[(position + shift) % len(levels)] for shift in range(len(levels))]
        scores = self.rng.gumbel(size=(len(levels), size))
        for shift, values in enumerate(options):
            scores[shift] += log_odds * values
            for model, places, cells in block.own:
                own = self.likelihoods[model]
                scores[shift, cells] += own.fit.log_density(SomeRows(own, places), values[cells])
            if shift:
                trial = self._trial(block, values, values)
                scores[shift] += np.nan_to_num(trial.gain(), nan=-np.inf)
                if len(levels) == 2:
                    return trial.settle(scores[1] > scores[0])
                trial.settle(np.zeros(size, dtype=bool))
        chosen = np.take_along_axis(np.array(options), scores.argmax(axis=0)[None], axis=0)[0]
        return self._trial(block, chosen, chosen).settle(chosen != current)
