"""Puts dated data on a grid, where a row holds only what was known when its interval began."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from gformula.data.columns import Column
from gformula.data.request import MEASURED, Request
from gformula.errors import InputError, count_of
from gformula.intake.column_values import ColumnValues
from gformula.intake.records.account import account_for, note_records_after_death
from gformula.intake.records.filling import RecordFilling
from gformula.intake.rows import Rows
from gformula.intake.timeline import Timeline
from gformula.intake.visits.at_risk import TIE, AtRisk, ever_at_risk
from gformula.intake.visits.clock import Clock
from gformula.intake.visits.filling import VisitFilling
from gformula.intake.visits.follow_up import read_follow_up
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS


def to_grid(clock: Clock, request: Request, joined: Collection[str]) -> Rows:
    """Make one row per person and interval at risk, with every requested column.

    `joined` are the columns that came from a table of people.
    """
    grid, linked, outcome = clock.grid, clock.linked, request.measured_outcome
    follow_up = read_follow_up(clock)
    rows = follow_up.rows
    if linked:
        rows.messages.extend(linked.messages)
        note_records_after_death(linked, follow_up)
    optional = [name for name in (*request.auxiliary, *request.starting) if name in rows.columns]
    moving = rows.over_time(optional, request.timed)
    indicated = [name.removesuffix(MEASURED) for name in request.names if name not in rows.columns]
    # What may change over time, in the order of the interval.
    order = list(dict.fromkeys(filter(None, [*request.varying, outcome, *moving, *indicated])))
    dated = _dated_columns(rows, order)
    if not grid.values_hold:
        timeline = Timeline.of(rows.person, rows.time, TIE, follow_up.hours)
        for name in dated:
            _settle_same_day(rows, name, timeline, grid.same_day)
        del timeline
    follow_up.events.pop(request.censoring or "", None)
    at_risk = AtRisk(follow_up.of_people(ever_at_risk(follow_up)))
    at_risk.check()
    visits = VisitFilling(at_risk)
    records = RecordFilling(linked, request, at_risk) if linked else None
    values = _fill(visits, records, request, order, set(dated) - set(joined))
    values |= at_risk.endings(request.censoring)
    columns = visits.columns | (records.columns if records else {})
    waited = at_risk.starts[at_risk.at_entry] - at_risk.follow_up.entry
    for name, ages in at_risk.follow_up.ages.items():
        columns[name] = Column(name)
        values[name] = (ages + waited * (DAYS[grid.unit] / DAYS["years"]))[at_risk.person]
    columns |= {name: Column(name, "binary", (0.0, 1.0)) for name in values.keys() - columns.keys()}
    rows = replace(
        visits.rows,
        time_word=str(request.time),
        person=at_risk.person,
        time=np.array(grid.labels)[at_risk.interval],
        columns=columns,
        values=ColumnValues(values),
        origin=visits.origin,
        exits=at_risk.follow_up.exit,
        account=account_for(records, clock.second) if records else {},
        visit_gap=max(visits.usual_gap(request.treatments), records.usual_gap() if records else 0),
    )
    if not grid.values_hold:
        visits.warn_of_late_values()
        for name in (n for n in grid.starts if n in request.treatments and not grid.history):
            visits.warn_if_after(name, list(takewhile(name.__ne__, order)), values[name])
    if outcome and grid.looks_back:
        rows = _until_measured(rows, outcome)
    if not np.isin(follow_up.entry, grid.edges[grid.history :]).all():
        for name in (name for name in request.starting if name in optional and name not in moving):
            rows.note(
                "stale_first_value",
                f"{name} starts from its one recorded value, but follow-up may begin later than "
                "that was recorded. For an age, give the date of birth under 'ages' in [visits].",
            )
    if lacking := [name for name in request.baseline if name not in columns]:
        raise InputError(
            f"{request.used_by.get(lacking[0], 'the analysis')} uses {lacking[0]}, but {outcome} "
            "has no record by entry. Set 'after_entry' in [visits], and leave out 'nearest'."
        )
    return rows


def _fill(
    visits: VisitFilling,
    records: RecordFilling | None,
    request: Request,
    order: list[str],
    dated: Collection[str],
) -> dict[str, Array]:
    """Give the values of every column that comes from the visits, the records or the starts.

    A covariate counts as preceding the treatments that are later in `order`. So where one of those
    changed during the interval before, nothing counts for the covariate from after that change.
    """
    at_risk, starts, changes = visits.at_risk, visits.follow_up.starts, {}
    for name in request.treatments if visits.grid.looks_back else ():
        if name in starts:
            changes[name] = at_risk.since_last_row(starts[name][at_risk.person])
        elif name in dated:
            changes[name] = at_risk.since_last_row(visits.last_change(name))
        elif records and name in records.varying:
            changes[name] = at_risk.since_last_row(records.last_change(name))

    def preceded(name: str) -> list[str]:
        later = () if name in request.treatments else dropwhile(name.__ne__, order)
        return [treatment for treatment in later if treatment in changes]

    def known_by(name: str) -> Array:
        return np.asarray(np.fmin.reduce([at_risk.starts, *(changes[t] for t in preceded(name))]))

    if records:
        for name in records.names:
            records.add(name, known_by(name))
    for name in visits.rows.columns:
        if name not in dated:
            visits.add_baseline(name)
        elif name == request.measured_outcome:
            visits.add_outcome(name)
        else:
            visits.add_measurement(name, known_by(name), name in request.treatments)
            if preceded(name):
                visits.note_passed_over(name, known_by(name), preceded(name))
    # Nobody is treated in the interval in which they start, for they had to survive until then.
    started = {name: 1.0 * (starts[name][at_risk.person] <= known_by(name)) for name in starts}
    return (records.values if records else {}) | visits.values | started


def _dated_columns(rows: Rows, names: Sequence[str]) -> list[str]:
    """Give those of the named columns whose values all have dates.

    One with a value on an undated row must never change, as it is one of a person's own facts.
    """
    dated = []
    for name in (name for name in rows.columns if name in names):
        undated = ~np.isnan(rows.values[name]) & np.isnan(rows.time)
        if not undated.any():
            dated.append(name)
        elif rows.varies(name):
            fix = (
                f"{name} changes over time, so give that row its date. Rows that hold only a "
                "person's own facts need none."
            )
            rows.refuse(undated, f"has a value of {name} on a row without a date", fix)
    return dated


def _settle_same_day(rows: Rows, name: str, visits: Timeline, rule: str | None) -> None:
    """Replace each day's differing values of a column by the one that `same_day` gives."""

    def refuse(flagged: Array, fix: str) -> None:
        problem = f"has two different values of {name} on one day"
        rows.refuse(flagged, problem, f"{fix} in [visits].")

    settled, days = visits.one_a_day(rows.values[name], rows.columns[name], rule, refuse)
    if days:
        rows.values[name] = settled
        text = f"{name} has several values on {count_of(days, 'day')}, where the {rule} is used."
        rows.note("data_not_used", text)


def _until_measured(rows: Rows, outcome: str) -> Rows:
    """End the grid with the outcome's last measurement, after which nothing can be estimated."""
    times = rows.time[~np.isnan(rows.values[outcome])]
    if not len(times):
        raise InputError(
            f"{outcome} is never recorded after an interval has begun. Each interval takes the "
            "last value up to its end, so put 'limits' at or after the times of measurement."
        )
    if (kept := rows.time <= times.max()).all():
        return rows
    text = f"The grid ends early, with the last interval in which {outcome} is recorded."
    rows.note("follow_up", text)
    return rows.take(kept).of_people(rows.anyone(kept))
