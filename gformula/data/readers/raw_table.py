"""A table as it was read, able to say where each of its cells came from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gformula.arrays import Array
from gformula.data.columns import fold, show_number
from gformula.data.readers.cells import Cells
from gformula.errors import InputError, listing, suggest

Codes = Sequence[float | str]
MOST_ROWS = 100_000_000
MOST_COLUMNS = 50_000


@dataclass(frozen=True)
class Reading:
    """The user's word on whatever a file leaves open."""

    missing: Codes | Mapping[str, Codes] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    sheet: str | None = None


def loose(name: str) -> str:
    """The form in which column names are matched when none matches exactly."""
    return re.sub(r"[\s_.\-]+", "_", fold(name))


@dataclass(frozen=True, eq=False)
class RawTable:
    frame: pd.DataFrame  # its index holds the line or row numbers that the user sees
    label: str = "the data frame"
    unit: str = "row"
    reading: Reading = Reading()
    decimal_seen: str | None = None
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    column_labels: Mapping[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        rows, columns = self.frame.shape
        if not rows or not columns:
            raise InputError(f"{self.label} has no rows of data.")
        if rows > MOST_ROWS or columns > MOST_COLUMNS:
            raise InputError(
                f"{self.label} has {rows:,} rows and {columns:,} columns; the limits are "
                f"{MOST_ROWS:,} and {MOST_COLUMNS:,}. Keep only what the analysis needs."
            )

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    def place(self, row: int) -> str:
        return f"{self.label}, {self.unit} {self.frame.index[row]}"

    def with_frame(self, frame: pd.DataFrame) -> "RawTable":
        return replace(self, frame=frame)

    def matches(self, name: str) -> list[int]:
        names = self.names
        exact = [position for position, other in enumerate(names) if other == name]
        return exact or [
            position for position, other in enumerate(names) if loose(other) == loose(name)
        ]

    def position(self, name: str) -> int:
        found = self.matches(name)
        if not found:
            raise InputError(f"{self.label} has no column '{name}'. {suggest(name, self.names)}")
        if len(found) > 1:
            names = listing(repr(self.names[position]) for position in found)
            raise InputError(
                f"{self.label} has several columns for '{name}': {names}. Rename them."
            )
        return found[0]

    def cells(self, name: str) -> Cells:
        position = self.position(name)
        missing = self.reading.missing
        if isinstance(missing, Mapping):
            missing = next(
                (codes for key, codes in missing.items() if loose(key) == loose(name)), ()
            )
        series = self.frame.iloc[:, position].infer_objects()
        labels = self.value_labels.get(self.names[position], {})
        return Cells(
            name,
            series,
            self.place,
            missing,
            self.reading.decimal,
            self.decimal_seen,
            labels,
            self.notes,
        )

    def identifiers(self, name: str) -> tuple[Array, Array]:
        """Each row's code, and the codes' text. Codes are in one order whatever the file's."""
        cells = replace(self.cells(name), missing=())
        numeric = pd.api.types.is_numeric_dtype(cells.series.dtype)
        codes, distinct = pd.factorize(cells.series if numeric else cells.text().to_pandas())
        if (codes < 0).any():
            raise cells.fault(codes < 0, "It cannot be blank. Fill it in, or remove the row.")
        if pd.api.types.is_float_dtype(distinct.dtype):
            distinct = [
                f"{value:.0f}" if value % 1 == 0 else show_number(value) for value in distinct
            ]
        texts = np.array(list(map(str, distinct)))
        order = np.lexsort(
            (texts, pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float))
        )
        return np.argsort(order)[codes], texts[order]
