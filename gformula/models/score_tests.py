"""Whether a fitted regression lacks some columns, judged without fitting it again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gformula.models.design import MatrixRows
from gformula.models.families.base import Fit
from gformula.models.families.binary import BinaryFit
from gformula.models.families.counts import CountFit
from gformula.models.families.levels import CategoricalFit
from gformula.models.families.zero_inflated import ZeroInflatedFit
from gformula.numerics.arrays import Array

ALIASED = 1e-6  # of a column's variance, if the model's own columns leave no more than this
PERFECT_FIT = 1e-10  # of the response's variance


class Residuals(NamedTuple):
    """Each row's score for one linear predictor, and its expected square up to a constant."""

    scores: Array
    variances: Array


def residuals_of(fit: Fit, x: Array, y: Array) -> list[Residuals]:
    """Return the residuals of each part of a fit, unless that part leaves nothing to explain."""
    rows = MatrixRows(x)
    if isinstance(fit, ZeroInflatedFit):
        positive = y > 0
        of_size = residuals_of(fit.size, x, np.log(np.where(positive, y, 1.0)))
        return [
            *residuals_of(fit.positive, x, 1.0 * positive),
            *(Residuals(part.scores * positive, part.variances * positive) for part in of_size),
        ]
    if isinstance(fit, CategoricalFit):
        pairs = zip(fit.levels, fit.probabilities(rows), strict=True)
        parts = [Residuals((y == level) - chance, chance * (1 - chance)) for level, chance in pairs]
    elif isinstance(fit, CountFit):
        spread = 1 + fit.dispersion * (mean := fit.mean(rows))
        parts = [Residuals((y - mean) / spread, mean / spread)]
    else:
        mean = fit.mean(rows)
        variances = mean * (1 - mean) if isinstance(fit, BinaryFit) else np.ones(len(y))
        parts = [Residuals(y - mean, variances)]
    return [part for part in parts if np.ptp(y) and np.mean(part.scores**2) > PERFECT_FIT * y.var()]


def score_statistics(
    x: Array, added: Sequence[Array], residuals: Residuals, weights: Array, clusters: Array | None
) -> Array:
    """Test each block of added columns, giving a chi-squared statistic and its degrees of freedom.

    The rows may be only some of those that were fitted. The statistic is the smaller of the model's
    own and a robust one, as each errs upwards where the other does not: the first with unequal
    variances or one outlying event, the second where a region happens to have no events.
    """
    working, scores = weights * residuals.variances, weights * residuals.scores
    if not working.sum() > 0 or len(scores) < 2 * len(x):
        return np.zeros((len(added), 2))
    z = np.vstack(added, dtype=float)
    means = z @ working / working.sum()
    z -= means[:, None]
    spread = np.square(z) @ working
    weighted = x * working
    gram = weighted @ x.T
    units = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    inverse = np.linalg.pinv(gram / np.outer(units, units), 1e-11, hermitian=True)
    z -= (z @ weighted.T / units) @ inverse / units @ x
    # What is constant but for rounding has next to no spread of its own, and is left out too.
    is_constant = spread <= 1e-10 * means**2 * working.sum()
    scales = 1 / np.sqrt(np.where(is_constant, np.inf, spread))
    dispersion = scores @ residuals.scores / working.sum()
    found, start = np.zeros((len(added), 2)), 0
    for place, block in enumerate(added):
        columns, start = z[start : start + len(block)], start + len(block)
        scale = scales[start - len(block) : start]
        left, directions = np.linalg.eigh((columns * working) @ columns.T * np.outer(scale, scale))
        if not (left > ALIASED).any():
            continue
        columns = (directions[:, left > ALIASED].T * scale) @ columns
        parts = columns * scores
        total = parts.sum(axis=1)
        if clusters is not None:
            parts = np.array([np.bincount(clusters, part) for part in parts])
        variances = dispersion * (columns * (weights * working)) @ columns.T, parts @ parts.T
        statistic = min(total @ np.linalg.pinv(v, hermitian=True) @ total for v in variances)
        found[place] = statistic, len(columns)
    return found
