"""Bootstrap samples of people or clusters."""

from dataclasses import dataclass

import numpy as np

from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.numerics.streams import draw_bootstrap


@dataclass(frozen=True)
class Resampler:
    """Draws people, or whole clusters, with replacement within strata."""

    size: int
    unit_of: Array | None = None  # each person's cluster, numbered so that strata are contiguous
    first: Array | None = None  # for each cluster, where its stratum starts
    peers: Array | None = None  # and how many clusters that stratum has

    @classmethod
    def of(cls, size: int, clusters: Array | None, strata: Array | None) -> "Resampler":
        if clusters is None and strata is None:
            return cls(size)
        pairs = np.c_[
            np.zeros(size, int) if strata is None else strata,
            np.arange(size) if clusters is None else clusters,
        ]
        units, unit_of = np.unique(pairs, axis=0, return_inverse=True)
        first = np.searchsorted(units[:, 0], units[:, 0])
        peers = np.searchsorted(units[:, 0], units[:, 0], side="right") - first
        return cls(size, unit_of.ravel(), first, peers)

    def times_drawn(self, rng: np.random.Generator) -> Array:
        """How often each person is drawn."""
        if self.first is None or self.peers is None:
            return draw_bootstrap(self.size, rng)
        drawn = np.bincount(self.first + rng.integers(self.peers), minlength=len(self.first))
        times_drawn: Array = drawn[self.unit_of]
        return times_drawn

    def messages(self) -> list[Message]:
        # A bootstrap of k units misses 1/k of their variance.
        if self.peers is None or (lost := float(np.mean(1 / self.peers))) < 0.05:
            return []
        return [
            message(
                "few_clusters",
                f"There are as few as {self.peers.min()} clusters or people to resample in a "
                f"stratum, so the bootstrap understates variances by about {lost:.0%}. Merge "
                "small strata; with few clusters, treat the intervals as too narrow.",
            )
        ]


def repeat_people(times_drawn: Array) -> Array:
    return np.repeat(np.arange(len(times_drawn)), times_drawn)
