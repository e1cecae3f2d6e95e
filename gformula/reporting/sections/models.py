"""The rules, and the coefficients of the models that all strategies share."""

from collections.abc import Iterator

import pandas as pd

from gformula.reporting.sections.base import Content, Text, captioned
from gformula.reporting.view import View


def models(view: View) -> Iterator[Content]:
    rules = [
        (view.label(name), variable, str(rule))
        for name, own in view.analysis.strategies.items()
        for variable, rule in own.items()
    ]
    if rules:
        yield captioned(
            pd.DataFrame(rules, columns=["strategy", "variable", "rule"]), "Strategies."
        )
    coefficients = view.tables["coefficients"]
    imputed = ", in the first imputation." if view.facts.imputer else ""
    for model, rows in coefficients[coefficients["strategy"] == ""].groupby("model", sort=False):
        columns = ["part", "term", "coefficient"]
        if rows["note"].any():
            columns.append("note")
        yield captioned(rows[columns], f"The model for {model}{imputed}")
    yield Text(
        "All coefficients, including those of any sequential regressions, are in "
        "`tables/coefficients.csv`.",
        literal=False,
    )
