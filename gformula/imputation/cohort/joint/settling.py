"""Runs a chain on the original data until it has settled, and learns how fast it forgets."""

import math
from dataclasses import dataclass

import numpy as np

from gformula.arrays import Array
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.base import Log
from gformula.imputation.cohort.joint.chain import Chain
from gformula.imputation.cohort.joint.updates import Proposal
from gformula.models.solvers import least_squares

ROUND, MOST_ITERATIONS = 10, 300
LEAST_LENGTH, LONGEST = 10, 100
REMEMBERED = 0.05  # of where a chain started, by the end of an imputation
LENGTHS_TO_WATCH = 4  # the pilot runs for this many times an imputation's length
FEW_ACCEPTED, MOSTLY_ACCEPTED = 0.3, 0.85
MOST_SWEEPS = 6


@dataclass(frozen=True)
class Pilot:
    length: int
    slowest: str  # the model that forgets last
    settled: bool
    trace: Log
    acceptance: dict[str, float]


def run_pilot(chain: Chain, rng: np.random.Generator) -> Pilot:
    if not chain.blocks:  # logic settles every blank
        return Pilot(1, "", True, [], {})
    chain.pace.sweeps = _sweeps_for_gaps(chain)
    trace: Log = []
    watched: list[dict[str, Array]] = []
    while True:
        for _ in range(ROUND):
            acceptance = chain.iterate(rng)
            trace += _trace_rows(chain, len(watched) + 1, acceptance)
            watched.append(_analysis_coefficients(chain))
        if len(watched) <= 2 * ROUND:
            _tune(chain, acceptance)
            continue
        slowest, memory = _memory(watched[len(watched) // 3 :])
        length = max(LEAST_LENGTH, math.ceil(math.log(REMEMBERED) / math.log(memory)))
        settled = length <= LONGEST and len(watched) >= min(
            LENGTHS_TO_WATCH * length, MOST_ITERATIONS
        )
        if settled or len(watched) >= MOST_ITERATIONS:
            return Pilot(min(length, LONGEST), slowest, settled, trace, acceptance)


def _sweeps_for_gaps(chain: Chain) -> int:
    """A blank can move only as far as its neighbours let it, so long gaps need more sweeps."""
    is_first, sweeps = chain.data.panel.offset == 0, 1
    for blank in chain.data.blank.values():
        if gaps := np.count_nonzero(blank & (is_first | ~np.roll(blank, 1))):
            sweeps = max(sweeps, round(blank.sum() / gaps))
    return min(int(sweeps), MOST_SWEEPS)


def _tune(chain: Chain, acceptance: dict[str, float]) -> None:
    """Shorten the strides that are mostly refused, and choose smoothness on the values so far."""
    proposals = chain.pace.proposals
    for column, share in acceptance.items():
        if share < FEW_ACCEPTED:
            stride = proposals[column].stride
            proposals[column] = Proposal(stride * max(share / 0.45, 0.1))
    if min(acceptance.values()) < MOSTLY_ACCEPTED:
        chain.pace.sweeps = max(chain.pace.sweeps, 2)
    chain.choose_priors()


def _trace_rows(chain: Chain, iteration: int, acceptance: dict[str, float]) -> Log:
    rows = []
    for column, share in acceptance.items():
        values = chain.current.state[name_key(column)][chain.data.blank[column]]
        summary = {"mean": values.mean(), "sd": values.std(), "acceptance": share}
        rows.append({"variable": column, "iteration": iteration, **summary})
    return rows


def _analysis_coefficients(chain: Chain) -> dict[str, Array]:
    """What the analysis would learn from the current values, by least squares for speed.

    An added term can wander for long without mattering to the estimates, so those are left out.
    """
    found, now = {}, chain.current
    for own, parameters in zip(now.likelihoods, now.parameters, strict=True):
        width = own.component.own_width if own.component.own_width > 1 else len(own.columns)
        sample = own.sample(now.state, now.x, chain.data.panel.cohort.weights, width)
        prior = parameters.prior
        solution = least_squares(
            sample.x, sample.y, sample.weights, np.ascontiguousarray(prior[:width, :width])
        )
        found[own.component.title] = np.append(solution.coef, solution.squares)
    return found


def _memory(watched: list[dict[str, Array]]) -> tuple[str, float]:
    """The model with the strongest correlation from one iteration to the next, and that."""
    memories = {}
    for title in watched[0]:
        series = np.array([own[title] for own in watched])
        moving = series.std(axis=0) > 1e-9 * np.abs(series.mean(axis=0))
        centred = series[:, moving] - series[:, moving].mean(axis=0)
        memories[title] = 0.01
        for lag in (1, 3) if moving.any() else ():  # a slow part shows better at the longer lag
            correlation = (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)
            # The largest of many is high by chance, so each gives up a standard error.
            cautious = correlation - np.sqrt(np.maximum(1 - correlation**2, 0) / len(series))
            memories[title] = max(
                memories[title], float(np.clip(cautious.max(), 0, 0.999)) ** (1 / lag)
            )
    slowest = max(memories, key=memories.__getitem__)
    # A short series understates its own correlation by about this much.
    understated = (1 + 3 * memories[slowest]) / len(watched)
    return slowest, min(memories[slowest] + understated, 0.999)
