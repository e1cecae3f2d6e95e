"""Reads the files of Stata, SAS and SPSS, with their labels and dates."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.readers.metadata import SAS, SPSS, STATA, Metadata, by_format
from gformula.data.readers.raw_table import RawTable, Reading, choose_table, how_read, numbered
from gformula.errors import InputError
from gformula.messages import Message
from gformula.numerics.arrays import Array

PROGRAMS = {
    ".dta": ("read_dta", STATA),
    ".sas7bdat": ("read_sas7bdat", SAS),
    ".xpt": ("read_xport", SAS),
    ".sav": ("read_sav", SPSS),
    ".zsav": ("read_sav", SPSS),
    ".por": ("read_por", SPSS),
}
RECORD = 80  # bytes, in a SAS transport file
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")


def read_with_readstat(path: Path, reading: Reading) -> RawTable:
    """Read the wanted columns of a file of Stata, SAS or SPSS."""
    messages: list[Message] = []
    suffix = path.suffix.lower()
    member = _one_member(path, reading, messages) if suffix == ".xpt" else None
    read, names = partial(_decoded, PROGRAMS[suffix][0], path, reading.encoding, member=member), []
    if reading.is_wanted:
        names = read([], metadataonly=True)[1].column_names
    frame, found = read(messages, usecols=[names[at] for at in reading.wanted(names)] or None)
    labels = _value_labels(path, found, reading, messages)
    metadata = {}
    for name in frame.columns:
        frame[name], meaning = _meant(frame[name], found, suffix)
        by_code = labels.get(name, {})
        metadata[name] = replace(
            meaning,
            title=found.column_names_to_labels.get(name),
            value_labels={float(c): str(by_code[c]) for c in by_code if not isinstance(c, str)},
        )
    unread = sorted(set(names).difference(frame.columns))
    return replace(numbered(frame, path, reading, metadata, messages), unread=unread)


def _decoded(
    function: str,
    path: Path,
    encoding: str | None,
    messages: list[Message],
    member: bytes | None = None,
    **choices: Any,
) -> Any:
    """Call one of pyreadstat's readers, and again for Windows-1252 if the text is not as stated.

    A transport file names no encoding, and the others may name the wrong one. A `member` is read
    in place of the file.
    """
    import pyreadstat

    if function != "read_sas7bcat":
        choices["disable_datetime_conversion"] = True  # it knows only some exact formats
    read = partial(getattr(pyreadstat, function), **choices)
    if function == "read_por":  # which takes no encoding
        return read(str(path))
    for attempt in [encoding] if encoding else [None, "WINDOWS-1252"]:
        try:
            content = read(io.BytesIO(member) if member else str(path), encoding=attempt)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or re.search("encoding|charac", str(error)):
                continue
            raise
        if attempt and not encoding:
            note = (
                f"{path.name} has text that is not UTF-8, so it was read as Windows-1252. If "
                "accents look wrong, set 'encoding' in [data], for example to \"cp1250\"."
            )
            messages.append(how_read(note))
        return content
    raise InputError(
        f"the text in {path.name} is not {encoding or 'UTF-8 or Windows-1252'}. Set 'encoding' in "
        '[data] to its code page. "latin1" reads any file, though accents may come out wrong.'
    )


def _one_member(path: Path, reading: Reading, messages: list[Message]) -> bytes | None:
    """Return the bytes of a transport file of the chosen data set alone, or None if it is alone.

    The library would read several data sets as one.
    """
    content = path.read_bytes()
    if content.startswith(b"**COMPRESSED**"):
        raise InputError(
            f"{path.name} was written by PROC CPORT, which only SAS reads. Save the data set as "
            ".sas7bdat."
        )
    if content.startswith(b"HEADER RECORD") and len(content) % RECORD:
        raise EOFError(f"a transport file is a whole number of {RECORD}-byte records")
    starts = [found.start() for found in MEMBER.finditer(content) if not found.start() % RECORD]
    if len(starts) < 2:
        return None
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        length = 32 if b"MEMBV8" in content[start : start + RECORD] else 8
        name = content[start + 2 * RECORD + 8 :][:length].decode("latin1").strip()
        members[name] = content[start:end]
    chosen = choose_table(list(members), path, reading, messages)
    return content[: starts[0]] + members[chosen]


def _value_labels(
    path: Path, found: Any, reading: Reading, messages: list[Message]
) -> Mapping[str, Mapping[Any, str]]:
    """Return each column's labels for its codes. SAS keeps them in a catalogue beside the data."""
    used = found.variable_to_label.items() if path.suffix.lower() == ".sas7bdat" else ()
    for catalog in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if not (used and catalog.exists()):
            continue
        try:
            labels = _decoded("read_sas7bcat", catalog, reading.encoding, messages)[1].value_labels
            return {name: labels[key] for name, key in used if key in labels}
        except MemoryError:
            raise
        except Exception:  # as for a catalogue from another system, which only SAS reads
            so = f"the columns of {path.name} have their codes, without its labels"
            messages.append(how_read(f"{catalog.name} cannot be read, so {so}."))
    return dict(found.variable_value_labels)


def _meant(series: pd.Series, found: Any, suffix: str) -> tuple[pd.Series, Metadata]:
    """Read a column as its display format and its precision say that it was meant."""
    name, formats = series.name, PROGRAMS[suffix][1]
    stored_as = found.readstat_variable_types[name]
    if stored_as == "string":
        return series, Metadata()
    numbers = series.to_numpy(np.float64, na_value=np.nan)
    if dated := by_format(numbers, found.original_variable_types.get(name), formats):
        return dated
    if stored_as == "float":
        return pd.Series(numbers, dtype=np.float32), Metadata()
    if formats is SAS and 2 < (width := found.variable_storage_width[name]) < 8:
        return pd.Series(_untruncated(numbers, width)), Metadata()
    return series, Metadata()


def _untruncated(numbers: Array, width: int) -> Array:
    """Recover numbers as they were typed, where SAS kept only their first `width` bytes.

    That turns 15.1 into 15.099998. Each becomes the shortest decimal that would be cut to it.
    """
    lost = np.abs(numbers) * 2.0 ** (12 - 8 * width)
    typed, is_open = numbers.copy(), numbers % 1 > 0
    for decimals in range(1, 16):
        rounded = np.round(numbers, decimals)
        gap = np.abs(rounded) - np.abs(numbers)
        fits = is_open & (gap >= 0) & (gap < lost)
        typed[fits], is_open = rounded[fits], is_open & ~fits
    return typed
