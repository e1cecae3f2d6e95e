"""Keeps track of which replicates are done, and of those that failed."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gformula.errors import FitError
from gformula.inference.job import BOOTSTRAP_FIRST, IMPUTE_FIRST, IMPUTED, Batch, Key
from gformula.inference.replicates import ORDERS, Replicates
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

MOST_FAILED = 0.05


class Ledger:
    """The values of a job's replicates so far, by order, with the cause of each failure."""

    unit = "replicates"  # on the progress bar

    def __init__(self, shapes: Sequence[tuple[int, int]], names: tuple[str, ...]) -> None:
        self.names = names
        self.done = [np.zeros(shape, dtype=bool) for shape in shapes]
        self.values = [np.full((*shape, len(names)), np.nan) for shape in shapes]
        self.variances = np.full((shapes[0][0], len(names)), np.nan)
        self.causes: dict[Key, str] = {}

    def add(self, batch: Batch) -> None:
        """Record the replicates that this run needs; a saved batch may hold others too."""
        for order, done in enumerate(self.done):
            wanted = (batch.keys[:, 0] == order) & (batch.keys[:, 1:] < done.shape).all(axis=1)
            _, outer, inner = batch.keys[wanted].T
            done[outer, inner] = True
            self.values[order][outer, inner] = batch.values[wanted]
            if order == IMPUTED:
                self.variances[outer] = batch.variances[wanted]
            for row in np.flatnonzero(wanted):
                if batch.causes[row]:
                    self.causes[Key(*batch.keys[row].tolist())] = batch.causes[row]

    def remaining(self) -> Array:
        """List the keys of the replicates that are still to do, with the slower orders first."""
        keys = []
        for order in (IMPUTED, BOOTSTRAP_FIRST, IMPUTE_FIRST):
            positions = np.argwhere(~self.done[order])
            keys.append(np.c_[np.full(len(positions), order), positions])
        return np.concatenate(keys)

    def check_failures(self) -> None:
        """Stop the run once so many replicates have failed that no interval could be trusted."""
        for order, done in enumerate(self.done):
            causes = Counter(cause for key, cause in self.causes.items() if key.order == order)
            if causes.total() > MOST_FAILED * done.size:
                cause, count = causes.most_common(1)[0]
                raise FitError(
                    f"More than {MOST_FAILED:.0%} of the {done.size:,} replicates failed "
                    f"({causes.total():,} of the {done.sum():,} tried), so no interval can be "
                    f"trusted. The commonest cause ({count:,} times): {cause.rstrip('.')}. "
                    "Simplify that model, or merge its rare levels."
                )

    def failures(self) -> pd.DataFrame:
        """Tabulate the failed replicates by their order and cause."""
        tally = Counter((ORDERS[key.order], cause) for key, cause in sorted(self.causes.items()))
        rows = [
            (order, cause, count, self.done[ORDERS.index(order)].size)
            for (order, cause), count in tally.most_common()
        ]
        return pd.DataFrame(rows, columns=["order", "cause", "failed", "replicates"])

    def messages(self) -> Iterator[Message]:
        if self.causes:
            yield message("failed_replicates", self.failures_in_words(), about=self.unit)

    def failures_in_words(self) -> str:
        cause = Counter(cause for _, cause in sorted(self.causes.items())).most_common(1)[0][0]
        total = sum(done.size for done in self.done)
        return (
            f"{len(self.causes):,} of {total:,} replicates failed and are left out of the "
            f"intervals. The commonest cause: {cause.rstrip('.')}."
        )

    def replicates(self, complete_df: float = np.inf) -> Replicates:
        variances = None if np.isnan(self.variances).all() else self.variances
        imputed, impute_first, bootstrap_first = self.values
        return Replicates(
            self.names, imputed[:, 0], impute_first, bootstrap_first, variances, complete_df
        )
