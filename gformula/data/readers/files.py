"""Opens a data file of any supported kind."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.readers import statistical
from gformula.data.readers.delimited import read_delimited
from gformula.data.readers.excel import read_excel
from gformula.data.readers.raw_table import RawTable, Reading
from gformula.errors import InputError, listing, suggest

MOST_BYTES = 4 * 2**30
READERS: dict[str, Callable[[Path, Reading], RawTable]] = {
    **dict.fromkeys(
        [".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por"], statistical.read_with_readstat
    ),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".rds", ".rda", ".rdata"], statistical.read_r),
    **dict.fromkeys([".parquet", ".pq"], statistical.read_parquet),
}
SIGNATURES = {
    b"<stata_dta>": ".dta",
    b"PAR1": ".parquet",
    b"$FL2": ".sav",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"HEADER RECORD*": ".xpt",
}
COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}


def open_table(data: pd.DataFrame | str | Path, reading: Reading) -> RawTable:
    if isinstance(data, pd.DataFrame):
        named = [name for name in data.index.names if name is not None and name not in data.columns]
        return RawTable(data.reset_index(named) if named else data, reading=reading)
    if not isinstance(data, str | Path):
        raise InputError(
            f"the data must be a DataFrame or a path, and are a {type(data).__name__}."
        )
    path = Path(data)
    if not path.is_file():
        siblings = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, siblings) if siblings else ""
        raise InputError(
            f"there is no file {path}. {hint if hint.startswith('Did') else 'Check the path.'}"
        )
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty. Export the data again.")
    suffix = path.suffix.lower()
    try:
        if suffix in READERS:
            return READERS[suffix](path, reading)
        return read_delimited(_text_bytes(path), path.name, reading)
    except (InputError, MemoryError):
        raise
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise InputError(f"{path.name} is cut short or damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except Exception as error:  # each library has its own ways to reject a file
        if suffix not in READERS:
            raise
        raise InputError(
            f"{path.name} cannot be read as a {suffix} file ({str(error)[:150]}). It may be cut "
            "short, or of another kind: export it again."
        ) from None


def _text_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(16)
    opener = next((o for mark, o in COMPRESSED.items() if start.startswith(mark)), None)
    if start.startswith(b"BZh") and start[4:7] == b"1AY":
        opener = bz2.open
    if start.startswith(b"PK\x03\x04"):
        opener = _open_only_member
    content = io.BytesIO()
    with (opener or open)(path, "rb") as file:
        while chunk := file.read(2**24):
            content.write(chunk)
            if max(content.tell(), path.stat().st_size) > MOST_BYTES:
                raise InputError(
                    f"{path.name} holds over {MOST_BYTES // 2**30} GB of text, which is the limit. "
                    "Keep only the columns that the analysis needs."
                )
            if len(chunk) > 2**20 and b"\n" not in chunk and b"\r" not in chunk:
                raise InputError(f"{path.name} has lines of megabytes, so it is not a table.")
    for mark, suffix in SIGNATURES.items():
        if content.getbuffer()[: len(mark)] == mark:
            raise InputError(
                f"{path.name} is not text. Unpack it if need be, and end its name in {suffix}."
            )
    return content.getvalue()


def _open_only_member(path: Path, _: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        members = [
            n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
        ]
        if "[Content_Types].xml" in members:
            raise InputError(
                f"{path.name} is an Office file. If a workbook, end its name in .xlsx."
            )
        if len(members) != 1:
            raise InputError(f"{path.name} holds {listing(members, 4)}. Unpack the one to use.")
        return archive.open(members[0])


def typed_frame(source: RawTable) -> pd.DataFrame:
    """Columns as numbers or categories where they can be read so, and as they stand otherwise."""
    columns = {}
    for position, name in enumerate(source.names):
        series = source.frame.iloc[:, position].reset_index(drop=True)
        if not name:
            continue
        cells = source.cells(name)
        try:
            column, values = cells.encode()
            if (
                not pd.api.types.is_numeric_dtype(series)
                and series.astype(str).str.match(r"\s*0\d").any()
            ):
                series = cells.text().to_pandas()  # 007 and 7 are different identifiers
            elif column.is_factor:
                codes = np.where(np.isnan(values), -1, np.searchsorted(column.levels, values))
                labels = list(map(column.label_of, column.levels))
                series = pd.Series(
                    pd.Categorical.from_codes(codes, labels, column.ordered and column.is_text)
                )
            else:
                series = pd.Series(values)
        except InputError:
            if pd.api.types.is_string_dtype(series):
                series = cells.text().to_pandas()
        columns[name] = series
    return pd.DataFrame(columns)
