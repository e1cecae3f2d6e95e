"""The replicates behind the intervals, as in figures 2 to 4 of Schomaker and Heumann."""

from typing import Any

import numpy as np

from gformula.errors import InputError
from gformula.numerics.arrays import Array
from gformula.reporting.figures import style
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.view import Focus, by_preference, method_label

SHOWN_SAMPLES = 25


def density(draws: Array) -> tuple[Array, Array]:
    """Estimate a normal kernel density with Silverman's bandwidth."""
    draws = draws[np.isfinite(draws)]
    if len(draws) < 2 or not draws.std():
        return np.empty(0), np.empty(0)
    width = 1.06 * draws.std(ddof=1) * len(draws) ** -0.2
    grid = np.linspace(draws.min() - 3 * width, draws.max() + 3 * width, 160)
    kernels = np.exp(-(((grid[:, None] - draws) / width) ** 2) / 2)
    return grid, kernels.mean(axis=1) / width / np.sqrt(2 * np.pi)


def _row_means(values: Array) -> Array:
    """Average each row's finite values, and leave out a row that has none."""
    return np.asarray(np.ma.masked_invalid(values).mean(axis=1).compressed())


def _draws(focus: Focus, method: str) -> Array:
    """Give the replicates from which this method takes its interval."""
    if method.startswith("mi_boot"):
        return focus.impute_first.ravel()
    if method in ("rubin", "none"):
        return np.empty(0)
    if method == "boot_mi_pooled":
        return focus.bootstrap_first.ravel()
    return _row_means(focus.bootstrap_first)


def plot_distributions(focus: Focus, canvas: Canvas) -> Axes:
    """Draw each method's replicates as a density, above its estimate and interval."""
    methods = [method for method in by_preference(focus.rows.index) if method != "none"]
    if not methods:
        raise InputError("there are no intervals to show. Set 'bootstraps' above 0.")
    curves = [density(_draws(focus, method)) for method in methods]
    tallest = max(heights.max(initial=1e-300) for _, heights in curves)
    title = plain(focus.title, 42)
    height = 0.8 + 0.48 * max(len(methods), 2) + style.LINE * style.lines_in([title])
    shade: Any = {"facecolor": style.PALE, "edgecolor": style.GREY, "linewidth": 0.4}
    with canvas.axes(style.SINGLE, height) as ax:
        for row, (method, (grid, heights)) in enumerate(zip(methods, curves, strict=True)):
            estimate, lower, upper = focus.rows.loc[method]
            top, below = 0.72 * heights / tallest - row, -row - 0.08
            ax.fill_between(grid, -row, top, **shade)
            ax.plot([lower, upper], [below] * 2, "|-", color=style.INK, markersize=5, linewidth=1.1)
            ax.plot(estimate, below, "o", color=style.INK)
        ax.set_yticks(-np.arange(len(methods)), [plain(method_label(name), 16) for name in methods])
        style.hide_left_axis(ax)
        ax.set(xlabel=plain(focus.label, 40), title=title, ylim=(0.65 - len(methods), 0.8))
        return ax


def nested_panels(focus: Focus) -> list[tuple[str, Array, Array]]:
    """Give each panel's title, its groups of replicates, and their point estimates."""
    panels = []
    if focus.impute_first.size:
        title = f"Bootstrap estimates within each of {len(focus.impute_first)} imputations"
        panels.append((title, focus.impute_first, focus.imputed))
    if focus.bootstrap_first.size and focus.bootstrap_first.shape[1] > 2:
        shown = focus.bootstrap_first[:SHOWN_SAMPLES]
        title = f"Imputed estimates within {len(shown)} bootstrap samples"
        panels.append((title, shown, _row_means(shown)))
    return panels


def plot_nested(focus: Focus, canvas: Canvas) -> list[Axes]:
    """Draw the replicates' densities within each imputation and each bootstrap sample."""
    panels = nested_panels(focus)
    if not panels:
        raise InputError(
            "this figure needs mi_boot, or a bootstrap-first method with over 2 imputations."
        )
    with canvas.panels(style.SINGLE, 0.5 + 1.6 * len(panels), len(panels), sharex=True) as axes:
        for ax, (title, groups, points) in zip(axes, panels, strict=True):
            for group in groups:
                ax.plot(*density(group), color=style.COLOURS[0], linewidth=0.6, alpha=0.7)
            at_the_foot = ax.get_xaxis_transform()
            ax.vlines(points, 0, 0.08, transform=at_the_foot, color=style.INK, linewidth=0.7)
            top = ax.get_ylim()[1]
            ax.set(title=title, ylabel="Density", yticks=[], ylim=(-0.1 * top, top))
        words = [plain(text, 55) for text in (focus.label, focus.title) if text]
        axes[-1].set_xlabel("\n".join(words))
        return axes
