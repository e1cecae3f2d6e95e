"""Cox regression with Efron's treatment of ties. Weights are numbers of identical people."""

import numpy as np

from gformula.models.algebra import gram_of
from gformula.models.solvers import Curvature, Maximum, maximise
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


@compiled
def _risk_sets(
    x: Array, time: Array, event: Array, times_drawn: Array, risk: Array
) -> tuple[Array, Array, Array]:
    """Sum over the risk set of every event, walking from the last time to the first.

    Returns each event's denominator and mean terms, and each person's cumulative hazard.
    """
    terms, size = x.shape
    events = 0
    for row in range(size):
        events += int(times_drawn[row] * event[row])
    denominators, means = np.empty(events), np.empty((terms, events))
    # Until the last pass, `cumulative` holds only what to take off for tied events.
    steps, cumulative = np.zeros(size), np.zeros(size)
    at_risk, tied = np.zeros(terms + 1), np.zeros(terms + 1)
    done = first = deaths = 0
    for row in range(size):
        weight = times_drawn[row] * risk[row]
        at_risk[terms] += weight
        for term in range(terms):
            at_risk[term] += weight * x[term, row]
        if event[row]:
            deaths += int(times_drawn[row])
            tied[terms] += weight
            for term in range(terms):
                tied[term] += weight * x[term, row]
        if row + 1 < size and time[row + 1] == time[row]:
            continue
        if deaths:
            excess = 0.0
            for death in range(deaths):
                gone = death / deaths
                denominators[done] = at_risk[terms] - gone * tied[terms]
                share = 1 / denominators[done]
                for term in range(terms):
                    means[term, done] = (at_risk[term] - gone * tied[term]) * share
                steps[row] += share
                excess += gone * share
                done += 1
            for member in range(first, row + 1):
                cumulative[member] = event[member] * excess
            for term in range(terms + 1):
                tied[term] = 0.0
        first, deaths = row + 1, 0
    hazard = 0.0
    for row in range(size - 1, -1, -1):
        hazard += steps[row]
        cumulative[row] = hazard - cumulative[row]
    return denominators, means, cumulative


def fit_cox(x: Array, time: Array, event: Array, times_drawn: Array, start: Array) -> Maximum:
    """Maximise the partial likelihood. `x` has no intercept, and its times must be decreasing."""
    drawn = np.flatnonzero(times_drawn > 0)  # a bootstrap sample leaves out a third
    x, time, event, copies = x.take(drawn, axis=1), time[drawn], event[drawn], times_drawn[drawn]
    observed = copies * event

    def objective(coef: Array) -> Curvature:
        predictor = coef @ x
        risk = np.exp(predictor)
        denominators, means, hazard = _risk_sets(x, time, event, copies, risk)
        expected = copies * risk * hazard
        loglik = observed @ predictor - np.log(denominators).sum()
        return Curvature(loglik, x @ (observed - expected), gram_of(x, expected) - means @ means.T)

    return maximise(objective, start)
