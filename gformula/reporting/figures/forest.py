"""A forest plot over strategies, methods, subgroups, estimators or analyses."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from gformula.errors import InputError
from gformula.measures import ANY_NUMBER, MEASURES
from gformula.numerics.arrays import Array
from gformula.prose import capitalised
from gformula.reporting.figures.curves import estimator_named, shown_values, style_of
from gformula.reporting.figures.style import (
    DOUBLE,
    GREY,
    LINE,
    SINGLE,
    Canvas,
    plain,
)
from gformula.reporting.robustness import compared_measure, compared_rows, has_alternatives
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import (
    View,
    estimator_title,
    interval_texts,
    method_label,
    require_replicated,
)

LETTER = 3.7  # points, at the size of the columns of numbers
GROUPINGS = ("strategy", "method", "subgroup", "estimator")


def plot_forest(view: View, canvas: Canvas, by: str, measure: str, **keys: Any) -> Axes:
    if by not in GROUPINGS or not MEASURES.get(measure, ANY_NUMBER).is_replicated:
        raise InputError(
            f"'by' must be one of {', '.join(GROUPINGS)}, and the measure other than nnt."
        )
    rows = view.select(measure, **{key: value for key, value in keys.items() if key != by})
    names = [method_label(value) if by == "method" else value for value in rows[by]]
    if by == "subgroup":
        names = [subgroup_in_words(view, name) for name in names]
    if by == "estimator":
        names = [capitalised(estimator_title(name)) for name in names]
    rows = rows.assign(label=[view.label(name) for name in names])
    title = "" if by == "estimator" else estimator_named(rows)
    return _draw(view, canvas, rows, measure, title, headed=by != "strategy")


def plot_alternatives(view: View, canvas: Canvas, measure: str | None) -> Axes:
    if not has_alternatives(view):
        raise InputError("this result has no other analysis to show. Add [alternatives.NAME].")
    measure = measure or compared_measure(view)
    require_replicated(measure)
    rows = compared_rows(view, measure).assign(variable="")
    return _draw(
        view,
        canvas,
        rows,
        measure,
        f"Main analysis: {plain(estimator_title(rows['estimator'].iloc[0]))}",
        headed=True,
    )


def _draw(
    view: View, canvas: Canvas, rows: pd.DataFrame, measure: str, title: str, headed: bool
) -> Axes:
    """A line for each row, by its `label`, and if `headed` under the name of its strategy."""
    strategies = list(dict.fromkeys([*(view.shown or view.facts.strategies), *rows["strategy"]]))
    order = sorted(strategies, key=lambda name: headed and name == "natural course")
    rows = rows.iloc[np.argsort([order.index(name) for name in rows["strategy"]], kind="stable")]
    only = (
        view.label(rows["strategy"].iloc[0]) if headed and rows["strategy"].nunique() == 1 else ""
    )
    headed &= not only
    labels, is_heading = [], []
    for strategy, of_strategy in rows.groupby("strategy", sort=False):
        if headed:
            labels.append(view.label(strategy))
            is_heading.append(True)
        labels += list(of_strategy["label"])
        is_heading += [False] * len(of_strategy)
    wide = max(map(len, labels)) > 16 and not canvas.is_narrow
    labels = [plain(label, 48 if wide else 16) for label in labels]
    heights = np.array([label.count("\n") + 1.7 for label in labels])
    places = heights / 2 - np.cumsum(heights)
    first, at_rows = rows.iloc[0], places[~np.array(is_heading)]
    xlabel = effect_label(view, first, measure, only, 55 if wide else 30)
    with canvas.axes(
        DOUBLE if wide else SINGLE, 0.7 + LINE * (heights.sum() + xlabel.count("\n") + 1)
    ) as ax:
        for place, (estimate, lower, upper), strategy in zip(
            at_rows, shown_values(rows, measure), rows["strategy"], strict=True
        ):
            style = style_of(view, strategy, ax)
            ax.plot([lower, upper], [place] * 2, color=style["color"], linewidth=1.1)
            ax.plot(estimate, place, **style, markersize=4.5)
        heading = "Estimate" if first.method == "none" else f"Estimate ({view.level} CI)"
        texts = [text.replace("-", "\N{MINUS SIGN}") for text in interval_texts(rows, measure)]
        annotate_column(ax, 6, heading, at_rows, texts)
        ax.set_yticks(places, labels)
        for label in compress(ax.get_yticklabels(), is_heading):
            label.set_fontweight("bold")
        finish_effect_axis(ax, first, measure, 7 if wide else 4 if canvas.is_narrow else 5)
        ax.set(xlabel=xlabel, ylim=(-heights.sum(), 0))
        ax.set_title(title, fontsize=7, pad=12)
        return ax


def effect_label(view: View, row: pd.Series, measure: str, strategy: str, width: int) -> str:
    against = f"against {view.label(row.reference)}" if row.reference else ""
    parts = (
        view.measure_label(measure, row.variable),
        f"{strategy} {against}".strip(),
        view.when(row.time),
    )
    return "\n".join(plain(part, width) for part in parts if part)


def annotate_column(
    ax: Axes, offset: float, heading: str, places: Array, texts: Sequence[str]
) -> float:
    """To the right of the axes. Its offset, and the width that it returns, are in points."""
    beside: Any = {"textcoords": "offset points", "fontsize": 7, "annotation_clip": False}
    for place, text in zip(places, texts, strict=True):
        if text:
            at = {"xycoords": ("axes fraction", "data"), "va": "center", **beside}
            ax.annotate(text, (1, place), (offset, 0), **at)
    ax.annotate(
        heading,
        (1, 1),
        (offset, 1),
        xycoords="axes fraction",
        va="bottom",
        style="italic",
        **beside,
    )
    return LETTER * max(map(len, (heading, *texts))) + 6


def finish_effect_axis(ax: Axes, row: pd.Series, measure: str, most_ticks: int) -> None:
    if row.reference:
        ax.axvline(MEASURES[measure].no_effect, color=GREY, linewidth=0.6, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 2.5, 5, 10]))
    if MEASURES[measure].is_ratio:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ax.xaxis.set_major_locator(
            LogLocator(2) if high / low > 4 else MaxNLocator(min(most_ticks, 4))
        )
        ax.xaxis.set_major_formatter(FormatStrFormatter("%.3g"))
        ax.xaxis.set_minor_locator(NullLocator())
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
