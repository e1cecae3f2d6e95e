"""The coefficients of every regression.

Those that tell of few people are withheld as each is fitted, since that takes its rows.
"""

from collections.abc import Iterator

import pandas as pd

from gformula.disclosure import blanked
from gformula.estimators.cohort.coefficients import equation_coefficients
from gformula.reporting.manuscript import captioned
from gformula.reporting.view import View
from gformula.topics.base import Content, Exhibit, Guard, Section, Study, Text, Topic

COLUMNS = ["estimator", "model", "strategy", "time", "part", "term", "coefficient", "note", "se"]


def _table(study: Study) -> pd.DataFrame:
    """Gather each estimator's coefficients, and those of the weights behind what was observed."""
    observed = study.diagnostics.observed
    rows = [row for found in study.diagnostics.findings.values() for row in found.coefficients]
    for equation in observed.exits.equations:
        regression = observed.regressions[equation.key]
        rows += equation_coefficients(equation, regression, study.completed, "observed")
    return pd.DataFrame(rows, columns=COLUMNS)


def _rule(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold a strategy's own regressions along with its estimate, and round the rest."""
    if guard.gate and (hidden := guard.gate.hides(table[["estimator", "strategy"]])).any():
        table = blanked(table, hidden, ["coefficient", "se"])
        table["note"] = table["note"].mask(hidden, "withheld")
    return guard.rule.with_rough(table, "coefficient", "se", within=table["se"] / 3)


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
    _rule,
    _table,
    exhibits=[Exhibit(Section.MODELS, _models, 1, needs_rows=False)],
)
