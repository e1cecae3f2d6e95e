"""Checks long rows, and arranges them as a cohort."""

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.data.provenance import Provenance
from gformula.data.request import Request, entry_outcome_column, first_value_column
from gformula.data.risk_sets import RiskSets
from gformula.errors import Problems, count_of
from gformula.intake.endings import measured_outcome, read_endings
from gformula.intake.rows import Rows, group_key, listing_advice, people_in
from gformula.intake.spans import LATE_ADVICE, within_follow_up
from gformula.intake.treatments import fixed_at_entry
from gformula.numerics.arrays import NO_ROW, Array
from gformula.outcomes import CENSORED, FOLLOWED
from gformula.prose import capitalised

MOST_TIMES = 2000
LEAST_ATTENDANCE = 0.1  # of those under follow-up, below which a time cannot be part of a grid


def assemble(rows: Rows, request: Request) -> tuple[Cohort, Provenance]:
    """Check the rows, reporting all their faults at once, and arrange them by time and person."""
    rows = rows.sorted()  # on a line of its own, which lets go of the unsorted ones
    rows = within_follow_up(rows, request)
    times, interval = rows.intervals()
    history = 0 if request.time_zero is None else int(np.searchsorted(times, request.time_zero))
    problems = Problems()
    with problems.collect():
        _refuse_repeated_times(rows, request)
    with problems.collect():
        _require_a_grid(rows, request, interval, history)
    with problems.collect():
        ending = read_endings(rows, request)
    varying = [*request.varying, *rows.over_time(request.auxiliary, request.timed)]
    per_person = _baseline_values(rows, request, varying, problems)
    per_person |= _first_values(rows, request, interval, history, problems)
    with problems.collect():
        fixed_treatments = fixed_at_entry(rows, request, interval >= history)
    problems.raise_any()

    values, last = rows.values.copy(), interval[rows.is_last]
    if outcome := request.measured_outcome:
        values[outcome] = measured_outcome(rows, request, ending)
        if request.repeated:
            varying.append(outcome)
        else:
            per_person[outcome] = values[outcome][rows.is_last]
        if request.imputes_the_lost:
            last, ending = _followed_to_the_end(rows, last, ending, outcome)
    placed = _Placement(rows, interval, last, history, len(times))
    placed.note_absent_rows(rows, times)
    del interval
    risk_sets, order = placed.risk_sets, placed.order
    by_time = tuple(np.empty((len(varying), size)) for size in risk_sets.sizes)
    without_history = set()
    for position, name in enumerate(varying):  # one at a time, as the cohort may be large
        per_row = placed.spread(values[name])
        if name in fixed_treatments:
            per_row = placed.held(per_row, fixed_treatments[name], rows.columns[name])
        if history and np.isnan(per_row[: placed.in_history]).all():
            without_history.add(name)
        for at_time, part in zip(by_time, risk_sets.split(per_row), strict=True):
            at_time[position] = part
        del per_row, part
    per_person = {name: by_person[order] for name, by_person in per_person.items()}
    groups = {name: per_person.pop(group_key(name)).astype(np.intp) for name in request.groups}
    weights = per_person[request.weights] if request.weights else np.ones(len(order))
    if request.weights and request.weights not in (*request.baseline, *request.auxiliary):
        del per_person[request.weights]
    cohort = Cohort(
        times=times,
        risk_sets=risk_sets,
        varying=tuple(rows.columns[name] for name in varying),
        by_time=by_time,
        baseline_columns=tuple(rows.columns.get(name, Column(name)) for name in per_person),
        baseline=np.array(list(per_person.values())).reshape(-1, len(order)),
        ending=ending[order],
        weights=weights / weights.mean(),
        people=np.arange(len(order)),
        outcome=outcome,
        history=history,
        without_history=frozenset(without_history),
        fixed_treatments=frozenset(fixed_treatments),
    )
    changing = [name for name in request.starting if name in rows.columns and rows.varies(name)]
    return cohort, Provenance(
        **rows.about(order),
        times=times,
        risk_sets=risk_sets,
        origins=risk_sets.split(placed.spread(rows.origin, NO_ROW)),
        groups=groups,
        derived_as_recorded={name: placed.spread(values[name]) for name in changing},
        history=history,
    )


