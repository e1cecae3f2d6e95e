"""Figures over time, or over a rule's threshold or a delta."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gformula.arrays import Array
from gformula.errors import InputError
from gformula.reporting.figures.style import (
    DOUBLE,
    GREY,
    INK,
    LINE,
    SINGLE,
    Canvas,
    add_legend,
    lines_in,
    plain,
    strategy_style,
)
from gformula.reporting.view import View, in_percent, pick

NUMBER_IN_RULE = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?")


def strategy_labels(view: View, strategies: Sequence[str]) -> tuple[list[str], bool]:
    """Their wrapped names, and whether those need a double-column figure."""
    labels = [plain(view.label(name), 34) for name in strategies]
    return labels, len(labels) > 4 or any(len(label) > 18 for label in labels)


def size_for(labels: list[str], wide: bool, extra: float = 0.0) -> tuple[float, float]:
    return DOUBLE if wide else SINGLE, max(
        3.0 if wide else 2.7, 0.6 + LINE * (lines_in(labels) + len(labels) / 2)
    ) + extra


def _series(
    ax: Axes, x: Array, rows: Array, style: dict[str, Any], many: bool, dodge: float = 0.0
) -> Any:
    estimate, lower, upper = rows.T
    if len(x) == 1:
        ax.vlines(x + dodge, lower, upper, color=style["color"], linewidth=1)
        return ax.plot(x + dodge, estimate, **{**style, "linestyle": "none"})[0]
    ax.fill_between(
        x, lower, upper, color=style["color"], alpha=0.07 if many else 0.15, linewidth=0
    )
    marked = style if many else {**style, "marker": ""}
    return ax.plot(x, estimate, **marked, markevery=(len(x) - 1, len(x)), clip_on=False)[0]


def _values(rows: pd.DataFrame, measure: str) -> Array:
    values: Array = rows[["estimate", "lower", "upper"]].to_numpy(float) * (
        100 if in_percent(measure) else 1
    )
    return values


def _mark_no_effect(ax: Axes, measure: str) -> None:
    ax.axhline(1 if measure.endswith("ratio") else 0, color=GREY, linewidth=0.6, zorder=0)


def plot_over_time(view: View, canvas: Canvas, measure: str, at_risk: bool, **keys: Any) -> Axes:
    rows = view.select(measure, **keys)
    strategies = list(dict.fromkeys(rows["strategy"]))
    labels, wide = strategy_labels(view, strategies)
    at_end = bool(rows["interval_end"].notna().all())
    cumulative = at_end and view.survival
    numbers_at_risk = (
        _numbers_at_risk(view, strategies, wide)
        if at_risk and cumulative and not rows["subgroup"].iloc[0]
        else []
    )
    extra = 0.0
    if numbers_at_risk:
        lines = lines_in([label for label, _, _ in numbers_at_risk])
        extra = LINE * (lines + 0.3 * len(numbers_at_risk) + 1.5)
    with canvas.axes(*size_for(labels, wide, extra)) as ax:
        handles, start = [], view.facts.starts_at
        for position, strategy in enumerate(strategies):
            own = rows[rows["strategy"] == strategy]
            x, values = (
                own["interval_end" if at_end else "time"].to_numpy(),
                _values(own, measure),
            )
            # A line from zero would invent the course before the first reported time.
            if (
                cumulative
                and own["time"].iloc[0] == view.facts.times[0]
                and not measure.endswith(("ratio", "nnt"))
            ):
                x, values = np.r_[start, x], np.r_[0 * values[:1], values]
            style = strategy_style(view.facts.strategies, strategy)
            dodge = (position - (len(strategies) - 1) / 2) * 0.02 * max(x[0] - start, 1)
            handles.append(_series(ax, x, values, style, len(strategies) > 4, dodge))
        reference = rows["reference"].iloc[0]
        label = plain(view.measure_label(measure, rows["variable"].iloc[0]), 36)
        if reference:
            _mark_no_effect(ax, measure)
            label += "\n" + plain(f"against {view.label(reference)}", 36)
        elif in_percent(measure):
            ax.set_ylim(bottom=0)
        ax.set(xlabel=plain(view.time_label, 50), ylabel=label)
        if cumulative:
            ax.set_xlim(left=start)
            if rows["time"].nunique() > 1:
                ax.set_xlim(right=rows["interval_end"].max())
                _draw_numbers(ax, view, numbers_at_risk, rows["interval_end"].max())
        add_legend(ax, handles, labels, wide)
        return ax


def _numbers_at_risk(view: View, strategies: list[str], wide: bool) -> list[tuple[str, str, Array]]:
    """The cohort's size at the start of each interval, and each strategy's followers."""
    numbers_at_risk = [("All", INK, view.tables["follow_up"]["at_risk"].to_numpy())]
    support = view.tables["support"]
    for strategy in strategies:
        if len(support) and len(own := support[support["strategy"] == strategy]):
            colour = strategy_style(view.facts.strategies, strategy)["color"]
            numbers_at_risk.append(
                (
                    plain(view.label(strategy), 30 if wide else 14),
                    colour,
                    own["followed"].to_numpy(),
                )
            )
    return numbers_at_risk


def _draw_numbers(
    ax: Axes, view: View, numbers_at_risk: list[tuple[str, str, Array]], end: float
) -> None:
    edges = np.array([view.facts.starts_at, *view.facts.ends], dtype=float)
    edges = edges[edges <= end]
    # Ticks fall on interval limits, as evenly as the grid allows.
    steps = [step for step in np.unique(edges - edges[0]) if step >= (end - edges[0]) / 6.01]
    spacings = [np.arange(edges[0], end + 1e-9, step) for step in steps[:-1] or steps]
    exact = [ticks for ticks in spacings if np.isclose(ticks[:, None], edges).any(axis=1).all()]
    shown = np.unique(np.abs((exact or spacings)[0][:, None] - edges).argmin(axis=1))
    ax.set_xticks(edges[shown], [f"{edge:.4g}" for edge in edges[shown]])
    text: Any = {
        "textcoords": "offset points",
        "va": "top",
        "fontsize": 6.5,
        "annotation_clip": False,
    }
    depth = -33.0
    if numbers_at_risk:
        heading = "Number at risk"
        if len(numbers_at_risk) > 1:
            heading += ", and following each strategy"
        ax.annotate(heading, (0, 0), (-10, depth), xycoords="axes fraction", style="italic", **text)
    depth -= 11
    for label, colour, numbers in numbers_at_risk:
        ax.annotate(
            label, (0, 0), (-17, depth), xycoords="axes fraction", ha="right", color=colour, **text
        )
        for index in shown[shown < len(numbers)]:
            ax.annotate(
                f"{numbers[index]}",
                (edges[index], 0),
                (0, depth),
                xycoords=("data", "axes fraction"),
                ha="center",
                **text,
            )
        depth -= 8 * lines_in([label]) + 2


def find_thresholds(view: View) -> dict[str, float]:
    """The largest family of strategies whose rules differ in just one number."""
    families: dict[tuple[str, int], dict[str, float]] = {}
    for strategy, rules in view.analysis.strategies.items():
        text = re.sub(r"\s", "", repr(sorted(rules.items())))
        for position, match in enumerate(NUMBER_IN_RULE.finditer(text)):
            rest = text[: match.start()] + "#" + text[match.end() :]
            families.setdefault((rest, position), {})[strategy] = float(match[0])
    best = max(families.values(), key=lambda family: len(set(family.values())), default={})
    return best if len(set(best.values())) > 2 else {}


def plot_thresholds(
    view: View,
    canvas: Canvas,
    thresholds: Mapping[str, float] | None,
    label: str,
    measure: str,
    **keys: Any,
) -> Axes:
    thresholds = thresholds or find_thresholds(view)
    if not thresholds:
        raise InputError(
            "no three strategies differ in one number. Pass thresholds={strategy: value}."
        )
    rows = view.select(measure, **keys).set_index("strategy")
    names = [
        pick("strategy", name, rows.index)
        for name in sorted(thresholds, key=thresholds.__getitem__)
    ]
    x, values = np.array([thresholds[name] for name in names]), _values(rows.loc[names], measure)
    with canvas.axes(SINGLE, 2.6) as ax:
        ax.fill_between(x, values[:, 1], values[:, 2], color=GREY, alpha=0.15, linewidth=0)
        ax.plot(x, values[:, 0], color=GREY, linewidth=1)
        for name, threshold, value in zip(names, x, values[:, 0], strict=True):
            ax.plot(threshold, value, **strategy_style(view.facts.strategies, name), markersize=4.5)
        ylabel = f"{view.measure_label(measure)} {view.when(rows['time'].iloc[0])}"
        ax.set(xlabel=plain(label, 50), ylabel=plain(ylabel, 36))
        return ax


def plot_sensitivity(view: View, canvas: Canvas, measure: str, **keys: Any) -> Axes:
    if view.analysis.sensitivity is None:
        raise InputError(
            "this result has no sensitivity analysis. Add [sensitivity] to the analysis."
        )
    rows = view.select(measure, view.tables["sensitivity"], **keys)
    strategies = list(dict.fromkeys(rows["strategy"]))
    labels, wide = strategy_labels(view, strategies)
    with canvas.axes(*size_for(labels, wide)) as ax:
        handles = [
            _series(
                ax,
                own["delta"].to_numpy(),
                _values(own, measure),
                strategy_style(view.facts.strategies, name),
                len(labels) > 4,
            )
            for name, own in rows.groupby("strategy", sort=False)
        ]
        if rows["reference"].iloc[0]:
            _mark_no_effect(ax, measure)
        variable = view.label(view.analysis.sensitivity.variable)
        ylabel = f"{view.measure_label(measure)} {view.when(rows['time'].iloc[0])}"
        ax.set(xlabel=plain(f"Delta added to imputed {variable}", 50), ylabel=plain(ylabel, 36))
        add_legend(ax, handles, labels, wide)
        return ax
