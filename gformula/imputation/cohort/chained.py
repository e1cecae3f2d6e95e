"""Chained equations for a cohort, with one regression per column and time."""

from dataclasses import dataclass

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.imputation.cohort.base import CohortImputing, Log
from gformula.imputation.cohort.gaps import ColumnGaps, Gaps
from gformula.imputation.cohort.windowed import WindowImputer, window_in_words
from gformula.imputation.cohort.windows import CodedCohort
from gformula.imputation.conditional import fit_conditional
from gformula.imputation.table.chained import trace_entry
from gformula.numerics.arrays import Array
from gformula.prose import Paragraph

VAN_BUUREN = (
    "van Buuren S, Groothuis-Oudshoorn K. mice: multivariate imputation by chained "
    "equations in R. J Stat Softw 2011;45(3):1-67."
)


@dataclass(frozen=True)
class _Conditional:
    rows: Array  # of the window, as predictors
    weights: Array
    people: Array


class CohortChained(WindowImputer):
    name = "chained"
    keys = WindowImputer.keys | {"predictors"}
    default_iterations = 10
    for_numbers = "pmm"

    @classmethod
    def describe(cls, paragraph: Paragraph) -> str:
        return (
            f"{paragraph.facts.iterations} iterations of chained equations"
            f"{paragraph.cite(VAN_BUUREN)}, {window_in_words(paragraph)}"
        )

    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        gaps = self.gaps(data)
        plans = [
            [
                (column_gaps, self._conditionals(gaps, index, column_gaps))
                for column_gaps in columns
                if column_gaps.wanted.any()
            ]
            for index, columns in enumerate(gaps.columns)
        ]

        def impute(rng: np.random.Generator) -> Cohort:
            coded_cohort = self._start(gaps, rng)
            for iteration in range(self.iterations):
                drawn: dict[str, list[Array]] = {}
                for index, plan in enumerate(plans):
                    if plan:
                        self._update(gaps, coded_cohort, index, plan, rng, drawn)
                if log is not None:
                    codings = {
                        slot.coding.column.name: slot.coding
                        for slots in self.shape.slots
                        for slot in slots
                    }
                    log.extend(
                        trace_entry(codings[n], iteration, np.hstack(parts))
                        for n, parts in drawn.items()
                    )
            return gaps.completed(coded_cohort)

        return impute

    def _conditionals(self, gaps: Gaps, index: int, column_gaps: ColumnGaps) -> list[_Conditional]:
        """Those with no next row get one without the future; entrants, one without the past."""
        owners, current, future = self.shape.rows(index)
        cohort, risk_sets = gaps.cohort, gaps.cohort.risk_sets
        allowed = {"", column_gaps.name, *self.predictors.get(column_gaps.name, owners)}
        response_rows = range(column_gaps.slot.span.start, column_gaps.slot.span.stop)
        rows = np.array(
            [r for r, owner in enumerate(owners) if owner in allowed and r not in response_rows]
        )

        def usable(at: int) -> Array:
            flags = gaps.informative(column_gaps.slot.coding.column, at)
            if column_gaps.name in self.shape.absorbing and at:
                before = gaps.start.by_time[at - 1][column_gaps.home.start]
                flags &= risk_sets.align(before, at - 1, at) != 1
            return np.asarray(flags * risk_sets.select(at, cohort.weights))

        def sees_ahead(at: int) -> Array:
            if column_gaps.bound is None:
                return risk_sets.staying(at)
            return np.asarray(risk_sets.staying(at) & ~gaps.bound_next(column_gaps.name, at))

        weights, here = self.pooled(index, usable), len(column_gaps.wanted)  # its rows come first
        ahead = self.pooled(index, sees_ahead) & (future < len(owners))
        if np.count_nonzero(weights * ahead) <= 2 * len(rows):
            ahead[:] = False
        groups = [(rows, weights, column_gaps.wanted)]
        if index and not risk_sets.enter_together:
            entering = self.pooled(index, risk_sets.entering)
            width = self.shape.varying_spans[-1].stop if self.shape.varying else 0
            no_past = rows[(rows < current + width) | (rows >= future)]
            groups = [
                (rows, weights * ~entering, column_gaps.wanted & ~entering[:here]),
                (no_past, weights, column_gaps.wanted & entering[:here]),
            ]
        conditionals = [
            conditional
            for known, fitted, wanted in groups
            for conditional in (
                _Conditional(known, fitted * ahead, np.flatnonzero(wanted & ahead[:here])),
                _Conditional(known[known < future], fitted, np.flatnonzero(wanted & ~ahead[:here])),
            )
        ]
        return [conditional for conditional in conditionals if len(conditional.people)]

    def _start(self, gaps: Gaps, rng: np.random.Generator) -> CodedCohort:
        """Start each blank at someone else's value.

        The person's own previous value would teach the models that nothing changes, for good.
        """
        coded_cohort = gaps.start.copy()
        for index, columns in enumerate(gaps.columns):
            for column_gaps in columns:
                if len(people := np.flatnonzero(column_gaps.wanted)):
                    coded = self._donated(coded_cohort, index, column_gaps, len(people), rng)
                    gaps.store(coded_cohort, index, column_gaps, people, coded)
        return coded_cohort

    def _donated(
        self,
        coded_cohort: CodedCohort,
        index: int,
        column_gaps: ColumnGaps,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """The coded values of people drawn at random."""
        if column_gaps.is_baseline:
            home = coded_cohort.static[column_gaps.home]
        else:
            home = self.pooled(index, lambda at: coded_cohort.by_time[at][column_gaps.home])
        if not len(donors := np.flatnonzero(~np.isnan(home[0]))):
            raise FitError(f"the imputation model has no observed {column_gaps.name}")
        return home.take(rng.choice(donors, count), axis=1)

    def _update(
        self,
        gaps: Gaps,
        coded_cohort: CodedCohort,
        index: int,
        plan: list[tuple[ColumnGaps, list[_Conditional]]],
        rng: np.random.Generator,
        drawn: dict[str, list[Array]],
    ) -> None:
        z = self.pooled(index, lambda at: coded_cohort.window(index, at))
        # What is still blank never existed, and the marks for how follow-up ends stand in for it.
        np.putmask(z, np.isnan(z), 0.0)
        for column_gaps, conditionals in plan:
            span, shift = column_gaps.slot.span, gaps.shifts[index].get(column_gaps.name)
            for conditional in conditionals:
                x, people = z.take(conditional.rows, axis=0), conditional.people
                draw = fit_conditional(
                    column_gaps.slot.coding, x, z[span], conditional.weights, rng, True
                )
                coded = draw(x.take(people, axis=1), 0.0 if shift is None else shift[people])
                gaps.store(coded_cohort, index, column_gaps, people, coded)
                z[span, people] = gaps.stored(coded_cohort, index, column_gaps, people)
                drawn.setdefault(column_gaps.name, []).append(coded)
