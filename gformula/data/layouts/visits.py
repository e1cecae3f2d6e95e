"""Dated records to a grid, on which a row holds only what was known when its interval began."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import takewhile

import numpy as np

from gformula.data.columns import Column
from gformula.data.layouts.at_risk import GridRows, ever_at_risk, rows_at_risk
from gformula.data.layouts.column_values import ColumnValues
from gformula.data.layouts.follow_up import FollowUp
from gformula.data.layouts.from_records import RecordFilling, RecordRequest
from gformula.data.layouts.grid import DAYS, MEASURED, Grid
from gformula.data.layouts.measurements import TIE, Measurements, first_found
from gformula.data.layouts.records import Records
from gformula.data.layouts.treatments import reveals_a_start
from gformula.data.request import entry_outcome_column
from gformula.errors import InputError, count_of, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import NO_ROW, Array, take_or_blank
from gformula.prose import joined


@dataclass(frozen=True)
class Roles:
    """`measured` is in the order of the interval, and includes the treatments and the outcome."""

    measured: Sequence[str]
    treatments: Sequence[str]
    censoring: str | None
    outcome: str | None  # where it is a measurement
    per_person: Collection[str]  # those that come from a table of people, or from undated rows

    def treatments_after(self, name: str) -> list[str]:
        later = self.measured[self.measured.index(name) :] if name in self.measured else ()
        return [column for column in later if column in self.treatments]


def to_grid(
    records: Records,
    follow_up: FollowUp,
    grid: Grid,
    roles: Roles,
    dated: RecordRequest | None,
    messages: list[Message],
) -> Records:
    kept = ever_at_risk(follow_up, grid, messages)
    records, follow_up = records.of_people(kept), follow_up.of_people(kept, records)
    rows = rows_at_risk(follow_up, grid, messages)
    filling = _Filling(records, Measurements(records, follow_up, grid, rows, messages), messages)
    made = RecordFilling(dated, follow_up, filling.measurements) if dated else None
    changes = _changes_of_treatment(filling.measurements, follow_up, roles, made)
    if made:
        for name in made.names:
            made.add(name, _before_changes(name, filling.measurements, changes, roles).known_by)
        filling.values |= made.values
        filling.columns |= made.columns
    for name in records.columns:
        if name not in roles.measured or name in roles.per_person:
            filling.add_baseline(name)
        elif name == roles.outcome:
            filling.add_outcome(name)
        elif name in roles.treatments:
            filling.add_measurement(name, filling.measurements, is_treatment=True)
        else:
            later = roles.treatments_after(name)
            filling.add_covariate(name, {t: changes[t] for t in later if t in changes})
    values = (
        filling.values
        | _starts(follow_up, filling.measurements, changes, roles)
        | _endings(rows, roles)
    )
    columns = records.columns | filling.columns
    waited = filling.measurements.starts[filling.measurements.at_entry] - follow_up.entry
    in_years = DAYS[grid.unit] / DAYS["years"]
    for name, ages in follow_up.ages.items():
        columns[name], values[name] = Column(name), (ages + waited * in_years)[rows.person]
    for name in values.keys() - columns.keys():
        columns[name] = Column(name, "binary", (0.0, 1.0))
    times = np.array(grid.labels)[rows.interval]
    markers = [name for name in filling.taken if name not in roles.treatments]
    visit_gap = 0.0 if grid.values_hold else filling.measurements.usual_gap(markers)
    gridded = replace(
        records,
        person=rows.person,
        time=times,
        columns=columns,
        values=ColumnValues(values),
        origin=filling.origin,
        exits=follow_up.exit,
        account=made.account(messages) if made else {},
        visit_gap=max(visit_gap, made.usual_gap() if made else 0.0),
    )
    messages += _timing_warnings(filling, gridded, follow_up, roles)
    return (
        _until_measured(gridded, roles.outcome, messages)
        if roles.outcome and grid.looks_back
        else gridded
    )


def _changes_of_treatment(
    measurements: Measurements, follow_up: FollowUp, roles: Roles, made: RecordFilling | None
) -> dict[str, Array]:
    """By treatment, when each row's value was taken up, if that was within the interval before."""
    records, person, changes = measurements.records, measurements.rows.person, {}
    for name in roles.treatments if measurements.grid.looks_back else ():
        if name in follow_up.starts:
            changes[name] = follow_up.starts[name][person]
        elif name in records.columns and name not in roles.per_person:
            changes[name] = measurements.last_change(name)
        elif made and made.changes_over_time(name):
            changes[name] = made.last_change(name)
    return {name: measurements.since_last_row(times) for name, times in changes.items()}


def _before_changes(
    name: str, measurements: Measurements, changes: dict[str, Array], roles: Roles
) -> Measurements:
    """For a covariate, without the records from after a treatment that it precedes had changed."""
    later = [] if name in roles.treatments else roles.treatments_after(name)
    return reduce(Measurements.until, (changes[t] for t in later if t in changes), measurements)


