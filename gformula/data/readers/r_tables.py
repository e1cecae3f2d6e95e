"""Finds the table in an R file, a data frame or imputations of one, and reads it.

Each column means what its class and its attributes say.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.readers.metadata import DAY, STATA, Counted, Metadata, by_format, dates_from
from gformula.data.readers.r_objects import RValue, read_objects
from gformula.data.readers.raw_table import RawTable, Reading, choose_table, numbered
from gformula.errors import InputError, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

# The classes of a list of completed data frames, in mice, Amelia and mitml.
LISTS_OF_COPIES = {"mild", "mi", "mitml.list"}
HOLDERS_OF_COPIES = {"amelia", "imputationList"}  # in their member `imputations`
Copies = tuple[dict[int, pd.DataFrame], dict[str, Metadata]]  # by number, with 0 for the original
Read = tuple[pd.Series, Metadata]
HOUR = 3600
EASTMOST = 13 * HOUR  # ahead of UTC, as New Zealand is in summer
TO_DATES = "In R, make it a date with as.Date(format(COLUMN))."
UNITS = {"secs": "seconds", "mins": "minutes", "hours": "hours", "days": "days", "weeks": "weeks"}
# Classes that change how a vector prints or combines, but not what its values mean.
PLAIN = {
    *("AsIs", "numeric", "double", "integer", "logical", "character", "matrix", "array", "table"),
    *("labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss", "vctrs_vctr"),
    *("avector", "glue", "noquote", "pseries", "impute", "ts", "pillar_num", "pillar_vctr"),
}


def read_r(path: Path, reading: Reading) -> RawTable:
    """Read the table that the user names in an R file, or else its first."""
    messages: list[Message] = []
    table = _table_among(read_objects(path, reading.encoding, messages), path, reading)
    return replace(table, messages=[*messages, *table.messages])


def _table_among(in_file: dict[str, RValue], path: Path, reading: Reading) -> RawTable:
    """Choose and read a table among a file's objects, or among the members of its one list."""
    objects, messages = dict(in_file), list[Message]()
    if alone := objects.pop("", None):
        is_whole = _is_table(alone) or (_is_imputed(alone) and reading.sheet in (None, path.stem))
        objects = {path.stem: alone} if is_whole else _members(alone)
    tables = {name: value for name, value in objects.items() if _is_table(value)}
    if reading.sheet is None:
        _refuse_likely_copies(tables, path)
    imputed = [name for name, value in objects.items() if _is_imputed(value)]
    chosen = choose_table([*tables, *imputed], path, reading, messages)
    frame, metadata = _read_frame(tables[chosen]) if chosen in tables else _stacked(objects[chosen])
    others = {name: table.attribute("names") for name, table in tables.items() if name != chosen}
    table = numbered(frame, path, reading, metadata, messages)
    return replace(table, other_tables=others, open_sibling=partial(_table_among, in_file, path))


def _is_imputed(value: RValue) -> bool:
    return "mids" in value.attribute("class") or bool(_listed_copies(value))


def _listed_copies(value: RValue) -> dict[str, RValue]:
    """Return the completed data frames in an imputation package's list, or none for any other."""
    classes, listed = set(value.attribute("class")), _members(value)
    if classes & HOLDERS_OF_COPIES and "imputations" in listed:
        listed = _members(listed["imputations"])
    elif not classes & LISTS_OF_COPIES:
        return {}
    return listed if all(map(_is_table, listed.values())) else {}


def _refuse_likely_copies(tables: Mapping[str, RValue], path: Path) -> None:
    """Refuse numbered data frames of one shape, as they may be imputations, waves or sites."""
    shapes = {(_row_count(table), *table.attribute("names")) for table in tables.values()}
    are_numbered = all(re.fullmatch(r"(?i)(imp\w*?[._]?)?\d+", name) for name in tables)
    if len(tables) > 1 and len(shapes) == 1 and are_numbered:
        raise InputError(
            f"{path.name} holds {len(tables)} data frames with the same rows and columns. If they "
            "are imputations, stack them in R into one, with a column .imp that numbers them. To "
            f'use one alone, set sheet = "{next(iter(tables))}" in [data].'
        )


def _stacked(imputed: RValue) -> tuple[pd.DataFrame, dict[str, Metadata]]:
    """Stack imputations in one table, as mice's complete(imputed, "long") does."""
    is_mids = "mids" in imputed.attribute("class")
    copies, metadata = _from_mids(imputed) if is_mids else _from_list(_listed_copies(imputed))
    numbered_copies = [copy.assign(**{".imp": number}) for number, copy in copies.items()]
    return pd.concat(numbered_copies, ignore_index=True), metadata


