"""Comparisons between estimates that share their replicates: which is least, and are all equal."""

import numpy as np
from scipy.special import fdtrc, ndtr, stdtr

from gformula.inference.bands import correlated_normals, independent_draws
from gformula.inference.intervals import IntervalMethod
from gformula.inference.replicates import ORDERS, Replicates
from gformula.numerics.arrays import Array

FEWEST_DRAWS = 3
ROUNDING = 1e-10  # of the estimates. Strategies that differ by less are the same


def differences(
    replicates: Replicates, ours: Array, theirs: Array, ratios: Array | bool = False
) -> Replicates:
    """Give the replicates of the differences between the quantities at these positions.

    Those that `ratios` flags are divided instead.
    """
    arrays = [getattr(replicates, order) for order in ORDERS]
    with np.errstate(all="ignore"):
        imputed, impute_first, bootstrap_first = (
            np.where(ratios, of[..., ours] / of[..., theirs], of[..., ours] - of[..., theirs])
            for of in arrays
        )
    names = tuple(replicates.names[place] for place in ours)
    return Replicates(names, imputed, impute_first, bootstrap_first)


def _moments(gaps: Replicates, method: IntervalMethod, level: float) -> tuple[Array, ...] | None:
    """Give the estimates, standard errors, degrees of freedom and independent draws by one method.

    It is None where there are too few draws.
    """
    if len(draws := independent_draws(gaps, method.order)) < FEWEST_DRAWS:
        return None
    with np.errstate(all="ignore"):
        interval = method.compute(gaps, level)
    se = draws.std(axis=0, ddof=1) if interval.se is None else interval.se
    df = np.full(len(se), len(draws) - 1.0) if interval.df is None else interval.df
    return interval.estimate, se, np.minimum(df, len(draws) - 1.0), draws


def could_be_least(
    replicates: Replicates, places: Array, method: IntervalMethod, level: float, sign: int = 1
) -> Array:
    """Flag those of these quantities, times `sign`, that cannot be ruled out as the least.

    One is ruled out if its largest standardised excess over another is too large for the largest of
    so many. So the set holds the true least with that confidence, whichever looks best.
    """
    kept = np.ones(len(places), dtype=bool)
    size = np.nanmax(np.abs(replicates.imputed[:, places]), initial=0.0)
    for position, place in enumerate(places):
        others = np.delete(places, position)
        gaps = differences(replicates, np.full(len(others), place), others)
        if not len(others) or (moments := _moments(gaps, method, level)) is None:
            continue
        estimate, se, df, draws = moments
        usable = np.isfinite(estimate + se) & (draws.std(axis=0) > ROUNDING * size) & (se > 0)
        if usable.any():
            largest = correlated_normals(draws[:, usable]).max(axis=0)
            chances = stdtr(df[usable], -sign * estimate[usable] / se[usable])
            kept[position] = chances.min() >= ndtr(-np.quantile(largest, level))
    return kept


def chance_if_all_zero(gaps: Replicates, method: IntervalMethod, level: float) -> float:
    """Test that all these quantities are zero, and give the p-value.

    It is a Wald test, with Hotelling's allowance for an estimated covariance.
    """
    if (moments := _moments(gaps, method, level)) is None:
        return np.nan
    estimate, se, df, draws = moments
    if not (np.isfinite(estimate + se).all() and se.all() and draws.std(axis=0).all()):
        return np.nan
    correlation = np.atleast_2d(np.corrcoef(draws.T))
    count, scores = np.linalg.matrix_rank(correlation, 1e-8), estimate / se
    if (left := df.min() - count + 1) <= 0:
        return np.nan
    squared = scores @ np.linalg.pinv(correlation, 1e-8) @ scores
    return float(fdtrc(count, left, squared * left / (df.min() * count)))