def _followed_to_the_end(
    rows: Rows, last: Array, ending: Array, outcome: str
) -> tuple[Array, Array]:
    """Give each person's last time and ending as they would be had nobody been lost."""
    lost = (ending == CENSORED) | ((ending == FOLLOWED) & (last < last.max()))
    if lost.any():
        rows.note(
            "imputation",
            f"So that the delta reaches them, the {people_in(lost)} lost before the last {outcome} "
            "count as followed, and their later values as missing.",
        )
    return np.where(lost, last.max(), last), np.where(lost, FOLLOWED, ending).astype(ending.dtype)


class _Placement:
    """Where each of the data's rows goes in the cohort, which has rows for skipped times too."""

    def __init__(self, rows: Rows, interval: Array, last: Array, history: int, times: int) -> None:
        first = interval[rows.is_first]
        self.skipped = int((interval[rows.is_last] - first + 1).sum()) - len(interval)
        self.history, self.order = history, np.argsort(-last, kind="stable")
        # Whoever is there at time zero has a whole history, blank where it was not recorded.
        padded = np.where(first <= history, 0, first)
        self.unrecorded_history = int((first - padded).sum())
        self.risk_sets = RiskSets(padded[self.order], last[self.order], times)
        self.in_history = sum(self.risk_sets.sizes[:history])  # the first so many rows
        self.positions = self.risk_sets.row_of(np.argsort(self.order)[rows.person], interval)

    def spread(self, values: Array, blank: float = np.nan) -> Array:
        """Move one value for each of the data's rows to the cohort's rows, blank on the others."""
        per_row = np.full(sum(self.risk_sets.sizes), blank, np.result_type(values, blank))
        per_row[self.positions] = values
        return per_row

    def held(self, per_row: Array, per_person: Array, column: Column) -> Array:
        """Give a fixed treatment its one value throughout follow-up. A blank in history is none."""
        none = column.levels[0] if column.is_category else 0.0
        at_entry = per_person[self.order][self.risk_sets.row_people()]
        at_entry[: self.in_history] = np.nan_to_num(per_row[: self.in_history], nan=none)
        return np.asarray(at_entry)

    def note_absent_rows(self, rows: Rows, times: Array) -> None:
        """Say how many times were skipped, how much history is lacking, and who joined late."""
        if self.skipped:
            skipped = count_of(self.skipped, "skipped time")
            rows.note("counted_missing", f"{skipped} between a person's rows count as missing.")
        if self.unrecorded_history:
            rows.note(
                "counted_missing",
                f"Some people's history starts after {rows.time_word} {show_number(times[0])}, so "
                f"{count_of(self.unrecorded_history, 'row')} of it count as missing.",
            )
        if (late := self.risk_sets.first > 0).any():
            rows.note(
                "late_entry",
                f"The estimates refer to the {people_in(~late)} present at {rows.time_word} "
                f"{show_number(times[self.history])}. The {late.sum():,} who joined later help to "
                "fit each model from the first row on which its terms are known.",
            )


def followed_at(interval: Array, last: Array) -> Array:
    """Count the people who are between their first row and their `last` at each time."""
    entered = np.cumsum(np.bincount(interval[np.roll(last, 1)], minlength=interval.max() + 1))
    left = np.r_[0, np.cumsum(np.bincount(interval[last]))[:-1]]
    return np.asarray(entered - left)


