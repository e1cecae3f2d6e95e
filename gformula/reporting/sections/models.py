"""The terms that the models may lack, and the coefficients of those that all strategies share."""

from collections.abc import Iterator

from gformula.reporting.model_checks import NOTHING_FOUND, model_checks_table
from gformula.reporting.sections.base import Content, Text, captioned
from gformula.reporting.view import View


def models(view: View) -> Iterator[Content]:
    if (checks := view.tables.get("model_checks")) is not None:
        yield model_checks_table(checks) if len(checks) else Text(NOTHING_FOUND)
    coefficients = view.tables["coefficients"]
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
