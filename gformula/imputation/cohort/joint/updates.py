"""Draws a block's blanks given everything else: by a Gibbs step or a Metropolis step."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit

from gformula.imputation.cohort.joint.blocks import BlankBlock
from gformula.imputation.cohort.joint.density import ChainState, FullConditional, candidate_at
from gformula.models.families.base import Noise
from gformula.numerics.arrays import Array
from gformula.plan.draws import to_step

MOST_LEVELS_ENUMERATED = 8
LOGISTIC_WIDTH = 0.7  # in the Gaussian part's SDs, which makes it a quarter wider than that
T_DEGREES = 4  # of freedom, of the heavy-tailed proposal
OVERSHOOT = 0.45  # the shortest chain must still forget a value, and variances keep its square


@dataclass(frozen=True)
class Proposal:
    """How new values of a normal column are proposed."""

    step_size: float = 1.0  # 1 is an independent draw, and less stays nearer the current value
    # An independent draw from Student's t. Under a normal, a value that a curve or threshold
    # favours, far out in the tail, is seldom reached and then seldom left.
    heavy_tails: bool = False
    # Over-relaxation: the candidate leans to the other side of the mean from the current value.
    # That offsets the pull of the blank's neighbours, and of the models fitted to it.
    overshoots: bool = False

    @property
    def correlation(self) -> float:
        """The correlation of a Crank-Nicolson candidate with the current value."""
        return -OVERSHOOT if self.overshoots else float(np.sqrt(1 - self.step_size**2))


INDEPENDENT = Proposal()


def update(
    block: BlankBlock,
    current: ChainState,
    rng: np.random.Generator,
    proposal: Proposal = INDEPENDENT,
    log_odds: Array | float = 0.0,
) -> int:
    """Draw a block's blanks afresh, and return how many proposals were accepted.

    `log_odds` favours a binary column's 1.
    """
    conditional = FullConditional(block, current)
    if 0 < len(block.unknown.levels) <= MOST_LEVELS_ENUMERATED:
        _gibbs_step(conditional, rng, log_odds)
        return len(block.rows)
    return _metropolis_step(conditional, rng, proposal)


def _metropolis_step(
    conditional: FullConditional, rng: np.random.Generator, proposal: Proposal
) -> int:
    """Propose a value for each blank, accept some, and return how many."""
    block, current, unknown = conditional.block, conditional.current, conditional.block.unknown
    is_normal = unknown.family == "normal"
    is_free = is_normal and not unknown.step and block.ranges is None
    if is_normal:
        _count_own_model(conditional)
    if is_free:
        scaled, correction = _propose_from_gaussian(conditional, rng, proposal)
    elif is_normal:
        scaled, correction = _propose_from_logistic(conditional, rng)
    else:
        scaled, correction = _propose_from_model(conditional, rng), 0.0
    low, high = current.likelihoods[block.as_response[0].model].component.model.bounds
    within = np.ones(len(scaled), dtype=bool)
    if unknown.family != "zero_inflated_lognormal":
        within = (low <= scaled) & (scaled <= high)
        scaled = np.where(within, scaled, conditional.scaled)
    values = unknown.scale.inverse(scaled).clip(*unknown.bounds) if unknown.scale else scaled
    if unknown.step:
        values = to_step(values, unknown.step)
    if block.ranges is not None:
        within &= (block.ranges[0] <= values) & (values <= block.ranges[1])
    candidate = candidate_at(conditional, values)
    log_ratio = candidate.log_ratio(with_gaussian=not is_free) + correction
    accepted = within & (log_ratio > -rng.standard_exponential(len(values)))
    candidate.accept(accepted)
    return int(np.count_nonzero(accepted))


def _propose_from_model(conditional: FullConditional, rng: np.random.Generator) -> Array:
    """Draw candidates from the column's own models, whose density then cancels."""
    block, drawn = conditional.block, np.empty(len(conditional.scaled))
    for model, cells in block.as_response:
        rows = conditional.rows_for(model, block.rows[cells])
        drawn[cells] = conditional.current.parameters[model].fit.draw(rows, Noise(rng, len(cells)))
    return drawn


