"""Loads everyone, as eligibility for each trial is judged only once their blanks are filled."""

from dataclasses import replace

from gformula.analysis.cohort.preparing.loading import Given, Loaded, load_cohort
from gformula.data.request import Request
from gformula.errors import InputError
from gformula.expressions.parser import parse
from gformula.messages import message
from gformula.plan.eligibility import check_before_reading
from gformula.plan.needs import with_conditions
from gformula.prose import joined
from gformula.spec.specification import Specification


def load_for_trials(spec: Specification, request: Request, given: Given) -> tuple[Loaded, Request]:
    """In the request that is returned, what `eligible` reads is no mere auxiliary."""
    request = with_conditions(request, spec)
    check_before_reading(spec)
    read = frozenset[str]().union(*(parse(text).names for text in spec.eligible))
    for name in sorted(read & set(request.baseline) & set(spec.records)):
        raise InputError(
            f"'eligible' needs {name} as each trial starts, but a formula keeps it as at the first "
            f'time. List it under [[variables]], with name = "{name}".'
        )
    loaded = load_cohort(spec.model_copy(update={"eligible": ()}), request, given)
    cohort = loaded.cohort
    needed = [name for name in request.auxiliary if name in read and name in cohort.columns]
    varying = [name for name in needed if cohort.columns[name] in cohort.varying]
    parts = (part for text in spec.eligible for part in parse(text).walk())
    lagged = {name for part in parts if part.op == "lag" for name in part.names}
    if (assumed := [name for name in spec.treatments if name in lagged]) and not cohort.history:
        text = (
            f"Nothing is known of {joined(assumed)} before the first time, so for 'eligible' "
            "nobody had it then. If some did, let the 'starts' begin later."
        )
        loaded.messages.append(message("trials", text))
    return loaded, replace(
        request,
        auxiliary=[name for name in request.auxiliary if name not in needed],
        varying=[*request.varying, *varying],
        baseline=[*request.baseline, *(name for name in needed if name not in varying)],
    )
