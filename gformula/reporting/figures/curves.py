"""What the figures with a line for each strategy share: their styles, legends and time axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.disclosure import show_count
from gformula.errors import InputError
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.prose import capitalised
from gformula.reporting.figures import style
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.view import View, estimator_title, pick

ROUND = (1, 2, 2.5, 5)
ROUND_ON_A_GRID = (1.2, 3, 4, 6)  # as in months, or in days on a monthly grid
BESIDE_THE_AXES: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False}


def style_of(view: View, strategy: str, ax: Axes | None = None) -> dict[str, Any]:
    """Give a strategy's colour, dashes and marker.

    Given the axes, add its label if they lack it, so that `ax.legend()` works.
    """
    every = view.facts.strategies
    order = view.featured if len(every) > len(style.COLOURS) else every  # so that those differ
    look = style.strategy_style(list(dict.fromkeys([*order, *every, strategy])), strategy)
    if strategy in view.colours:
        look["color"] = view.colours[strategy]
    (label,) = style.legible([plain(view.label(strategy), 34)])
    if ax is not None and label not in [line.get_label() for line in ax.lines]:
        look["label"] = label
    return look


def strategy_labels(view: View, strategies: Sequence[str]) -> tuple[list[str], bool]:
    """Give the strategies' wrapped names, and whether those need a double-column figure."""
    labels = [plain(view.label(name), 34) for name in strategies]
    return labels, len(labels) > 4 or any(len(label) > 18 for label in labels)


def size_for(labels: list[str], wide: bool, extra: float = 0.0) -> tuple[float, float]:
    """Give a figure's width and height in inches, with room for this legend."""
    legend = 0.6 + style.LINE * (style.lines_in(labels) + len(labels) / 2)
    return style.DOUBLE if wide else style.SINGLE, max(3.0 if wide else 2.7, legend) + extra


def draw_series(
    ax: Axes, x: Array, rows: Array, look: dict[str, Any], many: bool, dodge: float = 0.0
) -> Any:
    """Draw estimates as a line in its band, or a single one as a point on its interval."""
    estimate, lower, upper = rows.T
    if len(x) == 1:
        ax.vlines(x + dodge, lower, upper, color=look["color"], linewidth=1)
        return ax.plot(x + dodge, estimate, **{**look, "linestyle": "none"})[0]
    alpha = 0.07 if many else 0.15
    ax.fill_between(x, lower, upper, color=look["color"], alpha=alpha, linewidth=0)
    marked = look if many else {**look, "marker": ""}
    return ax.plot(x, estimate, **marked, markevery=(len(x) - 1, len(x)), clip_on=False)[0]


def shown_values(
    rows: pd.DataFrame, measure: str, columns: Sequence[str] = ("estimate", "lower", "upper")
) -> Array:
    """Give these columns in the units that a reader sees."""
    if MEASURES[measure].is_ratio:  # an estimate of 0 has no place on a log scale
        rows = rows.assign(estimate=rows["estimate"].replace(0.0, np.nan))
    return np.asarray(rows[list(columns)].to_numpy(float) * MEASURES[measure].shown_times)


def estimator_named(rows: pd.DataFrame) -> str:
    return plain(capitalised(estimator_title(rows["estimator"].iloc[0])))


def mark_no_effect(ax: Axes, rows: pd.DataFrame) -> None:
    """Draw a level line at no effect, if these estimates are contrasts."""
    if (first := rows.iloc[0]).reference:
        ax.axhline(MEASURES[first.measure].no_effect, color=style.GREY, linewidth=0.6, zorder=0)


def shared_legend(canvas: Canvas, axes: list[Axes], handles: list[Any], labels: list[str]) -> None:
    """Give several panels one legend."""
    if canvas.given is None:
        axes[0].figure.legend(handles, style.legible(labels), loc="outside upper center", ncols=3)
    else:
        style.add_legend(axes[-1], handles, labels, beside=True)


