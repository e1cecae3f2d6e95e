"""Makes the replicates of small samples stand for those of the whole cohort."""

import warnings
from dataclasses import replace

import numpy as np

from gformula.inference.replicates import Replicates, succeeded
from gformula.numerics.arrays import Array
from gformula.populations.population import TARGET_ALONE


def at_full_size(replicates: Replicates, share: float, ratios: Array) -> Replicates:
    """Turn the replicates of subsamples, each of this share of the people, into full-sized ones.

    Their variance is too large by the inverse of the share, so they are drawn in around the whole
    cohort's estimates, and ratios on the log scale. Where a target's own noise was measured apart,
    in a second copy of every quantity, it is added as it is. Every interval, band and comparison
    then applies unchanged.
    """
    has_target = replicates.names[-1].endswith(TARGET_ALONE)
    if share == 1 and not has_target:
        return replicates

    def noise(values: Array, axis: int | tuple[int, int]) -> Array:
        finite = np.where(np.isfinite(values), values, np.nan)
        deviations = finite - np.nanmean(finite, axis=axis, keepdims=True)
        if not has_target:
            return np.asarray(np.sqrt(share) * deviations)
        of_cohort, of_target = np.split(deviations, 2, axis=-1)
        return np.concatenate([np.sqrt(share) * of_cohort + of_target, of_target], axis=-1)

    logged = replicates.logged(ratios)
    whole, first, later = logged.imputed, logged.impute_first, logged.bootstrap_first
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a quantity that no replicate has
        if first.size:
            first = whole[: len(first), None] + noise(first, axis=1)
        if later.size:
            usable = whole[succeeded(whole)]
            later = noise(later, axis=(0, 1))
            later = usable.mean(axis=0) + later + _error_of_the_mean(usable, len(later))[:, None]
        first, later = (np.where(ratios, np.exp(values), values) for values in (first, later))
    return replace(replicates, impute_first=first, bootstrap_first=later)


def _error_of_the_mean(imputed: Array, samples: int) -> Array:
    """Give each sample a shift, so that together they vary as the mean over imputations does."""
    count = len(imputed)
    shifts = (imputed - imputed.mean(axis=0))[np.arange(samples) % count] / np.sqrt(
        max(count - 1, 1)
    )
    return np.asarray(shifts - shifts.mean(axis=0))
