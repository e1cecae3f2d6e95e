"""Cuts weights at two of their percentiles."""

from collections.abc import Sequence

import numpy as np

from gformula.numerics.arrays import Array


def truncated(weights: Array, counts: Array, percentiles: Sequence[float]) -> Array:
    """Among those with any weight, each of whom stands `counts` times in the sample.

    With whole counts, the limits are NumPy's and R's usual percentiles of the repeated weights.
    """
    present = (weights > 0) & (counts > 0)
    if not present.any():
        return weights
    order = np.argsort(weights[present])
    ordered, reached = weights[present][order], np.cumsum(counts[present][order])
    places = np.divide(percentiles, 100) * max(reached[-1] - 1, 0)
    below, above = (
        ordered[np.minimum(np.searchsorted(reached, place, side="right"), len(ordered) - 1)]
        for place in (np.floor(places), np.ceil(places))
    )
    low, high = below + places % 1 * (above - below)
    return np.where(weights > 0, np.clip(weights, low, high), 0.0)
