"""The sequential g-formula: iterated conditional expectations, from the horizon backwards."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems, listing
from gformula.estimators.cohort.base import CohortEstimator, Findings, Unestimable
from gformula.estimators.cohort.coefficients import (
    Regressed,
    ReliedOn,
    coefficient_rows,
    standard_errors,
    unsupported_terms,
)
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.sequential.advice import formula_warnings, order_warnings
from gformula.estimators.cohort.sequential.backward import (
    BackwardPass,
    BackwardStep,
    Estimand,
    RegressionKey,
    Regressions,
    RegressionWatcher,
)
from gformula.estimators.cohort.sequential.decisions import (
    carried_terms,
    decisions,
    models_for,
    read_by_the_first,
)
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.messages import message
from gformula.models.algebra import aliases
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.history import labelled_terms, lookback, refuse_unknowable
from gformula.plan.plan import Plan, read_by
from gformula.populations.members import Members
from gformula.prose import Paragraph

MOST_TIMES_SCREENED = 8
PETERSEN = (
    "Petersen M, Schwab J, Gruber S, Blaser N, Schomaker M, van der Laan M. Targeted "
    "maximum likelihood estimation for dynamic and static longitudinal marginal structural "
    "working models. J Causal Inference 2014;2:147-185."
)


class Sequential(CohortEstimator):
    """Estimates by regressing each time's prediction on the time before, back to the start."""

    name = "sequential"
    title = "sequential g-formula"
    rests_on = "the outcome's formula, or its 'sequential_formula'"
    works_backwards = transports = True

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        super().__init__(plan := _with_sequential_formula(plan), cohort)
        by_strategy = {name: decisions(plan, rules) for name, rules in plan.strategies.items()}
        with np.errstate(all="ignore"):
            models = models_for(plan, plan.snapshots(cohort))
        of_rules = [node for rule in plan.rules for node in rule.nodes]
        reach = lookback([*_nodes(models.values()), *of_rules, *plan.means.values()], plan)
        self.regressions = Regressions(plan, by_strategy, models, _estimands(plan), reach)

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        plan = _with_sequential_formula(plan)
        if plan.late_entry:
            _check_late_entry(plan, problems)
        if scale := plan.outcome.scale:
            problems.add(
                f"the sequential g-formula models means, so {scale.node.key} cannot be undone. "
                f"Give [outcome] a 'sequential_formula' with {plan.outcome.name} itself on the "
                "left side."
            )

    @classmethod
    def read_at_start(cls, plan: Plan) -> list[Node]:
        return list(read_by_the_first(_with_sequential_formula(plan)))

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        fits: dict[RegressionKey, Fitted] = {}

        def keep(step: BackwardStep, fitted: Fitted) -> None:
            fits[step.key] = fitted

        curves = self._of_the_cohort(completed, completed.weights(times_drawn), rng, keep)
        return self._of_a_target(fits, completed.target) if completed.target else curves

    def original_for(self, target: Members, rng: np.random.Generator) -> Curves:
        return self._of_a_target(self.regressions.first, target)

    def _of_the_cohort(
        self,
        completed: CompletedCohort,
        weights: Array,
        rng: np.random.Generator,
        watcher: RegressionWatcher,
    ) -> Curves:
        """Run every strategy's regressions, and average over the cohort's own members."""
        expected = (
            BackwardPass(self.regressions, completed, strategy, weights, rng, watcher).run()
            for strategy in self.plan.strategies
        )
        at_first = completed.cohort.risk_sets.select(0, weights)
        return self._averaged(expected, completed.snapshots[0], at_first)

    def _of_a_target(self, fits: dict[RegressionKey, Fitted], target: Members) -> Curves:
        """Average over a target, by fits of the regressions that were made already."""
        first = self.plan.first_snapshot(target)
        expected = (self.regressions.transported(fits, one, first) for one in self.plan.strategies)
        return self._averaged(expected, first, target.weights)

    def _averaged(
        self, by_strategy: Iterator[dict[Estimand, Array]], first: Snapshot, weights: Array
    ) -> Curves:
        """Average the predictions for people's first rows, in everyone and in each subgroup."""
        curves, shares = Curves.zeros(self.plan), self.plan.shares(first, weights)
        for arm, by_estimand in enumerate(by_strategy):
            for estimand, expected in by_estimand.items():
                curve_of(estimand, curves)[estimand.horizon, arm] = shares @ expected
        return curves

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        """Fit the original data, and warn of terms that the regressions lack.

        The checks are of the cohort itself, even where the estimates are of a target.
        """
        findings = Findings(Curves.zeros(self.plan))
        with self._watching(findings, completed) as watch:
            findings.curves = self._of_the_cohort(completed, completed.cohort.weights, rng, watch)
        findings.messages += [*formula_warnings(self.plan), *order_warnings(self.plan)]
        return findings

    @contextmanager
    def _watching(
        self, findings: Findings, completed: CompletedCohort
    ) -> Iterator[RegressionWatcher]:
        """Give a watcher that adds to the findings, and keeps the fits for replicates to start
        from.
        """
        first = {}

        def watch(regression: BackwardStep, fitted: Fitted) -> None:
            key = regression.key
            if key not in first and key.decision is not None and key.estimand.kind != "mean":
                self._inspect(regression, fitted, findings, completed)
            first[key] = fitted

        yield watch
        self.regressions.first = first
        if added := carried_terms(self.plan.outcome.terms or [], self.plan):
            text = (
                f"Before the last time, the sequential regressions also have "
                f"{listing(term[0].label for term in added)}, "
                "which the outcome's formula has only as lags."
            )
            findings.messages.append(message("model_terms", text))

    def _inspect(
        self,
        regression: BackwardStep,
        fitted: Fitted,
        findings: Findings,
        completed: CompletedCohort,
    ) -> None:
        """Add one regression's unestimable terms, and at the last horizon its coefficients."""
        plan, key, model, x = self.plan, regression.key, regression.model, regression.x
        time, aliased = plan.times[key.interval], aliases(x, regression.weights)
        for chance, ruled in regression.scenarios:
            if (at_stake := regression.needed * chance).any():
                # In the stratified form all who are fitted on keep the rule, so compare with them.
                change = ruled if plan.settings.stratified else ruled - x
                for term in unsupported_terms(aliased, change.T.dot, at_stake):
                    label = model.design.labels[term]
                    lacking = Unestimable("the sequential regression", label, key.strategy)
                    findings.unestimable.setdefault(lacking, []).append(time)
        if key.estimand.horizon == plan.reported[-1] and not key.estimand.group:
            event = plan.competing if key.estimand.kind == "competing" else None
            name, column = (event or plan.outcome).name, plan.outcome.column
            regressed = _regressed(regression, fitted, completed)
            # Earlier regressions are of predictions, whose own errors no simple formula counts.
            is_of_data = key.interval == key.estimand.horizon and key.decision == 0
            errors = standard_errors(regressed, completed) if is_of_data else iter(())
            rows = coefficient_rows(name, regressed, column, errors, self.plan.disclosure)
            context = {"estimator": self.name, "strategy": key.strategy, "time": time}
            findings.coefficients += [row | context for row in rows]

    def regression_at(
        self, completed: CompletedCohort, strategy: str, index: int, rng: np.random.Generator
    ) -> Regressed:
        """Give the first regression that is fitted at one time, on the way back from
        the last one.
        """
        wanted = RegressionKey(strategy, Estimand("outcome", self.plan.reported[-1]), index, 0)
        found = []

        def watch(regression: BackwardStep, fitted: Fitted) -> None:
            if regression.key == wanted:
                found.append(_regressed(regression, fitted, completed))

        regressions = replace(self.regressions, estimands=[wanted.estimand])
        BackwardPass(regressions, completed, strategy, completed.cohort.weights, rng, watch).run()
        return found[0]

    def start_from(self, other: Self) -> None:
        ours, theirs = (
            [model.design.labels for model in estimator.regressions.models.values()]
            for estimator in (self, other)
        )
        if sorted(ours) == sorted(theirs):
            self.regressions.first = other.regressions.first

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        """List the first regression at each of a few times, on the way back from the
        last horizon.
        """
        plan, last, found, fits = self.plan, int(self.plan.reported[-1]), [], {}
        times = np.linspace(0, last, MOST_TIMES_SCREENED).round()
        starts = np.cumsum([0, *completed.cohort.risk_sets.sizes])

        def watch(step: BackwardStep, fitted: Fitted) -> None:
            key, fits[step.key] = step.key, fitted
            if key.decision == 0 and key.interval in times:
                rows = np.arange(starts[key.interval], starts[key.interval + 1])
                regression = _regressed(step, fitted, completed)
                series = f"{key.estimand.kind} under {key.strategy}"
                if completed.cohort.repeats:  # one event then falls at several times since a start
                    series += f" at {key.interval}"
                name = plan.outcome.name
                found.append(ReliedOn(name, regression, rows, None, series, "sequential_formula"))

        estimands = [Estimand(kind, last) for kind in _kinds(plan)]
        regressions = replace(self.regressions, estimands=estimands)
        for strategy in plan.strategies:
            weights = completed.cohort.weights
            BackwardPass(regressions, completed, strategy, weights, rng, watch).run()
        self.regressions.first = self.regressions.first or fits
        return found

    def adjusted_for(self) -> frozenset[str]:
        return read_by(self.plan, _nodes(self.fitted_models()))

    def fitted_models(self) -> list[Model]:
        return [model for key, model in self.regressions.models.items() if not key.of_leavers]

    @classmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        cited = paragraph.cite(PETERSEN)
        return [f"For the sequential g-formula{cited} we {regressions_in_words(paragraph)}."]


