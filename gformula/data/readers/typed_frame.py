"""Makes a data frame for the user's own code, in which each column has the type that it means."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.columns import Column, fold
from gformula.data.readers.cells import UNCALCULATED, Cells
from gformula.data.readers.dates import read_days
from gformula.data.readers.metadata import DAY, dates_from
from gformula.data.readers.raw_table import RawTable, how_read
from gformula.errors import InputError
from gformula.numerics.arrays import Array

EXACT = 2**53  # above this, neighbouring whole numbers are one and the same float
IDENTIFIER = r"\s*(0\d|[+-]?\d{16,}\s*$)"  # 007 is not 7, and long ids would lose digits


def typed_frame(source: RawTable) -> pd.DataFrame:
    """Convert each column to numbers, dates or categories where it can be read so."""
    columns = {}
    for name in filter(None, source.names):
        source.position(name)  # refuses a name that is there twice
        try:
            cells = source.cells(name)
        except InputError as error:
            source.messages.append(how_read(f"{error} It is left out."))
            continue
        columns[name] = _typed(replace(cells, series=cells.series.reset_index(drop=True)))
    return pd.DataFrame(columns)


def _typed(cells: Cells) -> pd.Series:
    """Give a column the type that it means. Ids and whatever is unclear stay as they are."""
    series = cells.series
    if cells.counted:
        return cells.counted.as_pandas(cells.numbers())
    if series.dtype.kind == "M":
        return series
    if series.dtype.kind in "iu" and (series.abs() > EXACT).any():
        return series
    try:
        if cells.stored_as_dates().any():
            return dates_from(read_days([cells], None)[0][0] * DAY)
        column, values = cells.encode()
    except InputError as error:
        if series.astype(str).str.startswith(UNCALCULATED).any():
            cells.note("file_reading", str(error))
        is_text = pd.api.types.is_string_dtype(series)
        return cells.as_written().to_pandas() if is_text else series
    if not pd.api.types.is_numeric_dtype(series) and series.astype(str).str.match(IDENTIFIER).any():
        return cells.text().to_pandas()
    return _categories(cells, column, values) if column.is_factor else pd.Series(values)


def _categories(cells: Cells, column: Column, values: Array) -> pd.Series:
    """Make a pandas categorical of a factor. Codes that share a label are one category."""
    labels = list(map(column.label_of, column.levels))
    if not column.is_text:
        labels = [cells.value_labels.get(code, column.label_of(code)) for code in column.levels]
    positions, distinct = pd.factorize(pd.Series(map(fold, labels)))
    names = [labels[list(positions).index(position)] for position in range(len(distinct))]
    codes = np.append(positions, -1)[np.searchsorted(column.levels, values)]  # NaN sorts last
    return pd.Series(pd.Categorical.from_codes(codes, names, column.ordered and column.is_text))
