"""Drafts [records]: the columns to make from dated tables, and the design that they serve.

The columns are worked out as at entry and set beside the cohort's own, so that the guesses for one
table can take over.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gformula.cli.starter.dated_tables import DatedTable, find_cohort, survey_dated
from gformula.cli.starter.guess import NONE, Told, UndecidedError
from gformula.data.hints import hinted
from gformula.data.layouts.grid import DAYS
from gformula.data.readers.dates import holds_dates, read_days
from gformula.data.readers.raw_table import RawTable, loose
from gformula.data.records.codes import ANY
from gformula.data.records.linking import Linked
from gformula.data.records.look_back import find_beginning
from gformula.data.records.selecting import DatedTables
from gformula.data.request import Request
from gformula.errors import InputError, suggest
from gformula.numerics.arrays import Array
from gformula.outcomes import SURVIVAL
from gformula.prose import means_death
from gformula.spec.data import Visits
from gformula.spec.records import RecordColumn, definitions_of

MOST_COVARIATES, MOST_CANDIDATES = 4, 8  # from one table
WASHOUT, GAP_DAYS, LAST_WITHIN = 365, 30, 730
LEAST_SHARE = 0.01  # of people, for a code to be worth adjusting for


@dataclass
class Entry:
    table: DatedTable
    keys: dict[str, Any]
    comment: str


@dataclass
class RecordDraft:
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
        cohort, person = find_cohort(tables, told)
        others = {
            table: survey_dated(table, cohort, person) for table in tables if table is not cohort
        }
        dated = [table for table in others.values() if table]
        unused = [table.label for table, found in others.items() if not found]
        draft = cls(cohort, replace(told, id=person, sheet=None), dated, unused)
        for table in dated:
            draft._add_dates(table)
        return draft

    def _add(self, wanted: str, table: DatedTable, comment: str, **keys: Any) -> str:
        name = re.sub(r"\W+", "_", wanted, flags=re.ASCII).strip("_") or "records"
        name = f"code_{name}" if name[0].isdigit() else name
        while self.cohort.matches(name) or name in self.entries:
            name += "_2"
        self.entries[name] = Entry(table, {"date": table.dates[0], **keys}, comment)
        return name

    def _add_dates(self, table: DatedTable) -> None:
        """Those of a table of periods, or of deaths."""
        is_of_deaths = means_death(table.title)
        if is_of_deaths or not (table.code_columns or table.supply or table.value):
            for date in table.dates[:1] if is_of_deaths else table.dates:
                self._add(date, table, "a person's first", date=date, take="date")

    def _find(self, role: str) -> tuple[DatedTable, dict[str, list[str]]] | None:
        """The records that an option names: by their codes, or their table. None for a column."""
        given = getattr(self.told, role)
        if given and (self.cohort.matches(given) or given in self.entries):
            return None
        for table in self.tables if given else ():
            if loose(given) in map(loose, (table.title, table.dates[0])):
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
        """The commonest codes that have no other role."""
        for table in (table for table in self.tables if not means_death(table.title)):
            column = next(iter(table.coded.values()), None)
            for code in table.commonest(MOST_CANDIDATES):
                assert column
                theirs = [e for e in self.entries.values() if e.table is table]
                taken = [c for e in theirs for c in e.keys.get("codes", {}).get(column.name, ())]
                is_taken = any(
                    np.isin(column.matching(code), column.matching(c)).any() for c in taken
                )
                is_full = (
                    sum(self.entries[n].table is table for n in self.covariates) >= MOST_COVARIATES
                )
                if is_taken or is_full or ANY in code or "!" in code:
                    continue
                keys: dict[str, Any] = {"codes": {column.name: [code]}, "take": "ever"}
                if table.value:
                    keys |= {"take": "last", "value": table.value, "within_days": LAST_WITHIN}
                    keys["same_day"] = "mean"
                self.covariates.append(self._add(code, table, "a common code", **keys))

    def choose_design(self) -> None:
        treated, outcome = self._find("treatment"), self._find("outcome")
        if outcome:
            table, codes = outcome
            dated = [n for n, e in self.entries.items() if e.table is table and not codes]
            name = next(iter(dated), None) or self._add(
                f"first_{self.told.outcome}", table, "the outcome", codes=codes, take="date"
            )
            self.told = replace(self.told, outcome=name)
        dates = [*filter(self._is_date, self.cohort.names), *self.entries]
        deaths = [name for name in hinted("death", dates) if name != self.told.outcome]
        if outcome and not means_death(str(self.told.outcome)):
            self.death = next(iter(deaths), None)
        if treated:
            self._add_treatment(*treated)

    def _is_date(self, name: str) -> bool:
        return len(self.cohort.matches(name)) == 1 and holds_dates(self.cohort.cells(name))

    def _add_treatment(self, table: DatedTable, codes: dict[str, list[str]]) -> None:
        words = [code for listed in codes.values() for code in listed]
        own_dates = list(filter(self._is_date, self.cohort.names))
        entries = set(hinted("entry", own_dates)) - set(hinted("beginning", own_dates))
        has_entry = (
            self.told.entry or entries or not holds_dates(table.source.cells(table.dates[0]))
        )
        self.are_new_users = len(words) == 2 or not has_entry
        if self.are_new_users and self.told.entry in (None, NONE):
            name = self._add("first_use", table, "entry", codes=codes, take="date")
            self.told = replace(self.told, entry=name)
        else:
            self.are_new_users = False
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
        """Leniently, as the run will name any bad record."""
        columns = {}
        for name, entry in self.entries.items():
            keys = entry.keys | {"file": entry.table.source.frame, "id": entry.table.id}
            keys |= {"days_if_unknown": 0} if keys["take"] == "supply" else {}
            columns[name] = RecordColumn.checked(**keys, undated="skip", loose_ids=True)
        visits = Visits(limits=(0, 1), exit=1)
        request = Request(id=self.told.id, time=None, outcome="", outcome_kind=SURVIVAL)
        definitions = definitions_of(columns, self.told.id, visits)
        return Linked(definitions, DatedTables(), self.cohort, request, visits.grid())

    def at_entry(self) -> RawTable:
        """The cohort's table with the columns made here, of those who enter."""
        linked, cohort, told = self.link(), self.cohort, self.told
        codes, ids = cohort.identifiers(str(told.id))
        people, are_dates = linked.positions(ids)[codes], linked.are_dates(None, "")
        entry = self._entry_days(linked, people, are_dates)
        made = {}
        for name, history in linked.histories.items():
            if name in linked.dates:
                days = history.first_day(people)
                if name == told.outcome and not means_death(name):
                    days = history.first_day_after(people, np.nan_to_num(entry))
                made[name] = pd.to_datetime(days, unit="D") if are_dates else days
            elif name != self.over_time:
                made[name] = history.on(people, np.nan_to_num(entry))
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
        if self.told.entry in linked.dates:
            return linked.dates[str(self.told.entry)].first_day(people)
        if self.told.entry in (None, NONE) and not are_dates:
            return np.zeros(len(people))
        dates = list(filter(self._is_date, self.cohort.names))
        likely = [self.told.entry] if self.told.entry else hinted("entry", dates)
        if len(likely) != 1:
            raise UndecidedError("entry", "Follow-up needs a date on which it begins.", dates)
        self.told = replace(self.told, entry=likely[0])
        return read_days([self.cohort.cells(likely[0])], None, DAYS["days"])[0][0]

    def _washed_out(self, linked: Linked, people: Array, entry: Array, are_dates: bool) -> Array:
        """A first record marks a new user only after some time without one."""
        name = str(self.told.entry)
        grid = Visits(limits=(0, 1), exit=1, entry=name).grid()
        if beginning := find_beginning(linked, [self.cohort], str(self.told.id), grid, are_dates):
            self.eligible.append(f"{name} - `{beginning.column}` >= {WASHOUT}")
            if beginning.column.isidentifier():
                self.eligible[-1] = self.eligible[-1].replace("`", "")
            return np.asarray(entry - beginning.days[people] >= WASHOUT)
        earliest = int(np.nanmin(linked.dates[name].selected.first_days)) + WASHOUT
        shown = f"'{np.datetime64(earliest, 'D')}'" if are_dates else earliest
        self.eligible.append(f"{name} >= {shown}")
        return entry >= earliest
