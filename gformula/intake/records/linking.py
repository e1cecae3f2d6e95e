"""Links the dated tables to the people of the cohort's own table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request
from gformula.errors import InputError, Problems, count_of
from gformula.intake.records.dated_column import DatedColumn
from gformula.intake.records.selecting import DatedTables, Selected
from gformula.messages import Message, message
from gformula.numerics.arrays import Array, take_or_blank
from gformula.spec.data import DAYS, Grid
from gformula.spec.records import Definition


class Linked:
    """Every column of [records], ready to be looked up for the cohort's people.

    People are numbered by their place in `ids`, which has everyone in the cohort's file.
    """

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
        self.columns: dict[str, DatedColumn] = {}
        self.first_recorded = np.full(len(self.ids), np.nan)  # each person's day, in any table
        self.messages: list[Message] = []
        if clashes := [one for one in definitions if one.name in cohort.names]:
            raise InputError(
                f"{cohort.label} has a column {clashes[0].name} already. Give {clashes[0].place} "
                "another name."
            )
        by_name, problems = tables.select(definitions, cohort, DAYS[grid.recorded_in]), Problems()
        for definition in definitions:
            with problems.collect():
                self._link(definition, by_name[definition.name], request, grid.heeds_time_of_day)
        problems.raise_any()
        # Those that give a person's first date, and no value over time.
        self.dates = {n: one for n, one in self.columns.items() if one.definition.take == "date"}

    def _link(
        self, definition: Definition, selected: Selected, request: Request, heeds_time: bool
    ) -> None:
        """Make one column, of the selected records that belong to the cohort's people."""
        self.messages += selected.messages
        people = self._people(definition, selected)
        np.fmin.at(self.first_recorded, people[people >= 0], selected.first_days[people >= 0])
        person = take_or_blank(people, selected.holder, -1)
        dated = DatedColumn(definition, selected, person, heeds_time, self.messages)
        if definition.take == "last":
            dated.read_values(request)
        if not dated.is_used.any():
            text = (
                f"Nobody has a record in {selected.label} that counts for {definition.name}. Check "
                f"'codes' in {definition.place} against the table."
            )
            self.messages.append(message("code_misses_records", text, about=definition.name))
        self.columns[definition.name] = dated

    def positions(self, ids: Array) -> Array:
        """Give the number of the person with each of these ids, and -1 for an unknown one."""
        return np.asarray(self.ids.get_indexer(ids))

    def are_dates(self, own: dict[bool, str]) -> bool:
        """Tell whether the times are dates or numbers, and refuse a mixture.

        `own` has the answer for the cohort's own table, if that has any times, with a column that
        shows it.
        """
        kinds = dict(own)
        for dated in self.columns.values():
            if (kind := dated.selected.are_dates) is not None:
                kinds.setdefault(kind, f"{dated.definition.date} in {dated.selected.label}")
        if len(kinds) > 1:
            raise InputError(
                f"{kinds[True]} holds dates but {kinds[False]} holds numbers. Use one kind. If the "
                'numbers are dates such as 20150630, set date_format = "%Y%m%d" in [data].'
            )
        return next(iter(kinds), False)

    def _people(self, definition: Definition, selected: Selected) -> Array:
        """Give the person for each of a table's ids, and -1 for an unknown one."""
        people = self.positions(selected.ids)
        if (people < 0).any() and definition.loose_ids is not False:
            ours = _loosely(self.ids.to_numpy())
            is_single = ~ours.duplicated(keep=False)
            places = ours[is_single].get_indexer(_loosely(selected.ids))
            nearly = take_or_blank(np.flatnonzero(is_single), places, -1)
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
        """Refuse the ids that match only loosely, unless `loose_ids` says to link them."""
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


def _loosely(ids: Array) -> pd.Index:
    """Write ids without their case, leading zeros or a final .0."""
    texts = pd.Series(ids, dtype="string[pyarrow]").str.lower()
    return pd.Index(texts.str.replace(r"\.0+$", "", regex=True).str.lstrip("0"))
