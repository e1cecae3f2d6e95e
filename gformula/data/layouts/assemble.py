"""Checks long-format records, and arranges them as a cohort."""

from dataclasses import replace

import numpy as np

from gformula.arrays import NO_ROW, Array
from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED, Cohort
from gformula.data.columns import show_number
from gformula.data.layouts.records import Records, group_key
from gformula.data.provenance import Provenance
from gformula.data.request import Request
from gformula.data.risk_sets import RiskSets
from gformula.errors import InputError, Problems, count_of

MOST_TIMES = 2000
LEAST_ATTENDANCE = 0.1  # of those under follow-up, below which a time cannot be part of a grid


def assemble(records: Records, request: Request, notes: list[str]) -> tuple[Cohort, Provenance]:
    if request.until is not None:
        records = _until(records, request, request.until, notes)
    records = records.sorted()
    times, interval = np.unique(records.time, return_inverse=True)
    last = np.r_[records.person[1:] != records.person[:-1], True]
    problems = Problems()
    _check_rows(records, request, times, interval, last, problems)
    with problems.collect():
        ending = _endings(records, request, last, notes)
    auxiliary = [name for name in request.auxiliary if records.per_person(name)[1].any()]
    constants = [name for name in (*request.baseline, *request.auxiliary) if name not in auxiliary]
    per_person = _baseline_values(records, request, constants, problems)
    problems.raise_any()

    order = np.argsort(-interval[last], kind="stable")
    risk_sets = RiskSets(interval[np.roll(last, 1)][order], interval[last][order], len(times))
    position = risk_sets.row_of(np.argsort(order)[records.person], interval)

    def by_time(values: Array, blank: float) -> list[Array]:
        spread = np.full(sum(risk_sets.sizes), blank)
        spread[position] = values
        return risk_sets.split(spread)

    varying = [*request.varying, *auxiliary]
    values = dict(records.values)
    if request.outcome_type != "survival":
        values[request.outcome] = _measured_outcome(records, request, ending, last, interval, notes)
        if request.repeated:
            varying.append(request.outcome)
        else:
            constants.append(request.outcome)
            per_person[request.outcome] = values[request.outcome][last]
    columns = [by_time(values[name], np.nan) for name in varying]
    weights = per_person[request.weights][order] if request.weights else np.ones(len(order))
    cohort = Cohort(
        times=times,
        risk_sets=risk_sets,
        varying=tuple(records.columns[name] for name in varying),
        blocks=tuple(
            np.array([column[index] for column in columns]).reshape(-1, size)
            for index, size in enumerate(risk_sets.sizes)
        ),
        fixed=tuple(records.columns[name] for name in constants),
        baseline=np.array([per_person[name][order] for name in constants]).reshape(-1, len(order)),
        ending=ending[order],
        weights=weights / weights.mean(),
        people=np.arange(len(order)),
        outcome=None if request.outcome_type == "survival" else request.outcome,
    )
    if skipped := cohort.rows - len(position):
        notes.append(
            f"{count_of(skipped, 'skipped time')} between a person's rows count as missing."
        )
    groups = {name: per_person[group_key(name)][order].astype(np.intp) for name in request.groups}
    return cohort, Provenance(
        person_word=records.person_word,
        time_word=records.time_word,
        ids=records.ids[order],
        times=times,
        risk_sets=risk_sets,
        origins=by_time(records.origin, NO_ROW),
        locate=records.locate,
        groups=groups,
        end=records.end,
    )


def _until(records: Records, request: Request, until: float, notes: list[str]) -> Records:
    kept = records.time <= until
    absent = np.bincount(records.person[kept], minlength=len(records.ids)) == 0
    if absent.any():
        raise records.fault(
            absent[records.person],
            lambda _: f"has no row by {records.time_word} {show_number(until)}",
            "Raise 'until', or count time from each person's own entry.",
        )
    if kept.all():
        return records
    notes.append(f"'until' leaves out {count_of(int((~kept).sum()), 'later row')}.")
    # A later row shows that its person came through the last kept interval, so they need a row
    # for it, with no event. Otherwise they would look censored while others' events counted.
    final, values = records.time[kept].max(), {name: v.copy() for name, v in records.values.items()}
    survival = request.outcome_type == "survival"
    informative = (
        np.any([~np.isnan(values[name]) for name in request.events], axis=0) if survival else True
    )
    later = np.flatnonzero(~kept & informative)
    people, first = np.unique(records.person[later], return_index=True)
    attending = records.time == final
    added = later[first][~np.isin(people, records.person[attending])]
    for name in (*request.varying, *request.auxiliary, request.outcome):
        values[name][added] = np.nan
    for name in request.events:
        values[name][attending & np.isin(records.person, people) & np.isnan(values[name])] = 0.0
        values[name][added] = 0.0
    end, time = float(records.time[~kept].min()), np.minimum(records.time, final)
    return replace(records, time=time, values=values, end=end).take(
        np.r_[np.flatnonzero(kept), added]
    )


