"""Chained equations for a cohort, with one regression per column and time."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.imputation.coding import Coding
from gformula.imputation.cohort.base import CohortImputing
from gformula.imputation.cohort.gaps import Cells, Gaps
from gformula.imputation.cohort.windowed import WindowImputer, window_in_words
from gformula.imputation.cohort.windows import CodedCohort
from gformula.imputation.conditional import fit_conditional, trace_entry
from gformula.imputation.diagnostics import Log
from gformula.numerics.arrays import Array
from gformula.prose import Paragraph

VAN_BUUREN = (
    "van Buuren S, Groothuis-Oudshoorn K. mice: multivariate imputation by chained "
    "equations in R. J Stat Softw 2011;45(3):1-67."
)


class _Conditional(NamedTuple):
    """One regression of a column, and the blanks that are drawn from it."""

    rows: Array  # of the window, as predictors
    weights: Array
    people: Array


_Regressions = list[tuple[Cells, list[_Conditional]]]  # those of one time


class CohortChained(WindowImputer):
    """Imputes each time's blanks in turn, from one regression for each column."""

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
        blanks = [[cells for cells in columns if cells.wanted.any()] for columns in gaps.cells]
        plans = [[(cells, self._conditionals(gaps, cells)) for cells in some] for some in blanks]

        def impute(rng: np.random.Generator) -> Cohort:
            coded = gaps.start.copy()
            for cells in chain.from_iterable(blanks):
                rows = np.flatnonzero(cells.wanted)
                gaps.store(coded, cells, rows, self._donated(coded, cells, len(rows), rng))
            for iteration in range(self.iterations):
                drawn: dict[Coding, list[Array]] = {}
                for plan in filter(None, plans):
                    for coding, values in self._update(gaps, coded, plan, rng):
                        drawn.setdefault(coding, []).append(values)
                if log is not None:
                    log.extend(trace_entry(c, iteration, np.hstack(drawn[c])) for c in drawn)
            return gaps.completed(coded)

        return impute

    def _conditionals(self, gaps: Gaps, cells: Cells) -> list[_Conditional]:
        """Choose the regressions for one column at one time.

        Those with no next row get one without the future, and entrants one without the past.
        """
        time, column, span, risk_sets = cells.time, cells.column, cells.slot.span, gaps.risk_sets
        owners, current, future = self.shape.rows(time)
        allowed = {"", column.name, *self.predictors.get(column.name, owners)}
        predicts = np.array([owner in allowed for owner in owners])
        predicts[span] = False
        rows = np.flatnonzero(predicts)

        def usable(at: int) -> Array:
            flags = gaps.informative(column, at)
            if column.name in self.shape.absorbing and at:
                before = gaps.start.by_time[at - 1][cells.home.start]
                flags &= risk_sets.align(before, at - 1, at) != 1
            return np.asarray(flags * risk_sets.select(at, gaps.cohort.weights))

        def sees_ahead(at: int) -> Array:
            if cells.bound is None:
                return risk_sets.staying(at)
            return np.asarray(risk_sets.staying(at) & ~gaps.bound_next(column, at))

        weights, here = self.pooled(time, usable), len(cells.wanted)  # its own rows come first
        ahead = self.pooled(time, sees_ahead) & (future < len(owners))
        if np.count_nonzero(weights * ahead) <= 2 * len(rows):
            ahead[:] = False
        groups = [(rows, weights, cells.wanted)]
        if time and not risk_sets.enter_together:
            entering = self.pooled(time, risk_sets.entering)
            width = len(gaps.start.by_time[time])
            no_past = rows[(rows < current + width) | (rows >= future)]
            groups = [
                (rows, weights * ~entering, cells.wanted & ~entering[:here]),
                (no_past, weights, cells.wanted & entering[:here]),
            ]
        found = []
        for known, fitted, wanted in groups:
            with_next, without = (np.flatnonzero(wanted & f[:here]) for f in (ahead, ~ahead))
            found.append(_Conditional(known, fitted * ahead, with_next))
            found.append(_Conditional(known[known < future], fitted, without))
        return [conditional for conditional in found if len(conditional.people)]

    def _donated(
        self, coded: CodedCohort, cells: Cells, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw other people's coded values at random, for the blanks to start from.

        The person's own previous value would teach the models that nothing changes, for good.
        """
        if cells.is_baseline:
            home = coded.static[cells.home]
        else:
            home = self.pooled(cells.time, lambda at: coded.by_time[at][cells.home])
        if not len(donors := np.flatnonzero(~np.isnan(home[0]))):
            raise FitError(f"the imputation model has no observed {cells.column.name}")
        return home.take(rng.choice(donors, count), axis=1)

    def _update(
        self, gaps: Gaps, coded: CodedCohort, plan: _Regressions, rng: np.random.Generator
    ) -> Iterator[tuple[Coding, Array]]:
        """Draw one time's blanks afresh, column by column, and yield what was drawn."""
        time = plan[0][0].time
        z = self.pooled(time, lambda at: coded.window(time, at))
        # What is still blank never existed, and the marks for how follow-up ends stand in for it.
        np.putmask(z, np.isnan(z), 0.0)
        for cells, conditionals in plan:
            coding, span = cells.slot.coding, cells.slot.span
            shift = gaps.shifts[time].get(cells.column.name)
            for rows, weights, people in conditionals:
                x = z.take(rows, axis=0)
                draw = fit_conditional(coding, x, z[span], weights, rng, True)
                drawn = draw(x.take(people, axis=1), 0.0 if shift is None else shift[people])
                gaps.store(coded, cells, people, drawn)
                z[span, people] = gaps.stored(coded, cells, people)
                yield coding, drawn
