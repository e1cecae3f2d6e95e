"""A cohort as a long DataFrame."""

import numpy as np
import pandas as pd

from gformula.data.cohort import CENSORED, COMPETING, EVENT, Cohort
from gformula.data.request import Request
from gformula.numerics.arrays import Array


def cohort_frame(cohort: Cohort, request: Request, ids: Array) -> pd.DataFrame:
    """Rows go person by person. The index is each row's position in `Cohort.values`."""
    people, intervals = cohort.risk_sets.row_people(), cohort.risk_sets.row_times()
    table = {request.id or "person": ids[people]}
    if request.time:
        table[request.time] = cohort.times[intervals]
    for column, values in zip(cohort.baseline_columns, cohort.baseline, strict=True):
        shown = (column.name != cohort.outcome) | (intervals == intervals[-1])
        table[column.name] = column.decode(np.where(shown, values[people], np.nan))
    table |= {column.name: column.decode(cohort.values(column.name)) for column in cohort.varying}
    endings = np.concatenate([cohort.endings(index) for index in range(len(cohort.times))])
    for name, code in ((request.censoring, CENSORED), (request.competing, COMPETING)):
        if name:
            table[name] = 1 * (endings == code)
    if request.outcome_kind.is_event:
        table[request.outcome] = np.where(endings > EVENT, np.nan, endings)
    if request.weights:
        table.setdefault(request.weights, cohort.weights[people])
    return pd.DataFrame(table).take(np.argsort(people, kind="stable"))
