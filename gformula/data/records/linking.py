"""The dated tables, linked to the people of the cohort's own."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.data.layouts.grid import DAYS, Grid
from gformula.data.readers.raw_table import RawTable
from gformula.data.records.definition import Definition
from gformula.data.records.histories import RecordHistory
from gformula.data.records.selecting import DatedTables, Selected
from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array, take_or_blank


class Linked:
    """People are numbered by their place in `ids`, which has everyone in the cohort's file."""

    def __init__(
        self,
        definitions: Sequence[Definition],
        tables: DatedTables,
        cohort: RawTable,
        request: Request,
        grid: Grid,
    ) -> None:
        assert request.id
        self.cohort, self.ids = cohort, pd.Index(cohort.identifiers(request.id)[1])
        self.histories: dict[str, RecordHistory] = {}
        self.first_recorded = np.full(len(self.ids), np.nan)  # each person's day, in any table
        self.messages: list[Message] = []
        _refuse_clashes(definitions, cohort)
        by_name, problems = tables.select(definitions, cohort, DAYS[grid.recorded_in]), Problems()
        for definition in definitions:
            selected = by_name[definition.name]
            self.messages += selected.messages
            with problems.collect():
                people = self._people(definition, selected)
                np.fmin.at(
                    self.first_recorded, people[people >= 0], selected.first_days[people >= 0]
                )
                person = take_or_blank(people, selected.holder, -1)
                history = RecordHistory(
                    definition, selected, person, grid.heeds_time_of_day, self.messages
                )
                if definition.take == "last":
                    history.read_values(request)
                self.histories[definition.name] = history
                self._warn_if_empty(history)
        problems.raise_any()

    @cached_property
    def dates(self) -> dict[str, RecordHistory]:
        """Those that give a person's first date, and no value over time."""
        return {
            name: history
            for name, history in self.histories.items()
            if history.definition.take == "date"
        }

    def positions(self, ids: Array) -> Array:
        return np.asarray(self.ids.get_indexer(ids))

    def are_dates(self, own: bool | None, own_column: str) -> bool:
        """Whether times are dates, given what the cohort's own columns hold, if any do."""
        kinds = {own: own_column} if own is not None else {}
        for history in self.histories.values():
            if (kind := history.selected.are_dates) is not None:
                kinds.setdefault(kind, f"{history.definition.date} in {history.selected.label}")
        if len(kinds) > 1:
            raise InputError(
                f"{kinds[True]} holds dates but {kinds[False]} holds numbers. Use one kind. If the "
                'numbers are dates such as 20150630, set date_format = "%Y%m%d" in [data].'
            )
        return next(iter(kinds), False)

    def _people(self, definition: Definition, selected: Selected) -> Array:
        """For each of the table's ids, its person, or -1."""
        people = self.positions(selected.ids)
        if (people < 0).any() and definition.loose_ids is not False:
            ours = _loosely(self.ids.to_numpy())
            is_single = ~ours.duplicated(keep=False)
            nearly = take_or_blank(
                np.flatnonzero(is_single), ours[is_single].get_indexer(_loosely(selected.ids)), -1
            )
            if (unlike := (people < 0) & (nearly >= 0)).any():
                self._settle_unlike(definition, selected, unlike, nearly)
                people = np.where(unlike, nearly, people)
        if (people < 0).all():
            theirs = selected.ids[0] if len(selected.ids) else ""
            raise InputError(
                f"no {definition.id} in {selected.label} is that of anyone in {self.cohort.label}: "
                f"one has '{theirs}', and the other '{self.ids[0]}'. Name the column that links "
                f"them as 'id' in {definition.place}, and write ids alike in both."
            )
        return people

    def _settle_unlike(
        self, definition: Definition, selected: Selected, unlike: Array, nearly: Array
    ) -> None:
        count, first = count_of(int(unlike.sum()), "id"), int(unlike.argmax())
        if definition.loose_ids:
            text = f"{selected.label}: {count} are linked although written differently."
            self.messages.append(message("dated_records", text))
            return
        raise InputError(
            f"{selected.label} writes {count} unlike {self.cohort.label}, as in "
            f"'{selected.ids[first]}' for '{self.ids[nearly[first]]}'. If those are the same "
            f"people, set loose_ids = true in {definition.place}, which ignores leading zeros, "
            "case and a final .0. If they are other people, set it to false."
        )

    def _warn_if_empty(self, history: RecordHistory) -> None:
        if not len(history.rows):
            definition = history.definition
            self.messages.append(
                message(
                    "code_misses_records",
                    f"Nobody has a record in {history.selected.label} that counts for "
                    f"{definition.name}. Check 'codes' in {definition.place} against the table.",
                    about=definition.name,
                )
            )


def _loosely(ids: Array) -> pd.Index:
    texts = pd.Series(ids, dtype="string[pyarrow]").str.lower()
    return pd.Index(texts.str.replace(r"\.0+$", "", regex=True).str.lstrip("0"))


def _refuse_clashes(definitions: Sequence[Definition], cohort: RawTable) -> None:
    for definition in (one for one in definitions if one.name in cohort.names):
        raise InputError(
            f"{cohort.label} has a column {definition.name} already. Give {definition.place} "
            "another name."
        )
