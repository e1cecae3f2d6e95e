"""A bridge, until its last importers use the new names."""

from typing import Any

import pandas as pd


def weight_tables(*_: Any) -> dict[str, pd.DataFrame]:
    return {}


def stabilised_rows(*_: Any) -> pd.DataFrame:
    return pd.DataFrame()


def weight_warnings(*_: Any) -> list[Any]:
    return []


stabilised_warnings = weight_warnings
