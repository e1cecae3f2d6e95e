"""A forest plot over strategies, methods, subgroups, estimators or analyses."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from gformula.errors import InputError
from gformula.measures import ANY_NUMBER, MEASURES
from gformula.prose import capitalised
from gformula.reporting.figures.curves import estimator_named, shown_values
from gformula.reporting.figures.style import (
    DOUBLE,
    GREY,
    LINE,
    SINGLE,
    Canvas,
    plain,
    strategy_style,
)
from gformula.reporting.robustness import compared_measure, compared_rows, has_alternatives
from gformula.reporting.view import (
    View,
    estimator_title,
    interval_texts,
    method_label,
    require_replicated,
)

GROUPINGS = ("strategy", "method", "subgroup", "estimator")


def plot_forest(view: View, canvas: Canvas, by: str, measure: str, **keys: Any) -> Axes:
    if by not in GROUPINGS or not MEASURES.get(measure, ANY_NUMBER).is_replicated:
        raise InputError(
            f"'by' must be one of {', '.join(GROUPINGS)}, and the measure other than nnt."
        )
    rows = view.select(measure, **{key: value for key, value in keys.items() if key != by})
    names = [method_label(value) if by == "method" else value or "Everyone" for value in rows[by]]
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
    strategies = list(dict.fromkeys([*view.facts.strategies, *rows["strategy"]]))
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
    wide = max(map(len, labels)) > 16
    labels = [plain(label, 48) for label in labels]
    heights = np.array([label.count("\n") + 1.7 for label in labels])
    places = heights / 2 - np.cumsum(heights)
    values = shown_values(rows, measure)
    first = rows.iloc[0]
    against = f"against {view.label(first.reference)}" if first.reference else ""
    parts = (
        view.measure_label(measure, first.variable),
        f"{only} {against}".strip(),
        view.when(first.time),
    )
    xlabel = "\n".join(plain(part, 55 if wide else 30) for part in parts if part)
    with canvas.axes(
        DOUBLE if wide else SINGLE, 0.7 + LINE * (heights.sum() + xlabel.count("\n") + 1)
    ) as ax:
        beside: Any = {"textcoords": "offset points", "fontsize": 7, "annotation_clip": False}
        for place, (estimate, lower, upper), strategy, text in zip(
            places[~np.array(is_heading)],
            values,
            rows["strategy"],
            interval_texts(rows, measure),
            strict=True,
        ):
            style = strategy_style(strategies, strategy)
            ax.plot([lower, upper], [place] * 2, color=style["color"], linewidth=1.1)
            ax.plot(estimate, place, **style, markersize=4.5)
            ax.annotate(
                text.replace("-", "\N{MINUS SIGN}"),
                (1, place),
                (6, 0),
                xycoords=("axes fraction", "data"),
                va="center",
                **beside,
            )
        heading = "Estimate" if first.method == "none" else f"Estimate ({view.level} CI)"
        ax.annotate(
            heading, (1, 1), (6, 1), xycoords="axes fraction", va="bottom", style="italic", **beside
        )
        if first.reference:
            ax.axvline(MEASURES[measure].no_effect, color=GREY, linewidth=0.6, zorder=0)
        ax.xaxis.set_major_locator(MaxNLocator(7 if wide else 5, steps=[1, 2, 2.5, 5, 10]))
        if MEASURES[measure].is_ratio:
            ax.set_xscale("log")
            low, high = ax.get_xlim()
            ax.xaxis.set_major_locator(LogLocator(2) if high / low > 4 else MaxNLocator(4))
            ax.xaxis.set_major_formatter(FormatStrFormatter("%.3g"))
            ax.xaxis.set_minor_locator(NullLocator())
        ax.set_yticks(places, labels)
        for label in compress(ax.get_yticklabels(), is_heading):
            label.set_fontweight("bold")
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.set(xlabel=xlabel, ylim=(-heights.sum(), 0))
        ax.set_title(title, fontsize=7, pad=12)
        return ax