def _count_own_model(conditional: FullConditional) -> None:
    """Add the column's own model to the Gaussian part, where that lacks it.

    It does for a column with `otherwise`, whose model is no linear reader.
    """
    block, precision, gradient = conditional.block, conditional.precision, conditional.gradient
    for model, cells in block.as_response if block.unknown.restriction else ():
        fit = conditional.current.parameters[model].fit
        precision[cells] += fit.sd**-2
        mean = fit.mean(conditional.rows_for(model, block.rows[cells]))
        gradient[cells] += (mean - conditional.scaled[cells]) / fit.sd**2


def _propose_from_logistic(
    conditional: FullConditional, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw candidates within their ranges or on their steps, and give the Hastings correction.

    The logistic distribution is close to the Gaussian part, and is easy to cut off and to round.
    """
    block, unknown = conditional.block, conditional.block.unknown
    centre = conditional.scaled + conditional.gradient / conditional.precision
    width = LOGISTIC_WIDTH / np.sqrt(conditional.precision)

    def on_scale(values: Array) -> Array:
        """The two rows in their order on the model's scale."""
        values = values.clip(*unknown.bounds)
        values = values.clip(*unknown.scale.domain) if unknown.scale else values
        return np.sort([unknown.to_scale(row) for row in values], axis=0)

    low, high = 0.0, 1.0
    if block.ranges is not None:
        low, high = expit((on_scale(block.ranges) - centre) / width)
    drawn = centre + width * logit(low + (high - low) * rng.random(len(centre)))
    drawn = np.where(np.isfinite(drawn), drawn, conditional.scaled)

    def log_proposal(scaled: Array) -> Array:
        """For a rounded value, the mean density over all that is rounded to it."""
        if not unknown.step:
            standard = (scaled - centre) / width
            return np.asarray(log_expit(standard) + log_expit(-standard))
        natural = unknown.scale.inverse(scaled) if unknown.scale else scaled
        down, up = (on_scale(natural + unknown.step * np.array([[-0.5], [0.5]])) - centre) / width
        span = up - down
        return np.asarray(log_expit(up) + log_expit(-down) + np.log(-np.expm1(-span) / span))

    if unknown.step:
        natural = unknown.scale.inverse(drawn) if unknown.scale else drawn
        drawn = unknown.to_scale(to_step(natural, unknown.step))
    return drawn, log_proposal(conditional.scaled) - log_proposal(drawn)


def _propose_from_gaussian(
    conditional: FullConditional, rng: np.random.Generator, proposal: Proposal
) -> tuple[Array, Array | float]:
    """Draw candidates around the Gaussian part's mean, and give a term of the log acceptance ratio.

    The term is that part's log ratio plus the Hastings correction. It is 0 for a Crank-Nicolson
    step, which is reversible with respect to the Gaussian part.
    """
    sd = 1 / np.sqrt(conditional.precision)
    before = -conditional.gradient * sd  # in standard deviations from the Gaussian part's mean
    if not proposal.heavy_tails:
        kept = proposal.correlation
        after = kept * before + np.sqrt(1 - kept**2) * rng.standard_normal(len(sd))
        return conditional.scaled + sd * (after - before), 0.0
    after = rng.standard_t(T_DEGREES, len(sd))
    log_t_ratio = (T_DEGREES + 1) / 2 * np.log((T_DEGREES + after**2) / (T_DEGREES + before**2))
    return conditional.scaled + sd * (after - before), log_t_ratio - (after**2 - before**2) / 2


def _gibbs_step(
    conditional: FullConditional, rng: np.random.Generator, log_odds: Array | float
) -> None:
    """Draw each blank's level exactly: the one with most log density plus Gumbel noise."""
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
