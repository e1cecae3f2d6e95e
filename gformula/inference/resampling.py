"""Bootstrap samples of people or clusters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.numerics.streams import draw_bootstrap

ALWAYS_DRAWN = 40  # people or clusters, of whom no sample lacks all
FEW_CLUSTERS = 15
MOST_TRIES = 1000


@dataclass(frozen=True)
class Resampler:
    """Draws people, or whole clusters, with replacement within strata."""

    size: int
    unit_of: Array | None = None  # each person's cluster, numbered so that strata are contiguous
    first: Array | None = None  # for each cluster, where its stratum starts
    peers: Array | None = None  # and how many clusters that stratum has
    # By name, the people of each small group that every sample must have some of.
    needed: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, size: int, clusters: Array | None, strata: Array | None) -> "Resampler":
        """Make the resampler for people who have these codes of cluster and stratum."""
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

    def needing(self, groups: Mapping[str, Array]) -> "Resampler":
        """Require that every sample has someone from each small one of these groups of people.

        In a sample without a treatment, its effect would count as 0.
        """
        members = {label: np.flatnonzero(flags) for label, flags in groups.items()}
        small = {
            label: people
            for label, people in members.items()
            if 0 < self._units(people) < ALWAYS_DRAWN
        }
        return replace(self, needed=small)

    def _units(self, people: Array) -> int:
        return len(people if self.unit_of is None else np.unique(self.unit_of[people]))

    def times_drawn(self, rng: np.random.Generator, share: float = 1.0) -> Array:
        """Draw a sample of this share of the size, and give how often each person is in it."""
        for _ in range(MOST_TRIES):
            times_drawn = self._draw(rng) if share == 1 else self._draw_fewer(rng, share)
            if all(times_drawn[people].any() for people in self.needed.values()):
                break
        return times_drawn

    def _draw(self, rng: np.random.Generator) -> Array:
        if self.first is None or self.peers is None:
            return draw_bootstrap(self.size, rng)
        drawn = np.bincount(self.first + rng.integers(self.peers), minlength=len(self.first))
        times_drawn: Array = drawn[self.unit_of]
        return times_drawn

    def _draw_fewer(self, rng: np.random.Generator, share: float) -> Array:
        if self.first is None or self.peers is None:
            drawn = rng.integers(self.size, size=round(share * self.size))
            return np.bincount(drawn, minlength=self.size)
        # Evenly spaced places give each stratum its share, to within one cluster.
        count = round(share * len(self.first))
        places = ((np.arange(count) + rng.random()) * len(self.first) / count).astype(np.intp)
        drawn = self.first[places] + rng.integers(self.peers[places])
        return np.asarray(np.bincount(drawn, minlength=len(self.first))[self.unit_of])

    def messages(self) -> list[Message]:
        """Warn where too few clusters make the bootstrap understate the variance."""
        return self._small_strata() or self._small_groups()

    def _small_groups(self) -> list[Message]:
        if self.first is None or len(self.first) == self.size:  # there are no clusters
            return []
        return [
            message(
                "few_clusters",
                f"Only {self._units(people)} of the {len(self.first):,} clusters have anyone with "
                f"{label}, so the bootstrap understates the variance. Treat the intervals as too "
                "narrow.",
            )
            for label, people in self.needed.items()
            if self._units(people) < FEW_CLUSTERS
        ]

    def _small_strata(self) -> list[Message]:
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
    """List the people of a sample, each as often as they were drawn."""
    return np.repeat(np.arange(len(times_drawn)), times_drawn)
