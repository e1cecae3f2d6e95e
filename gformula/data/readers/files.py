"""Opens a data file of any supported kind."""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO

import pandas as pd
from xopen import xopen

from gformula.data.readers.arrow import arrow_table, from_arrow, read_parquet, release_arrow_memory
from gformula.data.readers.delimited import read_delimited
from gformula.data.readers.excel import read_excel
from gformula.data.readers.r_tables import read_r
from gformula.data.readers.raw_table import RawTable, Reading
from gformula.data.readers.readstat import PROGRAMS, read_with_readstat
from gformula.errors import InputError, listing, near_miss

MOST_BYTES = 4 * 2**30
READERS: dict[str, Callable[[Path, Reading], RawTable]] = {
    **dict.fromkeys(PROGRAMS, read_with_readstat),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
    **dict.fromkeys([".parquet", ".pq"], read_parquet),
}
ZIP = b"PK\x03\x04"
# How the files of each format begin, by their endings.
STARTS = {
    (".xls", ".xlsx", ".xlsm", ".xlsb", ".ods"): ZIP + rb"|\xd0\xcf\x11\xe0",
    (".parquet", ".pq"): rb"PAR1|PARE[^ -~]",
    (".sav", ".zsav"): rb"\$FL[23]",
    (".dta",): rb"<stata_dta>|[\x66-\x73][\x01\x02]",
    (".sas7bdat",): rb"(?s).{12}\xc2\xea\x81\x60",
    (".xpt",): rb"HEADER RECORD\*",
}
# How the libraries say that a file ended early.
RAN_OUT = "Unable to read from file|expected number of rows|fill whole buffer|magic bytes not found"


def open_table(data: pd.DataFrame | str | Path, reading: Reading) -> RawTable:
    """Read a file by its ending, or take a table of pandas, polars or Arrow as it is."""
    if isinstance(data, pd.DataFrame):
        named = [name for name in data.index.names if name is not None and name not in data.columns]
        return RawTable(data.reset_index(named) if named else data, reading=reading)
    if (table := arrow_table(data)) is not None:
        frame, metadata = from_arrow(table)
        return RawTable(frame, reading=reading, metadata=metadata)
    if not isinstance(data, str | Path):
        raise InputError(
            f"the data must be a DataFrame or a path, and are a {type(data).__name__}."
        )
    path = Path(data)
    if not path.is_file():
        siblings = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = near_miss(path.name, siblings) or "Check the path."
        raise InputError(f"there is no file {path}. {hint}")
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty. Export the data again.")
    suffix = path.suffix.lower()
    try:
        if suffix in READERS:
            return READERS[suffix](path, reading)
        return replace(read_delimited(_text_bytes(path), path.name, reading), path=path.resolve())
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to reject a file
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        if suffix not in READERS:
            raise
        raise _unreadable(path, error) from None
    finally:
        release_arrow_memory()


def _unreadable(path: Path, error: Exception) -> InputError:
    """Say why a file was rejected: it is of another kind, or damaged, or beyond the library."""
    suffix, reason = path.suffix.lower(), str(error).replace(str(path), path.name)[-150:]
    with path.open("rb") as file:
        start = file.read(512)
    if suffix not in _endings_for(start) and any(suffix in known for known in STARTS):
        return InputError(
            f"{path.name} is not a {suffix} file, whatever its name. Give it the ending of its "
            "real format, such as .csv, or export it again."
        )
    lacks_its_end = start.startswith(ZIP) and not zipfile.is_zipfile(path)
    if lacks_its_end or isinstance(error, EOFError) or re.search(RAN_OUT, reason):
        return _damaged(path, reason)
    return InputError(
        f"{path.name} cannot be read as a {suffix} file ({reason}). Save the table again, alone "
        "in a new file or as CSV."
    )


def _damaged(path: Path, reason: object) -> InputError:
    return InputError(f"{path.name} is cut short or damaged ({reason}). Copy it again.")


def _endings_for(start: bytes) -> tuple[str, ...]:
    """Return the endings of the format whose files begin with these bytes, or none for text."""
    return next((endings for endings, mark in STARTS.items() if re.match(mark, start)), ())


def _text_bytes(path: Path) -> bytes:
    """Return the bytes of a text file, unpacked. Unpacking stops as soon as a limit is passed."""
    too_large = InputError(
        f"{path.name} holds over {MOST_BYTES // 2**30} GB of text, which is the limit. Keep only "
        "the columns that the analysis needs."
    )
    if path.stat().st_size > MOST_BYTES:
        raise too_large
    stored, content = path.read_bytes(), io.BytesIO()
    if re.match(rb"BZh(?![1-9]1AY&SY)", stored):  # text, which xopen would take for bzip2
        return stored
    try:
        # Without its name, xopen goes by the bytes. Browsers unpack files and keep their names.
        packed = _only_member(path) if stored.startswith(ZIP) else io.BytesIO(stored)
        with packed, xopen(packed, "rb", threads=0) as file:
            while chunk := file.read(2**24):
                content.write(chunk)
                if content.tell() > MOST_BYTES:
                    raise too_large
                if len(chunk) > 2**20 and b"\n" not in chunk and b"\r" not in chunk:
                    raise InputError(f"{path.name} has lines of megabytes, so it is not a table.")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each kind of compression has its own
        raise _damaged(path, error) from None
    if endings := _endings_for(content.getvalue()):
        raise InputError(
            f"{path.name} is not text. Unpack it if need be, and end its name in {endings[0]}."
        )
    return content.getvalue()


def _only_member(path: Path) -> IO[bytes]:
    """Open the one file in a zip archive."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        if "[Content_Types].xml" in members:
            raise InputError(
                f"{path.name} is an Office file. If a workbook, end its name in .xlsx."
            )
        if len(members) != 1:
            raise InputError(f"{path.name} holds {listing(members, 4)}. Unpack the one to use.")
        return archive.open(members[0])