def regressions_in_words(paragraph: Paragraph) -> str:
    among = "everyone at risk and uncensored"
    if paragraph.analysis.estimation.stratified:
        among = "those who had followed each strategy"
    how = "worked back from each time, with" if paragraph.over_time else "predicted the outcome by"
    return f"{how} {paragraph.outcome_model} among {among}"


def _regressed(step: BackwardStep, fitted: Fitted, completed: CompletedCohort) -> Regressed:
    people = completed.cohort.persons[completed.cohort.risk_sets.people(step.key.interval)]
    is_clustered = completed.cohort.repeats
    return Regressed(step.model, fitted, step.x, step.y, step.weights, people, is_clustered)


def _with_sequential_formula(plan: Plan) -> Plan:
    """Put any `sequential_formula` in the place of the outcome's and the competing event's."""
    if plan.sequential_terms is None:
        return plan
    outcome = replace(plan.outcome, terms=plan.sequential_terms, scale=None)
    competing = replace(plan.competing, terms=None, model=None) if plan.competing else None
    return replace(plan, outcome=outcome, competing=competing)


def _check_late_entry(plan: Plan, problems: Problems) -> None:
    """Refuse what reads a late entrant's whole past, as these regressions use every
    recorded row.
    """
    refuse_unknowable(labelled_terms(plan.sequential_terms), "'sequential_formula'", plan, problems)
    refuse_unknowable(plan.means.items(), "'means'", plan, problems)
    for rule in plan.rules:
        if rule.function or np.isinf(lookback(rule.nodes, plan)):
            problems.add(
                f"{rule.title} may read a person's whole past, which is unknown for those who "
                "joined late. Use the parametric estimator."
            )
    if plan.settings.stratified:
        problems.add(
            "whether late entrants followed a strategy from the start is unknown. Remove "
            "'stratified'."
        )


