"""The other population that estimates are averaged over, as one replicate sees it."""

import zlib
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort


def target_of(completed: CompletedCohort, times_drawn: Array | None) -> Cohort | None:
    """The target is a sample too, so each bootstrap sample of the cohort gives it random weights.

    They are seeded by that sample, so that all its imputations and estimators share them.
    """
    target = completed.plan.target
    if target is None or times_drawn is None:
        return target
    sample = np.repeat(completed.cohort.people, times_drawn).astype("<i8")
    rng = np.random.default_rng(zlib.crc32(sample.tobytes()))
    return replace(target, weights=target.weights * rng.standard_exponential(len(target)))
