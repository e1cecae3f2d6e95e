"""What the figures with a line for each strategy share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.prose import capitalised
from gformula.reporting.choosing import featured
from gformula.reporting.figures.style import (
    COLOURS,
    DOUBLE,
    GREY,
    LINE,
    SINGLE,
    legible,
    lines_in,
    plain,
    strategy_style,
)
from gformula.reporting.view import View, estimator_title


def style_of(view: View, strategy: str, ax: Axes | None = None) -> dict[str, Any]:
    """Given the axes, it has a label if they lack that one, so that `ax.legend()` works."""
    every = view.facts.strategies
    order = featured(view) if len(every) > len(COLOURS) else every  # so that those differ
    style = strategy_style(list(dict.fromkeys([*order, *every, strategy])), strategy)
    if strategy in view.colours:
        style["color"] = view.colours[strategy]
    (label,) = legible([plain(view.label(strategy), 34)])
    if ax is not None and label not in [line.get_label() for line in ax.lines]:
        style["label"] = label
    return style


def strategy_labels(view: View, strategies: Sequence[str]) -> tuple[list[str], bool]:
    """Their wrapped names, and whether those need a double-column figure."""
    labels = [plain(view.label(name), 34) for name in strategies]
    return labels, len(labels) > 4 or any(len(label) > 18 for label in labels)


def size_for(labels: list[str], wide: bool, extra: float = 0.0) -> tuple[float, float]:
    return DOUBLE if wide else SINGLE, max(
        3.0 if wide else 2.7, 0.6 + LINE * (lines_in(labels) + len(labels) / 2)
    ) + extra


def draw_series(
    ax: Axes, x: Array, rows: Array, style: dict[str, Any], many: bool, dodge: float = 0.0
) -> Any:
    estimate, lower, upper = rows.T
    if len(x) == 1:
        ax.vlines(x + dodge, lower, upper, color=style["color"], linewidth=1)
        return ax.plot(x + dodge, estimate, **{**style, "linestyle": "none"})[0]
    ax.fill_between(
        x, lower, upper, color=style["color"], alpha=0.07 if many else 0.15, linewidth=0
    )
    marked = style if many else {**style, "marker": ""}
    return ax.plot(x, estimate, **marked, markevery=(len(x) - 1, len(x)), clip_on=False)[0]


def shown_values(
    rows: pd.DataFrame, measure: str, columns: Sequence[str] = ("estimate", "lower", "upper")
) -> Array:
    if MEASURES[measure].is_ratio:  # an estimate of 0 has no place on a log scale
        rows = rows.assign(estimate=rows["estimate"].replace(0.0, np.nan))
    return np.asarray(rows[list(columns)].to_numpy(float) * MEASURES[measure].shown_times)


def estimator_named(rows: pd.DataFrame) -> str:
    return plain(capitalised(estimator_title(rows["estimator"].iloc[0])))


def mark_no_effect(ax: Axes, measure: str) -> None:
    ax.axhline(MEASURES[measure].no_effect, color=GREY, linewidth=0.6, zorder=0)
