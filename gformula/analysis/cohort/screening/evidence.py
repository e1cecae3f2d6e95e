"""Weighs the evidence that a formula lacks each of some terms, by score tests."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from gformula.analysis.cohort.screening.candidates import CandidateTerm
from gformula.analysis.cohort.screening.values import RowValues
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.models.score_tests import Residuals, residuals_of, score_statistics
from gformula.numerics.arrays import Array

COST_OF_A_COEFFICIENT = 4.0  # in chi-squared, when choosing between terms


class Evidence(NamedTuple):
    """The score test of one candidate term."""

    candidate: CandidateTerm
    statistic: float
    df: int
    p_value: float

    @property
    def strength(self) -> float:
        """The statistic, less a price for each coefficient, by which terms are ranked."""
        return self.statistic - COST_OF_A_COEFFICIENT * self.df


def weigh(
    candidates: Sequence[CandidateTerm],
    regressions: Sequence[ReliedOn],
    values: RowValues,
    clusters: Array | None,
) -> list[Evidence]:
    """Test each candidate in all the regressions that use a formula, and rank them.

    Statistics add up within a series of regressions, such as one strategy's, and the strongest
    series counts. Its p-value allows for that choice.
    """
    totals: dict[str, Array] = defaultdict(lambda: np.zeros((len(candidates), 2)))
    for relied in regressions:
        for part, statistics in enumerate(_statistics(candidates, relied, values, clusters)):
            totals[f"{relied.series} {part}"] += statistics
    found = []
    for place, candidate in enumerate(candidates):
        tests = [of_series[place] for of_series in totals.values() if of_series[place, 1]]
        by_series = [
            Evidence(candidate, statistic, int(df), min(len(tests) * chdtrc(df, statistic), 1.0))
            for statistic, df in tests
        ]
        found += sorted(by_series, key=lambda evidence: evidence.strength)[-1:]
    return sorted(found, key=lambda evidence: -evidence.strength)


def _statistics(
    candidates: Sequence[CandidateTerm], relied: ReliedOn, values: RowValues, clusters: Array | None
) -> Array:
    """Give each candidate's statistic and degrees of freedom, in each part of one regression.

    Imputed values would inherit an omission, so only those rows count on which the term and the
    response were recorded.
    """
    _, fitted, x, y, weights, people, is_clustered = relied.regression
    if clusters is None and is_clustered:
        clusters = np.arange(people.max() + 1)
    equation, rows, usable = relied.equation, relied.rows, weights > 0
    if equation and equation.name in values.scope.varying | values.measured:
        usable = usable & np.isfinite(values.recorded(equation.node)[rows])
    parts = residuals_of(fitted.fit, x, y)
    by_rows: dict[bytes, dict[int, Array]] = defaultdict(dict)
    for place, candidate in enumerate(candidates):
        term = values.of_term(candidate.text)
        # At the first time, a stand-in for the past may be the response itself.
        is_first = equation and equation.fitted_at == "first" and not values.scope.has_history
        if term and not (is_first and term.reads_the_past):
            by_rows[(usable & term.is_recorded[rows]).tobytes()][place] = term.columns
    found = np.zeros((len(parts), len(candidates), 2))
    for flags, terms in by_rows.items():
        kept = np.flatnonzero(np.frombuffer(flags, dtype=bool))
        added = [columns.take(rows[kept], axis=1) for columns in terms.values()]
        groups = None if clusters is None else clusters[people[kept]]
        for of_part, part in zip(found, parts, strict=True):
            residuals = Residuals(part.scores[kept], part.variances[kept])
            of_part[list(terms)] = score_statistics(
                x.take(kept, axis=1), added, residuals, weights[kept], groups
            )
    return found
