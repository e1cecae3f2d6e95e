"""Limits that hold along a whole curve at once.

The pointwise quantile is replaced by that of the largest standardised deviation over the curve,
under a normal distribution with the replicates' own correlations.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtrit

from gformula.inference.intervals import IntervalMethod, group_moments
from gformula.inference.replicates import Replicates, succeeded
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream

MOST_DRAWS, LEAST_DRAWS, NUMBERS_DRAWN = 10_000, 2_000, 1_000_000


def with_bands(
    intervals: pd.DataFrame,
    replicates: Replicates,
    methods: Sequence[IntervalMethod],
    level: float,
    curves: Sequence[Array],
    ratios: Array,
    limits: Array,
) -> pd.DataFrame:
    """Add the limits of a simultaneous band to a table of intervals.

    `intervals` has a row for each method and quantity. `curves` lists the positions of each curve's
    quantities.
    """
    working, tails = replicates.logged(ratios), {}
    for order in {method.order for method in methods}:
        draws, tails[order] = independent_draws(working, order), np.empty(len(ratios))
        for curve in curves:
            tails[order][curve] = ndtr(-critical_value(draws[:, curve], level))
    tail = np.concatenate([tails[method.order] for method in methods])
    df = np.minimum(intervals["df"].fillna(np.inf).to_numpy(), 1e15)
    stretch = np.maximum(stdtrit(df, tail) / stdtrit(df, (1 - level) / 2), 1.0)
    is_ratio, bounds = np.tile(ratios, len(methods)), np.tile(limits, (len(methods), 1)).T
    values = intervals[["estimate", "lower", "upper"]].to_numpy(float).T
    with np.errstate(all="ignore"):
        scaled = np.where(is_ratio, np.log(values), values)
        added = (stretch - 1) * (scaled[1:] - np.clip(*scaled))
        lower, upper = np.where(is_ratio, values[1:] * np.exp(added), values[1:] + added)
        # Percentiles say little about the far tails, so there the normal limits count too.
        reach = np.where(intervals["df"].isna() & (stretch > 1), intervals["se"], np.nan)
        low, high = _normal_limits(values[0], -ndtri(tail) * reach, is_ratio, bounds)
    lower, upper = np.where(low < lower, low, lower), np.where(high > upper, high, upper)
    return intervals.assign(band_lower=np.clip(lower, *bounds), band_upper=np.clip(upper, *bounds))


def _normal_limits(estimate: Array, half_width: Array, is_ratio: Array, bounds: Array) -> Array:
    """Give limits that are symmetric on each quantity's own scale.

    That is the log for a ratio, which `half_width` must be on, and the log odds for a risk.
    """
    steps, is_risk = np.outer([-1, 1], half_width), (bounds[0] == 0) & (bounds[1] == 1)
    of_risk = expit(logit(estimate) + steps / (estimate * (1 - estimate)))
    others = np.where(is_risk, of_risk, estimate + steps)
    return np.asarray(np.where(is_ratio, estimate * np.exp(steps), others))


def independent_draws(replicates: Replicates, order: str) -> Array:
    """Give one independent estimate for each bootstrap sample, by sample and quantity.

    A method that does not resample borrows another's samples, if there are any.
    """
    if replicates.bootstrap_first.size and order != "impute_first":
        return group_moments(replicates.bootstrap_first)[1]
    return np.asarray(replicates.impute_first[succeeded(replicates.impute_first)])


def critical_value(draws: Array, level: float) -> float:
    """Find how many standard errors a band must span to hold along a whole curve.

    `draws` is by replicate and time. Without any it is Sidak's value, which is never too small.
    """
    pointwise = float(ndtri((1 + level) / 2))
    if len(draws) > 2:
        draws = draws[:, np.isfinite(draws).all(axis=0)]
        draws = draws[:, draws.std(axis=0) > 1e-12 * np.abs(draws).max(axis=0, initial=0)]
    if draws.shape[1] < 2:
        return pointwise
    independent = float(ndtri((1 + level ** (1 / draws.shape[1])) / 2))
    if len(draws) <= 2:
        return independent
    largest = np.abs(correlated_normals(draws)).max(axis=0)
    return float(np.clip(np.quantile(largest, level), pointwise, independent))


def correlated_normals(draws: Array) -> Array:
    """Draw standard normal numbers, correlated as these columns are, with a row for each."""
    deviations = draws - draws.mean(axis=0)
    root = np.asarray(np.linalg.qr(deviations / np.linalg.norm(deviations, axis=0), mode="r"))
    count = int(np.clip(NUMBERS_DRAWN // draws.shape[1], LEAST_DRAWS, MOST_DRAWS))
    return np.asarray(root.T @ _normals(len(root), count))


@lru_cache(maxsize=1)
def _normals(rows: int, count: int) -> Array:
    """Draw the same normal numbers every time, so that a band depends on the replicates alone."""
    return stream(0).standard_normal((rows, count))
