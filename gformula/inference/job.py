"""What a worker does: a batch of replicates, each from its own random stream."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gformula.errors import GformulaError
from gformula.inference.resampling import Resampler, repeat_people
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.signals import raise_if_interrupt

# What a random stream is for. The first three are also the orders of replicates.
IMPUTED, IMPUTE_FIRST, BOOTSTRAP_FIRST = range(3)
SAMPLE, IMPUTATION, FIRST_FIT, HISTORIES, FINER_GRID, WORLD, SCREENING = range(3, 10)

# Raise it with any correction that changes only some replicates, as redoing one may not show that.
# Saved replicates of another revision are all computed again.
REVISION = 2
Estimate = tuple[Array, Array | None]  # the values, and their variances if known
Estimating = Callable[[Array | None, np.random.Generator], Estimate]
Imputing = Callable[[np.random.Generator], Any]
Item = TypeVar("Item")


class Key(NamedTuple):
    """Names one replicate."""

    order: int
    outer: int  # the imputed data set, or the bootstrap sample
    inner: int  # the replicate within that


class Estimator(Protocol):
    """What a job needs of the thing that it replicates."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def prepare(self, data: Any) -> Estimating:
        """Give a function of how often each person was drawn, where None means the data
        themselves.
        """


class Imputer(Protocol):
    """What a job needs of the thing that fills the blanks."""

    def prepare(self, data: Any) -> Imputing:
        """Give a function that returns one completed copy of the data."""


class Batch(NamedTuple):
    """Some finished replicates."""

    keys: Array  # (replicates, 3)
    values: Array  # (replicates, quantities)
    variances: Array
    causes: list[str]  # empty for a replicate that succeeded
    revision: int = REVISION


@dataclass(frozen=True)
class DataSets:
    """Makes a run's imputed and resampled data sets from its seed.

    The data need `len` and `take(people)`.
    """

    data: Any
    imputer: Imputer | None
    resampler: Resampler
    seed: int
    supplied: Sequence[Any] = ()
    share: float = 1.0  # of the people, that each replicate's sample has

    def imputed(self, imputation: int) -> Any:
        """Give one imputation of the original data, or those themselves if they are complete."""
        if self.supplied:
            return self.supplied[imputation]
        if self.imputer is None:
            return self.data
        return self.imputer.prepare(self.data)(stream(self.seed, IMPUTATION, imputation))

    def times_drawn(self, sample: int) -> Array:
        """Give how often each person is in one full-sized bootstrap sample."""
        return self.resampler.times_drawn(stream(self.seed, SAMPLE, sample))

    def imputing(self, sample: int) -> Imputing:
        """Draw one bootstrap sample, and give the function that completes it."""
        drawn = self.resampled(self.data, stream(self.seed, SAMPLE, sample))
        return self.imputer.prepare(drawn) if self.imputer else lambda _: drawn

    def resampled(self, data: Any, rng: np.random.Generator) -> Any:
        """Copy out a sample. Each copy of a person is a person, who is imputed on their own."""
        return data.take(repeat_people(self.resampler.times_drawn(rng, self.share)))


@dataclass
class Job:
    """An estimator and its data sets, from which any replicate can be computed by its key."""

    data_sets: DataSets
    estimator: Estimator
    _latest: dict[tuple[str, int], Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": {}}

    def _shared(self, kind: str, outer: int, make: Callable[[], Item]) -> Item:
        """Keep the work that consecutive replicates share, and only that."""
        latest: Item | None = self._latest.get((kind, outer))
        if latest is None:
            self._latest = {}
            latest = make()
            self._latest = {(kind, outer): latest}
        return latest

    def _on_imputed(self, imputation: int) -> Estimating:
        def prepared() -> Estimating:
            return self.estimator.prepare(self.data_sets.imputed(imputation))

        return self._shared("imputed", imputation, prepared)

    def start_from(self, imputation: int, estimating: Estimating) -> None:
        """Take work on one imputation that was done elsewhere."""
        self._latest = {("imputed", imputation): estimating}

    def estimate(self, key: Key) -> Estimate:
        """Compute one replicate."""
        order, outer, _ = key
        data_sets, rng = self.data_sets, stream(self.data_sets.seed, *key)
        if order == IMPUTED:
            return self._on_imputed(outer)(None, rng)
        # A full-sized sample of complete data is only a vector of counts.
        if data_sets.share == 1 and order == IMPUTE_FIRST:
            return self._on_imputed(outer)(data_sets.resampler.times_drawn(rng), rng)
        if data_sets.share == 1 and data_sets.imputer is None:
            return self._on_imputed(0)(data_sets.times_drawn(outer), rng)
        if order == IMPUTE_FIRST:
            whole = self._shared("whole", outer, lambda: data_sets.imputed(outer))
            completed = data_sets.resampled(whole, rng)
        else:
            completed = self._shared("sample", outer, lambda: data_sets.imputing(outer))(rng)
        return self.estimator.prepare(completed)(np.ones(len(completed), dtype=np.intp), rng)

    def run(self, keys: Array) -> Batch:
        """Compute these replicates. One that fails is NaN, and its cause is kept."""
        values, variances = np.full((2, len(keys), len(self.estimator.names)), np.nan)
        causes = [""] * len(keys)
        for row, key in enumerate(keys.tolist()):
            try:
                values[row], variance = self.estimate(Key(*key))
            except MemoryError:
                raise
            except Exception as error:  # one replicate's failure is counted, not fatal
                raise_if_interrupt(error)
                causes[row] = describe(error)
                continue
            if variance is not None:
                variances[row] = variance
        return Batch(keys, values, variances, causes)


def describe(error: Exception) -> str:
    """Give the words in which a replicate's failure is counted."""
    text = str(error) if isinstance(error, GformulaError) else f"{type(error).__name__}: {error}"
    return text[:500]
