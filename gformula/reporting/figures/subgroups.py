"""The forest plot of subgroups, with their people, their events and a test for each factor."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gformula.measures import MEASURES
from gformula.reporting.figures.curves import estimator_named, shown_values, style_of
from gformula.reporting.figures.forest import (
    annotate_column,
    effect_label,
    finish_effect_axis,
    plot_forest,
)
from gformula.reporting.figures.style import DOUBLE, LINE, Canvas, plain
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.subgroups import factor_in_words, factor_of, show_p
from gformula.reporting.view import View, interval_texts, require_replicated, show_count


class _Line(NamedTuple):
    label: str
    row: int | None = None  # of the estimates. None for a heading
    p_value: str = ""
    is_strategy: bool = False


def _lines(view: View, rows: pd.DataFrame) -> Iterator[_Line]:
    tests = view.tables["subgroup_differences"]
    if len(tests):
        same = ["estimator", "measure", "variable", "time", "method"]
        tests = tests.merge(rows[same].drop_duplicates())
        tests = tests.assign(factor=factor_of(view, tests["subgroup"]))
        tests = tests.groupby(["strategy", "factor"])["p_value_all"].first()
    for strategy, of_strategy in rows.groupby("strategy", sort=False):
        if rows["strategy"].nunique() > 1:
            yield _Line(view.label(strategy), is_strategy=True)
        for factor, of_factor in of_strategy.groupby("factor", sort=False):
            chance = show_p(tests.get((strategy, factor), np.nan) if len(tests) else np.nan)
            if factor and rows["strategy"].nunique() == 1:
                yield _Line(factor_in_words(view, factor), p_value=chance)
                chance = ""
            for row, label in of_factor["subgroup"].items():
                yield _Line(subgroup_in_words(view, label), row, chance)
                chance = ""


def plot_subgroup_forest(view: View, canvas: Canvas, measure: str, **keys: Any) -> Axes:
    if "subgroups" not in view.tables:  # there are none, or the folder does not count them
        return plot_forest(view, canvas, "subgroup", measure, **keys)
    require_replicated(measure)
    rows = view.select(measure, **{key: value for key, value in keys.items() if key != "subgroup"})
    rows = rows.merge(view.tables["subgroups"], on="subgroup")
    rows = rows.sort_values("strategy", key=lambda names: names == "natural course", kind="stable")
    rows = rows.reset_index(drop=True)
    lines, narrow = list(_lines(view, rows)), canvas.is_narrow
    labels = [plain(line.label, 14 if narrow else 34) for line in lines]
    heights = np.array([label.count("\n") + 1.45 for label in labels])
    places, values = heights / 2 - np.cumsum(heights), shown_values(rows, measure)
    texts = [text.replace("-", "\N{MINUS SIGN}") for text in interval_texts(rows, measure)]
    heading = "Estimate" if rows["method"][0] == "none" else f"Estimate ({view.level} CI)"
    columns = {
        "People": list(map(show_count, rows["people"])),
        "Events": list(map(show_count, rows["events"])) if MEASURES[view.measure].of_risks else [],
        heading: [] if narrow else texts,
    }
    cells = {
        title: ["" if line.row is None else column[line.row] for line in lines]
        for title, column in columns.items()
        if column
    }
    if any(line.p_value for line in lines):
        cells["p" if narrow else "p for a difference"] = [line.p_value for line in lines]
    only = view.label(rows["strategy"][0]) if rows["strategy"].nunique() == 1 else ""
    xlabel = effect_label(view, rows.iloc[0], measure, only, 24 if narrow else 55)
    with canvas.axes(DOUBLE, 0.7 + LINE * (heights.sum() + xlabel.count("\n") + 1)) as ax:
        for line, place in zip(lines, places, strict=True):
            if line.row is not None:
                style: Any = style_of(view, rows["strategy"][line.row], ax)
                estimate, *limits = values[line.row]
                ax.plot(limits, [place] * 2, color=style["color"], linewidth=1.1)
                ax.plot(estimate, place, **style, markersize=4.5)
        offset = 6.0
        for title, column in cells.items():
            offset += annotate_column(ax, offset, title, places, column)
        ax.set_yticks(places, labels)
        for line, label in zip(lines, ax.get_yticklabels(), strict=True):
            label.set_fontweight("bold" if line.row is None else "normal")
        finish_effect_axis(ax, rows.iloc[0], measure, 3 if narrow else 6)
        ax.set(xlabel=xlabel, ylim=(-heights.sum(), 0))
        ax.set_title(estimator_named(rows), fontsize=7, pad=12)
        return ax
