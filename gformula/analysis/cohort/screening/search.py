"""Adds to the formulas the terms that score tests call for, the best supported first."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.candidates import Candidates, CandidateTerm, RowValues
from gformula.analysis.cohort.screening.formulas import Place, with_terms
from gformula.analysis.cohort.screening.refit import Refit, Refitting, relied_on
from gformula.errors import GformulaError
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.estimators.cohort.sequential.advice import needed_terms
from gformula.estimators.cohort.sequential.estimator import Sequential
from gformula.expressions.formula import parse_formula
from gformula.models.score_tests import Residuals, residuals_of, score_statistics
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.spec.specification import Specification

COST_OF_A_COEFFICIENT = 4.0  # in chi-squared, when choosing between terms

SIGNIFICANT = 0.001  # for one term, and
SIGNIFICANT_IN_ALL = 0.02  # for any of a formula's candidates
MOST_STEPS, MOST_FOR_ONE_FORMULA = 16, 6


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


def _weigh(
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


class Step(NamedTuple):
    """One term that was added to one formula, with the analysis before and after."""

    place: Place
    term: str
    evidence: Evidence
    before: Refit
    after: Refit


class Search:
    """A forward selection over all of an analysis's formulas. Call `run` once."""

    def __init__(self, refitting: Refitting) -> None:
        self.refitting, self.prepared = refitting, refitting.prepared
        self.steps: list[Step] = []
        self._tried: set[tuple[Place, str]] = set()
        self._candidates = cache(partial(Candidates, refitting))

    def run(self) -> list[Step]:
        """Add terms until the evidence runs out, or the steps do.

        Sound models are never refitted, since the score tests need only the fits at hand.
        """
        refitting, prepared = self.refitting, self.prepared
        spec, latest = _with_what_the_rules_need(prepared), None
        if spec is prepared.spec:
            completed = CompletedCohort(prepared.plan, refitting.completed)
            regressions = relied_on(prepared.estimators, completed)
        else:
            latest = Refit(refitting, spec, prepared.estimators)
            regressions = latest.regressions
        best = {p: found for p in regressions if (found := self._best_for(p, spec, regressions))}
        for _ in range(2 * MOST_STEPS):
            if not best or len(self.steps) == MOST_STEPS:
                break
            # By turns, so that a model with plenty of evidence leaves steps for the others.
            place = min(best, key=lambda place: (self._steps_in(place), -best[place].strength))
            latest = latest or Refit(refitting, spec, prepared.estimators)
            latest = self._step(place, best.pop(place), latest)
            has_room = self._steps_in(place) < MOST_FOR_ONE_FORMULA
            if has_room and (found := self._best_for(place, latest.spec, latest.regressions)):
                best[place] = found
        return self.steps

    def _steps_in(self, place: Place) -> int:
        return sum(step.place == place for step in self.steps)

    def _step(self, place: Place, evidence: Evidence, before: Refit) -> Refit:
        """Refit with one more term. If the analysis cannot take it, `before` is returned."""
        formula, term = place.formula(before.spec), evidence.candidate.text
        self._tried.add((place, term))
        companions = []
        # Each time has a sequential regression of its own, and a variable's omits the first time.
        if not place.is_sequential and (place.table(before.spec) != "variables" or ", " in term):
            present = {node.key for node in parse_formula(formula).factors}
            companions = [
                c for c in self._candidates(place.is_pooled).companions(term) if c not in present
            ]
        try:
            spec = place.with_formula(before.spec, with_terms(formula, [term, *companions]))
            after = Refit(self.refitting, spec, before.estimators)
        except GformulaError:
            return before
        if not before.estimates.index.isin(after.estimates.index).all():
            return before
        self.steps.append(Step(place, term, evidence, before, after))
        return after

    def _best_for(
        self, place: Place, spec: Specification, regressions: Mapping[Place, list[ReliedOn]]
    ) -> Evidence | None:
        """Find the best supported term that a formula lacks, if any is significant."""
        candidates = self._candidates(place.is_pooled)
        clusters = self.prepared.plan.population.clusters
        clusters = None if clusters is None else clusters[self.refitting.completed.people]

        def weighed(terms: Iterable[CandidateTerm]) -> list[Evidence]:
            new = [term for term in terms if (place, term.text) not in self._tried]
            return _weigh(new, regressions[place], candidates.values, clusters)

        found = weighed(candidates.for_formula(place, place.formula(spec)))
        limit = min(SIGNIFICANT, SIGNIFICANT_IN_ALL / max(len(found), 1))
        passed = [evidence for evidence in found if evidence.p_value < limit]
        if passed and (curved := passed[0].candidate.curve_of):
            passed += weighed(candidates.simpler_forms(curved))[:1]
        return max(passed, key=lambda evidence: evidence.strength, default=None)


def _with_what_the_rules_need(prepared: Prepared) -> Specification:
    """Add the terms that the strategies need in the sequential regressions.

    Another message advises them, so a formula that the screening advises must have them too.
    """
    spec, sequential = prepared.spec, prepared.estimators.by_name.get(Sequential.name)
    terms = list(dict.fromkeys(needed_terms(sequential.plan).terms)) if sequential else []
    place = Place(spec.outcome.column, "sequential_formula")
    return place.with_formula(spec, with_terms(place.formula(spec), terms)) if terms else spec
