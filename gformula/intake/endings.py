"""Reads how each person's follow-up ends, and which values of a measured outcome count."""

import numpy as np

from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of
from gformula.intake.rows import Rows
from gformula.numerics.arrays import Array
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED


def read_endings(rows: Rows, request: Request) -> Array:
    """Check the columns of events, and give the way in which each person's last row ends."""
    problems, last = Problems(), rows.is_last
    for name in request.events:
        column, values = rows.columns[name], rows.values[name]
        if column.kind != "binary":
            odd = ~np.isnan(values) & (column.is_text | ~np.isin(values, (0, 1)))
            with problems.collect():
                rows.refuse_values(name, odd, "Code an event as 1 and its absence as 0.")
    problems.raise_any()
    happened = {name: rows.values[name] == 1 for name in request.events}
    for name, flags in happened.items():
        if (after := np.roll(flags & ~last, 1)).any():
            with problems.collect():
                _refuse_later_rows(rows, name, after)

    def both(row: int) -> str:
        return f"has {' and '.join(n for n in happened if happened[n][row])} at {rows.when(row)}"

    with problems.collect():
        fix = "Only the one that came first counts, so put 0 for the other."
        rows.refuse(sum(happened.values(), np.zeros(len(last), np.int8)) > 1, both, fix)
    ending = np.full(len(rows.ids), FOLLOWED, dtype=np.int8)
    if outcome := request.outcome_event:
        with problems.collect():
            ending[_unknown_at_the_end(rows, outcome)] = CENSORED
        if not happened[outcome].any():
            problems.add(
                f"{outcome} is never 1, so there are no events to model. Check its coding, any "
                "'until', and that no 'exit' comes before the events."
            )
    problems.raise_any()
    codes = ((outcome, EVENT), (request.competing, COMPETING), (request.censoring, CENSORED))
    for event, code in codes:
        if event:
            ending[happened[event][last]] = code
    return ending


def _refuse_later_rows(rows: Rows, name: str, after: Array) -> None:
    """Refuse the flagged rows, which come after an event that ends follow-up."""
    if rows.varies(name):
        fix = (
            f"Correct {name}. If it does not end follow-up, list it under [[variables]] in place "
            "of its present role."
        )
    else:
        fix = (
            f"{name} never changes within a person, so it looks like their final status. Put 0 on "
            "all but their last row."
        )

    def problem(row: int) -> str:
        return f"has a row for {rows.when(row)}, after {name} at {rows.when(row - 1)}"

    rows.refuse(after, problem, fix)


def _unknown_at_the_end(rows: Rows, name: str) -> Array:
    """Flag the people whose last row has a blank event. A later row proves an earlier blank 0."""
    blank, last = np.isnan(rows.values[name]), rows.is_last
    fix = "Put 0 where they were alive. If they were lost, mark that row under [censoring]."
    doubtful = blank & ~last & np.roll(blank & last, -1)
    rows.refuse_values(name, doubtful, f"The next and last row is blank too. {fix}")
    if inner := int((blank & ~last).sum()):
        text = f"{name} is blank on {count_of(inner, 'row')} that later rows show to be 0."
        rows.note("follow_up", text)
    return np.asarray(blank[last])


def measured_outcome(rows: Rows, request: Request, ending: Array) -> Array:
    """Give a measured outcome's values, blank on every row where the analysis does not use them."""
    name, values, last = request.outcome, rows.values[request.outcome].copy(), rows.is_last
    censored = last & (ending != FOLLOWED)[rows.person]
    if ignored := int((censored & ~np.isnan(values)).sum()):
        ways = " or ".join(filter(None, ["censoring", request.competing]))
        text = f"{name} is not used on {count_of(ignored, 'row')} with {ways}, which comes first."
        rows.note("data_not_used", text)
    values[censored] = np.nan
    if not request.repeated:
        early = rows.time < rows.time.max()
        if (early & ~np.isnan(values) & (values != values[last][rows.person])).any():
            text = f"{name} is used at the last time only. To use all, set repeated = true."
            rows.note("data_not_used", text)
        values[early] = np.nan
    if np.isnan(values).all():
        raise InputError(
            f"{name} is never recorded at the last time, {rows.when(int(rows.time.argmax()))}. "
            "Set 'until' to the time when it is measured."
        )
    return values
