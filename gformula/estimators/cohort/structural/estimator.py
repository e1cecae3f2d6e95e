"""A regression of the outcome on treatment history, in which everyone counts by their weight."""

from dataclasses import replace
from typing import Self

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.chances import Chances
from gformula.estimators.cohort.coefficients import Regressed, ReliedOn, coefficient_rows
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.parametric.advice import Inspection
from gformula.estimators.cohort.parametric.simulation import Simulation, average
from gformula.estimators.cohort.structural import regimes
from gformula.estimators.cohort.structural.stabilised import Numerators, StabilisedWeights
from gformula.estimators.cohort.weighting.estimator import (
    Weighting,
    add_weighted_curves,
    models_in_words,
    truncation_in_words,
)
from gformula.estimators.cohort.weighting.weights import Weights, check_weighting
from gformula.expressions.syntax import name_key
from gformula.models.families.base import ParametricFit
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort, shared_fits
from gformula.plan.plan import Plan
from gformula.prose import Paragraph

ROBINS_HERNAN_BRUMBACK = (
    "Robins JM, Hern\N{LATIN SMALL LETTER A WITH ACUTE}n MA, Brumback B. Marginal structural "
    "models and causal inference in epidemiology. Epidemiology 2000;11:550-560."
)


def structural_title(event: str) -> str:
    """Give the name of an event's structural model in the table of coefficients."""
    return f"{event} (structural)"


