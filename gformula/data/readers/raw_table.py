"""A table as it was read, able to say where each of its cells came from."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.data.columns import fold, show_number
from gformula.data.readers.cells import Cells
from gformula.data.readers.metadata import Metadata, as_counts
from gformula.data.readers.packed_text import is_packed, unpacked
from gformula.errors import InputError, listing, suggest
from gformula.messages import Message, message
from gformula.numerics.arrays import Array, repeats_often

Codes = Sequence[float | str]
MOST_ROWS = 100_000_000
MOST_COLUMNS = 50_000
SUMMARY = r"(?i)\s*((grand )?totals?|sum|mean|average):?\s*"  # as the id of the last row


@dataclass(frozen=True)
class Reading:
    """The settings by which the user settles whatever a file leaves open."""

    missing: Codes | Mapping[str, Codes] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    detection_limits: Sequence[str] = ()
    place: str = "[data]"  # the table of the analysis that names the file
    is_wanted: Callable[[str], bool] | None = field(default=None, repr=False)  # of a column's name

    def wanted(self, names: Sequence[str]) -> list[int]:
        """Return the positions of the columns to read. A reader may read more."""
        chosen = [at for at, name in enumerate(names) if not self.is_wanted or self.is_wanted(name)]
        return chosen or list(range(len(names)))[:1]


def how_read(text: str) -> Message:
    """Make a note on a choice that was made in reading a file, such as its sheet or its header."""
    return message("file_reading", text)


def loose(name: str) -> str:
    """Strip a column's name of case and separators, to match it when none matches exactly."""
    return re.sub(r"[\s_.\-]+", "_", fold(name))


@dataclass(frozen=True, eq=False)
class RawTable:
    """A table whose cells are not yet interpreted, with what its file says about them."""

    # Its index holds the line or row numbers that the user sees. Its text may be packed.
    frame: pd.DataFrame
    label: str = "the data frame"
    unit: str = "row"
    reading: Reading = Reading()
    decimal_seen: str | None = None
    metadata: Mapping[str, Metadata] = field(default_factory=dict)
    other_tables: Mapping[str, Sequence[str]] = field(default_factory=dict)  # and their columns
    messages: list[Message] = field(default_factory=list)
    follows_sheet: bool = True  # false for a second file, to which 'sheet' does not apply
    unread: Sequence[str] = ()  # the file's other columns
    path: Path | None = None
    open_sibling: "Callable[[Reading], RawTable] | None" = None  # without reading the file again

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

    @property
    def title(self) -> str:
        """The name of its sheet, or else of its file."""
        return self.reading.sheet or self.label.partition(".")[0]

    @property
    def place(self) -> Callable[[int], str]:
        """A function that names a row as the user sees it. It does not keep the table in memory."""
        words, numbers = f"{self.label}, {self.unit}", self.frame.index
        return lambda row: f"{words} {numbers[row]}"

    def with_frame(self, frame: pd.DataFrame) -> "RawTable":
        return replace(self, frame=frame)

    def matches(self, name: str) -> list[int]:
        """Return the positions of the columns of this name, or else of a name loosely like it."""
        names = self.names
        exact = [at for at, other in enumerate(names) if other == name]
        return exact or [at for at, other in enumerate(names) if loose(other) == loose(name)]

    def position(self, name: str) -> int:
        """Return the position of the one column of this name, and refuse none or several."""
        found = self.matches(name)
        if not found:
            hint = self.elsewhere(lambda other: loose(other) == loose(name))
            hint = hint or suggest(name, [*self.names, *self.unread])
            raise InputError(f"{self.label} has no column '{name}'. {hint}")
        if len(found) > 1:
            names = listing(repr(self.names[position]) for position in found)
            raise InputError(
                f"{self.label} has several columns for '{name}': {names}. Rename them."
            )
        return found[0]

    def elsewhere(self, is_wanted: Callable[[str], object]) -> str:
        """Advise on another sheet or data frame of the file, if one has a wanted column."""
        for table, names in self.other_tables.items():
            if not any(is_wanted(name) for name in names if name):
                continue
            if not self.follows_sheet:
                return f"It is in '{table}'. Save that as a file of its own."
            setting = f'sheet = "{table}" in {self.reading.place}'
            return f"It is in '{table}'. To read that, set {setting}."
        return ""

    def missing_codes(self, name: str) -> Codes:
        """Return the codes that the user declared missing for this column."""
        missing = self.reading.missing
        if not isinstance(missing, Mapping):
            return missing
        return next((codes for key, codes in missing.items() if loose(key) == loose(name)), ())

    def cells(self, name: str) -> Cells:
        """Return a column, with one cell for each row."""
        return self.cells_at(self.position(name), name)

    def cells_at(self, position: int, name: str) -> Cells:
        """Return the column at a position, under the name by which the analysis knows it."""
        cells = self._as_stored(position, name)
        return replace(cells, series=unpacked(cells.series))

    def distinct_cells(self, name: str) -> tuple[Array, Cells]:
        """Return each row's place among a column's distinct cells, and those cells."""
        return self._as_stored(self.position(name), name).distinct()

    def cells_to_interpret(self, name: str) -> tuple[Array | slice, Cells]:
        """Return each row's place among the cells that need interpreting, and those cells.

        They are the distinct ones where text repeats, and otherwise all.
        """
        cells = self._as_stored(self.position(name), name)
        series = cells.series
        repeats = (
            is_packed(series)
            or isinstance(series.dtype, pd.CategoricalDtype)
            or (pd.api.types.infer_dtype(series) == "string" and repeats_often(series.array))
        )
        return cells.distinct() if repeats else (slice(None), cells)

    def _as_stored(self, position: int, name: str) -> Cells:
        """Return a column, which may be packed, or refuse one of a type that cannot be used."""
        metadata = self.metadata.get(self.names[position], Metadata())
        series, counted = as_counts(self.frame.iloc[:, position].infer_objects())
        if refusal := metadata.refusal or _not_one_value_each(series):
            raise InputError(f"{self.label}: {self.names[position]} {refusal}")
        if metadata.remark and metadata.remark not in self.messages:
            self.messages.append(metadata.remark)
        return Cells(
            name,
            series,
            self.place,
            self.missing_codes(name),
            self.reading.decimal,
            self.decimal_seen,
            metadata.value_labels,
            self.messages,
            counted or metadata.counted,
            takes_limits=loose(name) in map(loose, self.reading.detection_limits),
        )

    def identifiers(self, name: str) -> tuple[Array, Array]:
        """Number the ids in a column, and return each row's number and the ids as text.

        The numbering does not depend on the rows' order. A blank id or a row of totals is refused.
        """
        cells = self._as_stored(self.position(name), name)
        if cells.series.dtype == object:  # in which 1 and 1.0 are equal, but not as text
            places = np.arange(len(cells.series))
        else:
            places, cells = cells.distinct()
        codes, texts = id_texts(replace(cells, missing=()))
        if (codes < 0).any():
            raise cells.fault(codes < 0, "It cannot be blank. Fill it in.")
        as_the_last = codes == codes[places[-1]]
        if re.fullmatch(SUMMARY, texts[codes[places[-1]]]) and as_the_last[places].sum() == 1:
            raise cells.fault(
                as_the_last,
                "That row seems to sum up the others. Save the table without it; or, if it is a "
                "record, give it another name.",
            )
        numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
        order = np.lexsort((texts, numbers))
        return np.argsort(order)[codes][places], texts[order]


