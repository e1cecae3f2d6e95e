"""How many people were at risk in each interval of the cohort, and how it ended for them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.disclosure import DASH, show_count
from gformula.outcomes import CENSORED, COMPETING, EVENT
from gformula.topics.base import Topic, by_time, diagnostic_table
from gformula.topics.missing import MISSINGNESS

COUNTED = ("at_risk", "events", "competing", "censored")


def follow_up_table(cohort: Cohort) -> pd.DataFrame:
    """Count those at risk at each time, and each way of ending. To leave is to be censored."""
    rows = []
    for index, time in enumerate(cohort.times):
        endings = cohort.endings(index)
        tally = np.bincount(endings, minlength=4)
        left = int(cohort.leaving(index).sum()) if index + 1 < len(cohort.times) else 0
        rows.append((time, len(endings), tally[EVENT], tally[COMPETING], tally[CENSORED] + left))
    return pd.DataFrame(rows, columns=["time", *COUNTED])


def by_time_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Tabulate people, events and the percentage missing at each time."""
    table = tables[FOLLOW_UP.name].set_index("time")
    table = table.loc[:, (table != 0).any()].rename(columns={"at_risk": "people"})
    table = table.map(lambda count: show_count(count).replace(",", ""))
    missing = tables[MISSINGNESS.name]
    for name, rows in missing.groupby("variable", sort=False):
        if rows["missing"].ne(0).any():
            shares = rows.set_index("time")["share"].map("{:.1%}".format)
            table[f"{name} missing"] = shares.mask(rows["missing"].isna().to_numpy(), DASH)
    return table.fillna("").rename(index="{:.6g}".format).reset_index()


FOLLOW_UP = Topic(
    "follow_up",
    by_time(*COUNTED),
    lambda study: follow_up_table(study.cohort.follow_up),
    exhibits=[
        diagnostic_table(
            "People, events and missing values in each interval.",
            lambda view: by_time_table(view.tables),
        )
    ],
)
