"""Draws a block's blanks given everything else: by a Gibbs step or a Metropolis step."""

from dataclasses import dataclass

import numpy as np

from gformula.imputation.cohort.joint.blocks import BlankBlock
from gformula.imputation.cohort.joint.density import ChainState, FullConditional, candidate_at
from gformula.models.families.base import Noise
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.numerics.noise import standard_normals

MOST_LEVELS_ENUMERATED = 8
T_DEGREES = 4  # of freedom, of the heavy-tailed proposal


@dataclass(frozen=True)
class Proposal:
    """How new values of a normal column are proposed."""

    step_size: float = 1.0  # 1 is an independent draw, and less stays nearer the current value
    # An independent draw from Student's t. Under a normal, a value that a curve or threshold
    # favours, far out in the tail, is seldom reached and then seldom left.
    heavy_tails: bool = False


INDEPENDENT = Proposal()


def update(
    block: BlankBlock,
    current: ChainState,
    rng: np.random.Generator,
    proposal: Proposal = INDEPENDENT,
    log_odds: Array | float = 0.0,
) -> int:
    """Returns how many proposals were accepted. `log_odds` favours a binary column's 1."""
    conditional = FullConditional(block, current)
    if 0 < len(block.unknown.levels) <= MOST_LEVELS_ENUMERATED:
        _gibbs_step(conditional, rng, log_odds)
        return len(block.rows)
    return _metropolis_step(conditional, rng, proposal)


def _metropolis_step(
    conditional: FullConditional, rng: np.random.Generator, proposal: Proposal
) -> int:
    block, current, unknown = conditional.block, conditional.current, conditional.block.unknown
    is_normal = unknown.family == "normal"
    if is_normal:
        scaled, correction = _propose_from_gaussian(conditional, rng, proposal)
    else:
        scaled, correction = _propose_from_model(conditional, rng), 0.0
    low, high = current.likelihoods[block.as_response[0].model].component.model.bounds
    within = np.ones(len(scaled), dtype=bool)
    if unknown.family != "zero_inflated_lognormal":
        within = _keep_within(scaled, conditional.scaled, low, high)
    values = unknown.scale.inverse(scaled).clip(*unknown.bounds) if unknown.scale else scaled
    candidate = candidate_at(conditional, values)
    log_ratio = candidate.log_ratio(with_gaussian=not is_normal) + correction
    accepted = within & (log_ratio > -rng.standard_exponential(len(values)))
    candidate.accept(accepted)
    return int(np.count_nonzero(accepted))


@compiled
def _keep_within(proposed: Array, now: Array, low: float, high: float) -> Array:
    """Flag the proposals that are within bounds, and put the current values in the others."""
    within = np.empty(len(now), np.bool_)
    for cell in range(len(now)):
        within[cell] = (proposed[cell] >= low) & (proposed[cell] <= high)
        proposed[cell] = proposed[cell] if within[cell] else now[cell]
    return within


def _propose_from_model(conditional: FullConditional, rng: np.random.Generator) -> Array:
    """Draws from the column's models, whose density then cancels in the acceptance ratio."""
    block, drawn = conditional.block, np.empty(len(conditional.scaled))
    for model, cells in block.as_response:
        rows = conditional.rows_for(model, block.rows[cells])
        drawn[cells] = conditional.current.parameters[model].fit.draw(rows, Noise(rng, len(cells)))
    return drawn


def _propose_from_gaussian(
    conditional: FullConditional, rng: np.random.Generator, proposal: Proposal
) -> tuple[Array, Array | float]:
    """Candidates drawn around the Gaussian part's mean, and a term of the log acceptance ratio.

    The term is that part's log ratio plus the Hastings correction. It is 0 for a Crank-Nicolson
    step, which is reversible with respect to the Gaussian part.
    """
    block, precision, gradient = conditional.block, conditional.precision, conditional.gradient
    # With `otherwise`, the column's model is no linear reader, so it has yet to be counted.
    for model, cells in block.as_response if block.unknown.restriction else ():
        fit = conditional.current.parameters[model].fit
        precision[cells] += fit.sd**-2
        mean = fit.mean(conditional.rows_for(model, block.rows[cells]))
        gradient[cells] += (mean - conditional.scaled[cells]) / fit.sd**2
    if not proposal.heavy_tails:
        noise = standard_normals(rng, len(gradient))
        moved = _crank_nicolson(conditional.scaled, precision, gradient, proposal.step_size, noise)
        return moved, 0.0
    sd = 1 / np.sqrt(precision)
    before = -gradient * sd  # in standard deviations from the Gaussian part's mean
    after = rng.standard_t(T_DEGREES, len(sd))
    log_t_ratio = (T_DEGREES + 1) / 2 * np.log((T_DEGREES + after**2) / (T_DEGREES + before**2))
    return conditional.scaled + sd * (after - before), log_t_ratio - (after**2 - before**2) / 2


@compiled
def _crank_nicolson(
    now: Array, precision: Array, gradient: Array, step_size: float, noise: Array
) -> Array:
    """An autoregressive step about the mean, which is `now + gradient / precision`."""
    moved, kept = np.empty(len(now)), np.sqrt(1 - step_size**2)
    for cell in range(len(now)):
        sd = 1 / np.sqrt(precision[cell])
        moved[cell] = now[cell] + sd * (step_size * noise[cell] + (1 - kept) * gradient[cell] * sd)
    return moved


def _gibbs_step(
    conditional: FullConditional, rng: np.random.Generator, log_odds: Array | float
) -> None:
    """An exact draw: the level with the greatest log density plus Gumbel noise."""
    block = conditional.block
    levels, size = np.array(block.unknown.levels), len(block.rows)
    position = np.searchsorted(levels, conditional.scaled)
    options = [levels[(position + shift) % len(levels)] for shift in range(len(levels))]
    scores = rng.gumbel(size=(len(levels), size))
    for model, cells in block.as_response:
        fit = conditional.current.parameters[model].fit
        rows = conditional.rows_for(model, block.rows[cells])
        scores[:, cells] += [fit.log_density(rows, values[cells]) for values in options]
    scores += log_odds * np.array(options)
    for shift in range(1, len(levels)):
        candidate = candidate_at(conditional, options[shift])
        scores[shift] += np.nan_to_num(candidate.log_ratio(), nan=-np.inf)
        if len(levels) == 2:
            return candidate.accept(scores[1] > scores[0])
        candidate.accept(np.zeros(size, dtype=bool))
    chosen = np.take_along_axis(np.array(options), scores.argmax(axis=0)[None], axis=0)[0]
    return candidate_at(conditional, chosen).accept(chosen != conditional.scaled)
