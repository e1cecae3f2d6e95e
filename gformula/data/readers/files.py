"""Opens a data file of any supported kind."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from gformula.data.readers.arrow import arrow_table, from_arrow, read_parquet, release_arrow_memory
from gformula.data.readers.delimited import read_delimited
from gformula.data.readers.excel import read_excel
from gformula.data.readers.r_files import read_r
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
SIGNATURES = {
    b"<stata_dta>": ".dta",
    b"PAR1": ".parquet",
    b"$FL2": ".sav",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"HEADER RECORD*": ".xpt",
}
STARTS = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], rb"PK|\xd0\xcf\x11\xe0"),
    **dict.fromkeys([".parquet", ".pq"], rb"PAR[1E]"),
    **dict.fromkeys([".sav", ".zsav"], rb"\$FL[23]"),
    ".dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]",
    ".sas7bdat": rb".{12}\xc2\xea\x81\x60",
    ".xpt": rb"HEADER RECORD",
}
# How the libraries say that a file ended early.
RAN_OUT = "Unable to read from file|expected number of rows|fill whole buffer"
COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}


def open_table(data: pd.DataFrame | str | Path, reading: Reading) -> RawTable:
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
            return replace(READERS[suffix](path, reading), path=path.resolve())
        return replace(read_delimited(_text_bytes(path), path.name, reading), path=path.resolve())
    except (InputError, MemoryError):
        raise
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise InputError(f"{path.name} is cut short or damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except Exception as error:  # each library has its own ways to reject a file
        if suffix not in READERS:
            raise
        raise _unreadable(path, error) from None
    finally:
        release_arrow_memory()


def _unreadable(path: Path, error: Exception) -> InputError:
    """Tell a file of another kind from a damaged one, and both from one that is beyond us."""
    suffix, reason = path.suffix.lower(), str(error).replace(str(path), path.name)[-150:]
    with path.open("rb") as file:
        start = file.read(512)
        file.seek(max(path.stat().st_size - 4, 0))
        lacks_its_end = start.startswith(b"PAR1") and file.read() != b"PAR1"
    if suffix in STARTS and not re.match(STARTS[suffix], start, re.DOTALL):
        return InputError(
            f"{path.name} is not a {suffix} file, whatever its name. Give it the ending of its "
            "real format, such as .csv, or export it again."
        )
    lacks_its_end |= start.startswith(b"PK") and not zipfile.is_zipfile(path)
    if lacks_its_end or re.search(RAN_OUT, reason):
        return InputError(f"{path.name} is cut short or damaged ({reason}). Copy it again.")
    return InputError(
        f"{path.name} cannot be read as a {suffix} file ({reason}). Save the table again, alone "
        "in a new file or as CSV."
    )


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
