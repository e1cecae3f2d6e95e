"""Warns where a column that the analysis leaves aside shows that it has misread the file."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.hints import FEWEST, falls_in_follow_up, goes_with, hinted
from gformula.data.provenance import Provenance
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request
from gformula.errors import InputError, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.outcomes import COMPETING, EVENT
from gformula.prose import means_death
from gformula.spec.specification import Specification

FEWEST_IDS = 20


@dataclass
class UnusedColumns:
    """The columns of the main file that an analysis does not use, and the checks that read them."""

    spec: Specification
    request: Request
    source: RawTable
    cohort: Cohort
    provenance: Provenance

    def __post_init__(self) -> None:
        self.source = replace(self.source, messages=[])  # remarks on these columns are of no use
        self.grid = self.spec.grid()

    def warnings(self) -> Iterator[Message]:
        """Yield what the checks that suit this analysis find."""
        checks = [self._repeating_ids]
        if not self.grid:  # there, the codes of 'status' are looked at instead
            checks.append(self._unlisted_deaths)
        if self.request.outcome_event:
            checks += [self._later_starts, self._later_deaths]
        for check in checks:
            with suppress(InputError):  # the times are in another file, or cannot be compared
                yield from check()

    @cached_property
    def names(self) -> list[str]:
        """The columns that have no role, and that can be told apart by name."""
        spec, grid, source = self.spec, self.grid, self.source
        used: list[object] = [*self.request.names, *self.request.groups, spec.id, spec.time]
        if grid:
            used += [grid.date, grid.entry, grid.origin, *grid.future_columns, *grid.ages.values()]
            used += grid.events.values()
        taken = {position for name in used if name for position in source.matches(str(name))}
        others = (name for position, name in enumerate(source.names) if position not in taken)
        return [name for name in others if name and len(source.matches(name)) == 1]

    def _read(self, name: str) -> tuple[Array, bool]:
        """Read a column as numbers, all blank if it is text, and say whether they are dates."""
        with suppress(InputError):
            are_dates = holds_dates(self.source.cells(name))
            places, cells = self.source.cells_to_interpret(name)
            if are_dates:
                return read_days([cells], self.spec.date_format)[0][0][places], True
            column, values = cells.encode()
            if not column.is_text or column.kind == "binary":
                return values[places], False
        return np.full(len(self.source.frame), np.nan), False

    @cached_property
    def _people(self) -> tuple[Array, Array]:
        """The number of each row's person, and that of each of the cohort's people."""
        if self.spec.id:
            of_rows, ids = self.source.identifiers(self.spec.id)
        else:
            of_rows, ids = pd.factorize(np.asarray(self.source.frame.index, str))
        return of_rows, pd.Index(ids).get_indexer(self.provenance.ids[self.cohort.people])

    def _per_person(self, name: str, how: str = "max") -> tuple[Array, bool]:
        """Give the greatest or least of each person's values, and whether they are dates."""
        (values, are_dates), (of_rows, in_cohort) = self._read(name), self._people
        by_person = pd.Series(values).groupby(of_rows).agg(how)
        return by_person.reindex(in_cohort).to_numpy(float), are_dates

    @cached_property
    def _exits(self) -> tuple[Array, bool]:
        """When each person's follow-up ends on the file's scale, and whether that is in dates."""
        grid = self.grid
        names = [*grid.exits, grid.stop] if grid else [self.spec.time]
        found = [self._per_person(name) for name in names if isinstance(name, str)]
        if not found:
            raise InputError("no column says when follow-up ends")
        return np.fmax.reduce([values for values, _ in found]), found[0][1]

    def _times(self, names: list[str]) -> Iterator[tuple[str, Array]]:
        """Yield the columns that hold one value for each person, on the scale of the exits."""
        for name in names:
            times, are_dates = self._per_person(name)
            may_be_times = are_dates == self._exits[1] and pd.Series(times).nunique() > 2
            if may_be_times and not (times > self._per_person(name, "min")[0]).any():
                yield name, times

    def _later_starts(self) -> Iterator[Message]:
        """Warn where a treatment counts from time zero, but a column says that it began later."""
        grid, cohort = self.grid, self.cohort
        for name in sorted(cohort.fixed_treatments) if self.names else ():
            if cohort.columns[name].kind != "binary" or not self.source.matches(name):
                continue
            flags, (exits, are_dates) = self._per_person(name)[0], self._exits
            entry = (grid.entry or (grid.date if are_dates else None)) if grid else self.spec.time
            entries = self._per_person(entry, "min")[0] if entry else 0 * exits
            for column, times in self._times(self.names):
                later = int(((times > entries) & (flags == 1)).sum())
                is_a_time = are_dates or falls_in_follow_up(column, times, entries, exits)
                is_a_start = is_a_time and later > 0.1 * (flags == 1).sum()
                if is_a_start and goes_with(flags, times, exits):
                    yield self._immortal_time(name, column, later)
                    break

    def _immortal_time(self, name: str, column: str, people: int) -> Message:
        start = f"{{ date = {json.dumps(column)}, status = {json.dumps(name)} }}"
        fix = f"Make {name} 0 on each person's rows before {column}"
        if self.grid:
            fix = f"In [visits], set starts = {{ {json.dumps(name)} = {start} }}"
        return message(
            "immortal_time",
            f"{name} counts from time zero, but {column} seems to say that it began later for "
            f"{count_of(people, 'person', 'people')}. They had to live until then, which makes "
            f"{name} look protective. {fix}, and give {name} a place under [[variables]].",
            about=name,
        )

    def _later_deaths(self) -> Iterator[Message]:
        """Warn where deaths count at the exit, but a column dates them later."""
        grid, deaths = self.grid, hinted("death", self.names)
        if not (grid and grid.status and deaths and all(isinstance(n, str) for n in grid.exits)):
            return
        dead = np.zeros(len(self.cohort), dtype=bool)
        for event, ending in ((self.request.outcome, EVENT), (self.request.competing, COMPETING)):
            words = f"{event} {grid.events.get(event or '')}"
            if ending == EVENT:
                words += f" {self.spec.report.outcome} {grid.status * (len(grid.events) == 1)}"
            dead |= (self.cohort.ending == ending) & means_death(words)
        for column, times in self._times(deaths if grid.exits else []):
            exits = self._exits[0]
            is_a_time = self._exits[1] or hinted("span", [column])
            later = int((dead & (times > exits)).sum())
            if is_a_time and later >= FEWEST and not (dead & (times < exits)).sum() > later:
                both = json.dumps([*grid.exits, column], ensure_ascii=False)
                yield message(
                    "event_after_exit",
                    f"{count_of(later, 'death')} count at {grid.end_in_words}, but {column} is "
                    f"later, so early risks are too high. Set exit = {both} in [visits].",
                    about=column,
                )

    def _repeating_ids(self) -> Iterator[Message]:
        """Warn where each row counts as a person, but a column looks like an id that repeats.

        It is looked at even if the formulas take it for a covariate.
        """
        if self.spec.id or self.spec.cluster or self.provenance.ids.size != len(self.source.frame):
            return
        names = filter(self.source.matches, (*self.request.baseline, *self.names))
        for name in (name for name in names if not hinted("centre", [name])):
            if not (is_named := bool(hinted("id", [name]))) and name.lower()[-2:] != "id":
                continue
            codes, ids = self.source.identifiers(name)
            in_runs = np.count_nonzero(np.diff(codes)) < 1.1 * len(ids)
            is_whole = not pd.Series(ids[:1000]).str.contains(r"^\d*\.\d").any()
            is_an_id = in_runs or (is_named and name.lower().endswith("id"))
            if is_an_id and is_whole and FEWEST_IDS <= len(ids) < 0.95 * len(codes):
                yield message(
                    "repeating_id",
                    f"Each of the {len(codes):,} rows counts as a person, but {name} has only "
                    f"{len(ids):,} values. If a person has several rows over time, set 'id' and "
                    f"'time' in [data]. If the rows are units such as eyes, set cluster = "
                    f"{json.dumps(name)}. Either way it belongs in no formula.",
                    about=name,
                )
                return

    def _unlisted_deaths(self) -> Iterator[Message]:
        """Warn of a column of deaths that is not used, as it still decides who has an outcome."""
        request = self.request
        if not request.time or any(map(means_death, request.events)):
            return
        for name in filter(means_death, self.names):
            values = self._read(name)[0]
            if (values == 1).any() and np.isin(values[~np.isnan(values)], (0, 1)).all():
                fate = "count as censored"
                if request.measured_outcome:
                    fate = f"are given an imputed {request.outcome} on any blank row"
                yield message(
                    "death_as_censoring",
                    f"The data have a column {name} that the analysis does not use, so those who "
                    f"died {fate}, and the estimates are those had nobody died. If that column "
                    "marks a death, put it under [competing].",
                )