def _refuse_repeated_times(rows: Rows, request: Request) -> None:
    """Refuse a person's second row for one time."""
    if request.time:
        fix = (
            "Correct the time. If both are records of that time, put them on a grid with "
            "[visits], whose 'same_day' says which counts."
        )
        repeats = ~rows.is_first & (rows.time == np.roll(rows.time, 1))
        rows.refuse(repeats, lambda row: f"has two rows for {rows.when(row)}", fix)
    else:
        rows.refuse_repeats(
            "Name the 'time' column in [data]. If each row is a unit of its own, as an eye is, "
            f"name {rows.person_word} as 'cluster' in place of 'id'."
        )


def _require_a_grid(rows: Rows, request: Request, interval: Array, history: int) -> None:
    """Refuse times that people do not share, and a late start without `late_entry`."""
    attending, followed = np.bincount(interval), followed_at(interval, rows.is_last)
    rare, earliest = attending < LEAST_ATTENDANCE * followed, int(interval.argmin())

    def off_the_grid(row: int) -> str:
        return (
            f"has a row at {rows.when(row)}, as only {attending[interval[row]]:,} of the "
            f"{followed[interval[row]]:,} people then followed do. The {len(rare):,} times are "
            f"not a shared grid (of at most {MOST_TIMES:,})"
        )

    def starts_late(row: int) -> str:
        return f"starts at {rows.when(row)}, but {rows.who(earliest)} at {rows.when(earliest)}"

    if rare.any() or len(rare) > MOST_TIMES:
        fix = "Correct the time, or put irregular visits on a grid with [visits]."
        rows.refuse(rare[interval] | ~rare.any(), off_the_grid, fix)
    if not request.late_entry:
        rows.refuse(rows.is_first & (interval > history), starts_late, LATE_ADVICE)


def _baseline_values(
    rows: Rows, request: Request, varying: list[str], problems: Problems
) -> dict[str, Array]:
    """Give each person's baseline values, weight, cluster and stratum, which must not change."""
    constants = [*request.baseline, *(name for name in request.auxiliary if name not in varying)]
    if request.lags_outcome and entry_outcome_column(request.outcome) in rows.columns:
        constants.append(entry_outcome_column(request.outcome))
    design = [*filter(None, [request.weights]), *map(group_key, request.groups)]
    per_person = {}
    for name in dict.fromkeys([*constants, *design]):
        fix = f"{request.used_by.get(name, 'The analysis')} takes it for a baseline value, "
        if name in constants:
            fix += f"as it is not under [[variables]]. List it there, {listing_advice(name)}"
        else:
            fix += "so correct whichever is wrong."
        with problems.collect():
            per_person[name] = _one_value_each(rows, name, capitalised(fix))
            if name == request.weights:
                wrong = ~(per_person[name] > 0) | rows.columns[name].is_text
                rows.refuse_values(name, wrong[rows.person], "Give everyone a weight above zero.")
            elif name in design:
                blank = np.isnan(per_person[name])
                rows.refuse_values(name, blank[rows.person], "Everyone needs a value.")
    return per_person


def _one_value_each(rows: Rows, name: str, fix: str) -> Array:
    """Give each person's one value of a column, and refuse a second."""
    column, (chosen, differing) = rows.columns[name], rows.per_person(rows.values[name])

    def changes(row: int) -> str:
        now, before = rows.shown(name, row), column.label_of(chosen[rows.person[row]])
        return f"has {column.name} = {now} at {rows.when(row)} but {before} before"

    rows.refuse(differing, changes, fix)
    return chosen


def _first_values(
    rows: Rows, request: Request, interval: Array, history: int, problems: Problems
) -> dict[str, Array]:
    """Give the recorded value, as follow-up begins, of each variable derived from its own past."""
    entry, found = np.maximum(interval[rows.is_first], history), {}
    for name in (name for name in request.starting if name in rows.columns):
        values = rows.values[name]
        if rows.varies(name) or request.time_zero is not None:
            values = np.where(interval == entry[rows.person], values, np.nan)
        found[first_value_column(name)] = rows.per_person(values)[0]
        if np.isnan(values).all():
            problems.add(
                f"{name} is derived from its own past, so needs a value where follow-up begins. "
                "Put it on those rows."
            )
    return found
