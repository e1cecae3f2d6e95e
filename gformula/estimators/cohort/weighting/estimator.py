"""Inverse probability weighting: the followers' own risks or means, weighted up to everyone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems, listing
from gformula.estimators.cohort.base import CohortEstimator, Findings
from gformula.estimators.cohort.chances import FOLDS, Chances, treatment_equations
from gformula.estimators.cohort.coefficients import ReliedOn, equation_coefficients
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.exits import Exits
from gformula.estimators.cohort.weighting.weights import Weights, check_weighting
from gformula.expressions.formula import parse_formula
from gformula.messages import message
from gformula.models.families import FAMILIES
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation, Plan, read_by
from gformula.prose import Paragraph, joined, model_in_words

CAIN = (
    "Cain LE, Robins JM, Lanoy E, Logan R, Costagliola D, Hern\N{LATIN SMALL LETTER A WITH ACUTE}n "
    "MA. When to start treatment? A systematic approach to the comparison of dynamic regimes using "
    "observational data. Int J Biostat 2010;6(2):Article 18."
)


class Weighting(CohortEstimator):
    """Estimates from each strategy's followers, weighted by their inverse chance of
    following it.
    """

    name = "ipw"
    title = "inverse probability weighting"
    rests_on = "the models of treatment and censoring"
    weighs = weighs_followers = has_every_time = True

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        super().__init__(plan, cohort)
        self.exits = Exits(plan, cohort)

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        check_weighting(cls.name, plan, problems)

    @property
    def of_treatments(self) -> list[Equation]:
        plan = self.plan
        return [one for column in plan.treatments for one in treatment_equations(plan, column)]

    @property
    def equations(self) -> list[Equation]:
        return [*self.of_treatments, *self.exits.equations]

    def weigh(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Weights:
        """Fit the models to one sample, and give the weights that follow."""
        chances = Chances(completed, completed.weights(times_drawn), rng, self.first)
        return Weights(chances, self.exits)

    def weigh_original(
        self, completed: CompletedCohort, rng: np.random.Generator, estimator: str
    ) -> tuple[Weights, Findings]:
        """Weigh the original data and keep the fits. The findings lack only their curves."""
        self.first = {}
        weights, findings = self.weigh(completed, None, rng), Findings(Curves.zeros(self.plan))
        regressions = weights.chances.regressions
        self.first = {key: regression.fitted for key, regression in regressions.items()}
        for equation in self.equations:
            if regression := regressions.get(equation.key):
                rows = equation_coefficients(equation, regression, completed, estimator)
                findings.coefficients += rows
        if borrowing := self.exits.borrowing:
            text = (
                f"For want of a formula, the weights model {listing(borrowing)} on the terms of "
                "the outcome and the treatment, and time."
            )
            findings.messages.append(message("model_terms", text))
        return weights, findings

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        return self._curves(self.weigh(completed, times_drawn, rng))

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        weights, findings = self.weigh_original(completed, rng, self.name)
        return replace(findings, curves=self._curves(weights), weights=weights)

    def _curves(self, weights: Weights) -> Curves:
        curves = Curves.zeros(self.plan)
        curves.at_risk[:] = 1.0  # the totals are means already
        for strategy in self.plan.strategies:
            add_weighted_curves(curves, strategy, weights)
        return curves

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        regressions = self.weigh(completed, None, rng).chances.regressions
        self.first = {key: of.fitted for key, of in regressions.items()} | self.first
        return [
            ReliedOn(self._lender(one), regressions[one.key], completed.source.rows_of(one), one)
            for one in self.equations
            if one.key in regressions
        ]

    def _lender(self, equation: Equation) -> str:
        """Give the column to whose formula a term must be added, for this model to have it."""
        if equation.name in self.exits.borrowing:
            return self.plan.outcome.name
        censoring = self.plan.censoring
        return censoring.name if censoring and equation.role == "leaving" else equation.name

    def adjusted_for(self) -> frozenset[str]:
        """Give the columns that the treatments' models read.

        A column that only a model of censoring reads still confounds the treatment.
        """
        return read_by(self.plan, [node for one in self.of_treatments for node in one.predictors])

    def adjusts_over_time(self) -> bool:
        return any(equation.fitted_at != "first" for equation in self.of_treatments)

    @classmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        estimate = paragraph.facts.outcome_kind.unadjusted
        how = f"censored people when they departed from a strategy, and took weighted {estimate}"
        if not paragraph.over_time:
            how = "took weighted means among those whose treatment agreed with each strategy"
        return [
            f"For inverse probability weighting{paragraph.cite(CAIN)} we {how}.",
            *weights_in_words(paragraph),
        ]


def add_weighted_curves(curves: Curves, strategy: str, weights: Weights) -> None:
    """Put into `curves` the weighted risks or means of one strategy's followers."""
    completed, plan = weights.completed, weights.completed.plan
    arm = list(plan.strategies).index(strategy)
    shares = weights.shares(strategy)
    means = np.zeros((2, len(plan.times), len(shares)))  # the outcome's and the competing event's
    for index, steps in enumerate(weights.under(strategy)):
        at_risk = completed.cohort.risk_sets.select(index, shares)
        for position, node in enumerate(plan.means.values()):
            values = completed.snapshots[index].array(node)
            curves.totals[position, index, arm] = _mean(at_risk, steps.treated[-1], values)
        outcomes = completed.outcomes(index)
        if index in plan.due:
            means[0, index] = _mean(at_risk, steps.uncensored, outcomes.response)
        if plan.competes:
            means[1, index] = _mean(at_risk, steps.uncensored, outcomes.competing)
    curves.outcome[:, arm], curves.competing[:, arm] = plan.outcome_kind.curves(*means)


