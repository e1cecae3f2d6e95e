"""Holds a flat table, with one row per person, as one matrix of numbers."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.readers.cells import Cells
from gformula.errors import FitError, InputError, Problems, suggest
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

MOST_LEVELS_AS_PREDICTOR = 50


@dataclass(frozen=True, eq=False)
class Table:
    """The user's data frame encoded as numbers, for imputers and estimators.

    `values` has one row per column. `original` supplies the types and any unencoded columns.
    """

    columns: tuple[Column, ...]
    values: Array
    original: pd.DataFrame
    rows: Array  # positions in `original`

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def position(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"there is no usable column '{name}'. {suggest(name, self.names)}")
        return self.names.index(name)

    def take(self, people: Array) -> "Table":
        """Return the table of the people at these positions, which may repeat."""
        return replace(self, values=self.values.take(people, axis=1), rows=self.rows[people])

    def with_values(self, values: Array) -> "Table":
        return replace(self, values=values)

    def completed_by(self, frame: pd.DataFrame) -> "Table":
        """Return this table with its blanks taken from a completed copy, which is checked."""
        pairs = zip(self.columns, self.values, strict=True)
        return self.with_values(np.array([completed_values(c, v, frame[c.name]) for c, v in pairs]))

    def to_frame(self) -> pd.DataFrame:
        """Return the user's own frame, in which only blanks have been filled."""
        frame = self.original.take(self.rows).reset_index(drop=True)
        for column, values in zip(self.columns, self.values, strict=True):
            series = frame[column.name]
            blank = series.isna().to_numpy()
            if blank.any():
                frame[column.name] = _fill(series, blank, column, values)
        return frame


def completed_values(
    column: Column, values: Array, completed: pd.Series, exists: Array | bool = True
) -> Array:
    """Fill a column's blanks from an imputer's copy of it, in the rows that `exists` flags.

    A copy that changes an observed value, leaves a blank or invents a level is refused.
    """
    if column.is_text:
        codes = dict(zip(column.labels, column.levels, strict=True))
        completed = completed.astype(object).map(lambda label: codes.get(str(label), np.nan))
    new = pd.to_numeric(completed, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    blank = np.isnan(values)
    if not np.allclose(new[~blank], values[~blank], rtol=1e-6):  # single precision is no change
        raise FitError(f"the imputer changed observed values of {column.name}, or the row order")
    drawn = new[blank & exists]
    if not np.isfinite(drawn).all():
        raise FitError(f"the imputer left blanks or unknown levels in {column.name}")
    if column.levels and not np.isin(drawn, column.levels).all():
        raise FitError(f"the imputer gave {column.name} values that are not among its levels")
    return np.where(blank & exists, new, values)


def _fill(series: pd.Series, blank: Array, column: Column, values: Array) -> pd.Series:
    """Put imputed values in the blanks of the user's column, keeping its type if they fit it."""
    if column.is_text:
        present = series.cat.categories if series.dtype == "category" else series.dropna().unique()
        own = {str(value): value for value in present}  # the user's objects, by their labels
        filled, labels = series.copy(), column.decode(values[blank])
        filled[blank] = np.array([own.get(label, label) for label in labels], dtype=object)
        return filled
    filled = pd.Series(values)
    is_whole = np.array_equal(values, np.round(values))
    return filled.astype(series.dtype) if is_whole else filled


def table_from_frame(
    frame: pd.DataFrame, keep_as_is: Collection[str] = ()
) -> tuple[Table, list[Message]]:
    """Encode a frame as its types say, with messages on the columns that are only passed along."""
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("the data must be a data frame with at least one row and column.")
    if frame.columns.has_duplicates or not all(isinstance(name, str) for name in frame.columns):
        raise InputError("the columns need distinct names that are text. Rename them.")
    problems, messages = Problems(), []
    encoded: list[tuple[Column, Array]] = []
    for name in frame.columns.difference(list(keep_as_is), sort=False):
        with problems.collect():
            if result := _encode(name, frame[name].infer_objects()):
                encoded.append(result)
            else:
                held = f"{name} holds dates or over {MOST_LEVELS_AS_PREDICTOR} levels"
                text = f"{held}, so it is passed to the estimator but not used for imputing."
                messages.append(message("imputation", text))
    problems.raise_any()
    values = np.array([values for _, values in encoded]).reshape(len(encoded), len(frame))
    columns = tuple(column for column, _ in encoded)
    return Table(columns, values, frame, np.arange(len(frame))), messages


def _encode(name: str, series: pd.Series) -> tuple[Column, Array] | None:
    """Encode one column, or return None for dates and for text with too many levels."""
    cells = Cells(name, series, lambda row: f"the data frame, row {series.index[row]}")
    if pd.api.types.is_numeric_dtype(series.dtype):
        return cells.encode()
    if series.dtype.kind in "mM" or series.nunique() > MOST_LEVELS_AS_PREDICTOR:
        if series.isna().any():
            raise cells.fault(
                series.isna().to_numpy(),
                f"Dates, and text with over {MOST_LEVELS_AS_PREDICTOR} levels, cannot be imputed. "
                "Convert the column to numbers, or drop it.",
            )
        return None
    if series.dtype == object and series.nunique() > 2:
        looks_numeric = pd.to_numeric(series, errors="coerce").notna().to_numpy()
        other = ~looks_numeric & series.notna().to_numpy()
        if looks_numeric.any() and other.any():
            raise cells.fault(other, "Other values are numbers. Fix it, or use a categorical type.")
    levels = series.astype("category").cat.remove_unused_categories().cat
    labels = tuple(map(str, levels.categories))
    column = Column(name, "factor", tuple(map(float, range(len(labels)))), labels, is_text=True)
    values = np.where(levels.codes < 0, np.nan, levels.codes)
    return replace(column, ordered=bool(levels.ordered)), values
