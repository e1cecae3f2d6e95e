"""Checks long-format records, and arranges them as a cohort."""

import numpy as np

from gformula.data.cohort import CENSORED, FOLLOWED, Cohort
from gformula.data.columns import Column, show_number
from gformula.data.layouts.endings import measured_outcome, read_endings
from gformula.data.layouts.records import Records, group_key, value_fault
from gformula.data.layouts.spans import LATE_ADVICE, within_follow_up
from gformula.data.layouts.treatments import fixed_at_entry
from gformula.data.provenance import Provenance
from gformula.data.request import Request, entry_outcome_column, first_value_column
from gformula.data.risk_sets import RiskSets
from gformula.errors import Problems, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import NO_ROW, Array
from gformula.prose import capitalised

MOST_TIMES = 2000
LEAST_ATTENDANCE = 0.1  # of those under follow-up, below which a time cannot be part of a grid


def assemble(
    records: Records, request: Request, messages: list[Message]
) -> tuple[Cohort, Provenance]:
    records = records.sorted()  # on a line of its own, which lets go of the unsorted ones
    records = within_follow_up(records, request, messages)
    times, interval = records.intervals()
    history = 0 if request.time_zero is None else int(np.searchsorted(times, request.time_zero))
    last, problems = records.is_last, Problems()
    _check_rows(records, request, times, interval, history, problems)
    with problems.collect():
        ending = read_endings(records, request, last, messages)
    varying, per_person = _by_kind(records, request, interval, history, problems)
    with problems.collect():
        fixed_treatments = fixed_at_entry(records, request, interval >= history, messages)
    problems.raise_any()

    values = records.values.copy()
    if request.outcome_kind.is_measured:
        values[request.outcome] = measured_outcome(
            records, request, ending, last, interval, messages
        )
        if request.repeated:
            varying.append(request.outcome)
        else:
            per_person[request.outcome] = values[request.outcome][last]
    last_time = interval[last]
    if request.imputes_the_lost and request.outcome_kind.is_measured:
        last_time, ending = _followed_to_the_end(last_time, ending, request, messages)
    rows = _Placement(records, interval, last_time, history, len(times))
    _note_absent_rows(rows, request, times, messages)
    del interval
    by_time = tuple(np.empty((len(varying), size)) for size in rows.risk_sets.sizes)
    without_history = set()
    for position, name in enumerate(varying):  # one at a time, as the cohort may be large
        per_row = rows.spread(values[name])
        if name in fixed_treatments:
            per_row = rows.held(per_row, fixed_treatments[name], records.columns[name])
        if history and np.isnan(per_row[: rows.in_history]).all():
            without_history.add(name)
        for at_time, part in zip(by_time, rows.risk_sets.split(per_row), strict=True):
            at_time[position] = part
        del per_row, part
    groups = {
        name: per_person.pop(group_key(name))[rows.order].astype(np.intp) for name in request.groups
    }
    weights = per_person[request.weights][rows.order] if request.weights else np.ones(len(ending))
    if request.weights and request.weights not in (*request.baseline, *request.auxiliary):
        del per_person[request.weights]
    columns = records.columns | {
        first_value_column(name): Column(first_value_column(name)) for name in request.starting
    }
    cohort = Cohort(
        times=times,
        risk_sets=rows.risk_sets,
        varying=tuple(columns[name] for name in varying),
        by_time=by_time,
        baseline_columns=tuple(columns[name] for name in per_person),
        baseline=np.array([by_person[rows.order] for by_person in per_person.values()]).reshape(
            -1, len(ending)
        ),
        ending=ending[rows.order],
        weights=weights / weights.mean(),
        people=np.arange(len(ending)),
        outcome=None if request.outcome_kind.is_event else request.outcome,
        history=history,
        without_history=frozenset(without_history),
        fixed_treatments=frozenset(fixed_treatments),
    )
    return cohort, Provenance(
        person_word=records.person_word,
        time_word=records.time_word,
        ids=records.ids[rows.order],
        times=times,
        risk_sets=rows.risk_sets,
        origins=rows.risk_sets.split(rows.spread(records.origin, NO_ROW)),
        locate=records.locate,
        groups=groups,
        end=records.end,
        derived_as_recorded={
            name: rows.spread(values[name])
            for name in request.starting
            if name in values and records.per_person(name)[1].any()
        },
        history=history,
        people_in_file=records.people_in_file,
        people_without_entry=records.people_without_entry,
        account=records.account,
        exits=None if records.exits is None else records.exits[rows.order],
        visit_gap=records.visit_gap,
    )


def _followed_to_the_end(
    last: Array, ending: Array, request: Request, messages: list[Message]
) -> tuple[Array, Array]:
    """Each person's last time and ending, had nobody been lost."""
    lost = (ending == CENSORED) | ((ending == FOLLOWED) & (last < last.max()))
    if lost.any():
        messages.append(
            message(
                "imputation",
                "So that the delta reaches them, the "
                f"{count_of(int(lost.sum()), 'person', 'people')} lost before the last "
                f"{request.outcome} count as followed, and their later values as missing.",
            )
        )
    return np.where(lost, last.max(), last), np.where(lost, FOLLOWED, ending).astype(ending.dtype)