def id_texts(cells: Cells) -> tuple[Array, Array]:
    """Return each row's place among the distinct ids (-1 for a blank), and those ids as text."""
    numeric = pd.api.types.is_numeric_dtype(cells.series.dtype)
    codes, distinct = pd.factorize(cells.series if numeric else cells.text().to_pandas())
    if pd.api.types.is_float_dtype(distinct.dtype):
        distinct = [f"{value:.0f}" if value % 1 == 0 else show_number(value) for value in distinct]
    return codes, np.array(list(map(str, distinct)), dtype=str)


def _not_one_value_each(series: pd.Series) -> str:
    """Say why a column of lists or complex numbers cannot be used, and nothing of any other."""
    may_be_nested = series.dtype.kind in "Oc" and not is_packed(series)
    sample = series.dropna()[:1] if may_be_nested else ()
    for cell in sample:
        if (not pd.api.types.is_scalar(cell) and np.iterable(cell)) or isinstance(cell, complex):
            return f"holds a {type(cell).__name__} in each row. Convert it to numbers or text."
    return ""


def numbered(
    frame: pd.DataFrame,
    path: Path,
    reading: Reading,
    metadata: Mapping[str, Metadata],
    messages: list[Message],
) -> RawTable:
    """Make a table whose rows are known by their numbers, from 1."""
    frame = frame.set_axis(range(1, len(frame) + 1))
    table = RawTable(frame, path.name, "row", reading, metadata=metadata, messages=messages)
    return replace(table, path=path.resolve())


def choose_table(names: list[str], path: Path, reading: Reading, messages: list[Message]) -> str:
    """Pick the table that `sheet` names among a file's, or else the first, with a note."""
    if not names:
        raise InputError(f"{path.name} holds no table of data.")
    if reading.sheet is None:
        if len(names) > 1:
            choice = f"The first is used; set 'sheet' in {reading.place} to choose another."
            messages.append(how_read(f"{path.name} holds {listing(names)}. {choice}"))
        return names[0]
    if reading.sheet not in names:
        raise InputError(f"{path.name} has no '{reading.sheet}'. {suggest(reading.sheet, names)}")
    return reading.sheet
