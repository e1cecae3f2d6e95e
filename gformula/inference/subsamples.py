"""Makes the replicates of small samples stand for those of the whole cohort."""

import warnings
from dataclasses import replace

import numpy as np

from gformula.inference.replicates import Replicates, succeeded
from gformula.numerics.arrays import Array


def at_full_size(replicates: Replicates, share: float, ratios: Array) -> Replicates:
    """Each sample held this share of the people, so its variance is too large by the inverse.

    They are drawn in around the whole cohort's estimates, and ratios on the log scale. Every
    interval, band and comparison then applies as it is.
    """
    if share == 1:
        return replicates
    logged = replicates.logged(ratios)
    whole, first, later = logged.imputed, logged.impute_first, logged.bootstrap_first
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a quantity that no replicate has
        if first.size:
            first = whole[: len(first), None] + np.sqrt(share) * _deviations(first, axis=1)
        if later.size:
            usable = whole[succeeded(whole)]
            later = np.sqrt(share) * _deviations(later, axis=(0, 1))
            later = usable.mean(axis=0) + later + _error_of_the_mean(usable, len(later))[:, None]
        first, later = (np.where(ratios, np.exp(values), values) for values in (first, later))
    return replace(replicates, impute_first=first, bootstrap_first=later)


def _deviations(values: Array, axis: int | tuple[int, int]) -> Array:
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.asarray(finite - np.nanmean(finite, axis=axis, keepdims=True))


def _error_of_the_mean(imputed: Array, samples: int) -> Array:
    """A shift for each sample. Together they have the variance of the mean over the imputations."""
    count = len(imputed)
    shifts = (imputed - imputed.mean(axis=0))[np.arange(samples) % count] / np.sqrt(
        max(count - 1, 1)
    )
    return np.asarray(shifts - shifts.mean(axis=0))