def _from_list(listed: Mapping[str, RValue]) -> Copies:
    frames, metadata = zip(*map(_read_frame, listed.values()), strict=True)
    return dict(enumerate(frames, 0 if "0" in listed else 1)), metadata[0]


def _from_mids(mids: RValue) -> Copies:
    """Rebuild the original data and each completed copy from mice's `mids` object.

    Its `imp` has a data frame for each variable, with a row per blank and a column per copy.
    """
    parts = _members(mids)
    original, metadata = _read_frame(parts["data"])
    blank = original.isna()
    if "where" in parts:  # which cells were imputed
        flags = np.asarray(parts["where"].values(), dtype=bool).reshape(-1, len(original))
        blank = pd.DataFrame(dict(zip(parts["data"].attribute("names"), flags, strict=True)))
    copies = [original.copy() for _ in range(int(parts["m"].values()[0]))]
    for variable, draws in _members(parts["imp"]).items():
        if _is_table(draws) and _row_count(draws):
            for copy, (_, drawn) in zip(copies, _read_frame(draws)[0].items(), strict=True):
                copy[variable] = _filled(original[variable], blank[variable].to_numpy(), drawn)
    return dict(enumerate([original, *copies])), metadata


def _filled(recorded: pd.Series, blank: Array, drawn: pd.Series) -> pd.Series:
    values = recorded.to_numpy(object, copy=True)
    values[blank] = drawn.to_numpy(object)
    return pd.Series(values).astype(recorded.dtype)


def _read_frame(table: RValue) -> tuple[pd.DataFrame, dict[str, Metadata]]:
    """Convert a data frame of R to pandas, with what is known of each column."""
    columns = list(_columns(table, _row_count(table)))
    frame = pd.concat([series.rename(name) for name, (series, _) in columns], axis=1)
    return frame, {name: metadata for name, (_, metadata) in columns}


def _is_table(value: RValue) -> bool:
    return "data.frame" in value.attribute("class")


def _members(value: RValue) -> dict[str, RValue]:
    """Return the members of a list, by name or else by number."""
    items = value.values()
    if not isinstance(items, list):
        return {}
    names = value.attribute("names") or [""] * len(items)
    return {name or str(at + 1): items[at] for at, name in enumerate(names)}


def _row_count(table: RValue) -> int:
    names = table.attribute("row.names")
    is_compact = len(names) == 2 and names[0] is np.ma.masked  # R stores 1:n as NA and -n
    return abs(int(names[1])) if is_compact else len(names)


def _columns(table: RValue, size: int, prefix: str = "") -> Iterator[tuple[str, Read]]:
    """Yield each column by name. One that holds a matrix or a data frame is split into parts."""
    for inner_name, value in zip(table.attribute("names"), table.values(), strict=True):
        name, shape = prefix + (inner_name or ""), value.attribute("dim")
        if _is_table(value):
            parts = list(_columns(value, size, f"{name}."))
        elif len(shape) == 2 and shape[1] > 1:
            parts = list(_matrix_columns(name, value, size))
        else:
            yield name, _column(name, value, size)
            continue
        offer = f"Use {listing((part for part, _ in parts), 4)}." if parts else "Split it in R."
        yield name, _refused(size, f"holds several columns. {offer}")
        yield from parts


def _matrix_columns(name: str, value: RValue, size: int) -> Iterator[tuple[str, Read]]:
    """Yield the columns of a matrix, named as R names them when it writes the table out."""
    values, width = value.values(), value.attribute("dim")[1]
    if isinstance(values, np.ndarray) and set(value.attribute("class")) <= {*PLAIN, "Surv"}:
        labels = [part.values() for part in value.attribute("dimnames")[1:]]
        names = labels[0] if labels and labels[0] is not None else range(1, width + 1)
        for part, column in zip(names, values.reshape(width, size), strict=True):
            yield f"{name}.{part}", (_plain(column), Metadata())


def _refused(size: int, why: str) -> Read:
    """Stand in for a column that cannot be read, so that it is refused only if it is used."""
    return pd.Series(np.full(size, np.nan)), Metadata(refusal=why)


def _column(name: str, value: RValue, size: int) -> Read:
    """Read one column by its class. Numbers of an unknown class are refused, never guessed."""
    values, classes = value.values(), value.attribute("class")
    reader = next((READERS[kind] for kind in classes if kind in READERS), None)
    if "nanotime" in classes or "nanoduration" in classes:  # bit64's integers, but of time
        reader = None
    if "POSIXlt" in classes:
        return _calendar_dates(value), Metadata()
    if not isinstance(values, np.ndarray) or len(values) != size:
        return _refused(size, "does not hold one number or text for each row. Convert it in R.")
    if not reader and values.dtype != object and (unknown := set(classes) - PLAIN):
        kind = next(kind for kind in classes if kind in unknown)
        fix = "In R, convert it to a Date, a factor, or a number in the unit that you mean."
        return _refused(size, f"has the class '{kind}', whose numbers cannot be read. {fix}")
    series, metadata = (reader or _labelled)(values, value)
    titles = [title for title in value.attribute("label") if isinstance(title, str)]
    remark = metadata.remark and replace(metadata.remark, text=f"{name} {metadata.remark.text}")
    return series, replace(metadata, title=titles[0] if titles else None, remark=remark)