class _Placement:
    """Where each record goes among the cohort's rows."""

    def __init__(
        self, records: Records, interval: Array, last: Array, history: int, times: int
    ) -> None:
        first = interval[np.roll(records.is_last, 1)]
        self.added = int((last - interval[records.is_last]).sum())  # after people's last records
        self.history, self.order = history, np.argsort(-last, kind="stable")
        # Whoever is there at time zero has a whole history, blank where it was not recorded.
        padded = np.where(first <= history, 0, first)
        self.unrecorded_history = int((first - padded).sum())
        self.risk_sets = RiskSets(padded[self.order], last[self.order], times)
        self.size = sum(self.risk_sets.sizes)
        self.in_history = sum(self.risk_sets.sizes[:history])  # the first so many rows
        self.positions = self.risk_sets.row_of(np.argsort(self.order)[records.person], interval)

    def spread(self, per_record: Array, blank: float = np.nan) -> Array:
        per_row = np.full(self.size, blank, np.result_type(per_record, blank))
        per_row[self.positions] = per_record
        return per_row

    def held(self, per_row: Array, per_person: Array, column: Column) -> Array:
        """One value throughout follow-up. A blank in the history is no treatment."""
        none = column.levels[0] if column.is_category else 0.0
        at_entry = per_person[self.order][self.risk_sets.row_people()]
        at_entry[: self.in_history] = np.nan_to_num(per_row[: self.in_history], nan=none)
        return np.asarray(at_entry)


def _note_absent_rows(
    rows: _Placement, request: Request, times: Array, messages: list[Message]
) -> None:
    if skipped := rows.size - len(rows.positions) - rows.unrecorded_history - rows.added:
        messages.append(
            message(
                "counted_missing",
                f"{count_of(skipped, 'skipped time')} between a person's rows count as missing.",
            )
        )
    if rows.unrecorded_history:
        messages.append(
            message(
                "counted_missing",
                f"Some people's history starts after {request.time} {show_number(times[0])}, so "
                f"{count_of(rows.unrecorded_history, 'row')} of it count as missing.",
            )
        )
    if late := int(np.count_nonzero(rows.risk_sets.first)):
        present = count_of(len(rows.order) - late, "person", "people")
        messages.append(
            message(
                "late_entry",
                f"The estimates refer to the {present} present at {request.time} "
                f"{show_number(times[rows.history])}. The {late:,} who joined later help to fit "
                "each model from the first row on which its terms are known.",
            )
        )


def _by_kind(
    records: Records, request: Request, interval: Array, history: int, problems: Problems
) -> tuple[list[str], dict[str, Array]]:
    """The names of the columns that vary over time, and each person's value of the others."""
    auxiliary = [
        name
        for name in request.auxiliary
        if records.per_person(name)[1].any()
        or (name in request.timed and records.first_known_later(name, interval))
    ]
    constants = [name for name in (*request.baseline, *request.auxiliary) if name not in auxiliary]
    if (
        request.lags_outcome
        and entry_outcome_column(request.outcome) in records.columns.keys() - constants
    ):
        constants.append(entry_outcome_column(request.outcome))
    per_person = _baseline_values(records, request, constants, problems)
    entry = np.maximum(interval[np.roll(records.is_last, 1)], history)
    for name in (name for name in request.starting if name in records.columns):
        start, differing = records.per_person(name)
        if differing.any() or request.time_zero is not None:
            at_start = interval == entry[records.person]
            start = records.take(np.flatnonzero(at_start)).per_person(name)[0]
        if np.isnan(start).all():
            problems.add(
                f"{name} is derived from its own past, so needs a value where follow-up begins. "
                "Put it on those rows."
            )
        per_person[first_value_column(name)] = start
    return [*request.varying, *auxiliary], per_person


def followed_at(interval: Array, last: Array) -> Array:
    """How many people are between their first row and their `last` at each time."""
    entered = np.cumsum(np.bincount(interval[np.roll(last, 1)], minlength=interval.max() + 1))
    left = np.r_[0, np.cumsum(np.bincount(interval[last]))[:-1]]
    return np.asarray(entered - left)


def _check_rows(
    records: Records,
    request: Request,
    times: Array,
    interval: Array,
    history: int,
    problems: Problems,
) -> None:
    last = records.is_last
    first = np.roll(last, 1)
    person, time = records.person_word, records.time_word
    repeats = ~first & (interval == np.roll(interval, 1))
    with problems.collect():
        if repeats.any() and request.time:
            fix = (
                "Correct the time. If both are records of that time, put them on a grid with "
                "[visits], whose 'same_day' says which counts."
            )
            raise records.fault(repeats, lambda row: f"has two rows for {records.when(row)}", fix)
        if repeats.any():
            fix = (
                "Name the 'time' column in [data]. If each row is a unit of its own, as an eye is, "
                f"name {person} as 'cluster' in place of 'id'."
            )
            raise records.fault(repeats, lambda _: "has a second row", fix)
    attending, followed = np.bincount(interval), followed_at(interval, last)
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
        if not request.late_entry and (late := first & (interval > history)).any():
            raise records.fault(
                late,
                lambda row: (
                    f"starts at {records.when(row)}, but {records.who(int(interval.argmin()))} "
                    f"at {time} {show_number(times[0])}"
                ),
                LATE_ADVICE,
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
                    ", as it is not under [[variables]]. List it there, before any treatment that "
                    "was chosen knowing it. For its first value alone, then write "
                    f"baseline({name})."
                    if name in constants
                    else ", so correct whichever is wrong."
                )
                raise records.fault(
                    differing,
                    lambda row: (
                        f"has {column.name} = {records.shown(name, row)} at {records.when(row)} "
                        f"but {column.label_of(per_person[name][records.person[row]])} before"
                    ),
                    capitalised(fix),
                )
            if name not in design:
                continue
            values = per_person[name][records.person]
            if name == request.weights and (wrong := ~(values > 0) | column.is_text).any():
                raise value_fault(records, name, wrong, "Give everyone a weight above zero.")
            if np.isnan(values).any():
                raise value_fault(records, name, np.isnan(values), "Everyone needs a value.")
    return per_person
