"""Bias, coverage and power, for each estimator and interval."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import betaincinv

from gformula.numerics.arrays import Array
from gformula.reporting.coverage import headline_rows
from gformula.reporting.figures.style import DOUBLE, GREY, LINE, Canvas, plain, strategy_style
from gformula.reporting.view import View, method_label


def plot_coverage(view: View, canvas: Canvas, measure: str | None) -> list[Axes]:
    """Bars are 95% Monte Carlo limits."""
    rows = headline_rows(view, measure)
    words: dict[str, Callable[[str], str]]
    words = {"estimator": str, "strategy": view.label, "method": method_label}
    keys = [key for key in words if rows[key].nunique() > 1] or ["estimator"]
    labels = [
        plain(", ".join(words[key](row[key]) for key in keys), 44) for _, row in rows.iterrows()
    ]
    heights = np.array([label.count("\n") + 1.7 for label in labels])
    places = heights / 2 - np.cumsum(heights)
    bias = rows["bias"].to_numpy() + np.outer([0, -1.96, 1.96], rows["bias_se"])
    panels = [(f"Bias\n{plain(view.measure_label(rows['measure'].iloc[0]), 28)}", bias, 0.0)]
    if rows["coverage"].notna().any():
        panels.append(("Coverage (%)", _percent(rows, "coverage"), 100 * view.manifest.level))
    if rows["power"].notna().any():
        panels.append(("Power (%)", _percent(rows, "power"), np.nan))
    size = DOUBLE, 0.8 + LINE * heights.sum()
    with canvas.panels(*size, len(panels), len(panels), sharey=True) as axes:
        for ax, (label, values, aim) in zip(axes, panels, strict=True):
            for place, strategy, (value, *limits) in zip(
                places, rows["strategy"], values.T, strict=True
            ):
                style = strategy_style(view.facts.strategies, strategy)
                ax.plot(limits, [place] * 2, color=style["color"], linewidth=1.1, clip_on=False)
                ax.plot(value, place, **style, markersize=4.5, clip_on=False)
            if np.isnan(aim):
                ax.set_xlim(0, 100)
            else:
                ax.axvline(aim, color=GREY, linewidth=0.6, zorder=0)
            if aim > 0:
                ax.set_xlim(max(0, min(np.nanmin(values), aim - 10) - 2), 100)
            ax.set(xlabel=label, ylim=(-heights.sum(), 0))
            ax.tick_params(axis="y", length=0)
            ax.spines["left"].set_visible(False)
        axes[0].set_yticks(places, labels)
        return axes


def _percent(rows: pd.DataFrame, key: str) -> Array:
    """A share and its Jeffreys limits, which stay within 0 and 100."""
    share, runs = rows[key].to_numpy(), rows["runs"].to_numpy()
    low, high = betaincinv(share * runs + 0.5, (1 - share) * runs + 0.5, [[0.025], [0.975]])
    return np.asarray(100 * np.array([share, np.minimum(low, share), np.maximum(high, share)]))
