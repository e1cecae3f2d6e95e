"""A structural model's coefficients, with their intervals.

One is withheld wherever its row in the table of all coefficients is.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.estimators.cohort.structural.estimator import structural_title
from gformula.inference.replicates import of_quantities
from gformula.inference.summary import derived_table
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import View, by_preference, interval_texts
from gformula.topics import base
from gformula.topics.base import Exhibit, Output, Replication, Section, Study, Topic
from gformula.topics.coefficients import COEFFICIENTS

VALUES = ["coefficient", "se", "estimate", "lower", "upper", "p_value"]


def _table(study: Study, replication: Replication) -> pd.DataFrame | None:
    """Tabulate the coefficients with their intervals, from the replicates."""
    if not study.stored.coefficients:
        return None
    listed, measure = study.stored.coefficients, study.plan.outcome_kind.coefficient
    theirs = of_quantities(replication.replicates, np.arange(-len(listed), 0))
    if np.isnan(theirs.imputed).all():
        return pd.DataFrame()
    methods, level = study.schedule.methods, study.spec.inference.level
    table = derived_table(pd.DataFrame(listed), theirs, methods, level)
    table = table.assign(coefficient=table["estimate"], measure=measure)
    if measure == "odds_ratio":
        limits = ["estimate", "lower", "upper"]
        with np.errstate(over="ignore"):
            table = table.assign(**np.exp(table[limits]))
    table = table[table["term"] != "intercept"].reset_index(drop=True)
    keys = ["model", "term"]
    notes = study.tables[COEFFICIENTS].drop_duplicates(keys).set_index(keys)["note"]
    among = table["subgroup"].map(lambda label: f", among {label}" if label else "")
    models = table["model"].map(structural_title) + among
    table["note"] = notes[list(zip(models, table["term"], strict=True))].to_numpy()
    table.loc[table["note"].isin(["withheld", "not estimable"]), VALUES] = np.nan
    return table[["model", "subgroup", "term", "method", "measure", *VALUES, "note"]]


def _shown(view: View) -> Iterator[pd.DataFrame]:
    """Show the coefficients by the main interval."""
    rows = view[MSM_COEFFICIENTS]
    rows = rows[rows["method"] == by_preference(rows["method"])[0]].reset_index(drop=True)
    is_ratio, is_repeated = rows["measure"].iloc[0] == "odds_ratio", len(view.facts.times) > 1
    # The terms' scales differ, so each row has its own decimals.
    texts = [
        row["note"].item()
        if row["estimate"].isna().all() and row["note"].item()
        else interval_texts(row, "", least=2)[0]
        for row in (rows.iloc[[place]] for place in range(len(rows)))
    ]
    heading = "Odds ratio" if is_ratio else "Difference"
    table = pd.DataFrame({"Event": rows["model"].map(view.label)})
    table["Subgroup"] = [subgroup_in_words(view, label) for label in rows["subgroup"]]
    table["Term"] = rows["term"].map(view.label)
    table[heading + ("" if view.methods == ["none"] else f" ({view.level} CI)")] = texts
    table = table.drop(columns=[key for key in ("Event", "Subgroup") if table[key].nunique() == 1])
    table.attrs["caption"] = "The marginal structural model's coefficients."
    if is_repeated and (note := view.outcome_kind.note_on_coefficients):
        table.attrs["caption"] += f" {note}"
    yield table


MSM_COEFFICIENTS = Topic(
    "msm_coefficients",
    base.rough(*VALUES),  # those of few people are withheld with the other coefficients
    derive=_table,
    exhibits=[Exhibit(Section.TABLES, _shown, 1, Output.ALL)],
)