class Structural(Weighting):
    """Estimates by a marginal structural model, which it fits with stabilised weights.

    Its natural course is what was observed, weighted for loss to follow-up.
    """

    name = "msm"
    title = "marginal structural model"
    rests_on = "'msm_formula', and the models of treatment and censoring"
    weighs_followers = False

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        super().__init__(plan, cohort)
        self.predicting = regimes.plan_for_predicting(plan)
        with np.errstate(all="ignore"):
            self.numerators = Numerators(plan, cohort, self.exits)
        # The fits to the original data, beside those of the denominators in `first`.
        self.first_structural: dict[str, Fitted] = {}
        self.first_numerators: dict[str, Fitted] = {}

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        check_weighting(cls.name, plan, problems)
        if plan.means:
            problems.add("\"msm\" does not estimate 'means'. Remove that key, or this estimator.")
        if not plan.rules:
            problems.add('"msm" needs a treatment. Add [strategies], such as never and always.')
        elif plan.structural:
            regimes.check_strategies(plan, problems)
            regimes.check_formula(plan, problems)
        elif not (problems.found or plan.late_entry):
            terms = list(map(name_key, plan.treatments))
            once = regimes.set_once(plan)
            terms = [f"baseline({term})" if term.strip("`") in once else term for term in terms]
            if plan.timeline.time and len(plan.due) > 1:
                terms.append(f"factor({name_key(plan.timeline.time)})")
            problems.add(
                f'"msm" needs its model. In [outcome], begin with msm_formula = '
                f'"{name_key(plan.outcome.name)} ~ {" + ".join(terms)}".'
            )

    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        chances = Chances(completed, completed.weights(times_drawn), rng, self.first)
        return self._predicted(chances, self._fit(chances)[0])

    def _fit(self, chances: Chances) -> tuple[dict[str, Regressed], StabilisedWeights, Chances]:
        """Fit the numerators, and then each structural model with the weights that they give."""
        completed, settings = chances.completed, self.plan.settings
        numerators = Chances(completed, chances.weights, chances.rng, self.first_numerators)
        stabilised, regressions = self.numerators.weights(chances, numerators), {}
        for equation in self.plan.structural:
            assert equation.model
            x, y, people = completed.fitting_data(equation)
            weights = stabilised.used[completed.rows_of(equation)] * chances.weights[people]
            first = self.first_structural.get(equation.key)
            fitted = equation.model.fit(x, y, weights, chances.rng, first, settings.reselect)
            persons = completed.cohort.persons[people]
            regressions[equation.key] = Regressed(
                equation.model, fitted, x, y, weights, persons, is_clustered=True
            )
        return regressions, stabilised, numerators

    def _predicted(
        self, chances: Chances, regressions: dict[str, Regressed], watch: Inspection | None = None
    ) -> Curves:
        """Average the models' predictions under each strategy."""
        plan, small, sampling = self.plan, self.predicting, chances.weights
        cohort = replace(chances.completed.cohort, weights=sampling)
        people = np.flatnonzero(sampling)
        fits = {key: regression.fitted for key, regression in regressions.items()}
        watcher = watch.prediction if watch else None
        predicted = average(Simulation(small, fits, chances.rng, watcher), cohort, people)
        curves = Curves.zeros(plan)
        for arm, (strategy, rules) in enumerate(plan.strategies.items()):
            if rules:
                own = list(small.strategies).index(strategy)
                curves.outcome[:, arm] = predicted.outcome[:, own]
                curves.competing[:, arm] = predicted.competing[:, own]
            else:
                weights = Weights(chances, self.exits, treatments=())
                add_weighted_curves(curves, strategy, weights)
        curves.coefficients[:, 0] = np.concatenate(list(map(_as_written, regressions.values())))
        return curves

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        weights, findings = self.weigh_original(completed, rng, self.name)
        plan, chances = self.plan, weights.chances
        regressions, findings.stabilised, numerators = self._fit(chances)
        self.first_structural = {key: regression.fitted for key, regression in regressions.items()}
        self.first_numerators = {key: of.fitted for key, of in numerators.regressions.items()}
        inspection = Inspection(plan, completed, list(plan.structural), batches=1)
        findings.curves = self._predicted(chances, regressions, inspection)
        findings.unestimable = {
            lacking._replace(model="the structural model"): times
            for lacking, times in inspection.unestimable.items()
        }
        for equation in plan.structural:
            # Their errors must allow for the weights being estimated, so the replicates give them.
            title, regression = structural_title(equation.name), regressions[equation.key]
            rows = coefficient_rows(title, regression, equation.column, iter(()), plan.disclosure)
            context = {"estimator": self.name, "strategy": "", "time": np.nan}
            findings.coefficients += [row | context for row in rows]
        return findings

    def start_from(self, other: Self) -> None:
        super().start_from(other)
        theirs, ours = other.plan.structural, self.plan.structural
        self.first_structural = shared_fits(other.first_structural, theirs, ours)

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        of_weights = super().relied_on(completed, rng)
        chances = Chances(completed, completed.cohort.weights, rng, self.first)
        regressions, outcome = self._fit(chances)[0], self.plan.outcome.name
        return of_weights + [
            ReliedOn(
                outcome,
                regressions[equation.key],
                completed.rows_of(equation),
                equation,
                series=equation.key,
                key="msm_formula",
            )
            for equation in self.plan.structural
        ]

    def fitted_models(self) -> list[Model]:
        structural = [equation.model for equation in self.plan.structural if equation.model]
        return [*super().fitted_models(), *structural]

    @classmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        formula = paragraph.analysis.outcome.msm_formula or ""
        return [
            f"For the marginal structural model{paragraph.cite(ROBINS_HERNAN_BRUMBACK)} we fitted "
            f"a {paragraph.regression} regression of {paragraph.outcome} on "
            f"{formula.partition('~')[2].strip()}, with stabilised weights, and averaged its "
            "predictions under each strategy. The weights' numerators were modelled on past "
            "treatment, time and that regression's baseline terms.",
            *models_in_words(paragraph),
            *truncation_in_words(paragraph, "The stabilised weights of all intervals"),
        ]


def _as_written(regression: Regressed) -> Array:
    """Give the coefficients of the terms before centring. One that cannot be estimated is NaN."""
    fit = regression.fitted.fit
    assert isinstance(fit, ParametricFit)
    (centred,) = fit.coefficients().values()
    return np.where(centred == 0, np.nan, regression.model.design.uncentred(centred))