def plot_by_strategy(
    view: View, canvas: Canvas, table: pd.DataFrame, panels: dict[str, str]
) -> list[Axes]:
    """Draw columns of a table over time, with a line for each strategy.

    `panels` gives each column that is drawn, with the label of its axis.
    """
    labels, wide = strategy_labels(view, list(dict.fromkeys(table["strategy"])))
    legend = style.LINE * (style.lines_in(labels) / 2 + 2) if wide else 0.2
    with canvas.panels(style.DOUBLE, 2.1 + legend, len(panels), len(panels)) as axes:
        for ax, (key, label) in zip(axes, panels.items(), strict=True):
            handles = []
            for strategy, rows in table.groupby("strategy", sort=False):
                look, every = style_of(view, strategy, ax), max(1, len(rows) // 4)
                handles += ax.plot(rows["time"], rows[key], **look, markevery=every, clip_on=False)
            ax.set(xlabel=plain(view.population.time_label, 30), ylabel=label, ylim=(0, None))
            set_time_ticks(ax, table["time"].to_numpy(), 4)
        shared_legend(canvas, axes, handles, labels)
        return axes


def variables_to_draw(table: pd.DataFrame, variable: str | None, what: str) -> list[str]:
    """List a table's variables, or the chosen one. Refuse an empty table."""
    if table.empty:
        raise InputError(f"this result has no {what} to show.")
    known = list(dict.fromkeys(table["variable"]))
    return [pick("variable", variable, known)] if variable else known


def bands_in_words(view: View) -> str:
    """Give the end of a caption that says what the bands are, if there are any."""
    if view.methods == ["none"]:
        return ""
    return f" Bands are pointwise {view.level} confidence intervals."


class Counts(NamedTuple):
    """People at the start of each interval."""

    label: str
    colour: str
    numbers: Array


def time_ticks(limits: Array, most: int) -> Array:
    """Choose the first and last limit, and round numbers between, on the limits if possible."""
    start, end = limits[0], limits[-1]
    if end <= start:
        return limits[:1]
    gap = (end - start) / most  # the least between two ticks

    def every(step: float) -> Array:
        ticks = step * np.arange(np.ceil(start / step), end / step)
        return np.asarray(ticks[(ticks - start > 0.6 * gap) & (end - ticks > 0.6 * gap)])

    def steps(multiples: Sequence[float]) -> list[float]:
        power = 10.0 ** np.floor(np.log10(gap))
        found = sorted(multiple * scale for multiple in multiples for scale in (power, 10 * power))
        return [step for step in found if gap * (1 - 1e-9) <= step <= 2.6 * gap]

    for ticks in map(every, steps(ROUND + ROUND_ON_A_GRID)):
        if len(ticks) and np.isclose(ticks[:, None], limits).any(axis=1).all():
            return np.array([start, *ticks, end])
    if len(limits) <= most + 1 and np.diff(limits).min() > 0.6 * gap:
        return limits
    return np.asarray(np.r_[start, every(steps(ROUND)[0]), end])


def set_time_ticks(ax: Axes, limits: Array, most: int) -> Array:
    ticks = time_ticks(np.unique(limits), most)
    ax.set_xticks(ticks, [f"{tick:.5g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    return ticks


def draw_counts(
    ax: Axes, ticks: Array, limits: Array, heading: str, rows: Sequence[Counts]
) -> None:
    """Write rows of counts beneath the ticks of a time axis.

    A tick within an interval gets the number with which that interval began.
    """
    text: Any = BESIDE_THE_AXES | {"va": "top", "fontsize": 6.5}
    depth, at_corner = -33.0, text | {"xycoords": "axes fraction"}
    if heading:
        ax.annotate(heading, (0, 0), (-10, depth), style="italic", **at_corner)
        depth -= 11
    intervals = np.searchsorted(limits, ticks + 1e-9 * np.ptp(limits)) - 1
    for label, colour, numbers in rows:
        ax.annotate(label, (0, 0), (-17, depth), ha="right", color=colour, **at_corner)
        for tick, index in zip(ticks, intervals, strict=True):
            if index < len(numbers):
                place: Any = {"xycoords": ("data", "axes fraction"), "ha": "center"}
                number = show_count(numbers[index]).replace(",", "")
                ax.annotate(number, (tick, 0), (0, depth), **place, **text)
        depth -= 8 * style.lines_in([label]) + 2
