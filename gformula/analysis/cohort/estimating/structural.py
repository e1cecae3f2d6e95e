"""A structural model's coefficients, with intervals from the replicates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.estimators.cohort.structural.estimator import structural_title
from gformula.inference.intervals import INTERVALS
from gformula.inference.replicates import Replicates, of_quantities
from gformula.inference.summary import summarise

VALUES = ["coefficient", "se", "estimate", "lower", "upper", "p_value"]


def structural_table(
    prepared: Prepared, replicates: Replicates, of_first_fit: pd.DataFrame
) -> pd.DataFrame:
    """`of_first_fit` is the table of all coefficients, which says which ones must be withheld."""
    listed, measure = prepared.stored.coefficients, prepared.plan.outcome_kind.coefficient
    theirs = of_quantities(replicates, np.arange(-len(listed), 0))
    methods = [method for method in prepared.schedule.methods if method.name != "rubin"]
    methods = methods or [INTERVALS["none"]]
    if np.isnan(theirs.imputed).all():
        return pd.DataFrame()
    as_they_are = np.zeros(len(listed), dtype=bool)
    level = prepared.spec.inference.level
    intervals = summarise(replace(theirs, variances=None), methods, level, as_they_are)[0]
    table = pd.concat([pd.DataFrame(listed * len(methods)), intervals], axis=1)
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
