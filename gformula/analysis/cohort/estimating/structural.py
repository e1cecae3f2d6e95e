"""A structural model's coefficients, with intervals from the replicates."""

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.estimators.cohort.structural.estimator import structural_title
from gformula.inference.replicates import Replicates, of_quantities
from gformula.inference.summary import derived_table

VALUES = ["coefficient", "se", "estimate", "lower", "upper", "p_value"]


def structural_table(
    prepared: Prepared, replicates: Replicates, of_first_fit: pd.DataFrame
) -> pd.DataFrame:
    """Tabulate a structural model's coefficients, with their intervals.

    `of_first_fit` is the table of all coefficients, which says which ones must be withheld.
    """
    listed, measure = prepared.stored.coefficients, prepared.plan.outcome_kind.coefficient
    theirs = of_quantities(replicates, np.arange(-len(listed), 0))
    if np.isnan(theirs.imputed).all():
        return pd.DataFrame()
    methods, level = prepared.schedule.methods, prepared.spec.inference.level
    table = derived_table(pd.DataFrame(listed), theirs, methods, level)
    table = table.assign(coefficient=table["estimate"], measure=measure)
    if measure == "odds_ratio":
        limits = ["estimate", "lower", "upper"]
        with np.errstate(over="ignore"):
            table = table.assign(**np.exp(table[limits]))
    table = table[table["term"] != "intercept"].reset_index(drop=True)
    notes = of_first_fit.drop_duplicates(["model", "term"]).set_index(["model", "term"])["note"]
    among = table["subgroup"].map(lambda label: f", among {label}" if label else "")
    table["note"] = notes[
        list(zip(table["model"].map(structural_title) + among, table["term"], strict=True))
    ].to_numpy()
    table.loc[table["note"].isin(["withheld", "not estimable"]), VALUES] = np.nan
    return table[["model", "subgroup", "term", "method", "measure", *VALUES, "note"]]
