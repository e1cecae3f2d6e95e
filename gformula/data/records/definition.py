"""How one column is made from a dated table."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CodeList = tuple[str, ...] | Path


@dataclass(frozen=True, kw_only=True, eq=False)
class Definition:
    """The keys of [records.NAME], with the cohort's own where those are left out."""

    name: str
    file: Any  # a path, or a frame of any library. None is the cohort's own file
    sheet: str | None
    id: str
    date: str
    codes: Mapping[str, CodeList] | Path
    take: str
    value: str | None
    within_days: float | None
    days: str | float | None
    stop: str | None
    gap_days: float
    stockpile: bool
    days_if_unknown: float | None
    same_day: str | None
    undated: str | None
    loose_ids: bool | None

    @property
    def place(self) -> str:
        """Its table in the analysis file."""
        return f"[records.{self.name}]"

    @property
    def columns(self) -> list[str]:
        """Those that it reads, but for the columns of codes."""
        named = (self.id, self.date, self.value, self.days, self.stop)
        return [name for name in named if isinstance(name, str)]
