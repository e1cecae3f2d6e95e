"""A structural model's coefficients, with their intervals.

One is withheld wherever its row in the table of all coefficients is.
"""

from collections.abc import Iterator

import pandas as pd

from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import View, by_preference, interval_texts
from gformula.topics.base import Exhibit, Output, Section, Topic, withheld_as_made


def _shown(view: View) -> Iterator[pd.DataFrame]:
    rows = view[MSM_COEFFICIENTS]
    rows = rows[rows["method"] == by_preference(rows["method"])[0]]
    is_ratio, is_repeated = rows["measure"].iloc[0] == "odds_ratio", len(view.facts.times) > 1
    # The terms' scales differ, so each row has its own decimals.
    texts = [
        row["note"].item()
        if row["estimate"].isna().all() and row["note"].item()
        else interval_texts(row, "", least=2)[0]
        for row in (rows.iloc[[place]] for place in range(len(rows)))
    ]
    heading = "Odds ratio" if is_ratio else "Difference"
    table = pd.DataFrame(
        {
            "Event": rows["model"].map(view.label),
            "Subgroup": [subgroup_in_words(view, label) for label in rows["subgroup"]],
            "Term": rows["term"].map(view.label),
            heading + ("" if view.methods == ["none"] else f" ({view.level} CI)"): texts,
        }
    ).reset_index(drop=True)
    table = table.drop(columns=[key for key in ("Event", "Subgroup") if table[key].nunique() == 1])
    table.attrs["caption"] = "The marginal structural model's coefficients."
    if is_repeated and (note := view.outcome_kind.note_on_coefficients):
        table.attrs["caption"] += f" {note}"
    yield table


MSM_COEFFICIENTS = Topic(
    "msm_coefficients", withheld_as_made, exhibits=[Exhibit(Section.TABLES, _shown, 1, Output.ALL)]
)
