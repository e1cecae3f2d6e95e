"""Adds the terms that the data call for, one at a time and the best supported first."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gformula.analysis.cohort.screening.candidates import Candidates, CandidateTerm
from gformula.analysis.cohort.screening.evidence import Evidence, weigh
from gformula.analysis.cohort.screening.formulas import Place, with_terms
from gformula.analysis.cohort.screening.trial import Setting, Trial, relied_on
from gformula.analysis.cohort.screening.values import RowValues
from gformula.errors import GformulaError
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.estimators.cohort.sequential.advice import needed_terms
from gformula.estimators.cohort.sequential.estimator import Sequential
from gformula.expressions.formula import parse_formula
from gformula.plan.fitting import CompletedCohort
from gformula.spec.specification import Specification

SIGNIFICANT = 0.001  # for one term, and
SIGNIFICANT_IN_ALL = 0.02  # for any of a formula's candidates
MOST_STEPS, MOST_FOR_ONE_FORMULA = 16, 6


class Step(NamedTuple):
    place: Place
    evidence: Evidence
    before: Trial
    after: Trial


@dataclass
class Search:
    setting: Setting
    steps: list[Step] = field(default_factory=list)
    _refused: set[tuple[Place, str]] = field(default_factory=set)

    _candidates: dict[int, Candidates] = field(default_factory=dict)

    def candidates(self, place: Place) -> Candidates:
        """In a sequence of trials, the pooled models have the cohort's rows, and others theirs."""
        setting, plan = self.setting, self.setting.prepared.plan
        plan = plan.in_cohort_time if place.key == "formula" else plan
        if id(plan) not in self._candidates:
            values = RowValues(plan, setting.incomplete, setting.completed)
            self._candidates[id(plan)] = Candidates(setting.prepared.spec, plan, values)
        return self._candidates[id(plan)]

    def run(self) -> list[Step]:
        setting, prepared = self.setting, self.setting.prepared
        spec, trial = _with_what_the_rules_need(setting), None
        if spec is prepared.spec:
            completed = CompletedCohort(prepared.plan, setting.completed)
            regressions = relied_on(prepared.estimators, completed)
        else:
            regressions = (trial := Trial(setting, spec, prepared.estimators)).regressions
        best = dict(self._best_for(list(regressions), spec, regressions))
        for _ in range(2 * MOST_STEPS):
            if not best or len(self.steps) == MOST_STEPS:
                break
            # By turns, so that a model with plenty of evidence leaves steps for the others.
            place = min(best, key=lambda place: (self._steps_in(place), -best[place].strength))
            trial = self._step(
                place, best.pop(place), trial or Trial(setting, spec, prepared.estimators)
            )
            if self._steps_in(place) < MOST_FOR_ONE_FORMULA:
                best |= self._best_for([place], trial.spec, trial.regressions)
        return self.steps

    def _steps_in(self, place: Place) -> int:
        return sum(step.place == place for step in self.steps)

    def _step(self, place: Place, evidence: Evidence, before: Trial) -> Trial:
        """The trial to go on from, which is the same if the analysis cannot take the term."""
        formula, terms = place.formula(before.spec), [evidence.candidate.text]
        if not place.is_sequential:  # there each time has a regression of its own
            present = {node.key for node in parse_formula(formula).factors}
            is_pooled = place.table(before.spec) != "variables" or ", " in terms[0]
            companions = self.candidates(place).companions(terms[0]) if is_pooled else []
            terms += [term for term in companions if term not in present]
        try:
            spec = place.with_formula(before.spec, with_terms(formula, terms))
            after = Trial(self.setting, spec, before.estimators)
        except GformulaError:
            after = before
        if after is before or not before.estimates.index.isin(after.estimates.index).all():
            self._refused.add((place, evidence.candidate.text))
            return before
        self.steps.append(Step(place, evidence, before, after))
        return after

    def _best_for(
        self,
        places: Sequence[Place],
        spec: Specification,
        regressions: Mapping[Place, list[ReliedOn]],
    ) -> Iterator[tuple[Place, Evidence]]:
        clusters, people = self.setting.prepared.plan.clusters, self.setting.completed.people
        clusters = None if clusters is None else clusters[people]

        def weighed(place: Place, candidates: Sequence[CandidateTerm]) -> list[Evidence]:
            tried = self._refused | {(s.place, s.evidence.candidate.text) for s in self.steps}
            new = [candidate for candidate in candidates if (place, candidate.text) not in tried]
            return weigh(new, regressions[place], self.candidates(place).values, clusters)

        for place in places:
            found = weighed(place, self.candidates(place).for_formula(place, place.formula(spec)))
            limit = min(SIGNIFICANT, SIGNIFICANT_IN_ALL / max(len(found), 1))
            passed = [evidence for evidence in found if evidence.p_value < limit]
            if passed and (curved := passed[0].candidate.curve_of):
                passed += weighed(place, list(self.candidates(place).simpler_forms(curved)))[:1]
            if passed:
                yield place, max(passed, key=lambda evidence: evidence.strength)


def _with_what_the_rules_need(setting: Setting) -> Specification:
    """Another message gives these terms, and the formula that this one gives must have them too."""
    spec, estimator = (
        setting.prepared.spec,
        setting.prepared.estimators.by_name.get(Sequential.name),
    )
    if not (estimator and (terms := needed_terms(estimator.plan).terms)):
        return spec
    place = Place(spec.outcome.column, "sequential_formula")
    return place.with_formula(spec, with_terms(place.formula(spec), list(dict.fromkeys(terms))))
