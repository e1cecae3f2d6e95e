"""How each person's follow-up ends, and which values of the outcome count."""

import numpy as np

from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.data.layouts.records import Records, value_fault
from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array


def read_endings(records: Records, request: Request, last: Array, messages: list[Message]) -> Array:
    problems = Problems()
    for name in request.events:
        values = records.values[name]
        if records.columns[name].kind != "binary":
            odd = ~np.isnan(values) & (records.columns[name].is_text | ~np.isin(values, (0, 1)))
            with problems.collect():
                raise value_fault(records, name, odd, "Code an event as 1 and its absence as 0.")
    problems.raise_any()
    happened = {name: records.values[name] == 1 for name in request.events}
    for name, flags in happened.items():
        with problems.collect():
            if (after := np.roll(flags & ~last, 1)).any():
                fix = (
                    f"Correct {name}. If it does not end follow-up, list it under [[variables]] in "
                    "place of its present role."
                )
                if not records.per_person(name)[1].any():
                    fix = (
                        f"{name} never changes within a person, so it looks like their final "
                        "status. Put 0 on all but their last row."
                    )
                raise records.fault(
                    after,
                    lambda row: (
                        f"has a row for {records.when(row)}, after {name} at "
                        f"{records.when(row - 1)}"
                    ),
                    fix,
                )
    with problems.collect():
        if (both := sum(happened.values(), np.zeros(len(last), np.int8)) > 1).any():
            raise records.fault(
                both,
                lambda row: (
                    f"has {' and '.join(n for n in happened if happened[n][row])} at "
                    f"{records.when(row)}"
                ),
                "Only the one that came first counts, so put 0 for the other.",
            )
    ending = np.full(len(records.ids), FOLLOWED, dtype=np.int8)
    if request.outcome_kind.is_event:
        with problems.collect():
            ending[_unknown_survival(records, request.outcome, last, messages)] = CENSORED
        ending[happened[request.outcome][last]] = EVENT
        if not happened[request.outcome].any():
            problems.add(
                f"{request.outcome} is never 1, so there are no events to model. Check its coding, "
                "any 'until', and that no 'exit' comes before the events."
            )
    for event, code in ((request.competing, COMPETING), (request.censoring, CENSORED)):
        if event:
            ending[happened[event][last]] = code
    problems.raise_any()
    return ending


def _unknown_survival(records: Records, name: str, last: Array, messages: list[Message]) -> Array:
    """Whose last row has a blank outcome. An earlier blank is 0 if a later row proves it."""
    blank = np.isnan(records.values[name])
    if (doubtful := blank & ~last & np.roll(blank & last, -1)).any():
        fix = "Put 0 where they were alive. If they were lost, mark that row under [censoring]."
        raise value_fault(records, name, doubtful, f"The next and last row is blank too. {fix}")
    if inner := int((blank & ~last).sum()):
        messages.append(
            message(
                "follow_up",
                f"{name} is blank on {count_of(inner, 'row')} that later rows show to be 0.",
            )
        )
    unknown: Array = blank[last]
    return unknown


def measured_outcome(
    records: Records,
    request: Request,
    ending: Array,
    last: Array,
    interval: Array,
    messages: list[Message],
) -> Array:
    """A continuous or binary outcome, blank wherever the analysis does not use it."""
    name, values = request.outcome, records.values[request.outcome].copy()
    censored = last & (ending != FOLLOWED)[records.person]
    if ignored := int((censored & ~np.isnan(values)).sum()):
        messages.append(
            message(
                "data_not_used",
                f"{name} is not used on {count_of(ignored, 'row')} with censoring"
                f"{f' or {request.competing}' if request.competing else ''}, which comes first.",
            )
        )
    values[censored] = np.nan
    if not request.repeated:
        early = interval < interval.max()
        if (early & ~np.isnan(values) & (values != values[last][records.person])).any():
            messages.append(
                message(
                    "data_not_used",
                    f"{name} is used at the last time only. To use all, set repeated = true.",
                )
            )
        values[early] = np.nan
    if np.isnan(values).all():
        raise InputError(
            f"{name} is never recorded at the last time, {records.when(int(interval.argmax()))}. "
            "Set 'until' to the time when it is measured."
        )
    return values