def _check_rows(
    records: Records,
    request: Request,
    times: Array,
    interval: Array,
    last: Array,
    problems: Problems,
) -> None:
    first = np.r_[True, last[:-1]]
    person, time = records.person_word, records.time_word
    repeats = ~first & (interval == np.roll(interval, 1))
    with problems.collect():
        if repeats.any() and request.time:
            fix = f"Keep one row per {person} and {time}."
            raise records.fault(repeats, lambda row: f"has two rows for {records.when(row)}", fix)
        if repeats.any():
            fix = "Name the 'time' column in [data], or keep one row per person."
            raise records.fault(repeats, lambda _: "has a second row", fix)
    entered = np.cumsum(np.bincount(interval[first], minlength=len(times)))
    left = np.r_[0, np.cumsum(np.bincount(interval[last], minlength=len(times)))[:-1]]
    attending, followed = np.bincount(interval), entered - left
    rare = attending < LEAST_ATTENDANCE * followed
    with problems.collect():
        if rare.any() or len(times) > MOST_TIMES:
            raise records.fault(
                rare[interval] | ~rare.any(),
                lambda row: (
                    f"has a row at {records.when(row)}, as only {attending[interval[row]]:,} of "
                    f"the {followed[interval[row]]:,} people then followed do. The {len(times):,} "
                    f"times are "
                    f"not a shared grid (of at most {MOST_TIMES:,})"
                ),
                "Correct the time, or put irregular visits on a grid with [visits].",
            )
        if (late := first & (interval > 0)).any():
            raise records.fault(
                late,
                lambda row: (
                    f"starts at {records.when(row)}, but {records.who(int(interval.argmin()))} "
                    f"at {time} {show_number(times[0])}"
                ),
                "Count time from each person's own entry, or add a first row with blanks.",
            )


def _endings(records: Records, request: Request, last: Array, notes: list[str]) -> Array:
    problems = Problems()
    for name in request.events:
        values = records.values[name]
        if records.columns[name].kind != "binary":
            odd = ~np.isnan(values) & (records.columns[name].is_text | ~np.isin(values, (0, 1)))
            with problems.collect():
                raise _value_fault(records, name, odd, "Code an event as 1 and its absence as 0.")
    problems.raise_any()
    happened = {name: records.values[name] == 1 for name in request.events}
    for name, flags in happened.items():
        with problems.collect():
            if (after := np.roll(flags & ~last, 1)).any():
                raise records.fault(
                    after,
                    lambda row: (
                        f"has a row for {records.when(row)}, after {name} at "
                        f"{records.when(row - 1)}"
                    ),
                    f"Remove the rows that follow {name} = 1, or correct it.",
                )
    with problems.collect():
        if (both := sum(happened.values(), np.zeros(len(last))) > 1).any():
            raise records.fault(
                both,
                lambda row: (
                    f"has {' and '.join(n for n in happened if happened[n][row])} at "
                    f"{records.when(row)}"
                ),
                "Keep only the one that came first.",
            )
    ending = np.full(len(records.ids), FOLLOWED, dtype=np.int8)
    if request.outcome_type == "survival":
        with problems.collect():
            ending[_unknown_survival(records, request.outcome, last, notes)] = CENSORED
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


def _unknown_survival(records: Records, name: str, last: Array, notes: list[str]) -> Array:
    """Whose last row has a blank outcome. An earlier blank is 0 if a later row proves it."""
    blank = np.isnan(records.values[name])
    if (doubtful := blank & ~last & np.roll(blank & last, -1)).any():
        fix = "End each person's rows at the first blank outcome, or put 0 where they were alive."
        raise _value_fault(records, name, doubtful, f"The next and last row is blank too. {fix}")
    if inner := int((blank & ~last).sum()):
        notes.append(f"{name} is blank on {count_of(inner, 'row')} that later rows show to be 0.")
    unknown: Array = blank[last]
    return unknown


def _value_fault(records: Records, name: str, flagged: Array, fix: str) -> InputError:
    label = records.columns[name].name
    return records.fault(
        flagged, lambda row: f"has {label} = {records.shown(name, row)} at {records.when(row)}", fix
    )


def _baseline_values(
    records: Records, request: Request, constants: list[str], problems: Problems
) -> dict[str, Array]:
    design = [*filter(None, [request.weights]), *map(group_key, request.groups)]
    per_person = {}
    for name in (*constants, *design):
        per_person[name], differing = records.per_person(name)
        column = records.columns[name]
        with problems.collect():
            if differing.any():
                fix = f"{request.used_by.get(name, 'The analysis')} takes it for a baseline value"
                fix += (
                    ", as it is not under [[variables]]. List it there, or"
                    if name in constants
                    else ", so"
                )
                raise records.fault(
                    differing,
                    lambda row: (
                        f"has {column.name} = {records.shown(name, row)} at {records.when(row)} "
                        f"but {column.label_of(per_person[name][records.person[row]])} before"
                    ),
                    f"{fix[0].upper()}{fix[1:]} keep one value per person.",
                )
            values = per_person[name][records.person]
            if name == request.weights and (wrong := ~(values > 0) | column.is_text).any():
                raise _value_fault(records, name, wrong, "Give everyone a weight above zero.")
            if name in design and np.isnan(values).any():
                raise _value_fault(records, name, np.isnan(values), "Everyone needs a value.")
    return per_person


def _measured_outcome(
    records: Records,
    request: Request,
    ending: Array,
    last: Array,
    interval: Array,
    notes: list[str],
) -> Array:
    """A continuous or binary outcome, blank wherever the analysis does not use it."""
    name, values = request.outcome, records.values[request.outcome].copy()
    censored = last & (ending == CENSORED)[records.person]
    if ignored := int((censored & ~np.isnan(values)).sum()):
        notes.append(
            f"{name} is not used on {count_of(ignored, 'row')} with censoring, which comes first."
        )
    values[censored] = np.nan
    if not request.repeated:
        early = interval < interval.max()
        if (early & ~np.isnan(values) & (values != values[last][records.person])).any():
            notes.append(f"{name} is used at the last time only. To use all, set repeated = true.")
        values[early] = np.nan
    if np.isnan(values).all():
        raise InputError(
            f"{name} is never recorded at the last time, {records.when(int(interval.argmax()))}. "
            "Set 'until' to the time when it is measured."
        )
    return values
