"""EMB for a cohort: one normal model per time, going forward.

Each time's model sees the previous time already completed, and the next as it was recorded. A
value in a longer gap has then not seen the far end of the gap, so gaps are swept again with both
neighbours in place. Models learned from such values disagree with each other, and many sweeps under
them would drift, so in long gaps they are fitted again on the way.
"""

from functools import partial

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.errors import FitError
from gformula.imputation.cohort.base import CohortImputing, Log
from gformula.imputation.cohort.gaps import ColumnGaps, Gaps, shares_in_gaps
from gformula.imputation.cohort.windowed import WindowImputer, window_in_words
from gformula.imputation.cohort.windows import CodedCohort
from gformula.imputation.emb import Emb, Slot
from gformula.imputation.normal.em import MAX_ITERATIONS
from gformula.imputation.normal.patterns import Patterns, find_patterns
from gformula.numerics.arrays import Array
from gformula.numerics.streams import draw_bootstrap
from gformula.prose import Paragraph

NEGLIGIBLE_SHARE = 0.01  # of a column's values, in gaps too long for the sweeps to settle
MOST_SWEEPS, SWEEPS_PER_FIT = 60, 4
HONAKER = (
    "Honaker J, King G. What to do about missing values in time-series cross-section "
    "data. Am J Polit Sci 2010;54:561-581."
)

KnownPatterns = dict[tuple[str, int], Patterns]  # by step and time


