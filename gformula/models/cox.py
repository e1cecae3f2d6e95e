"""Cox regression with Efron's treatment of ties. Weights are numbers of identical people."""

import numpy as np

from gformula.models.newton import Curvature, Maximum, maximise
from gformula.models.products import add_gram, add_score, mirror
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


@compiled
def _risk_sets(
    x: Array, time: Array, event: Array, times_drawn: Array, risk: Array
) -> tuple[Array, Array, Array]:
    """Walk from the last time to the first.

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


@compiled
def _curvature(
    x: Array,
    time: Array,
    event: Array,
    times_drawn: Array,
    coef: Array,
    predictor: Array,
    risk: Array,
) -> tuple[float, Array, Array]:
    denominators, means, hazard = _risk_sets(x, time, event, times_drawn, risk)
    loglik, residual = 0.0, np.empty(len(risk))
    for row in range(len(risk)):
        hazard[row] *= times_drawn[row] * risk[row]
        residual[row] = times_drawn[row] * event[row] - hazard[row]
        loglik += times_drawn[row] * event[row] * predictor[row]
    minus_one = np.empty(len(denominators))
    for index in range(len(denominators)):
        loglik -= np.log(denominators[index])
        minus_one[index] = -1.0
    information, score = np.zeros((len(coef), len(coef))), np.zeros(len(coef))
    add_score(x, 0, residual, score)
    add_gram(x, 0, hazard, information)
    add_gram(means, 0, minus_one, information)
    mirror(information)
    return loglik, score, information


def fit_cox(x: Array, time: Array, event: Array, times_drawn: Array, start: Array) -> Maximum:
    """The rows must be sorted by decreasing time, and `x` has no intercept."""
    drawn = (times_drawn > 0).nonzero()[0]  # a bootstrap sample leaves out a third
    x, time, event, times_drawn = (
        x.take(drawn, axis=1),
        time[drawn],
        event[drawn],
        times_drawn[drawn],
    )

    def objective(coef: Array) -> Curvature:
        predictor = coef @ x
        return Curvature(
            *_curvature(x, time, event, times_drawn, coef, predictor, np.exp(predictor))
        )

    return maximise(objective, start)
