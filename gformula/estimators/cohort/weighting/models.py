"""The models behind the weights, as an estimator holds and describes them."""

from collections.abc import Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import listing
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.chances import Chances, treatment_equations
from gformula.estimators.cohort.coefficients import ReliedOn, equation_coefficients
from gformula.estimators.cohort.cross_fitting import FOLDS
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.exits import Exits
from gformula.estimators.cohort.weighting.weights import Weights
from gformula.expressions.formula import parse_formula
from gformula.messages import message
from gformula.models.families import FAMILIES
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.dependencies import read_by
from gformula.plan.fitting import CompletedCohort, shared_fits
from gformula.plan.plan import Equation, Plan
from gformula.prose import Paragraph, joined, model_in_words


class WeightModels:
    """The models of the treatments and of the exits, with their fits to the original data."""

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        self.plan, self.exits = plan, Exits(plan, cohort)
        self.first: dict[str, Fitted] = {}  # the fits to the original data

    @property
    def of_treatments(self) -> list[Equation]:
        plan = self.plan
        return [one for column in plan.treatments for one in treatment_equations(plan, column)]

    @property
    def equations(self) -> list[Equation]:
        return [*self.of_treatments, *self.exits.equations]

    def fitted_models(self) -> list[Model]:
        return [equation.model for equation in self.equations if equation.model]

    def adjusted_for(self) -> frozenset[str]:
        """Give the columns that the treatments' models read.

        A column that only a model of censoring reads still confounds the treatment.
        """
        return read_by(
            self.plan, [node for equation in self.of_treatments for node in equation.predictors]
        )

    def fit(self, completed: CompletedCohort, sampling: Array, rng: np.random.Generator) -> Weights:
        """Fit the models with these sampling weights, and give the weights that follow."""
        return Weights(Chances(completed, sampling, rng, self.first), self.exits)

    def start_from(self, other: "WeightModels") -> None:
        self.first = shared_fits(other.first, other.equations, self.equations)

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        """List the models' regressions, for screening."""
        chances = self.fit(completed, completed.cohort.weights, rng).chances
        self.first = {key: of.fitted for key, of in chances.regressions.items()} | self.first
        return [
            ReliedOn(
                self._lender(equation), regression, completed.source.rows_of(equation), equation
            )
            for equation in self.equations
            if (regression := chances.regressions.get(equation.key))
        ]

    def _lender(self, equation: Equation) -> str:
        """Give the column to whose formula a term must be added, for this model to have it."""
        if equation.name in self.exits.borrowing:
            return self.plan.outcome.name
        censoring = self.plan.censoring
        return censoring.name if censoring and equation.role == "leaving" else equation.name

    def fit_original(
        self, completed: CompletedCohort, rng: np.random.Generator, estimator: str
    ) -> tuple[Weights, Findings]:
        """Weigh the original data and keep the fits. The findings lack only their curves."""
        exits, chances = self.exits, Chances(completed, completed.cohort.weights, rng, {})
        weights, findings = Weights(chances, exits), Findings(Curves.zeros(self.plan))
        self.first = {key: model.fitted for key, model in chances.regressions.items()}
        for equation in self.equations:
            if regression := chances.regressions.get(equation.key):
                findings.coefficients += equation_coefficients(
                    equation, regression, completed, estimator
                )
        if exits.borrowing:
            findings.messages.append(
                message(
                    "model_terms",
                    f"For want of a formula, the weights model {listing(exits.borrowing)} on the "
                    "terms of the outcome and the treatment, and time.",
                )
            )
        return weights, findings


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
