"""Reads the files of Stata, SAS, SPSS, R and Parquet, with their labels."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.data.readers.raw_table import RawTable, Reading
from gformula.errors import InputError, listing, suggest


def read_with_readstat(path: Path, reading: Reading) -> RawTable:
    import pyreadstat

    suffix = path.suffix.lower()
    options: dict[str, Any] = (
        {"encoding": reading.encoding} if reading.encoding and suffix != ".por" else {}
    )
    readers = {
        ".dta": "read_dta",
        ".sas7bdat": "read_sas7bdat",
        ".xpt": "read_xport",
        ".por": "read_por",
    }
    frame, meta = getattr(pyreadstat, readers.get(suffix, "read_sav"))(str(path), **options)
    if suffix == ".xpt" and path.stat().st_size % 80:
        raise ValueError("a transport file is a whole number of 80-byte records")
    labels = dict(meta.variable_value_labels)
    catalogs = [
        p for p in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if p.exists()
    ]
    if suffix == ".sas7bdat" and catalogs:  # SAS keeps value labels in a file of their own
        formats = pyreadstat.read_sas7bcat(str(catalogs[0]), **options)[1].value_labels
        labels = {
            name: formats[key] for name, key in meta.variable_to_label.items() if key in formats
        }
    single = [name for name, kind in meta.readstat_variable_types.items() if kind == "float"]
    numeric = [name for name in single if pd.api.types.is_float_dtype(frame[name])]
    source = _numbered(frame.astype(dict.fromkeys(numeric, np.float32)), path, reading, labels)
    return replace(source, column_labels=meta.column_names_to_labels)


def _numbered(
    frame: pd.DataFrame, path: Path, reading: Reading, labels: Mapping[str, Mapping[Any, str]]
) -> RawTable:
    numeric = {
        name: {
            float(code): str(label) for code, label in by_code.items() if not isinstance(code, str)
        }
        for name, by_code in labels.items()
    }
    return RawTable(
        frame.set_axis(np.arange(1, len(frame) + 1)),
        path.name,
        "row",
        reading,
        value_labels=numeric,
    )


def read_parquet(path: Path, reading: Reading) -> RawTable:
    frame = pd.read_parquet(path)
    return _numbered(frame.reset_index(drop=not any(frame.index.names)), path, reading, {})


class _Labelled(NamedTuple):
    values: Any
    labels: dict[Any, str]


def _r_constructors() -> dict[str, Any]:
    from rdata.conversion import DEFAULT_CLASS_MAP

    def plain(values: Any) -> Any:
        if hasattr(values, "filled"):
            return values.astype(object if values.dtype.kind in "OUS" else float).filled(np.nan)
        return getattr(values, "values", values) if type(values).__name__ == "DataArray" else values

    def labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
        codes, values = attributes.get("labels"), plain(values)
        names = [] if codes is None else codes.coords[codes.dims[0]].values
        low, high = attributes.get("na_range", (np.inf, np.inf))
        if values.dtype.kind in "fi":  # SPSS's declared missing values
            absent = np.isin(values, attributes.get("na_values", [])) | (
                (values >= low) & (values <= high)
            )
            values = np.where(absent, np.nan, values)
        return _Labelled(values, dict(zip(np.ravel(plain(codes)).tolist(), names, strict=False)))

    def table(columns: Mapping[str, Any], _: Mapping[str, Any]) -> _Labelled:
        values = {
            str(k): v.values if isinstance(v, _Labelled) else plain(v) for k, v in columns.items()
        }
        labels: dict[Any, Any] = {
            str(k): v.labels for k, v in columns.items() if isinstance(v, _Labelled)
        }
        return _Labelled(pd.DataFrame(values), labels)

    return {
        **DEFAULT_CLASS_MAP,
        "data.frame": table,
        "haven_labelled": labelled,
        "Date": lambda days, _: pd.to_datetime(plain(days) + 0.0, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(plain(seconds) + 0.0, unit="s"),
    }


def read_r(path: Path, reading: Reading) -> RawTable:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes such as tibble, whose base class is enough
        parsed = rdata.parser.parse_file(path)
        content = rdata.conversion.convert(
            parsed, _r_constructors(), default_encoding=reading.encoding
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    tables: dict[str, Any] = {
        str(name): item
        for name, item in objects.items()
        if isinstance(item, _Labelled) and isinstance(item.values, pd.DataFrame)
    }
    notes: list[str] = []
    frame, labels = tables[choose_table(list(tables), path, reading, notes)]
    source = _numbered(frame, path, reading, labels)
    source.notes.extend(notes)
    return source


def choose_table(names: list[str], path: Path, reading: Reading, notes: list[str]) -> str:
    if not names:
        raise InputError(f"{path.name} holds no table of data.")
    if reading.sheet is None:
        if len(names) > 1:
            notes.append(
                f"{path.name} holds {listing(names)}. The first is used; set 'sheet' in [data] to "
                "choose another."
            )
        return names[0]
    if reading.sheet not in names:
        raise InputError(f"{path.name} has no '{reading.sheet}'. {suggest(reading.sheet, names)}")
    return reading.sheet
