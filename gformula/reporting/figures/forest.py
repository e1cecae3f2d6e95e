"""A forest plot over strategies, methods, subgroups, estimators or analyses."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.errors import InputError
from gformula.measures import ANY_NUMBER, MEASURES
from gformula.numerics.arrays import Array
from gformula.prose import capitalised
from gformula.reporting.figures import curves, style
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import View, estimator_title, interval_texts, method_label

LETTER = 3.7  # points, at the size of the columns of numbers
MOST_LINES = 30  # of a forest plot
GROUPINGS = ("strategy", "method", "subgroup", "estimator")


def plot_forest(view: View, canvas: Canvas, by: str, measure: str, **keys: Any) -> Axes:
    """Draw one measure with a line for each strategy, method, subgroup or estimator."""
    if by not in GROUPINGS or not MEASURES.get(measure, ANY_NUMBER).is_replicated:
        choices = ", ".join(GROUPINGS)
        raise InputError(f"'by' must be one of {choices}, and the measure other than nnt.")
    rows = view.select(measure, **{key: value for key, value in keys.items() if key != by})
    if by == "subgroup":
        names = [subgroup_in_words(view, name) for name in rows[by]]
    elif by == "estimator":
        names = [capitalised(estimator_title(name)) for name in rows[by]]
    else:
        names = [method_label(name) if by == "method" else name for name in rows[by]]
    rows = rows.assign(label=[view.label(name) for name in names])
    title = "" if by == "estimator" else curves.estimator_named(rows)
    return plot_labelled(view, canvas, rows, measure, title, headed=by != "strategy")


class ForestLine(NamedTuple):
    """One line of a forest plot."""

    label: str
    row: int | None = None  # its position among the estimates, or None for a heading


def plot_labelled(
    view: View, canvas: Canvas, rows: pd.DataFrame, measure: str, title: str, headed: bool
) -> Axes:
    """Draw a line for each row, by its `label`, and if `headed` under the name of its strategy."""
    strategies = list(dict.fromkeys([*(view.shown or view.facts.strategies), *rows["strategy"]]))
    order = sorted(strategies, key=lambda name: headed and name == "natural course")
    rows = rows.iloc[np.argsort([order.index(name) for name in rows["strategy"]], kind="stable")]
    rows = rows.reset_index(drop=True)
    only = view.label(rows["strategy"][0]) if headed and rows["strategy"].nunique() == 1 else ""
    lines = []
    for strategy, of_strategy in rows.groupby("strategy", sort=False):
        if headed and not only:
            lines.append(ForestLine(view.label(strategy)))
        lines += [ForestLine(label, row) for row, label in of_strategy["label"].items()]
    wide = max(len(line.label) for line in lines) > 16 and not canvas.is_narrow
    forest = Forest(
        [line._replace(label=plain(line.label, 48 if wide else 16)) for line in lines],
        columns=estimate_column(view, rows, measure, lines),
        title=title,
        xlabel=effect_label(view, rows.iloc[0], measure, only, 55 if wide else 30),
        width=style.DOUBLE if wide else style.SINGLE,
        most_ticks=7 if wide else 4 if canvas.is_narrow else 5,
    )
    return forest.draw(view, canvas, rows, measure)


def estimate_column(
    view: View, rows: pd.DataFrame, measure: str, lines: Sequence[ForestLine]
) -> dict[str, list[str]]:
    """Write each line's estimate and interval, under their heading."""
    heading = "Estimate" if rows["method"].iloc[0] == "none" else f"Estimate ({view.level} CI)"
    texts = [text.replace("-", "\N{MINUS SIGN}") for text in interval_texts(rows, measure)]
    return {heading: ["" if line.row is None else texts[line.row] for line in lines]}


class Forest(NamedTuple):
    """The layout of a forest plot."""

    lines: Sequence[ForestLine]
    columns: dict[str, list[str]]  # to the right of the axes: by heading, a text for each line
    title: str
    xlabel: str
    width: float
    most_ticks: int
    spacing: float = 1.7  # of the lines, in lines of text

    def draw(self, view: View, canvas: Canvas, rows: pd.DataFrame, measure: str) -> Axes:
        """Draw these estimates, to which the lines refer by position."""
        heights = np.array([line.label.count("\n") + self.spacing for line in self.lines])
        places, values = heights / 2 - np.cumsum(heights), curves.shown_values(rows, measure)
        height = 0.7 + style.LINE * (heights.sum() + style.lines_in([self.xlabel]))
        with canvas.axes(self.width, height) as ax:
            ax.set_yticks(places, [line.label for line in self.lines])
            for line, place, label in zip(self.lines, places, ax.get_yticklabels(), strict=True):
                label.set_fontweight("bold" if line.row is None else "normal")
                if line.row is not None:
                    look = curves.style_of(view, rows["strategy"].iloc[line.row], ax)
                    draw_interval(ax, place, values[line.row], look)
            offset = 6.0
            for heading, texts in self.columns.items():
                offset += _annotate_column(ax, offset, heading, places, texts)
            _finish_effect_axis(ax, rows.iloc[0], measure, self.most_ticks)
            ax.set(xlabel=self.xlabel, ylim=(-heights.sum(), 0))
            ax.set_title(self.title, fontsize=7, pad=12)
            return ax


def draw_interval(ax: Axes, place: float, values: Array, look: Any, **options: Any) -> None:
    """Draw one line of a forest: an estimate as a mark, on the bar between its two limits."""
    estimate, *limits = values
    ax.plot(limits, [place] * 2, color=look["color"], linewidth=1.1, **options)
    ax.plot(estimate, place, **look, markersize=4.5, **options)


def effect_label(view: View, row: pd.Series, measure: str, strategy: str, width: int) -> str:
    """Write the label of a forest's axis: the measure, the comparison and the time."""
    against = f"against {view.label(row.reference)}" if row.reference else ""
    what, who = view.measure_label(measure, row.variable), f"{strategy} {against}".strip()
    return "\n".join(plain(part, width) for part in (what, who, view.when(row.time)) if part)


def _annotate_column(
    ax: Axes, offset: float, heading: str, places: Array, texts: Sequence[str]
) -> float:
    """Write a column of texts to the right of the axes, and return its width.

    That and its offset are in points.
    """
    beside: Any = curves.BESIDE_THE_AXES | {"fontsize": 7}
    for place, text in zip(places, texts, strict=True):
        if text:
            at = {"xycoords": ("axes fraction", "data"), "va": "center", **beside}
            ax.annotate(text, (1, place), (offset, 0), **at)
    at = {"xycoords": "axes fraction", "va": "bottom", **beside}
    ax.annotate(heading, (1, 1), (offset, 1), style="italic", **at)
    return LETTER * max(map(len, (heading, *texts))) + 6


def _finish_effect_axis(ax: Axes, row: pd.Series, measure: str, most_ticks: int) -> None:
    """Mark no effect and set the ticks, on a log scale for a ratio."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

    if row.reference:
        ax.axvline(MEASURES[measure].no_effect, color=style.GREY, linewidth=0.6, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 2.5, 5, 10]))
    if MEASURES[measure].is_ratio:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ticks = LogLocator(2) if high / low > 4 else MaxNLocator(min(most_ticks, 4))
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(FormatStrFormatter("%.3g"))
        ax.xaxis.set_minor_locator(NullLocator())
    style.hide_left_axis(ax)
