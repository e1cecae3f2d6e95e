"""The estimates as imputed values are shifted by a delta, and on a grid twice as fine."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from gformula.errors import InputError
from gformula.reporting.figures import curves
from gformula.reporting.figures.style import Axes, Canvas, add_legend, plain
from gformula.reporting.manuscript import captioned
from gformula.reporting.view import AT_END, View, interval_texts
from gformula.topics import base
from gformula.topics.base import Drawing, Exhibit, Output, Section, Topic


def plot_sensitivity(view: View, canvas: Canvas, measure: str, **keys: Any) -> Axes:
    """Draw each strategy's estimate against the delta."""
    if view.analysis.sensitivity is None:
        raise InputError(
            "this result has no sensitivity analysis. Add [sensitivity] to the analysis."
        )
    rows = view.select(measure, view[SENSITIVITY], **keys)
    labels, wide = curves.strategy_labels(view, list(dict.fromkeys(rows["strategy"])))
    with canvas.axes(*curves.size_for(labels, wide)) as ax:
        handles = []
        for name, own in rows.groupby("strategy", sort=False):
            x, values = own["delta"].to_numpy(), curves.shown_values(own, measure)
            look = curves.style_of(view, name, ax)
            handles.append(curves.draw_series(ax, x, values, look, len(labels) > 4))
        curves.mark_no_effect(ax, rows)
        variable = view.label(view.analysis.sensitivity.variable)
        ylabel = view.quantity(measure, time=rows["time"].iloc[0])
        ax.set(xlabel=plain(f"Delta added to imputed {variable}", 50), ylabel=plain(ylabel, 36))
        add_legend(ax, handles, labels, wide, curves.estimator_named(rows))
        return ax


def _figure(view: View) -> Iterator[Drawing]:
    caption = "The estimate as imputed values depart from missing at random."
    draw = partial(plot_sensitivity, view.with_featured(), measure=view.headline_measure, **AT_END)
    yield Drawing("sensitivity", caption + curves.bands_in_words(view), draw)


def _table(view: View) -> Iterator[pd.DataFrame]:
    measure = view.headline_measure
    rows = view.with_featured().select(measure, view[SENSITIVITY], **AT_END)
    table = rows[["strategy", "delta"]].assign(estimate=interval_texts(rows, measure))
    yield captioned(table, f"{view.measure_label(measure)} for each delta.")


SENSITIVITY = Topic(
    "sensitivity",
    base.through_the_gate,
    exhibits=[
        Exhibit(Section.FIGURES, _figure, 4, Output.WORD),
        Exhibit(Section.DIAGNOSTICS, _table, 1),
    ],
)
OF_THE_GRID = (
    "Estimates at the last time, on this grid and on one twice as fine. Both have their own random "
    "draws and no bootstrap, so the first may differ a little from the answer."
)
FINER_GRID: Topic = Topic(
    "finer_grid",
    base.through_the_gate,
    exhibits=[
        base.diagnostic_table(OF_THE_GRID, lambda view: view[FINER_GRID].drop(columns="mc_error"))
    ],
)
