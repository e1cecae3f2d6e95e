"""Compiled loops for the usual case: a linear or logistic model that holds a blank as it is.

Row `i` of a reader is the model's row `places[i]`, and holds blank `cells[i]` in `columns[i]`.
"""

import numpy as np

from gformula.arrays import Array, compiled
from gformula.models.solvers import expit


@compiled
def add_normal_terms(
    precision: Array,
    pull: Array,
    cells: Array,
    places: Array,
    columns: Array,
    coef: Array,
    y: Array,
    mean: Array,
    sd: float,
) -> None:
    """Add the curvature and slope of a normal log-likelihood, in each blank."""
    weight = 1 / sd**2
    for row in range(len(cells)):
        cell, place, slope = (
            np.uintp(cells[row]),
            np.uintp(places[row]),
            coef[np.uintp(columns[row])],
        )
        precision[cell] += slope * slope * weight
        pull[cell] += slope * (y[place] - mean[place]) * weight


@compiled
def add_logistic_gain(
    gain: Array,
    step: Array,
    cells: Array,
    places: Array,
    columns: Array,
    coef: Array,
    y: Array,
    logit: Array,
) -> None:
    """Add the change in a logistic log-likelihood, were each blank to move by its step."""
    before, after = np.empty(len(cells)), np.empty(len(cells))
    for row in range(len(cells)):
        place = np.uintp(places[row])
        sign = 2 * y[place] - 1
        before[row] = sign * logit[place]
        after[row] = before[row] + sign * coef[np.uintp(columns[row])] * step[np.uintp(cells[row])]
    ratios = expit(after) / expit(before)
    product = 1.0  # one logarithm serves all the rows of a blank
    for row in range(len(cells)):
        product *= ratios[row]
        if row + 1 == len(cells) or cells[row + 1] != cells[row] or not 1e-200 < product < 1e200:
            gain[np.uintp(cells[row])] += np.log(product)
            product = 1.0


@compiled
def move(
    x: Array,
    predictor: Array,
    step: Array,
    cells: Array,
    places: Array,
    columns: Array,
    coef: Array,
) -> None:
    """Move each blank by its step, in the design and in the linear predictor."""
    for row in range(len(cells)):
        place, column, change = (
            np.uintp(places[row]),
            np.uintp(columns[row]),
            step[np.uintp(cells[row])],
        )
        x[column, place] += change
        predictor[place] += coef[column] * change
