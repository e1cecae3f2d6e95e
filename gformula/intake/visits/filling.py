"""Fills the grid's columns from the dated rows of the cohort's own table."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from gformula.data.columns import Column
from gformula.data.request import MEASURED, entry_outcome_column
from gformula.errors import count_of, listing
from gformula.intake.rows import listing_advice, people_in
from gformula.intake.timeline import Timeline
from gformula.intake.treatments import reveals_a_start
from gformula.intake.visits.at_risk import TIE, AtRisk
from gformula.numerics.arrays import NO_ROW, Array, take_or_blank
from gformula.prose import joined


def _first_found(*sources: Array) -> Array:
    """Take, for each of the grid's rows, the visit from the first of these that has one."""
    return reduce(lambda found, other: np.where(found != NO_ROW, found, other), sources)


class VisitFilling:
    """The grid's columns, as they are taken from the visits one by one.

    A visit is any dated row of the table. Each look-up gives one visit, or NO_ROW, for each of the
    grid's rows. `known_by` is the last time at which a visit counts for each of those.
    """

    def __init__(self, at_risk: AtRisk) -> None:
        self.at_risk, self.follow_up, self.grid = at_risk, at_risk.follow_up, at_risk.grid
        self.rows, self.person, self.starts = self.follow_up.rows, at_risk.person, at_risk.starts
        self.columns: dict[str, Column] = dict(self.rows.columns)
        self.values: dict[str, Array] = {}
        self.taken: dict[str, Array] = {}  # when each row's measurement was made
        self.origin = self.rows.least(self.rows.origin).astype(np.intp)[self.person]
        self.visits = self._usable_visits()

    def _usable_visits(self) -> Timeline:
        """Order the visits that fall within follow-up or just before it, and count the others."""
        grid, follow_up, rows, time = self.grid, self.follow_up, self.rows, self.rows.time
        begins = np.minimum(follow_up.entry, grid.edges[self.at_risk.first])
        early = time < (begins - grid.window_before_entry)[rows.person] - TIE
        late = time > follow_up.exit[rows.person]
        end = grid.edges[self.at_risk.last + 1][rows.person]
        unused = {
            "before entry (see 'before_entry')": early & (not grid.values_hold),
            "after the event or exit": late,
            "after the last interval": ~late & (time > end if grid.looks_back else time >= end),
        }
        for reason, flags in unused.items():
            if count := int(flags.sum()):
                rows.note("data_not_used", f"Not used: {count_of(count, 'record')} dated {reason}.")
        usable = np.where(np.any(list(unused.values()), axis=0), np.nan, time)
        return Timeline.of(rows.person, usable, TIE, follow_up.hours, follow_up.stops)

    def _of(self, name: str) -> Timeline:
        """Keep the visits that have a value of a column."""
        return self.visits.only(~np.isnan(self.rows.values[name]))

    def _value(self, name: str, visits: Array) -> Array:
        return take_or_blank(self.rows.values[name], visits)

    def _carried(self, name: str, known_by: Array, until: Array) -> Array:
        """Find the last value, if `carry_forward` lets it stand until the given times."""
        since = self.visits.just_before(until - self.grid.carry_forward)
        return self._of(name).last(self.person, known_by, since)

    def _new(self, name: str, known_by: Array) -> Array:
        """Find the last value since the previous interval began, or else since before entry."""
        length = np.diff(self.grid.edges)[np.maximum(self.at_risk.interval - 1, 0)]
        earliest = self.starts - np.maximum(length, self.grid.window_before_entry)
        previous = np.roll(self.starts, 1)
        since = np.where(self.at_risk.is_first, self.visits.just_before(earliest), previous)
        return self._of(name).last(self.person, known_by, since)

    def _new_or_soon(self, name: str, known_by: Array) -> Array:
        """Find a new value; or at entry, if there is none, the first within `after_entry`."""
        first = self._of(name).first(self.person, self.starts)
        allowed = np.maximum(self.follow_up.entry, self.grid.begins) + self.grid.after_entry + TIE
        is_soon = self.at_risk.at_entry & (self.visits.time_of(first) <= allowed[self.person])
        return _first_found(self._new(name, known_by), np.where(is_soon, first, NO_ROW))

    def _holding(self, times: Array) -> Array:
        """Find the start/stop row that is in force at each of these times."""
        found = self.visits.last(self.person, times)
        if self.grid.gaps != "followed":
            return found
        is_resumed = self.visits.first(self.person, times) != NO_ROW
        in_a_gap = is_resumed & (take_or_blank(self.follow_up.stops, found) <= times + TIE)
        return np.where(in_a_gap, NO_ROW, found)

    @property
    def _targets(self) -> Array:
        """The time in each interval that `nearest` names."""
        middles = (self.starts + self.at_risk.ends) / 2
        return np.asarray(self.starts if self.grid.nearest == "start" else middles)

    def _nearest(self, name: str) -> Array:
        """Find the value within each interval that is nearest its target: the earlier of two."""
        visits, at_risk = self._of(name), self.at_risk
        interval = np.searchsorted(self.grid.edges, visits.times, side="right") - 1
        row = at_risk.offset[visits.people] + np.maximum(interval - at_risk.first[visits.people], 0)
        order = np.lexsort((np.round(np.abs(visits.times - self._targets[row]), 8), row))
        filled, best = np.unique(row[order], return_index=True)
        found = np.full(len(self.person), NO_ROW)
        found[filled] = visits.entries[order][best]
        return found

    def last_change(self, name: str) -> Array:
        """Give the time at which each row's value was taken up. A first value of 0 is no change."""
        return self._of(name).last_change(self.rows.values[name], 0.0, self.person, self.starts)

    def usual_gap(self, treatments: Collection[str]) -> float:
        """Give the median time between a person's visits with any covariate, or 0 without such."""
        recorded = [~np.isnan(self.rows.values[n]) for n in self.taken if n not in treatments]
        if self.grid.values_hold or not recorded:
            return 0.0
        return self.visits.only(np.any(recorded, axis=0)).usual_gap()

    def _add(self, name: str, new: Array, *stand_ins: Array) -> None:
        """Make a column from the new values, or else from older ones, and mark which are new."""
        found = _first_found(new, *stand_ins)
        self.values[name + MEASURED] = 1.0 * (new != NO_ROW)
        self.values[name], self.taken[name] = self._value(name, found), self.visits.time_of(found)
        self.origin = np.where(found != NO_ROW, self.rows.origin[found], self.origin)

    def add_baseline(self, name: str) -> None:
        """Give every row its person's one value of a column."""
        rows, fix = self.rows, f"List it under [[variables]], {listing_advice(name)}"
        chosen, differing = rows.per_person(rows.values[name])
        rows.refuse(differing, lambda row: f"has a second {name}, {rows.shown(name, row)}", fix)
        self.values[name] = chosen[self.person]

    def add_measurement(self, name: str, known_by: Array, is_treatment: bool) -> None:
        """Fill a time-varying column, in the way that the layout and `nearest` call for."""
        carried = self._carried(name, known_by, self.starts)
        if self.grid.values_hold:
            holding = self._holding(known_by)
            is_blank = np.isnan(self._value(name, holding))
            self._add(name, np.where(is_blank, NO_ROW, holding), carried)
        elif is_treatment and self.rows.columns[name].levels:
            self._add_treatment(name)
        elif is_treatment or self.grid.looks_back:
            self._add(name, self._new_or_soon(name, known_by), carried)
        else:
            self._add(name, self._nearest(name), self._carried(name, known_by, self._targets))

    def note_passed_over(self, name: str, known_by: Array, treatments: Sequence[str]) -> None:
        """Count the rows on which a covariate's latest value came after a treatment had changed."""
        latest = self._of(name).last(self.person, self.starts)
        is_later = self.visits.time_of(latest) > known_by + TIE
        if count := int((is_later & (self._value(name, latest) != self.values[name])).sum()):
            self.rows.note(
                "treatment_timing",
                f"On {count_of(count, 'row')}, {name} was measured again after "
                f"{joined(treatments, 'or')} had changed, and before the interval began. It counts "
                "as preceding treatment, so the earlier value is used there.",
            )

    def _add_treatment(self, name: str) -> None:
        """Let a treatment with levels stand as last recorded.

        Imputing it from later visits would look into the future.
        """
        rows, values = self.rows, self.rows.values[name]
        self._add(name, self._new(name, self.starts), self._of(name).last(self.person, self.starts))
        unknown, in_history = np.isnan(self.values[name]), self.at_risk.interval < self.grid.history
        constant, differing = rows.per_person(values)
        late = unknown[self.at_risk.at_entry]
        starts_later = late.any() and (np.isnan(values).any() or reveals_a_start(constant, late))
        if not (differing.any() or starts_later):
            self.values[name] = np.where(in_history, self.values[name], constant[self.person])
            return
        text = f"{name} is a treatment, so it stands as last recorded, however long ago."
        rows.note("treatment_timing", text)
        if rows.columns[name].kind != "binary":
            return
        # Where some people's history is known, that of the others is imputed.
        self.values[name][unknown & ~in_history if not unknown[in_history].all() else unknown] = 0.0
        if late.any():
            rows.note(
                "first_treatment_unrecorded",
                f"{name} has no record by entry for {people_in(late)}, who count as untreated "
                "until their first. If some were treated at entry, add a record of that.",
                about=name,
            )

    def add_outcome(self, name: str) -> None:
        """Fill a measured outcome, and any column for its value at entry.

        It must follow the interval's treatment, so it is the one value that is taken from within.
        """
        at_risk, entry = self.at_risk, entry_outcome_column(name)
        if self.grid.values_hold:
            self._add(name, self._holding(at_risk.ends - 3 * TIE))
        elif not self.grid.looks_back:
            self._add(name, self._nearest(name))
        else:
            self._add(name, self._of(name).last(self.person, at_risk.ends, self.starts))
            baseline = self._value(name, self._new_or_soon(name, self.starts)[at_risk.at_entry])
            if entry not in self.columns and not np.isnan(baseline[at_risk.first == 0]).all():
                self.columns[entry] = replace(self.columns[name], name=entry)
                self.values[entry] = baseline[self.person]
        del self.taken[name]

    def warn_of_late_values(self) -> None:
        """Warn of values that were measured within their interval, or are lacking at entry."""
        grid, at_entry = self.grid, self.at_risk.at_entry
        future = [name for name, time in self.taken.items() if (time > self.starts + TIE).any()]
        if future and not grid.looks_back:
            self.rows.note(
                "measured_in_interval",
                f'With nearest = "{grid.nearest}", {listing(future)} may be measured after the '
                "interval began: after its treatment, and only in those who survived until then. "
                "That can hide or invent an effect. Remove 'nearest' from [visits], to take each "
                "value as it stood at the interval's start.",
            )
        lacking = {name: at_entry & np.isnan(self.values[name]) for name in self.taken}
        lacking = {name: rows for name, rows in lacking.items() if rows.any()}
        if not (lacking and grid.looks_back):
            return
        by = f"{grid.after_entry:g} {grid.unit} after entry" if grid.after_entry else "entry"
        shown = listing(f"{name} for {rows.sum():,}" for name, rows in lacking.items())
        text = (
            f"Of {at_entry.sum():,} people, there is no record by {by} of {shown}, so those first "
            "values are missing."
        )
        soon = 0
        for name, rows in lacking.items():
            first = self._of(name).first(self.person[rows], self.starts[rows])
            soon += int((self.visits.time_of(first) < self.at_risk.ends[rows]).sum())
        if "after_entry" in grid.model_fields_set or not soon:  # then even 0 is the user's choice
            self.rows.note("counted_missing", text)
            return
        text += (
            f" {soon:,} have one later in the first interval. If such records describe the person "
            f"at entry, set 'after_entry' in [visits] to how many {grid.unit} to allow; if they do "
            "not, set it to 0."
        )
        if not grid.late_entry:
            text += " If people came under follow-up only then, set late_entry = true in [data]"
            text += ", and rename 'entry' to 'origin' in [visits]." if grid.entry else "."
        self.rows.note("first_value_later", text, about=tuple(lacking))

    def warn_if_after(self, treatment: str, covariates: Sequence[str], treated: Array) -> None:
        """Warn where a first value counts as preceding a start, and was measured after it."""
        began = self.follow_up.starts[treatment][self.person]
        at_first = (self.at_risk.interval == 0) & (treated == 1)
        after = {n: at_first & (self.taken[n] > began) for n in covariates if n in self.taken}
        if names := [name for name, rows in after.items() if rows.any()]:
            rows = np.any(list(after.values()), axis=0)
            self.rows.note(
                "measured_after_treatment",
                f"For {people_in(rows)} (see {self.rows.locate(self.origin[rows].min())}), the "
                f"first {listing(names)} was measured after {treatment} began but counts as "
                "preceding it, which adjusts away part of the effect. Let 'after_entry' be "
                "shorter, so that such a value is imputed.",
                about=treatment,
            )
