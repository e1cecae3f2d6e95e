"""Draws a block's blanks given everything else: exactly, or by Metropolis and Hastings."""

from dataclasses import dataclass

import numpy as np

from gformula.arrays import Array
from gformula.compiled import compiled
from gformula.compiled.noise import standard_normals
from gformula.imputation.cohort.joint.blocks import BlankBlock
from gformula.imputation.cohort.joint.density import BlockDensity, Current, try_values
from gformula.models.families.base import Noise

MOST_LEVELS_TRIED = 8
HEAVY_TAILS = 4  # degrees of freedom


@dataclass(frozen=True)
class Proposal:
    """How new values of a normal column are proposed."""

    stride: float = 1.0  # 1 is a fresh draw, and less stays nearer the current value
    # A fresh draw from a t distribution. Under a normal one, a value that a curve or threshold
    # favours, far out in the tail, is seldom reached and then seldom left.
    heavy_tails: bool = False


FRESH_DRAW = Proposal()


def update(
    block: BlankBlock,
    current: Current,
    rng: np.random.Generator,
    proposal: Proposal = FRESH_DRAW,
    log_odds: Array | float = 0.0,
) -> int:
    """Returns how many proposals were accepted. `log_odds` favours a binary column's 1."""
    unknown, given = block.unknown, BlockDensity(block, current)
    if 0 < len(unknown.levels) <= MOST_LEVELS_TRIED:
        _exactly(given, rng, log_odds)
        return len(block.rows)
    is_normal = unknown.family == "normal"
    if is_normal:
        scaled, correction = _from_normal_models(given, rng, proposal)
    else:
        scaled, correction = _from_own_model(given, rng), 0.0
    low, high = current.likelihoods[block.own[0].model].component.model.bounds
    within = np.ones(len(scaled), dtype=bool)
    if unknown.family != "zero_inflated_lognormal":
        within = _keep_within(scaled, given.scaled, low, high)
    values = unknown.scale.inverse(scaled).clip(*unknown.bounds) if unknown.scale else scaled
    trial = try_values(given, values)
    gain = trial.gain(with_held=not is_normal) + correction
    accepted = within & (gain > -rng.standard_exponential(len(values)))
    trial.settle(accepted)
    return int(np.count_nonzero(accepted))


@compiled
def _keep_within(proposed: Array, now: Array, low: float, high: float) -> Array:
    """Flag the proposals that are within bounds, and put the current values in the others."""
    within = np.empty(len(now), np.bool_)
    for cell in range(len(now)):
        within[cell] = (proposed[cell] >= low) & (proposed[cell] <= high)
        proposed[cell] = proposed[cell] if within[cell] else now[cell]
    return within


def _from_own_model(given: BlockDensity, rng: np.random.Generator) -> Array:
    block, drawn = given.block, np.empty(len(given.scaled))
    for model, cells in block.own:
        rows = given.rows_for(model, block.rows[cells])
        drawn[cells] = given.current.parameters[model].fit.draw(rows, Noise(rng, len(cells)))
    return drawn


def _from_normal_models(
    given: BlockDensity, rng: np.random.Generator, proposal: Proposal
) -> tuple[Array, Array | float]:
    """A step under the linear models that hold the blanks, and their share in the log odds of
    accepting it. They cancel where the step keeps their normal distribution."""
    block, precision, pull = given.block, given.precision, given.pull
    for model, cells in block.own if block.unknown.restriction else ():  # or it is among those
        fit = given.current.parameters[model].fit
        precision[cells] += fit.sd**-2
        mean = fit.mean(given.rows_for(model, block.rows[cells]))
        pull[cells] += (mean - given.scaled[cells]) / fit.sd**2
    if not proposal.heavy_tails:
        noise = standard_normals(rng, len(pull))
        return _normal_step(given.scaled, precision, pull, proposal.stride, noise), 0.0
    sd = 1 / np.sqrt(precision)
    before = -pull * sd  # in standard deviations from their mean
    after = rng.standard_t(HEAVY_TAILS, len(sd))
    proposed = (HEAVY_TAILS + 1) / 2 * np.log((HEAVY_TAILS + after**2) / (HEAVY_TAILS + before**2))
    return given.scaled + sd * (after - before), proposed - (after**2 - before**2) / 2


@compiled
def _normal_step(now: Array, precision: Array, pull: Array, stride: float, noise: Array) -> Array:
    moved, kept = np.empty(len(now)), np.sqrt(1 - stride**2)
    for cell in range(len(now)):
        sd = 1 / np.sqrt(precision[cell])
        moved[cell] = now[cell] + sd * (stride * noise[cell] + (1 - kept) * pull[cell] * sd)
    return moved


def _exactly(given: BlockDensity, rng: np.random.Generator, log_odds: Array | float) -> None:
    """Weigh every level against the current one, and draw among them."""
    block = given.block
    levels, size = np.array(block.unknown.levels), len(block.rows)
    position = np.searchsorted(levels, given.scaled)
    options = [levels[(position + shift) % len(levels)] for shift in range(len(levels))]
    scores = rng.gumbel(size=(len(levels), size))
    for model, cells in block.own:
        fit, rows = given.current.parameters[model].fit, given.rows_for(model, block.rows[cells])
        scores[:, cells] += [fit.log_density(rows, values[cells]) for values in options]
    scores += log_odds * np.array(options)
    for shift in range(1, len(levels)):
        trial = try_values(given, options[shift])
        scores[shift] += np.nan_to_num(trial.gain(), nan=-np.inf)
        if len(levels) == 2:
            return trial.settle(scores[1] > scores[0])
        trial.settle(np.zeros(size, dtype=bool))
    chosen = np.take_along_axis(np.array(options), scores.argmax(axis=0)[None], axis=0)[0]
    return try_values(given, chosen).settle(chosen != given.scaled)
