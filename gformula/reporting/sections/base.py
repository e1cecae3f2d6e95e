"""The protocol for a section of the report, and the things that one can hold."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from gformula.reporting.figures.style import Canvas
from gformula.reporting.view import View


@dataclass(frozen=True)
class Drawing:
    """A figure. It is saved under `name`, and `draw` returns its axes."""

    name: str
    caption: str
    draw: Callable[[Canvas], Any]


@dataclass(frozen=True)
class Text:
    """A paragraph, in which `backticks` mark code unless it is `literal`."""

    text: str
    literal: bool = True


@dataclass(frozen=True)
class Listing:
    items: Sequence[str]
    numbered: bool = False


@dataclass(frozen=True)
class Verbatim:
    text: str


Content: TypeAlias = Drawing | Text | Listing | Verbatim | pd.DataFrame


@dataclass(frozen=True)
class Section:
    """One with no contents is left out."""

    name: str  # its heading
    contents: Callable[[View], Iterable[Content]]


def captioned(table: pd.DataFrame, caption: str) -> pd.DataFrame:
    shown = table.map(
        lambda cell: "" if pd.isna(cell) else f"{cell:.4g}" if isinstance(cell, float) else cell
    )
    shown.attrs["caption"] = caption
    return shown