def _starts(
    follow_up: FollowUp, measurements: Measurements, changes: dict[str, Array], roles: Roles
) -> dict[str, Array]:
    """Nobody is treated in the interval in which they start, for they had to survive until then."""
    started = {}
    for name, start in follow_up.starts.items():
        found = _before_changes(name, measurements, changes, roles)
        started[name] = 1.0 * (start[measurements.rows.person] <= found.known_by)
    return started


def _endings(rows: GridRows, roles: Roles) -> dict[str, Array]:
    last = rows.is_last
    censored = last & rows.censored[rows.person]
    values = {
        name: np.where(censored, np.nan, last & flags[rows.person])
        for name, flags in rows.events.items()
    }
    return values | {roles.censoring: 1.0 * censored} if roles.censoring else values


class _Filling:
    """The grid's columns, as they are taken from the records one by one."""

    def __init__(
        self, records: Records, measurements: Measurements, messages: list[Message]
    ) -> None:
        self.records, self.measurements, self.messages = records, measurements, messages
        self.grid, self.person = measurements.grid, measurements.rows.person
        self.columns: dict[str, Column] = {}
        self.values: dict[str, Array] = {}
        self.taken: dict[str, Array] = {}  # when each row's measurement was made
        first_record = np.zeros(len(records.ids), dtype=np.intp)
        first_record[records.person[::-1]] = records.origin[::-1]
        self.origin = first_record[self.person]

    def add_baseline(self, name: str) -> None:
        records = self.records
        chosen, differing = records.per_person(name)
        if differing.any():
            fix = (
                "List it under [[variables]], before any treatment that was chosen knowing it. For "
                f"its first value alone, then write baseline({name})."
            )
            raise records.fault(
                differing, lambda row: f"has a second {name}, {records.shown(name, row)}", fix
            )
        self.values[name] = chosen[self.person]

    def _add(self, name: str, new: Array, *stand_ins: Array) -> None:
        source = first_found(new, *stand_ins)
        self.values[name + MEASURED] = 1.0 * (new != NO_ROW)
        self.values[name] = take_or_blank(self.records.values[name], source)
        self.origin = np.where(source != NO_ROW, self.records.origin[source], self.origin)
        self.taken[name] = self.measurements.time_of(source)

    def add_covariate(self, name: str, changes: dict[str, Array]) -> None:
        """It counts as preceding these treatments, so no record counts from after one changed."""
        found = reduce(Measurements.until, changes.values(), self.measurements)
        self.add_measurement(name, found, is_treatment=False)
        if found is self.measurements:
            return
        latest = self.measurements.latest(name, np.inf)
        differs = take_or_blank(self.records.values[name], latest) != self.values[name]
        if rows := np.count_nonzero(differs & (found.time_of(latest) > found.known_by + TIE)):
            self.messages.append(
                message(
                    "treatment_timing",
                    f"On {count_of(int(rows), 'row')}, {name} was measured again after "
                    f"{joined(list(changes), 'or')} had changed, and before the interval began. It "
                    "counts as preceding treatment, so the earlier value is used there.",
                )
            )

    def add_measurement(self, name: str, found: Measurements, is_treatment: bool) -> None:
        grid = self.grid
        if grid.values_hold:
            holding = found.holding()
            recorded = ~np.isnan(take_or_blank(self.records.values[name], holding))
            carried = found.latest(name, grid.carry_forward)
            self._add(name, np.where(recorded, holding, NO_ROW), carried)
        elif is_treatment and self.records.columns[name].levels:
            self._add_treatment(name)
        elif is_treatment or grid.looks_back:
            soon = found.soon_after_entry(name, grid.after_entry)
            new = first_found(found.new_at_start(name), soon)
            self._add(name, new, found.latest(name, grid.carry_forward))
        else:
            self._add(
                name, found.nearest(name), found.latest(name, grid.carry_forward, found.targets)
            )

    def _add_treatment(self, name: str) -> None:
        """It stands as last recorded. Imputing it from later visits would look into the future."""
        found, values = self.measurements, self.records.values[name]
        self._add(name, found.new_at_start(name), found.latest(name, np.inf))
        unknown, in_history = np.isnan(self.values[name]), found.rows.interval < self.grid.history
        constant, differing = self.records.per_person(name)
        late = unknown[found.at_entry]
        if not differing.any() and not (
            late.any() and (np.isnan(values).any() or reveals_a_start(constant, late))
        ):
            self.values[name] = np.where(in_history, self.values[name], constant[self.person])
            return
        self.messages.append(
            message(
                "treatment_timing",
                f"{name} is a treatment, so it stands as last recorded, however long ago.",
            )
        )
        if self.records.columns[name].kind != "binary":
            return
        # Where some people's history is known, that of the others is imputed.
        self.values[name][unknown & ~in_history if not unknown[in_history].all() else unknown] = 0.0
        if late.any():
            self.messages.append(
                message(
                    "first_treatment_unrecorded",
                    f"{name} has no record by entry for "
                    f"{count_of(int(late.sum()), 'person', 'people')}, who count as untreated "
                    "until their first. If some were treated at entry, add a record of that.",
                    about=name,
                )
            )

    def add_outcome(self, name: str) -> None:
        """It must follow the interval's treatment, so it is the one value taken from within."""
        found, grid = self.measurements, self.grid
        if grid.values_hold:
            self._add(name, found.holding(at_end=True))
        elif not grid.looks_back:
            self._add(name, found.nearest(name))
        else:
            self._add(name, found.by_end(name))
            source = first_found(
                found.new_at_start(name), found.soon_after_entry(name, grid.after_entry)
            )
            baseline = take_or_blank(self.records.values[name], source[found.at_entry])
            if (
                entry_outcome_column(name) not in self.records.columns
                and not np.isnan(baseline[found.rows.first == 0]).all()
            ):
                self.columns[entry_outcome_column(name)] = replace(
                    self.records.columns[name], name=entry_outcome_column(name)
                )
                self.values[entry_outcome_column(name)] = baseline[self.person]
        del self.taken[name]