def _mean(shares: Array, weights: Array, values: Array) -> Array:
    """Average the values for everyone, and for each subgroup. Without any weight, it is NaN."""
    return np.asarray(shares @ (weights * values) / (shares @ weights))


def weights_in_words(paragraph: Paragraph) -> Iterator[str]:
    """Describe the followers' weights for the methods: their models, floor and truncation."""
    yield from models_in_words(paragraph)
    if paragraph.analysis.treatments or paragraph.facts.exits:
        floor = paragraph.analysis.estimation.min_probability
        chance = "the cumulative chance of following a strategy uncensored"
        yield f"We kept {chance} at {floor:g} or more."
    yield from truncation_in_words(
        paragraph, "The weights of each strategy's followers at each time"
    )


def truncation_in_words(paragraph: Paragraph, which: str) -> Iterator[str]:
    if percentiles := paragraph.analysis.estimation.truncate:
        yield f"{which} were truncated at percentiles {percentiles[0]:g} and {percentiles[1]:g}."


def models_in_words(paragraph: Paragraph) -> Iterator[str]:
    """Describe the models behind the weights for the methods."""
    analysis, models = paragraph.analysis, []
    treatments = {name for rules in analysis.strategies.values() for name in rules}
    for variable in analysis.variables:
        if variable.formula and (name := parse_formula(variable.formula).response) in treatments:
            regression = FAMILIES[variable.family or "binary"].regression
            models.append(f"{analysis.label(name)} by {model_in_words(variable, regression)}")
    if not (models := [*models, *_exits_in_words(paragraph)]):
        yield "Nobody was censored and no treatment was set, so all weights were 1."
        return
    yield f"For the weights we modelled {'; and '.join(models)}."
    parts = (*analysis.variables, analysis.censoring, analysis.outcome)
    if any(model and model.learner for model in parts):
        yield f"Learners were cross-fitted in {FOLDS} folds."


def _exits_in_words(paragraph: Paragraph) -> Iterator[str]:
    facts, analysis = paragraph.facts, paragraph.analysis
    for way in facts.exits:
        is_competing = way.name == facts.competing
        given = analysis.competing if is_competing else analysis.censoring
        model = f"{paragraph.pooled}logistic regression"
        if way.learner and given:
            model = model_in_words(given, "")
        name = "censoring" if way.name == facts.censoring else analysis.label(way.name)
        terms = joined([analysis.label(column) for column in way.columns])
        yield f"{name} by {model}{f' on {terms}' if terms else ''}"
