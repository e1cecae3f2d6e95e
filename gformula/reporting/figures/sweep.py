"""The estimate against the values of a sweep: a curve for one number, and a map for two."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from gformula.numerics.arrays import Array
from gformula.reporting.best import FEW_FOLLOWERS, family_rows, few_followed
from gformula.reporting.figures.curves import (
    estimator_named,
    mark_no_effect,
    shown_values,
    style_of,
)
from gformula.reporting.figures.style import (
    COLOURS,
    DOUBLE,
    INK,
    LINE,
    PALE,
    SINGLE,
    Canvas,
    add_legend,
    plain,
)
from gformula.reporting.view import View
from gformula.sweeps import RuleFamily

MOST_OTHERS, MOST_TICKS = 5, 12
FEW = f"Under {FEW_FOLLOWERS} followed it"


def plot_family(
    view: View, canvas: Canvas, family: RuleFamily, label: str | None, measure: str, **keys: Any
) -> Axes:
    rows = family_rows(view, family, measure, **keys)
    rows = rows.assign(few=few_followed(view, rows))
    what = f"{view.measure_label(measure)} {view.when(rows['time'].iloc[0])}".strip()
    if len(family.swept) == 2:
        return _map(view, canvas, family, rows, what)
    others = view.select(measure, **keys)
    others = others[~others["strategy"].isin(view.analysis.swept)][:MOST_OTHERS]
    rows = rows.assign(x=[family.members[name][0] for name in rows["strategy"]]).sort_values("x")
    with canvas.axes(SINGLE, 2.7 + LINE * (len(others) + 4) / 2) as ax:
        _curve(view, ax, rows, measure)
        for name, (value, *_) in zip(
            others["strategy"], shown_values(others, measure), strict=True
        ):
            ax.axhline(value, **style_of(view, name, ax)).set(marker="", linewidth=0.9)
        if rows["reference"].iloc[0]:
            mark_no_effect(ax, measure)
        ax.set(xlabel=plain(label or view.label(family.swept[0]), 50), ylabel=plain(what, 36))
        add_legend(ax, *ax.get_legend_handles_labels(), False, estimator_named(rows))
        return ax


def _edges(values: Array) -> Array:
    """Halfway between neighbours."""
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([values[:1], middles, values[-1:]])


def _curve(view: View, ax: Axes, rows: pd.DataFrame, measure: str) -> None:
    x, colour = rows["x"].to_numpy(), view.colours.get(rows["strategy"].iloc[0], COLOURS[6])
    estimate, lower, upper = shown_values(rows, measure, ("estimate", "band_lower", "band_upper")).T
    kept = rows["could_be_best"].to_numpy() & bool(view.better)
    ax.plot(x, estimate, color=colour)
    marks: Any = {"marker": "o", "linestyle": "none", "color": colour, "clip_on": False}
    if kept.any() and np.isfinite(lower).any():
        ax.plot(x[kept], estimate[kept], **marks, markersize=4.5, label="Could be best")
        if not kept.all():
            ax.plot(x[~kept], estimate[~kept], **marks, markerfacecolor="white", label="Ruled out")
    else:
        ax.plot(x, estimate, **marks, label="Estimate")
    if np.isfinite(lower).any():
        band = f"{view.level} band"
        ax.fill_between(x, lower, upper, color=colour, alpha=0.15, linewidth=0, label=band)
    edges = _edges(x)
    for number, place in enumerate(np.flatnonzero(rows["few"])):
        shade: Any = {"color": PALE, "alpha": 0.6, "linewidth": 0, "zorder": 0}
        ax.axvspan(edges[place], edges[place + 1], **shade, label=None if number else FEW)
    if (x % 1 == 0).all() and len(x) <= 7:
        ax.set_xticks(x)


def _map(view: View, canvas: Canvas, family: RuleFamily, rows: pd.DataFrame, what: str) -> Axes:
    values = np.array([family.members[name] for name in rows["strategy"]])
    (across, column), (up, row) = (np.unique(of, return_inverse=True) for of in values.T)
    grid = np.full((len(up), len(across)), np.nan)
    grid[row, column] = shown_values(rows, rows["measure"].iloc[0])[:, 0]
    is_wide = len(across) > 8
    with canvas.axes(DOUBLE * 0.75 if is_wide else SINGLE, 3.2) as ax:
        mesh = ax.pcolormesh(
            np.ma.masked_invalid(grid), cmap="cividis", edgecolors="white", linewidth=0.3
        )
        kept = rows["could_be_best"].to_numpy()
        if view.better and rows["band_lower"].notna().any():
            marks: Any = {"color": "white", "markeredgecolor": INK, "markeredgewidth": 0.6}
            ax.plot(column[kept] + 0.5, row[kept] + 0.5, "o", **marks, label="Could be best")
        for number, place in enumerate(np.flatnonzero(rows["few"])):
            shade: Any = {"fill": False, "hatch": "////", "edgecolor": "#9a9a9a", "linewidth": 0}
            corner = column[place], row[place]
            ax.add_patch(Rectangle(corner, 1, 1, **shade, label=None if number else FEW))
        for axis, ticks, name in zip((ax.xaxis, ax.yaxis), (across, up), family.swept, strict=True):
            every = -(-len(ticks) // (MOST_TICKS if is_wide else 8))
            texts = [f"{tick:.5g}".replace("-", "\N{MINUS SIGN}") for tick in ticks[::every]]
            axis.set_ticks(np.arange(len(ticks))[::every] + 0.5, texts)
            axis.set_label_text(plain(view.label(name), 36))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        ax.figure.colorbar(mesh, ax=ax, label=plain(what, 36), pad=0.03).outline.set_visible(False)
        add_legend(ax, *ax.get_legend_handles_labels(), False, estimator_named(rows))
        return ax
