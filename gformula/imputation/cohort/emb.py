"""EMB for a cohort: one normal model per time, going forward.

Each time's model sees the previous time already completed, and the next as it was recorded. A
value in a longer gap has then not seen the far end of the gap, so gaps are swept again with both
neighbours in place. Models learned from such values disagree with each other, and many sweeps under
them would drift, so in long gaps they are fitted again on the way.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.errors import FitError
from gformula.imputation.cohort.base import CohortImputing
from gformula.imputation.cohort.gaps import Cells, Gaps, shares_in_gaps
from gformula.imputation.cohort.windowed import WindowImputer, window_in_words
from gformula.imputation.diagnostics import Log
from gformula.imputation.emb import Emb, Slot
from gformula.imputation.normal import MAX_ITERATIONS, Patterns, find_patterns
from gformula.numerics.arrays import Array
from gformula.numerics.streams import draw_bootstrap
from gformula.prose import Paragraph

NEGLIGIBLE_SHARE = 0.01  # of a column's values, in gaps too long for the sweeps to settle
MOST_SWEEPS, SWEEPS_PER_FIT = 60, 4
HONAKER = (
    "Honaker J, King G. What to do about missing values in time-series cross-section "
    "data. Am J Polit Sci 2010;54:561-581."
)


class CohortEmb(WindowImputer):
    """Imputes each time's blanks from a normal model, fitted by EM to a bootstrap sample."""

    name = "emb"
    default_iterations = MAX_ITERATIONS
    for_numbers = "normal"

    def passes_needed(self, cohort: Cohort) -> int:
        """Count the passes through the times that the data's gaps need.

        One fills every blank. A gap of g values then settles in about g * g / 2 sweeps.
        """
        in_longer = shares_in_gaps(cohort).max(axis=0, initial=0)
        longest = int((in_longer[1:] > NEGLIGIBLE_SHARE).sum())
        return 1 + min(max(longest**2 // 2, int(in_longer[2:].any())), MOST_SWEEPS)

    @classmethod
    def describe(cls, paragraph: Paragraph) -> str:
        cited = paragraph.cite(HONAKER)
        return f"expectation-maximisation with bootstrapping{cited}, {window_in_words(paragraph)}"

    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        gaps = self.gaps(data)
        times = [
            at for at, columns in enumerate(gaps.cells) if any(c.wanted.any() for c in columns)
        ]
        in_gaps = {time: _in_gaps(gaps, time) for time in times if self.passes > 1}
        patterns: dict[tuple[str, int], Patterns] = {}

        def impute(rng: np.random.Generator) -> Cohort:
            imputation = _Imputation(self, gaps, patterns, rng)
            models = {time: imputation.fit_and_fill(time) for time in times}
            for sweep in range(self.passes - 1):
                for time in times:
                    if sweep and sweep % SWEEPS_PER_FIT == 0:
                        models[time] = imputation.fit_and_fill(time, again=True)
                    else:
                        imputation.sweep(time, models[time], *in_gaps[time])
            if log is not None:
                log.extend(
                    {"time": data.times[i], "iterations": m.iterations, "most": self.iterations}
                    for i, m in models.items()
                )
            return gaps.completed(imputation.coded)

        return impute


def _in_gaps(gaps: Gaps, time: int) -> tuple[Array, list[tuple[Cells, Array]]]:
    """Find the rows with a blank that adjoins another, and each column's such blanks among them."""
    found, times = [], {time - 1, time + 1} & set(range(len(gaps.cells)))
    neighbours = [cells for other in times for cells in gaps.cells[other]]
    for cells in gaps.cells[time]:
        if not cells.is_baseline and cells.bound is None:
            adjoining = np.zeros_like(cells.wanted)
            for other in neighbours:
                if other.column is cells.column:
                    adjoining |= gaps.risk_sets.align(other.wanted, other.time, time, False)
            found.append((cells, cells.wanted & adjoining))
    rows = np.flatnonzero(np.any([flags for _, flags in found], axis=0))
    return rows, [(cells, np.flatnonzero(flags[rows])) for cells, flags in found]


@dataclass
class _Imputation:
    """One imputation under way: its bootstrap sample, and the values drawn so far."""

    imputer: CohortEmb
    gaps: Gaps
    # By step and time. Every imputation of a data set has its blanks there in the same places.
    patterns: dict[tuple[str, int], Patterns]
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.coded, cohort = self.gaps.start.copy(), self.gaps.cohort
        self.weights = draw_bootstrap(len(cohort), self.rng) * cohort.weights

    def fit_and_fill(self, time: int, again: bool = False) -> Emb:
        """Fit this time's model, and draw its blanks. `again` first forgets the earlier draws."""
        gaps, pooled = self.gaps, partial(self.imputer.pooled, time)
        z = pooled(partial(self._window, time))
        for cells in gaps.cells[time] if again else ():
            z[cells.slot.span, pooled(partial(gaps.is_drawn, cells.column))] = np.nan
        weights = pooled(lambda at: gaps.risk_sets.select(at, self.weights))

        def training(slot: Slot) -> tuple[Array, Array | None]:
            informative = pooled(partial(gaps.informative, slot.coding.column))
            ahead = pooled(partial(gaps.informative_next, slot.coding.column))
            return weights * informative, None if slot.lead is None else ahead

        shifts = {name: np.resize(shift, len(weights)) for name, shift in gaps.shifts[time].items()}
        patterns = self._patterns_of(z, "refit" if again else "fit", time)
        try:
            model = Emb.fit(z, patterns, gaps.shape.slots[time], weights, self.imputer.iterations)
            model.fill(z, patterns, self.rng, training, shifts)
        except FitError as error:
            raise FitError(f"at time {show_number(gaps.cohort.times[time])}, {error}") from error
        for cells in gaps.cells[time]:
            rows = np.flatnonzero(cells.wanted)
            gaps.store(self.coded, cells, rows, z[cells.slot.span].take(rows, axis=1))
        return model

    def sweep(self, time: int, model: Emb, rows: Array, blanks: list[tuple[Cells, Array]]) -> None:
        """Draw again the blanks that lie in gaps, now that both their neighbours have values."""
        if not len(rows):
            return
        z = self._window(time, time, rows)
        for cells, places in blanks:
            z[cells.slot.span, places] = np.nan
        shifts = {name: shift[rows] for name, shift in self.gaps.shifts[time].items()}
        model.fill(z, self._patterns_of(z, "sweep", time), self.rng, None, shifts)
        for cells, places in blanks:
            self.gaps.store(self.coded, cells, rows[places], z[cells.slot.span, places])

    def _window(self, time: int, at: int, rows: Array | None = None) -> Array:
        """Lay out the rows of time `at` for this time's model, without values carried forward.

        Those say nothing of how measurements change.
        """
        z, chosen = self.coded.window(time, at, rows), slice(None) if rows is None else rows
        for cells in self.gaps.cells[time]:
            if cells.bound is not None and cells.column.kind == "continuous":
                z[cells.slot.span, self.gaps.bound[cells.column.name][at][chosen]] = np.nan
                if cells.slot.lead:
                    z[cells.slot.lead, self.gaps.bound_next(cells.column, at)[chosen]] = np.nan
        return z

    def _patterns_of(self, z: Array, step: str, time: int) -> Patterns:
        if (step, time) not in self.patterns:
            self.patterns[step, time] = find_patterns(z)
        return self.patterns[step, time]