class CohortEmb(WindowImputer):
    name = "emb"
    default_iterations = MAX_ITERATIONS
    for_numbers = "normal"

    def passes_needed(self, cohort: Cohort) -> int:
        """One to begin with. A gap of g values then settles in about g * g / 2 sweeps."""
        in_longer = shares_in_gaps(cohort).max(axis=0, initial=0)
        longest = int((in_longer[1:] > NEGLIGIBLE_SHARE).sum())
        return 1 + min(max(longest**2 // 2, int(in_longer[2:].any())), MOST_SWEEPS)

    @classmethod
    def describe(cls, paragraph: Paragraph) -> str:
        cited = paragraph.cite(HONAKER)
        return f"expectation-maximisation with bootstrapping{cited}, {window_in_words(paragraph)}"

    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        gaps = self.gaps(data)
        in_gaps = (
            [self._in_gaps(gaps, index) for index in range(len(data.times))]
            if self.passes > 1
            else []
        )
        times = [
            index
            for index, columns in enumerate(gaps.columns)
            if any(column_gaps.wanted.any() for column_gaps in columns)
        ]

        known: KnownPatterns = {}

        def impute(rng: np.random.Generator) -> Cohort:
            coded_cohort, weights = gaps.start.copy(), draw_bootstrap(len(data), rng) * data.weights
            models = {
                index: self._fit_and_fill(gaps, coded_cohort, index, weights, rng, known)
                for index in times
            }
            for sweep in range(self.passes - 1):
                for index in times:
                    if sweep and sweep % SWEEPS_PER_FIT == 0:
                        models[index] = self._fit_and_fill(
                            gaps, coded_cohort, index, weights, rng, known, again=True
                        )
                    else:
                        self._sweep(
                            gaps, coded_cohort, index, models[index], *in_gaps[index], rng, known
                        )
            if log is not None:
                log.extend(
                    {"time": data.times[i], "iterations": m.iterations, "most": self.iterations}
                    for i, m in models.items()
                )
            return gaps.completed(coded_cohort)

        return impute

    def _window(
        self,
        gaps: Gaps,
        coded_cohort: CodedCohort,
        index: int,
        at: int,
        people: Array | None = None,
    ) -> Array:
        z = coded_cohort.window(index, at, people)
        # A value that was only carried forward says nothing of how measurements change.
        for column_gaps in gaps.columns[index]:
            if (
                column_gaps.bound is not None
                and column_gaps.slot.coding.column.kind == "continuous"
            ):
                chosen = slice(None) if people is None else people
                z[column_gaps.slot.span, gaps.bound[column_gaps.name][at][chosen]] = np.nan
                if column_gaps.slot.lead:
                    z[column_gaps.slot.lead, gaps.bound_next(column_gaps.name, at)[chosen]] = np.nan
        return z

    def _fit_and_fill(
        self,
        gaps: Gaps,
        coded_cohort: CodedCohort,
        index: int,
        weights: Array,
        rng: np.random.Generator,
        known: KnownPatterns,
        again: bool = False,
    ) -> Emb:
        z = self.pooled(index, lambda at: self._window(gaps, coded_cohort, index, at))
        for column_gaps in gaps.columns[index] if again else ():
            column = column_gaps.slot.coding.column
            drawn = self.pooled(index, partial(gaps.is_drawn, column))
            z[column_gaps.slot.span, drawn] = np.nan
        weights = self.pooled(index, lambda at: gaps.cohort.risk_sets.select(at, weights))

        def training(slot: Slot) -> tuple[Array, Array | None]:
            informative = self.pooled(index, lambda at: gaps.informative(slot.coding.column, at))
            ahead = self.pooled(index, lambda at: gaps.informative_next(slot.coding.column, at))
            return weights * informative, None if slot.lead is None else ahead

        shifts = {
            name: np.resize(shift, len(weights)) for name, shift in gaps.shifts[index].items()
        }
        patterns = _patterns(z, known, "refit" if again else "fit", index)
        try:
            model = Emb.fit(z, patterns, self.shape.slots[index], weights, self.iterations)
            model.fill(z, patterns, rng, training, shifts)
        except FitError as error:
            raise FitError(
                f"at time {show_number(coded_cohort.cohort.times[index])}, {error}"
            ) from error
        for column_gaps in gaps.columns[index]:
            people = column_gaps.wanted.nonzero()[0]
            gaps.store(
                coded_cohort,
                index,
                column_gaps,
                people,
                z[column_gaps.slot.span].take(people, axis=1),
            )
        return model

    def _in_gaps(self, gaps: Gaps, index: int) -> tuple[Array, list[tuple[ColumnGaps, Array]]]:
        """The people whose blank adjoins another, and each column's such blanks among them."""
        adjoining = np.zeros_like(gaps.wanted[index])
        for other in (index - 1, index + 1):
            if 0 <= other < len(gaps.wanted):
                adjoining |= gaps.cohort.risk_sets.align(gaps.wanted[other], other, index, False)
        flags = [
            (
                column_gaps,
                column_gaps.wanted
                & adjoining[gaps.cohort.varying.index(column_gaps.slot.coding.column)],
            )
            for column_gaps in gaps.columns[index]
            if not column_gaps.is_baseline and column_gaps.bound is None
        ]
        people = np.flatnonzero(np.any([flag for _, flag in flags], axis=0))
        return people, [(column_gaps, flag[people].nonzero()[0]) for column_gaps, flag in flags]

    def _sweep(
        self,
        gaps: Gaps,
        coded_cohort: CodedCohort,
        index: int,
        model: Emb,
        people: Array,
        cells: list[tuple[ColumnGaps, Array]],
        rng: np.random.Generator,
        known: KnownPatterns,
    ) -> None:
        if not len(people):
            return
        z = self._window(gaps, coded_cohort, index, index, people)
        for column_gaps, places in cells:
            z[column_gaps.slot.span][:, places] = np.nan
        shifts = {name: shift[people] for name, shift in gaps.shifts[index].items()}
        model.fill(z, _patterns(z, known, "sweep", index), rng, None, shifts)
        for column_gaps, places in cells:
            gaps.store(
                coded_cohort,
                index,
                column_gaps,
                people[places],
                z[column_gaps.slot.span].take(places, axis=1),
            )


def _patterns(z: Array, known: KnownPatterns, step: str, index: int) -> Patterns:
    """At the same step, every imputation of a data set has its blanks in the same places."""
    if (step, index) not in known:
        known[step, index] = find_patterns(z)
    return known[step, index]
