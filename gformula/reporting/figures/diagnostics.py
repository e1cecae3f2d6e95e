"""Diagnostic figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gformula.errors import InputError
from gformula.reporting.figures.curves import strategy_labels, style_of
from gformula.reporting.figures.style import (
    COLOURS,
    DOUBLE,
    GREY,
    INK,
    LINE,
    PALE,
    SINGLE,
    Canvas,
    add_legend,
    legible,
    lines_in,
    panel_grid,
    plain,
    strategy_style,
)
from gformula.reporting.figures.time_axis import set_time_ticks
from gformula.reporting.view import View, estimator_title, pick, show_count


def _chosen(table: pd.DataFrame, variable: str | None, what: str) -> list[str]:
    if table.empty:
        raise InputError(f"this result has no {what} to show.")
    return (
        [pick("variable", variable, table["variable"])]
        if variable
        else list(dict.fromkeys(table["variable"]))
    )


def shared_legend(canvas: Canvas, axes: list[Axes], handles: list[Any], labels: list[str]) -> None:
    if canvas.given is None:
        axes[0].figure.legend(handles, legible(labels), loc="outside upper center", ncols=3)
    else:
        add_legend(axes[-1], handles, labels, beside=True)


def plot_natural_course(
    view: View, canvas: Canvas, variable: str | None, estimator: str | None
) -> list[Axes]:
    table = view.tables["natural_course"]
    table = (
        table
        if table.empty
        else table[table["estimator"] == pick("estimator", estimator, table["estimator"])]
    )
    variables = _chosen(table, variable, "natural course")
    with canvas.panels(*panel_grid(len(variables), 2.1 if len(variables) == 1 else 1.75)) as axes:
        for ax, name in zip(axes, variables, strict=True):
            rows = table[table["variable"] == name]
            is_risk = rows["kind"].iloc[0] == "risk"
            scale, x = 100 if is_risk else 1, rows["time"].to_numpy()
            observed, modelled, error = (
                scale * rows[key].to_numpy() for key in ("observed", "modelled", "se")
            )
            if is_risk and view.outcome_kind.starts_from == 0 and len(view.facts.times) > 1:
                x = np.array([view.end_of(time) for time in x])
                if rows["time"].iloc[0] == view.facts.times[0]:
                    x, observed, modelled, error = (
                        np.r_[view.facts.starts_at, x],
                        *(np.r_[0, v] for v in (observed, modelled, error)),
                    )
            ax.vlines(
                x,
                observed - 1.96 * error,
                observed + 1.96 * error,
                color=PALE,
                linewidth=1.5 if len(x) < 30 else 0.7,
            )
            points = ax.plot(
                x,
                observed,
                "o",
                color=GREY,
                markerfacecolor="white",
                markersize=3 if len(x) < 30 else 1.8,
                markeredgewidth=0.7,
            )
            style: Any = strategy_style([], "natural course") | {
                "marker": "x" if len(x) == 1 else ""
            }
            line = ax.plot(x, modelled, **style)
            label = view.outcome if name == view.facts.outcome else view.label(name)
            ax.set(
                xlabel=plain(view.time_label, 28),
                ylabel=plain(f"Risk of {label} (%)" if is_risk else f"Mean {label}", 24),
            )
            set_time_ticks(ax, x, 4)
        shared_legend(
            canvas,
            axes,
            [*points, *line],
            ["Observed", f"Modelled: {plain(estimator_title(table['estimator'].iloc[0]))}"],
        )
        return axes


def plot_support(view: View, canvas: Canvas) -> list[Axes]:
    table = view.tables["support"]
    if table.empty:
        raise InputError("this result has no strategy that sets a variable.")
    table = view.only_shown(table)
    strategies = list(dict.fromkeys(table["strategy"]))
    labels, wide = strategy_labels(view, strategies)
    panels = {
        "followed": "People who had followed it",
        "intervened": "Intervened on (%)",
        "probability_mean": "Chance of following it (%)",
    }
    panels = {key: label for key, label in panels.items() if table[key].notna().any()}
    legend = LINE * (lines_in(labels) / 2 + 2) if wide else 0.2
    with canvas.panels(DOUBLE, 2.1 + legend, len(panels), len(panels)) as axes:
        for ax, (key, label) in zip(axes, panels.items(), strict=True):
            handles = []
            for strategy, rows in table.groupby("strategy", sort=False):
                style = style_of(view, strategy, ax)
                values = rows[key] * (1 if key == "followed" else 100)
                handles += ax.plot(
                    rows["time"], values, **style, markevery=max(1, len(rows) // 4), clip_on=False
                )
            ax.set(xlabel=plain(view.time_label, 30), ylabel=label)
            ax.set_ylim(0, None if key == "followed" else 100)
            set_time_ticks(ax, table["time"].to_numpy(), 4)
        shared_legend(canvas, axes, handles, labels)
        return axes


def plot_missingness(
    table: pd.DataFrame, canvas: Canvas, label: Callable[[str], str], time_label: str
) -> Axes:
    table = table if "time" in table else table.assign(time=0.0)
    incomplete = (
        table.groupby("variable", sort=False)["missing"].sum().loc[lambda count: count > 0].index
    )
    if incomplete.empty:
        raise InputError("nothing is missing.")
    shares = 100 * table.pivot(index="variable", columns="time", values="share").loc[incomplete]
    labels, times = [plain(label(name), 24) for name in shares.index], shares.columns.to_numpy()
    height = 0.75 + len(labels) * LINE * (max(text.count("\n") for text in labels) + 1.8)
    with canvas.axes(DOUBLE if len(times) > 7 else SINGLE, max(height, 1.5)) as ax:
        if len(times) == 1:
            ax.barh(range(len(labels)), shares.iloc[:, 0], 0.6, color=COLOURS[0])
            ax.set_yticks(range(len(labels)), labels)
            ax.set(xlabel="Missing (%)", ylim=(len(labels) - 0.3, -0.7))
            return ax
        top = max(np.nanmax(shares), 10)
        mesh = ax.pcolormesh(
            np.ma.masked_invalid(shares),
            cmap="Blues",
            vmin=0,
            vmax=top,
            edgecolors="white",
            linewidth=0.5,
        )
        if len(times) <= 25:
            for (row, column), share in np.ndenumerate(shares):
                if np.isfinite(share):
                    text = "<1" if 0 < share < 0.5 else f"{share:.0f}"
                    ax.text(
                        column + 0.5,
                        row + 0.5,
                        text,
                        ha="center",
                        va="center",
                        fontsize=6.5,
                        color="white" if share > 0.6 * top else INK,
                    )
        every = -(-len(times) // 20)
        ax.set_xticks(
            np.arange(len(times))[::every] + 0.5, [f"{time:.4g}" for time in times[::every]]
        )
        ax.set_yticks(np.arange(len(labels)) + 0.5, labels)
        ax.set(xlabel=plain(time_label, 50), ylim=(len(labels), 0))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        ax.figure.colorbar(
            mesh, ax=ax, label="Missing (%)", aspect=12, pad=0.02, shrink=0.85
        ).outline.set_visible(False)
        return ax


def plot_imputed(
    table: pd.DataFrame, canvas: Canvas, label: Callable[[str], str], variable: str | None
) -> list[Axes]:
    """Boxes are quartiles and whiskers the 5th and 95th percentiles; bars are shares of levels."""
    variables = _chosen(table, variable, "imputed values")
    looks = {"observed": (PALE, ""), "imputed": (COLOURS[5], "////")}
    with canvas.panels(*panel_grid(len(variables), 1.9)) as axes:
        for ax, name in zip(axes, variables, strict=True):
            rows = table[table["variable"] == name]
            ax.set_title(plain(label(name), 26))
            for place, (source, (colour, hatch)) in enumerate(looks.items()):
                statistics = rows[rows["source"] == source].set_index("statistic")["value"]
                fill: Any = {
                    "facecolor": colour,
                    "hatch": hatch,
                    "edgecolor": GREY,
                    "linewidth": 0.5,
                }
                if "p50" in statistics:
                    ax.vlines(
                        place,
                        statistics["p5"],
                        statistics["p95"],
                        color=GREY,
                        linewidth=0.8,
                        zorder=0,
                    )
                    ax.bar(
                        place,
                        statistics["p75"] - statistics["p25"],
                        0.5,
                        bottom=statistics["p25"],
                        **fill,
                    )
                    ax.hlines(statistics["p50"], place - 0.25, place + 0.25, color=INK)
                    ax.use_sticky_edges = False
                    tally = rows.groupby("source")["count"].first()
                    ax.set_xticks(
                        [0, 1],
                        [
                            f"{key.capitalize()}\nn = {show_count(tally.get(key, 0))}"
                            for key in looks
                        ],
                    )
                    ax.set_xlim(-0.6, 1.6)
                else:
                    ax.barh(
                        np.arange(len(statistics)) + 0.38 * (place - 0.5),
                        100 * statistics,
                        0.38,
                        label=source.capitalize(),
                        **fill,
                    )
                    ax.set_yticks(
                        range(len(statistics)),
                        [plain(key.removeprefix("share "), 12) for key in statistics.index],
                    )
                    ax.set(
                        xlabel="Share (%)",
                        ylim=(len(statistics) - 0.4, -0.6 - 0.3 * len(statistics)),
                    )
                    ax.legend(
                        loc="upper right", handlelength=1.2, borderaxespad=0, labelspacing=0.1
                    )
        return axes
