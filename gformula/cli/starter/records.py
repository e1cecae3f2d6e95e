"""Drafts [records]: the columns to make from dated tables, and the design that they serve.

The columns are worked out as at entry and set beside the cohort's own, so that the guesses for one
table can take over.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from gformula.cli.starter.dated_tables import DatedTable, find_cohort, survey_dated
from gformula.cli.starter.guess import NONE, Told, UndecidedError
from gformula.data.hints import hinted
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable, loose
from gformula.data.request import Request
from gformula.errors import InputError, suggest
from gformula.expressions.syntax import name_key
from gformula.intake.records.linking import Linked
from gformula.intake.records.look_back import find_beginning
from gformula.intake.records.selecting import DatedTables
from gformula.numerics.arrays import Array
from gformula.prose import means_death
from gformula.spec.data import Visits
from gformula.spec.records import ANY, RecordColumn, definitions_of

MOST_COVARIATES, MOST_CANDIDATES = 4, 8  # from one table
WASHOUT, GAP_DAYS, LAST_WITHIN = 365, 30, 730
LEAST_SHARE = 0.01  # of people, for a code to be worth adjusting for


@dataclass
class Entry:
    """One drafted table under [records]: where its records are, its keys, and what it is for."""

    table: DatedTable
    keys: dict[str, Any]
    comment: str


@dataclass
class RecordDraft:
    """The columns drafted from the dated tables so far, and the design that they serve."""

    cohort: RawTable
    told: Told  # with the columns made here in place of any codes
    tables: list[DatedTable]
    unused_tables: list[str]
    entries: dict[str, Entry] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    over_time: str | None = None  # a treatment that changes
    are_new_users: bool = False
    arms: list[str] = field(default_factory=list)  # two drugs, of which the first is 1
    death: str | None = None  # the column of its date, where it is not the outcome
    eligible: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, tables: Sequence[RawTable], told: Told) -> "RecordDraft":
        """Begin a draft: find the cohort's table, and make the dates of any periods and deaths."""
        cohort, person = find_cohort(tables, told)
        others = {one: survey_dated(one, cohort, person) for one in tables if one is not cohort}
        dated = [table for table in others.values() if table]
        unused = [table.label for table, found in others.items() if not found]
        draft = cls(cohort, replace(told, id=person, sheet=None), dated, unused)
        for table in dated:
            draft._add_dates(table)
        return draft

    def _add(self, wanted: str, table: DatedTable, comment: str, **keys: Any) -> str:
        """Draft a column under a free name that is like the one wanted, and give that name."""
        name = re.sub(r"\W+", "_", wanted, flags=re.ASCII).strip("_") or "records"
        name = f"code_{name}" if name[0].isdigit() else name
        while self.cohort.matches(name) or name in self.entries:
            name += "_2"
        self.entries[name] = Entry(table, {"date": table.dates[0], **keys}, comment)
        return name

    def _add_dates(self, table: DatedTable) -> None:
        """Draft a person's first date in each column of a table of periods, or of deaths."""
        is_of_deaths = means_death(table.source.title)
        if is_of_deaths or not (table.code_columns or table.supply or table.value):
            for date in table.dates[:1] if is_of_deaths else table.dates:
                self._add(date, table, "a person's first", date=date, take="date")

    def _find(self, role: str) -> tuple[DatedTable, dict[str, list[str]]] | None:
        """Find the records that an option names, by their codes or their table.

        It is None if the option names a column.
        """
        given = getattr(self.told, role)
        if given and (self.cohort.matches(given) or given in self.entries):
            return None
        for table in self.tables if given else ():
            if loose(given) in map(loose, (table.source.title, table.dates[0])):
                return table, {}
        for table in self.tables if given else ():
            if codes := table.codes_for([word.strip() for word in given.split(",")]):
                return table, codes
        known = [code for table in self.tables for code in table.commonest(MOST_CANDIDATES)]
        if given:
            raise InputError(
                f"--{role} is '{given}', which is no column of {self.cohort.label} and no code in "
                f"the other tables. {suggest(given, [*known, *self.cohort.names])}"
            )
        raise UndecidedError(
            role,
            f"Give a column of {self.cohort.label}, or a code or its prefix. Two treatments, with "
            "a comma between them, are compared in their new users.",
            [*known, *hinted(role, self.cohort.names)],
        )

    def add_covariates(self) -> None:
        """Draft a covariate for each of the commonest codes that have no other role."""
        for table in (table for table in self.tables if not means_death(table.source.title)):
            column = next(iter(table.coded.values()), None)
            for code in table.commonest(MOST_CANDIDATES):
                assert column
                theirs = {name: e.keys for name, e in self.entries.items() if e.table is table}
                lists = [keys.get("codes", {}).get(column.name, ()) for keys in theirs.values()]
                taken = {place for other in chain(*lists) for place in column.matching(other)}
                is_taken = not taken.isdisjoint(column.matching(code))
                is_full = len(theirs.keys() & self.covariates) >= MOST_COVARIATES
                if is_taken or is_full or ANY in code or "!" in code:
                    continue
                keys: dict[str, Any] = {"codes": {column.name: [code]}, "take": "ever"}
                if table.value:
                    keys |= {"take": "last", "value": table.value, "within_days": LAST_WITHIN}
                    keys["same_day"] = "mean"
                self.covariates.append(self._add(code, table, "a common code", **keys))

    def choose_design(self) -> None:
        """Draft the outcome, any competing death and the treatment, from the user's options."""
        treated, outcome = self._find("treatment"), self._find("outcome")
        if outcome:
            table, codes = outcome
            dated = [n for n, e in self.entries.items() if e.table is table and not codes]
            name = next(iter(dated), None) or self._add(
                f"first_{self.told.outcome}", table, "the outcome", codes=codes, take="date"
            )
            self.told = replace(self.told, outcome=name)
        dates = [*self.own_dates, *self.entries]
        deaths = [name for name in hinted("death", dates) if name != self.told.outcome]
        if outcome and not means_death(str(self.told.outcome)):
            self.death = next(iter(deaths), None)
        if treated:
            self._add_treatment(*treated)

    @property
    def own_dates(self) -> list[str]:
        """The columns of dates in the cohort's own table."""
        names = [name for name in self.cohort.names if len(self.cohort.matches(name)) == 1]
        return [name for name in names if holds_dates(self.cohort.cells(name))]

    def _add_treatment(self, table: DatedTable, codes: dict[str, list[str]]) -> None:
        """Draft the arms of new users for two codes, and otherwise a treatment over time."""
        words = [code for listed in codes.values() for code in listed]
        entries = set(hinted("entry", self.own_dates)) - set(hinted("beginning", self.own_dates))
        are_dates = holds_dates(table.source.cells(table.dates[0]))
        has_entry = self.told.entry or entries or not are_dates
        self.are_new_users = (len(words) == 2 or not has_entry) and self.told.entry in (None, NONE)
        if self.are_new_users:
            name = self._add("first_use", table, "entry", codes=codes, take="date")
            self.told = replace(self.told, entry=name)
        if self.are_new_users and len(words) == 2:
            first = {column: listed[:1] for column, listed in codes.items()}
            name = self._add(f"starts_{words[0]}", table, "the arm", codes=first, take="ever")
            self.told, self.arms = replace(self.told, treatment=name), words
            return
        keys: dict[str, Any] = {"codes": codes, "take": "ever"}
        if table.supply or table.stop:
            length = {"days": table.supply} if table.supply else {"stop": table.stop}
            keys |= {"take": "supply", **length, "gap_days": GAP_DAYS, "stockpile": True}
        self.over_time = self._add("treated", table, "the treatment", **keys)
        self.told = replace(self.told, treatment=None)

    def link(self) -> Linked:
        """Read the drafted columns. It is lenient, as the run will name any bad record."""
        columns = {}
        for name, entry in self.entries.items():
            keys = entry.keys | {"file": entry.table.source.frame, "id": entry.table.id}
            keys |= {"days_if_unknown": 0} if keys["take"] == "supply" else {}
            columns[name] = RecordColumn.checked(**keys, undated="skip", loose_ids=True)
        visits = Visits(limits=(0, 1), exit=1)
        request = Request(id=self.told.id, time=None)
        definitions = definitions_of(columns, self.told.id, visits)
        return Linked(definitions, DatedTables(), self.cohort, request, visits.grid())

    def at_entry(self) -> RawTable:
        """Give the cohort's table with the drafted columns as at entry, for those who enter."""
        linked, cohort, told = self.link(), self.cohort, self.told
        codes, ids = cohort.identifiers(str(told.id))
        people, are_dates = linked.positions(ids)[codes], linked.are_dates({})
        entry = self._entry_days(linked, people, are_dates)
        made = {}
        for name, dated in linked.columns.items():
            if name in linked.dates:
                days = dated.first_day(people)
                if name == told.outcome and not means_death(name):
                    days = dated.first_day_after(people, np.nan_to_num(entry))
                made[name] = pd.to_datetime(days, unit="D") if are_dates else days
            elif name != self.over_time:
                made[name] = dated.on(people, np.nan_to_num(entry))
        for name in (name for name in self.covariates if self.entries[name].keys["take"] == "ever"):
            if not LEAST_SHARE < made[name][~np.isnan(entry)].mean() < 1 - LEAST_SHARE:
                del made[name]
        enters = ~np.isnan(entry)
        if self.are_new_users:
            enters &= self._washed_out(linked, people, entry, are_dates)
        if not enters.any():
            raise InputError(f"nobody has {WASHOUT} days of records before their first use.")
        return cohort.with_frame(cohort.frame.assign(**made)[enters])

    def _entry_days(self, linked: Linked, people: Array, are_dates: bool) -> Array:
        """Give each person's day of entry, and ask if no one column seems to hold it."""
        if self.told.entry in linked.dates:
            return linked.dates[str(self.told.entry)].first_day(people)
        if self.told.entry in (None, NONE) and not are_dates:
            return np.zeros(len(people))
        dates = self.own_dates
        likely = [self.told.entry] if self.told.entry else hinted("entry", dates)
        if len(likely) != 1:
            raise UndecidedError("entry", "Follow-up needs a date on which it begins.", dates)
        self.told = replace(self.told, entry=likely[0])
        return read_days([self.cohort.cells(likely[0])], None)[0][0]

    def _washed_out(self, linked: Linked, people: Array, entry: Array, are_dates: bool) -> Array:
        """Flag those whose first record follows a washout, and add that condition to `eligible`."""
        name = str(self.told.entry)
        grid = Visits(limits=(0, 1), exit=1, entry=name).grid()
        if beginning := find_beginning(linked, [self.cohort], str(self.told.id), grid, are_dates):
            self.eligible.append(f"{name} - {name_key(beginning.column)} >= {WASHOUT}")
            return np.asarray(entry - beginning.days[people] >= WASHOUT)
        earliest = int(linked.dates[name].selected.begins) + WASHOUT
        shown = f"'{np.datetime64(earliest, 'D')}'" if are_dates else earliest
        self.eligible.append(f"{name} >= {shown}")
        return entry >= earliest
