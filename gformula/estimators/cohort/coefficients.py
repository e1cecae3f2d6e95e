"""A fit's coefficients as rows of a table, and the terms that the data cannot estimate."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from gformula.data.columns import Column
from gformula.disclosure import Disclosure, is_small
from gformula.models.algebra import aliases
from gformula.models.covariance import covariance, uncentring
from gformula.models.design import Design
from gformula.models.families.base import ParametricFit, Sample
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation

UNSUPPORTED_SHARE = 0.005
FormulaKey = Literal["formula", "sequential_formula", "msm_formula"]
TableRows = list[dict[str, Any]]


def unsupported_terms(
    combinations: dict[int, Array], linear: Any, weights: Array | None = None
) -> list[int]:
    """List the aliased terms whose relation to the others does not hold for these people."""
    return [
        term
        for term, combination in combinations.items()
        if np.average(np.abs(linear(combination)) > 1e-4, weights=weights) > UNSUPPORTED_SHARE
    ]


def aliased_terms(equation: Equation, completed: CompletedCohort) -> dict[int, Array]:
    """Find a model's columns that follow from its others, each with its combination of those."""
    x, _, people = completed.fitting_data(equation)
    return aliases(x, completed.cohort.weights[people])


class Regressed(NamedTuple):
    """A fit, with the rows that it was made on."""

    model: Model
    fitted: Fitted
    x: Array
    y: Array
    weights: Array
    people: Array  # as they lie in the source
    is_clustered: bool = False  # one person's rows are not independent

    @property
    def sample(self) -> Sample:
        """The rows as they were fitted, with any dropped terms and penalty applied."""
        model = self.model
        sample = Sample(self.x, self.y, self.weights, model.levels, model.bounds)
        return model.apply(self.fitted.choice, sample)

    def groups(self, completed: CompletedCohort) -> Array | None:
        """Give each row's group, where clusters or weights call for a sandwich variance."""
        cohort, clusters = completed.source.cohort, completed.plan.population.clusters
        if clusters is not None:
            return np.asarray(clusters[cohort.people[self.people]])
        return self.people if self.is_clustered or np.ptp(cohort.weights) else None


def regressed(equation: Equation, fitted: Fitted, completed: CompletedCohort) -> Regressed:
    """Pair an equation's fit with the rows that it was made on."""
    assert equation.model
    x, y, people = completed.fitting_data(equation)
    return Regressed(equation.model, fitted, x, y, completed.cohort.weights[people], people)


class ReliedOn(NamedTuple):
    """A regression that an estimate rests on, and the formula that gives its terms."""

    column: str  # whose formula
    regression: Regressed
    rows: Array  # where its own lie among all the cohort's, time by time
    equation: Equation | None = None  # None for a step of the sequential estimator
    series: str = ""  # the errors of one series' regressions are independent
    key: FormulaKey = "formula"


def title_of(equation: Equation) -> str:
    """Name an equation's model as the table of coefficients does."""
    return equation.key.replace(equation.name, equation.left.key, 1)


def equation_coefficients(
    equation: Equation, regression: Regressed, completed: CompletedCohort, estimator: str
) -> TableRows:
    """Make the table's rows for a model that all strategies and times share."""
    errors = standard_errors(regression, completed)
    rule = completed.plan.disclosure
    rows = coefficient_rows(title_of(equation), regression, equation.column, errors, rule)
    return [row | {"estimator": estimator, "strategy": "", "time": np.nan} for row in rows]


def standard_errors(regression: Regressed, completed: CompletedCohort) -> Iterator[float]:
    """Give the coefficients' standard errors in the table's order, as far as they are known."""
    fit, centres = regression.fitted.fit, regression.model.design.centres
    if not isinstance(fit, ParametricFit):
        return
    if (centred := covariance(fit, regression.sample, regression.groups(completed))) is not None:
        to_written = uncentring(centres, len(fit.coefficients()), len(centred))
        variances = np.diag(to_written @ centred @ to_written.T)
        yield from np.sqrt(np.where(variances > 0, variances, np.nan))


