"""A forest plot over strategies, methods or subgroups."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from gformula.errors import InputError
from gformula.reporting.figures.style import (
    DOUBLE,
    GREY,
    LINE,
    SINGLE,
    Canvas,
    plain,
    strategy_style,
)
from gformula.reporting.view import View, in_percent, interval_texts, method_label

GROUPINGS = ("strategy", "method", "subgroup", "estimator")


def plot_forest(view: View, canvas: Canvas, by: str, measure: str, **keys: Any) -> Axes:
    if by not in GROUPINGS or measure == "nnt":
        raise InputError(
            f"'by' must be one of {', '.join(GROUPINGS)}, and the measure other than nnt."
        )
    rows = view.select(measure, **{key: value for key, value in keys.items() if key != by})
    rows = rows.iloc[
        np.argsort([view.facts.strategies.index(s) for s in rows["strategy"]], kind="stable")
    ]
    names = [method_label(value) if by == "method" else value or "Everyone" for value in rows[by]]
    labels = [view.label(name) for name in names]
    if by != "strategy" and rows["strategy"].nunique() > 1:
        labels = [
            f"{view.label(strategy)}: {label}"
            for strategy, label in zip(rows["strategy"], labels, strict=True)
        ]
    wide = max(map(len, labels)) > 16
    labels = [plain(label, 48) for label in labels]
    heights = np.array([label.count("\n") + 1.7 for label in labels])
    places = heights / 2 - np.cumsum(heights)
    values = rows[["estimate", "lower", "upper"]].to_numpy(float) * (
        100 if in_percent(measure) else 1
    )
    first = rows.iloc[0]
    against = f"against {view.label(first.reference)}" if first.reference else ""
    parts = (view.measure_label(measure, first.variable), against, view.when(first.time))
    xlabel = "\n".join(plain(part, 55 if wide else 30) for part in parts if part)
    with canvas.axes(
        DOUBLE if wide else SINGLE, 0.55 + LINE * (heights.sum() + xlabel.count("\n") + 1)
    ) as ax:
        beside: Any = {"textcoords": "offset points", "fontsize": 7, "annotation_clip": False}
        for place, (estimate, lower, upper), strategy, text in zip(
            places, values, rows["strategy"], interval_texts(rows, measure), strict=True
        ):
            style = strategy_style(view.facts.strategies, strategy)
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
            ax.axvline(1 if measure.endswith("ratio") else 0, color=GREY, linewidth=0.6, zorder=0)
        ax.xaxis.set_major_locator(MaxNLocator(6 if wide else 4))
        if measure.endswith("ratio"):
            ax.set_xscale("log")
            low, high = ax.get_xlim()
            ax.xaxis.set_major_locator(LogLocator(2) if high / low > 4 else MaxNLocator(4))
            ax.xaxis.set_major_formatter(FormatStrFormatter("%.3g"))
            ax.xaxis.set_minor_locator(NullLocator())
        ax.set_yticks(places, labels)
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.set(xlabel=xlabel, ylim=(-heights.sum(), 0))
        return ax
