"""Warns where the analysis adjusts for a column that reveals the future."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import COMPETING, EVENT, Cohort
from gformula.data.hindsight import PeopleRows, from_the_future
from gformula.messages import Message, message

MOST_PEOPLE = 5000


def hindsight_warnings(prepared: Prepared) -> Iterator[Message]:
    """Warn of each column in a formula or rule that seems to reveal the future.

    Auxiliaries are let be, as imputing may rightly draw on later information.
    """
    request, cohort = prepared.request, prepared.cohort.follow_up
    used = [name for name in (*request.baseline, *request.varying) if name in cohort.columns]
    used = [name for name in dict.fromkeys(used) if name != request.outcome]
    found = from_the_future(_histories(cohort, used), used) if len(cohort.times) > 1 else {}
    if grid := prepared.spec.grid():
        found |= {name: what for name, what in grid.future_columns.items() if name in used}
    for name, revealed in found.items():
        yield message(
            "future_column",
            f"{name} seems to reveal {revealed}, which nobody could know when an interval "
            "begins. Using it makes the estimates meaningless. Remove it from every formula "
            "and rule.",
        )


def _histories(cohort: Cohort, names: list[str]) -> PeopleRows:
    """Lay out these columns person by person, for an even sample of a large cohort."""
    if len(cohort) > MOST_PEOPLE:
        cohort = cohort.take(np.linspace(0, len(cohort) - 1, MOST_PEOPLE).astype(np.intp))
    risk_sets = cohort.risk_sets
    people = risk_sets.row_people()
    order = np.argsort(people, kind="stable")
    rows = {
        name: cohort.values(name)[
            people if cohort.columns[name] in cohort.baseline_columns else slice(None)
        ]
        for name in names
    }
    return PeopleRows(
        rows=pd.DataFrame(rows, index=range(len(people))).take(order).reset_index(drop=True),
        person=people[order],
        time=cohort.times[risk_sets.row_times()[order]],
        duration=cohort.times[risk_sets.last] - cohort.times[risk_sets.first],
        had_event=None if cohort.outcome else np.isin(cohort.ending, (EVENT, COMPETING)),
    )
