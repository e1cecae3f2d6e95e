"""The coefficients of every regression, and the terms that the data cannot estimate.

Those that tell of few people are withheld as each is fitted, since that takes its rows.
"""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from gformula.errors import listing
from gformula.estimators.cohort.base import Unestimable
from gformula.estimators.cohort.coefficients import equation_coefficients
from gformula.messages import Message, message
from gformula.prose import joined, times_in_words
from gformula.reporting.manuscript import captioned
from gformula.reporting.view import View
from gformula.topics.base import Content, Exhibit, Section, Study, Text, Topic, withheld_as_made

COLUMNS = ["estimator", "model", "strategy", "time", "part", "term", "coefficient", "note", "se"]


def _table(study: Study) -> pd.DataFrame:
    """Gather each estimator's coefficients, and those of the weights behind what was observed."""
    observed = study.diagnostics.observed
    rows = [row for found in study.diagnostics.findings.values() for row in found.coefficients]
    for equation in observed.exits.equations:
        regression = observed.regressions[equation.key]
        rows += equation_coefficients(equation, regression, study.completed, "observed")
    return pd.DataFrame(rows, columns=COLUMNS)


def _unestimable(table: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn of terms that a strategy depends on and that the data cannot estimate."""
    by_model: dict[str, dict[Unestimable, list[float]]] = defaultdict(dict)
    for findings in study.diagnostics.findings.values():
        for key, times in findings.unestimable.items():
            by_model[key.model][key] = times
    for model, unestimable in by_model.items():
        terms = list(dict.fromkeys(key.term for key in unestimable))
        strategies = list(dict.fromkeys(f"'{key.strategy}'" for key in unestimable))
        when = times_in_words(
            (time for times in unestimable.values() for time in times), study.clock
        )
        yield message(
            "unestimable_term",
            f"In {model}, the {'term' if len(terms) == 1 else 'terms'} {listing(terms, 4)} "
            "cannot be estimated, being constant in the data or following from other terms. "
            f"This matters for {joined(strategies)} at {when}, where no effect is assumed. "
            "Simplify that model, or choose a strategy that some people follow.",
            about=(model, *terms),
        )


def _models(view: View) -> Iterator[Content]:
    """Show the coefficients of each model that all strategies share."""
    coefficients = view[COEFFICIENTS]
    text = (
        "All coefficients, with those of any sequential regressions, are in "
        "`tables/coefficients.csv`."
    )
    if view.facts.imputer:
        text += (
            " They are from the first imputation, so their standard errors leave out the "
            "uncertainty of imputing."
        )
    if "se" in coefficients and (view.analysis.weights or view.analysis.cluster):
        text += " Standard errors are robust to the sampling weights and clusters."
    yield Text(text, literal=False)
    shared = coefficients[coefficients["strategy"] == ""].drop_duplicates(["model", "part", "term"])
    for model, rows in shared.groupby("model", sort=False):
        columns = [column for column in ("part", "term", "coefficient", "se") if column in rows]
        if rows["note"].any():
            columns.append("note")
        shown = rows[columns].rename(columns={"se": "standard error"})
        yield captioned(shown, f"The model for {model}.")


COEFFICIENTS = Topic(
    "coefficients",
    withheld_as_made,
    _table,
    _unestimable,
    [Exhibit(Section.MODELS, _models, 1, needs_rows=False)],
)