def _numbers(values: Any) -> Array:
    numbers: Array = np.ma.filled(values.astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a signalling NaN


def _plain(values: Any) -> pd.Series:
    return pd.Series(values if values.dtype == object else _numbers(values))


def _labelled(values: Any, value: RValue) -> Read:
    """Read a plain vector, with any labels and missing codes that came from Stata or SPSS."""
    series = _plain(values)
    series = series.mask(series.isin(value.attribute("na_values")))
    if values.dtype == object:
        return series, Metadata()
    if limits := value.attribute("na_range"):
        series = series.mask(series.between(*limits))
    if dated := by_format(series.to_numpy(), "".join(value.attribute("format.stata")), STATA):
        return dated
    codes = value.attributes.get("labels") or value.attributes.get("value.labels")
    if codes is None or not isinstance(codes.values(), np.ndarray):
        return series, Metadata()
    numbers = pd.to_numeric(_plain(codes.values()), errors="coerce")
    pairs = zip(numbers, codes.attribute("names"), strict=False)
    return series, Metadata(value_labels={c: label for c, label in pairs if not np.isnan(c)})


def _factor(codes: Any, value: RValue) -> Read:
    levels = value.attribute("levels")
    positions = np.nan_to_num(_numbers(codes)).astype(np.intp)  # from 1, and 0 for NA
    labels = np.array([None, *levels], dtype=object)[positions]
    known = list(dict.fromkeys(level for level in levels if level is not None))
    ordered = "ordered" in value.attribute("class")
    return pd.Series(pd.Categorical(labels, known, ordered)), Metadata()


def _integer64(values: Array, _: RValue) -> Read:
    """Read bit64's integers, each of which is kept in the bytes of a double."""
    integers = np.ascontiguousarray(values).view(np.int64)
    absent = integers == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(integers, absent)), Metadata()


def _date(days: Any, _: RValue) -> Read:
    numbers = _numbers(days)
    return dates_from(np.where(np.isinf(numbers), np.nan, numbers) * DAY), Metadata()


def _moment(values: Any, value: RValue) -> Read:
    """Read POSIXct as the time on the clock where the record was made, which decides the day."""
    seconds = _numbers(values)
    seconds[np.isinf(seconds)] = np.nan
    zone = next(iter(value.attribute("tzone")), "")
    if zone:
        try:
            local = dates_from(seconds).dt.tz_localize("UTC").dt.tz_convert(zone)
            return local.dt.tz_localize(None), Metadata()
        except (KeyError, ValueError, OverflowError):
            return _refused(len(seconds), f"is in the unknown time zone '{zone}'. {TO_DATES}")
    # R shows these in the zone of whoever opens them. Midnights give that zone away.
    of_day = np.unique((seconds[~np.isnan(seconds)] + EASTMOST) % DAY)
    if not of_day.size or (np.ptp(of_day) <= 2 * HOUR and not (of_day % (HOUR / 4)).any()):
        remark = "names no time zone. Its times all look like midnight, and are read so."
        days = dates_from((seconds + EASTMOST) // DAY * DAY)
        return days, Metadata(remark=message("column_coding", remark))
    remark = "names no time zone, so its days are those of UTC and may be one off. "
    return dates_from(seconds), Metadata(remark=message("no_time_zone", remark + TO_DATES))


def _calendar_dates(value: RValue) -> pd.Series:
    """Read the days of POSIXlt, which keeps the year, the month and the day apart."""
    fields = _members(value)
    year, month, day = (_numbers(fields[key].values()) for key in ("year", "mon", "mday"))
    return dates_from((Counted("months", 1900).first_days(12 * year + month) + day - 1) * DAY)


def _duration(values: Any, value: RValue) -> Read:
    unit = UNITS[next(iter(value.attribute("units")), "secs")]
    return _plain(values), Metadata(counted=Counted(unit))


def _fractional_years(values: Any, _: RValue) -> Read:
    return _plain(values), Metadata(counted=Counted("years", 0))


READERS: dict[str, Callable[[Any, RValue], Read]] = {
    "factor": _factor,
    "integer64": _integer64,
    "Date": _date,
    "POSIXct": _moment,
    **dict.fromkeys(["difftime", "ITime", "Duration"], _duration),
    **dict.fromkeys(["yearmon", "yearqtr"], _fractional_years),
}
