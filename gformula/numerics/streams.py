"""Random streams, and bootstrap samples."""

import hashlib
import secrets
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


class _HashedSeed(ISpawnableSeedSequence):
    """A seed that is the hash of a path of numbers, five times as fast as NumPy's SeedSequence."""

    def __init__(self, path: tuple[int, ...]) -> None:
        self.path, self.spawned = path, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        word = np.dtype(dtype)
        digest = hashlib.shake_128(b"/%d" * len(self.path) % self.path).digest(
            n_words * word.itemsize
        )
        return np.frombuffer(bytearray(digest), word)

    def spawn(self, n_children: int) -> list[Any]:
        first, self.spawned = self.spawned, self.spawned + n_children
        return [_HashedSeed((*self.path, child)) for child in range(first, self.spawned)]


def stream(seed: int, *index: int) -> np.random.Generator:
    """Return the random generator that this seed and index name, whichever process asks for it."""
    sequence: Any = _HashedSeed((seed, *index))
    return np.random.Generator(np.random.SFC64(sequence))


def choose_seed(*candidates: int | None) -> int:
    """Return the first seed that was given, or else a new one."""
    return next((seed for seed in candidates if seed is not None), secrets.randbelow(2**31))


@compiled
def _tally(uniform: Array) -> Array:
    """Count how many of n uniform numbers fall in each of n equal bins."""
    times_drawn = np.zeros(len(uniform), np.intp)
    for value in uniform:
        times_drawn[int(value * len(uniform))] += 1
    return times_drawn


def draw_bootstrap(size: int, rng: np.random.Generator) -> Array:
    """Draw `size` people with replacement, and return how often each was drawn."""
    return _tally(rng.random(size))
