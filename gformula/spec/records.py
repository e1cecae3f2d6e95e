"""The tables under [records], each of which makes a column from dated records."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from gformula.data.columns import fold
from gformula.data.readers.arrow import is_table
from gformula.data.readers.files import READERS
from gformula.errors import InputError, Problems
from gformula.prose import joined
from gformula.spec.base import Settings
from gformula.spec.data import Visits
from gformula.spec.explaining import is_sequence

Days = Annotated[float, Field(ge=0, allow_inf_nan=False)]
ANY, EXCLUDED = "*", "!"  # they end a prefix, and begin an exception
LIST_ENDINGS = (".txt", ".csv", ".tsv", *READERS)
TAKES_OF = {
    "value": ("last",),
    "same_day": ("last",),
    "within_days": ("ever", "count", "last"),
    **dict.fromkeys(("days", "stop", "gap_days", "stockpile", "days_if_unknown"), ("supply",)),
}


def names_a_file(codes: object) -> bool:
    """Tell whether a setting names a file of codes, and is not one code."""
    has_an_ending = isinstance(codes, str) and codes.lower().endswith(LIST_ENDINGS)
    return has_an_ending or isinstance(codes, Path)


class RecordColumn(Settings):
    """One table [records.NAME], which makes the column NAME from dated records."""

    file: Any = None
    """The dated table: a path, or from Python a frame. By default the cohort's own file."""
    sheet: str | None = None
    """The sheet of a workbook, or the object in an R file."""
    id: str | None = None
    """Its column that identifies a person. By default the cohort's `id`."""
    date: str
    """Its column with each record's date."""
    codes: Any = {}
    """By column, the codes that a record must have: a list, in which C10AA* is a prefix and
    !C10AA07 an exception, or a file of them. By default every record counts."""
    take: Literal["ever", "count", "last", "supply", "date"]
    """Whether there has "ever" been a record, their "count", the "last" value, whether a "supply"
    covers the day, or the "date" of the first."""
    value: str | None = None
    """For "last", the column whose value is taken."""
    within_days: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """How far back "ever", "count" and "last" look. By default without limit."""
    days: str | Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """For "supply", the days that a record covers: a column or a number."""
    stop: str | None = None
    """Or the column with the last day that it covers."""
    gap_days: Days = 0.0
    """The days after every supply in which someone still counts as covered."""
    stockpile: bool = False
    """An early refill begins when the earlier supply runs out."""
    days_if_unknown: Days | None = None
    """The days that a record covers where its supply is blank or negative."""
    same_day: Literal["first", "last", "mean"] | None = None
    """Which of a day's differing values counts. By default as in [visits]."""
    undated: Literal["skip", "earlier"] | None = None
    """Whether to "skip" records without a date, or take them as "earlier" than anyone's entry."""
    loose_ids: bool | None = None
    """Whether ids that differ only in leading zeros, case or a final .0 are the same person's."""

    @field_validator("file")
    @classmethod
    def _path_or_frame(cls, file: Any) -> Any:
        if isinstance(file, str | Path):
            return Path(file)
        if file is not None and not is_table(file):
            raise InputError(f"it must be a path or a DataFrame, and is a {type(file).__name__}.")
        return file

    @field_validator("codes")
    @classmethod
    def _lists_or_files(cls, codes: Any) -> Any:
        if names_a_file(codes):
            return Path(codes)
        if not isinstance(codes, dict):
            raise InputError('name the column to search, as in codes = { atc = ["C10AA*"] }.')
        return {
            str(column): Path(listed) if names_a_file(listed) else _as_codes(listed)
            for column, listed in codes.items()
        }

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        problems = Problems()
        for key, takes in TAKES_OF.items():
            is_given = getattr(self, key) != type(self).model_fields[key].default
            if is_given and self.take not in takes:
                named = joined([f'"{take}"' for take in takes], "or")
                problems.add(f"'{key}' is for take = {named}. Remove it, or change 'take'.")
        if self.take == "last" and not self.value:
            problems.add("take = \"last\" needs 'value', the column whose value is taken.")
        if self.take == "supply" and (self.days is None) == (self.stop is None):
            problems.add(
                "take = \"supply\" needs either 'days', a column or a number, or 'stop', the "
                "column with the last day covered."
            )
        if self.undated == "earlier" and (self.take not in ("ever", "count") or self.within_days):
            problems.add(
                'undated = "earlier" gives no day, so it serves only "ever" and "count" without '
                "'within_days'."
            )
        problems.raise_any()
        return self


class Definition(RecordColumn):
    """A table under [records] with its name, and the cohort's keys where it left its own out."""

    name: str
    id: str

    @property
    def place(self) -> str:
        """Its heading in the analysis file."""
        return f"[records.{self.name}]"

    @property
    def columns(self) -> list[str]:
        """The columns that it reads, but for those of codes."""
        named = (self.id, self.date, self.value, self.days, self.stop)
        return [name for name in named if isinstance(name, str)]


class RecordTables(Settings):
    """The tables under [records], outside an analysis."""

    records: dict[str, RecordColumn]


def definitions_of(
    records: Mapping[str, RecordColumn], person: str | None, visits: Visits | None
) -> list[Definition]:
    """Complete each table under [records] with its name, and the cohort's `id` and `same_day`."""
    if not records:
        return []
    if not (person and visits):
        raise InputError(
            "[records] needs 'id' in [data], to link the tables, and [visits], for the intervals."
        )
    definitions = []
    for name, column in records.items():
        shared = {"id": column.id or person, "same_day": column.same_day or visits.same_day}
        definitions.append(Definition.model_construct(None, name=name, **dict(column) | shared))
    return definitions


def code_key(code: str) -> str:
    """Give the form in which codes are compared: without case or dots."""
    return fold(code).replace(".", "").strip()


def check_code(code: str) -> None:
    """Refuse text that is no code, prefix or exception."""
    stem = code.removeprefix(EXCLUDED).removesuffix(ANY)
    if ANY in stem or EXCLUDED in stem or not (code_key(stem) or code.endswith(ANY)):
        raise InputError(
            f"'{code}' is no code. Write one as C10AA05, a prefix as C10AA*, and an exception as "
            "!C10AA07."
        )


def _as_codes(listed: Any) -> tuple[str, ...]:
    """Check one code or a collection of them, and give each once, as text."""
    if isinstance(listed, set | frozenset):
        listed = sorted(listed, key=str)
    given = listed if is_sequence(listed) else [listed]
    codes = [code.item() if isinstance(code, np.generic) else code for code in given]
    if not codes:
        raise InputError("a list of codes is empty. To take every record, leave it out.")
    for code in codes:
        if type(code) not in (str, int):
            raise InputError(f'codes are text, so write {code} in quotes: "{code}".')
        check_code(str(code).strip())
    return tuple(dict.fromkeys(str(code).strip() for code in codes))