def coefficient_rows(
    name: str, regression: Regressed, column: Column, errors: Iterator[float], rule: Disclosure
) -> TableRows:
    """Make a row for each coefficient, and withhold those that tell of few people."""
    model, fitted = regression.model, regression.fitted
    if not isinstance(fitted.fit, ParametricFit):
        return []
    design, choice = model.design, fitted.choice
    notes = dict.fromkeys(aliases(regression.x, regression.weights), "not estimable")
    for term in design.terms:
        span = range(term.span.start, term.span.stop)
        if term.label in choice.dropped:
            notes |= dict.fromkeys(span, "dropped by AIC")
        elif term.label in choice.smoothness:
            notes |= dict.fromkeys(span, f"penalty {choice.smoothness[term.label]:.3g}")

    def named(text: str) -> str:
        start, _, level = text.rpartition("level ")
        if level[-1:].isdigit() and "level " in text:
            return f"{start}level {column.label_of(float(level))}"
        return text

    rows = [
        {
            "model": name,
            "part": named(part),
            "term": label,
            "coefficient": np.nan if position in notes and not coef[position] else value,
            "note": notes.get(position, ""),
        }
        for part, coef in fitted.fit.coefficients().items()
        for position, (label, value) in enumerate(
            zip(design.labels, design.uncentred(coef), strict=True)
        )
    ]
    extras = fitted.fit.extras().items()
    rows += [
        {"model": name, "part": "other", "term": named(t), "coefficient": v, "note": ""}
        for t, v in extras
    ]
    rows = [row | {"se": next(errors, np.nan)} for row in rows]
    hidden = {design.labels[position] for position in _of_few_people(regression, rule)}
    withheld = {"coefficient": np.nan, "se": np.nan, "note": "withheld"}
    return [row | withheld if row["term"] in hidden else row for row in rows]


def _of_few_people(regression: Regressed, rule: Disclosure) -> set[int]:
    """Find the coefficients that tell of a few people, or give a small count of events."""
    x, y, people = regression.x, regression.y, regression.people
    counts_events = rule.hides_counts and np.isin(y, (0, 1)).all()

    def are_few(rows: Array) -> bool:
        rows = rows & (regression.weights > 0)
        if counts_events and is_small(np.bincount(y[rows] > 0), rule.min_count).any():
            return True
        return bool(is_small(np.count_nonzero(np.bincount(people[rows])), rule.fewest_described))

    return columns_of_few(regression.model.design, x, are_few, rule)


def columns_of_few(
    design: Design, x: Array, are_few: Callable[[Array], bool], rule: Disclosure
) -> set[int]:
    """Find the columns of a design that single out a few people, as that of a rare level does.

    `are_few` judges a set of rows, given as flags.
    """
    if are_few(np.ones(x.shape[1], dtype=bool)):
        return set(range(len(x)))
    hidden: set[int] = set()
    for term in design.terms:
        span, columns = range(term.span.start, term.span.stop), x[term.span]
        if not len(columns):
            continue
        # A level's column has two values, and a product with one is constant off that level.
        usual = np.quantile(columns[:, :: x.shape[1] // 1000 + 1], 0.5, axis=1, method="lower")
        is_unusual = columns != usual[:, None]
        is_least = columns == columns.min(axis=1, keepdims=True)
        has_two = (is_least | (columns == columns.max(axis=1, keepdims=True))).all(axis=1)
        few = [
            at
            for at, rows, is_level in zip(span, is_unusual, has_two, strict=True)
            if are_few(rows) or (is_level and are_few(~rows))
        ]
        hidden.update(span if few and rule.hides_counts else few)
        if has_two.all() and are_few(is_least.all(axis=0)):  # the level that the others are against
            hidden.update([0, *span])
    return hidden
