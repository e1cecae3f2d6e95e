"""The terms that the models may lack, for a reader."""

import pandas as pd

from gformula.measures import MEASURES

NOTHING_FOUND = (
    "The regressions were screened for lacking terms, lags, curves and interactions with "
    "treatment, among the analysis's own columns. The data call for none."
)


def model_checks_table(checks: pd.DataFrame) -> pd.DataFrame:
    first = checks.iloc[0]
    measure = MEASURES[first["measure"]]
    kinds = {"formula": "", "sequential_formula": ", sequential", "msm_formula": ", structural"}
    table = pd.DataFrame(
        {
            "Model": checks["model"] + checks["key"].map(kinds),
            "Term": checks["term"],
            "p": [f"{p:.1g}" if p >= 1e-6 else "< 1e-06" for p in checks["p_value"]],
            "Move": (checks["move"] * measure.shown_times).map("{:+.2g}".format),
            "In standard errors": (checks["move"] / checks["se"])
            .map("{:+.1f}".format, na_action="ignore")
            .fillna(""),
        }
    )
    among = f" among {first['subgroup']}" if first["subgroup"] else ""
    table.attrs["caption"] = (
        f"Terms that the models may lack, and how far each moves the {first['estimator']} "
        f"{measure.words} for '{first['strategy']}'{among}"
        f"{', per 100,' if measure.in_percent else ''} when added after those above it."
        + ("" if checks["matters"].any() else " That is too little, or too uncertain, to matter.")
    )
    return table
