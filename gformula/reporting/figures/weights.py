"""Figures of the inverse probability weights."""

import pandas as pd
from matplotlib.axes import Axes

from gformula.errors import InputError
from gformula.estimators.cohort.weighting.diagnostics import UNBALANCED
from gformula.reporting.figures.curves import strategy_labels, style_of
from gformula.reporting.figures.diagnostics import shared_legend
from gformula.reporting.figures.style import (
    DOUBLE,
    GREY,
    LINE,
    PALE,
    SINGLE,
    Canvas,
    lines_in,
    panel_grid,
    plain,
)
from gformula.reporting.figures.time_axis import set_time_ticks
from gformula.reporting.view import View

MOST_TERMS_NAMED = 15


def _table(view: View, name: str) -> pd.DataFrame:
    if not len(view.tables.get(name, ())):
        raise InputError('this result has no weights to show. They come with "ipw" and "tmle".')
    return view.only_shown(view.tables[name])


def plot_weights(view: View, canvas: Canvas) -> list[Axes]:
    table = _table(view, "weights")
    table = table.assign(floored=100 * table["floored"])
    labels, wide = strategy_labels(view, list(dict.fromkeys(table["strategy"])))
    top, words = ("max", "largest") if table["max"].notna().any() else ("p99", "99th percentile")
    panels = {
        top: f"Weights: median to {words}",
        "effective_size": "Effective sample size",
        "floored": "Followers at the floor (%)",
    }
    legend = LINE * (lines_in(labels) / 2 + 2) if wide else 0.2
    with canvas.panels(DOUBLE, 2.1 + legend, len(panels), len(panels)) as axes:
        for ax, (key, label) in zip(axes, panels.items(), strict=True):
            handles = []
            for strategy, rows in table.groupby("strategy", sort=False):
                style, every = style_of(view, strategy, ax), len(rows) // 4
                handles += ax.plot(
                    rows["time"], rows[key], **style, markevery=max(1, every), clip_on=False
                )
                if key == top:
                    shade = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
                    ax.fill_between(rows["time"], rows["median"], rows[top], **shade)
            ax.set(xlabel=plain(view.time_label, 30), ylabel=label)
            ax.set_ylim(0, None if table[key].any() else 1)
            set_time_ticks(ax, table["time"].to_numpy(), 4)
        shared_legend(canvas, axes, handles, labels)
        return axes


def plot_balance(view: View, canvas: Canvas) -> list[Axes]:
    """A panel for each strategy, with a mark for each term and time."""
    table = _table(view, "balance")
    worst = table["after"].abs().groupby(table["term"], sort=False).max()
    terms = list(worst.index[worst.rank(ascending=False, method="first") <= MOST_TERMS_NAMED])
    table, count = table[table["term"].isin(terms)], table["strategy"].nunique()
    labels = [plain(view.label(term), 30) for term in terms]
    _, height, _, columns = panel_grid(count, 0.75 + 1.6 * LINE * lines_in(labels))
    width = 1.4 * SINGLE if count == 1 else DOUBLE
    with canvas.panels(width, height, count, columns, sharex=True, sharey=True) as axes:
        for ax, (strategy, rows) in zip(axes, table.groupby("strategy", sort=False), strict=True):
            place = -rows["term"].map(terms.index)
            colour = style_of(view, strategy)["color"]
            ax.axvspan(-UNBALANCED, UNBALANCED, color=PALE, alpha=0.5, linewidth=0)
            before = ax.plot(rows["before"], place + 0.15, "o", color=GREY, markerfacecolor="none")
            after = ax.plot(rows["after"], place - 0.15, "o", color=colour, alpha=0.7)
            ax.set_yticks([-position for position in range(len(terms))], labels)
            ax.set(xlabel="Standardised difference", title=plain(view.label(strategy), 34))
            ax.set_ylim(0.4 - len(terms), 0.6)
        shared_legend(canvas, axes, [*before, *after], ["Before weighting", "After weighting"])
        return axes
