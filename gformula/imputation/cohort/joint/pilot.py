"""Runs a chain on the original data until it settles, for every imputation's length and start."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.chain import Chain, ChainData
from gformula.imputation.cohort.joint.updates import Proposal
from gformula.imputation.diagnostics import Log
from gformula.models.solvers import least_squares
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan, read_by

ROUND, TUNING_ITERATIONS, LEAST_ITERATIONS, MOST_ITERATIONS = 10, 20, 60, 300
LEAST_LENGTH, LEAST_IF_REPORTED, LONGEST = 4, 10, 100
FINAL_CORRELATION = 0.05  # the correlation allowed between an imputation's start and its end
PILOT_LENGTHS = 4  # the pilot runs for this many times an imputation's length
FEW_ACCEPTED, MOSTLY_ACCEPTED, NEARLY_ALL_ACCEPTED = 0.3, 0.85, 0.95
MOST_SWEEPS = 6
# By lag, the standard errors that an autocorrelation gives up, as the largest of many is high by
# chance. A slow part shows better at the longer lag, but its root makes much of mere noise.
ALLOWANCES = {1: 0.5, 3: 2.0}


@dataclass(frozen=True)
class Pilot:
    """What the pilot chain found."""

    length: int  # the iterations that an imputation needs
    slowest: str  # the model with the greatest autocorrelation
    settled: bool
    trace: Log
    acceptance: dict[str, float]


def run_pilot(chain: Chain, plan: Plan, rng: np.random.Generator) -> Pilot:
    """Tune the chain, run it until its autocorrelation is known, and choose a length from that."""
    if not chain.blocks:  # logic settles every blank
        return Pilot(1, "", True, [], {})
    chain.tuning.sweeps = _sweeps_for_gaps(chain)
    trace: Log = []
    draws: list[dict[str, Array]] = []
    done, least = 0, _least_length(chain, plan)
    while True:
        for _ in range(ROUND):
            acceptance, done = chain.iterate(rng), done + 1
            trace += _trace_rows(chain, done, acceptance)
            if done > TUNING_ITERATIONS:
                draws.append(_analysis_coefficients(chain))
        if done <= TUNING_ITERATIONS:
            _tune(chain, acceptance)
        if done < LEAST_ITERATIONS:
            continue
        slowest, autocorrelation = _slowest_autocorrelation(draws[-(done - done // 3) :])
        length = max(least, math.ceil(math.log(FINAL_CORRELATION) / math.log(autocorrelation)))
        settled = length <= LONGEST and done >= min(PILOT_LENGTHS * length, MOST_ITERATIONS)
        if settled or done >= MOST_ITERATIONS:
            return Pilot(min(length, LONGEST), slowest, settled, trace, acceptance)


def _least_length(chain: Chain, plan: Plan) -> int:
    """Give the fewest iterations that an imputation may have.

    What a sample's imputation keeps of its start is lost from a standard error. That hardly shows
    where only confounders are blank, but can be 5% where the blanks are what is reported.
    """
    if not plan.rules:  # as for a regression, any of whose coefficients may be the answer
        return LEAST_IF_REPORTED
    nodes = [*plan.means.values(), *(group.node for group in plan.subgroups)]
    reported = {plan.outcome.name, *plan.treatments, *read_by(plan, nodes)}
    is_drawn = any(block.unknown.name in reported for block in chain.blocks)
    return LEAST_IF_REPORTED if is_drawn else LEAST_LENGTH


def _sweeps_for_gaps(chain: Chain) -> int:
    """Choose how many sweeps follow each refit, from the mean length of the gaps.

    A blank can move only as far as its neighbours let it, so long gaps need more.
    """
    is_first, sweeps = chain.data.panel.offset == 0, 1
    for blank in chain.data.blank.values():
        if gaps := np.count_nonzero(blank & (is_first | ~np.roll(blank, 1))):
            sweeps = max(sweeps, round(blank.sum() / gaps))
    return min(int(sweeps), MOST_SWEEPS)


def _tune(chain: Chain, acceptance: dict[str, float]) -> None:
    """Suit each column's steps to how many are accepted, and choose smoothness on the values."""
    proposals = chain.tuning.proposals
    for column, share in acceptance.items():
        if share < FEW_ACCEPTED:
            # This also gives up heavy tails, which have no step size.
            step_size = proposals[column].step_size
            proposals[column] = Proposal(step_size * max(share / 0.45, 0.1))
    if min(acceptance.values()) < MOSTLY_ACCEPTED:
        chain.tuning.sweeps = max(chain.tuning.sweeps, 2)
    for column, share in acceptance.items():
        # An even number of overshoots would lean back towards the start.
        overshoots = share >= NEARLY_ALL_ACCEPTED and chain.tuning.sweeps % 2 == 1
        if proposals[column].step_size == 1:
            proposals[column] = replace(proposals[column], overshoots=overshoots)
    chain.choose_priors()


def _trace_rows(chain: Chain, iteration: int, acceptance: dict[str, float]) -> Log:
    """Summarise each column's current imputed values, for the table `convergence`."""
    rows = []
    for column, share in acceptance.items():
        values = chain.current.state[name_key(column)][chain.data.blank[column]]
        summary = {"mean": values.mean(), "sd": values.std(), "acceptance": share}
        rows.append({"variable": column, "iteration": iteration, **summary})
    return rows


def _analysis_coefficients(chain: Chain) -> dict[str, Array]:
    """Fit the analysis's own terms to the current values, by least squares for speed.

    An added term can wander for long without mattering to the estimates, so those are left out.
    """
    found, now = {}, chain.current
    for likelihood, parameters in zip(now.likelihoods, now.parameters, strict=True):
        width = likelihood.component.analysis_width
        if width <= 1:  # the analysis gives it no terms
            width = len(likelihood.columns)
        sample = likelihood.sample(now.state, now.x, chain.data.panel.cohort.weights, width)
        prior = parameters.prior[:width, :width]
        solution = least_squares(sample.x, sample.y, sample.weights, prior)
        found[likelihood.component.title] = np.append(solution.coef, solution.squares)
    return found


def _slowest_autocorrelation(draws: list[dict[str, Array]]) -> tuple[str, float]:
    """Find the model whose coefficients mix most slowly, and their autocorrelation."""
    by_model = {}
    for title in draws[0]:
        series = np.array([draw[title] for draw in draws])
        moving = series.std(axis=0) > 1e-9 * np.abs(series.mean(axis=0))
        centred = series[:, moving] - series[:, moving].mean(axis=0)
        by_model[title] = 0.01
        for lag, allowance in ALLOWANCES.items() if moving.any() else ():
            correlation = (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)
            error = np.sqrt(np.maximum(1 - correlation**2, 0) / len(series))
            cautious = correlation - allowance * error
            by_model[title] = max(
                by_model[title], float(np.clip(cautious.max(), 0, 0.999)) ** (1 / lag)
            )
    slowest = max(by_model, key=by_model.__getitem__)
    # A short series understates its autocorrelation by about this much.
    understated = (1 + 3 * by_model[slowest]) / len(draws)
    return slowest, min(by_model[slowest] + understated, 0.999)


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