def _until_measured(gridded: Records, outcome: str, messages: list[Message]) -> Records:
    """Intervals after the outcome's last measurement have nothing to estimate."""
    times = gridded.time[~np.isnan(gridded.values[outcome])]
    if not len(times):
        raise InputError(
            f"{outcome} is never recorded after an interval has begun. Each interval takes the "
            "last value up to its end, so put 'limits' at or after the times of measurement."
        )
    if times.max() == gridded.time.max():
        return gridded
    messages.append(
        message(
            "follow_up",
            f"The grid ends early, with the last interval in which {outcome} is recorded.",
        )
    )
    kept = gridded.time <= times.max()
    return gridded.take(np.flatnonzero(kept)).of_people(gridded.anyone(kept))


def _timing_warnings(
    filling: _Filling, gridded: Records, follow_up: FollowUp, roles: Roles
) -> Iterator[Message]:
    found, grid = filling.measurements, filling.grid
    if grid.values_hold:
        return
    if grid.looks_back:
        yield from _unmeasured_at_entry(filling)
    elif future := [
        name for name, time in filling.taken.items() if (time > found.starts + TIE).any()
    ]:
        yield message(
            "measured_in_interval",
            f'With nearest = "{grid.nearest}", {listing(future)} may be measured after the '
            "interval began: after its treatment, and only in those who survived until then. That "
            "can hide or invent an effect. Remove 'nearest' from [visits], to take each value as "
            "it stood at the interval's start.",
        )
    for treatment, began in follow_up.starts.items():
        earlier = takewhile(lambda name: name != treatment, roles.measured)
        treated = (found.rows.interval == 0) & (gridded.values[treatment] == 1)
        after = {
            n: treated & (filling.taken[n] > began[filling.person])
            for n in earlier
            if n in filling.taken
        }
        if (
            treatment in roles.treatments
            and not grid.history
            and (names := [n for n in after if after[n].any()])
        ):
            rows = np.any([after[name] for name in names], axis=0)
            yield message(
                "measured_after_treatment",
                f"For {count_of(int(rows.sum()), 'person', 'people')} (see "
                f"{gridded.first_place(rows)}), the first {listing(names)} was measured after "
                f"{treatment} began but counts as preceding it, which adjusts away part of the "
                "effect. Let 'after_entry' be shorter, so that such a value is imputed.",
                about=treatment,
            )


def _unmeasured_at_entry(filling: _Filling) -> Iterator[Message]:
    found, grid = filling.measurements, filling.grid
    lacking = {name: found.at_entry & np.isnan(filling.values[name]) for name in filling.taken}
    lacking = {name: rows for name, rows in lacking.items() if rows.any()}
    if not lacking:
        return
    by = f"{grid.after_entry:g} {grid.unit} after entry" if grid.after_entry else "entry"
    shown = listing(f"{name} for {rows.sum():,}" for name, rows in lacking.items())
    text = (
        f"Of {found.at_entry.sum():,} people, there is no record by {by} of {shown}, so those "
        "first values are missing."
    )
    later = [
        found.time_of(found.soon_after_entry(name, np.inf))[rows] < found.ends[rows]
        for name, rows in lacking.items()
    ]
    if grid.after_entry_is_given or not (soon := int(np.concatenate(later).sum())):
        yield message("counted_missing", text)
        return
    advice = (
        f"{text} {soon:,} have one later in the first interval. If such records describe the "
        f"person at entry, set 'after_entry' in [visits] to how many {grid.unit} to allow; "
        "if they do not, set it to 0."
    )
    if not grid.late_entry:
        advice += " If people came under follow-up only then, set late_entry = true in [data]"
        advice += ", and rename 'entry' to 'origin' in [visits]." if grid.entry else "."
    yield message("first_value_later", advice, about=tuple(lacking))