def _nodes(models: Iterable[Model]) -> list[Node]:
    """List the expressions in these models' terms."""
    terms = (term for model in models for term in model.design.terms)
    return [encoding.node for term in terms for encoding in term.encodings]


def _kinds(plan: Plan) -> list[str]:
    return ["outcome", "competing"] if plan.competes else ["outcome"]


def _estimands(plan: Plan) -> list[Estimand]:
    """List what must be carried back, which is one pass for each kind and horizon."""
    every_time = {"rmst", "hazard_ratio"} & set(plan.settings.measures)
    horizons = range(plan.reported[-1] + 1) if every_time else plan.reported.tolist()
    estimands = [Estimand(kind, horizon) for kind in _kinds(plan) for horizon in horizons]
    if plan.means:
        horizons = plan.reported.tolist() if plan.settings.times else range(len(plan.times))
        positions = [None, *range(len(plan.means))]
        estimands += [
            Estimand("mean", horizon, position) for position in positions for horizon in horizons
        ]
    return estimands


def curve_of(estimand: Estimand, curves: Curves) -> Array:
    """Give the array, among the curves, that holds an estimand."""
    if estimand.kind != "mean":
        return curves.outcome if estimand.kind == "outcome" else curves.competing
    return curves.at_risk if estimand.position is None else curves.totals[estimand.position]
