"""The terms that the models may lack, and how far each would move the answer."""

from collections.abc import Iterator

import pandas as pd

from gformula.measures import MEASURES
from gformula.reporting.view import View
from gformula.topics.base import Content, Exhibit, Section, Text, Topic, rough

NOTHING_FOUND = (
    "The regressions were screened for lacking terms, lags, curves and interactions with "
    "treatment, among the analysis's own columns. The data call for none."
)


def model_checks_table(checks: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the lacking terms for a reader."""
    first = checks.iloc[0]
    measure = MEASURES[first["measure"]]
    kinds = {"formula": "", "sequential_formula": ", sequential", "msm_formula": ", structural"}
    errors = (checks["move"] / checks["se"]).map("{:+.1f}".format, na_action="ignore")
    table = pd.DataFrame({"Model": checks["model"] + checks["key"].map(kinds)})
    table["Term"] = checks["term"]
    table["p"] = [f"{p:.1g}" if p >= 1e-6 else "< 1e-06" for p in checks["p_value"]]
    table["Move"] = (checks["move"] * measure.shown_times).map("{:+.2g}".format)
    table["In standard errors"] = errors.fillna("")
    among = f" among {first['subgroup']}" if first["subgroup"] else ""
    table.attrs["caption"] = (
        f"Terms that the models may lack, and how far each moves the {first['estimator']} "
        f"{measure.words} for '{first['strategy']}'{among}"
        f"{', per 100,' if measure.in_percent else ''} when added after those above it."
        + ("" if checks["matters"].any() else " That is too little, or too uncertain, to matter.")
    )
    return table


def _found(view: View) -> Iterator[Content]:
    """Show the table, or say that the models were screened and nothing was found."""
    if MODEL_CHECKS in view:
        checks = view[MODEL_CHECKS]
        yield model_checks_table(checks) if len(checks) else Text(NOTHING_FOUND)


MODEL_CHECKS = Topic(
    "model_checks",
    rough("statistic", "p_value", "move", "se"),
    exhibits=[Exhibit(Section.MODELS, _found, needs_rows=False)],
)
