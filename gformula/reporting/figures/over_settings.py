"""Figures over a rule's threshold, or over a delta."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gformula.errors import InputError
from gformula.reporting.figures.curves import (
    draw_series,
    estimator_named,
    mark_no_effect,
    shown_values,
    size_for,
    strategy_labels,
    style_of,
)
from gformula.reporting.figures.style import GREY, SINGLE, Canvas, add_legend, plain
from gformula.reporting.figures.sweep import plot_family
from gformula.reporting.view import View, pick

NUMBER_IN_RULE = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?")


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
    label: str | None,
    measure: str,
    **keys: Any,
) -> Axes:
    if not thresholds and (families := view.analysis.families):
        family = next(
            (one for one in families if set(one.members) & set(view.shown or ())), families[0]
        )
        return plot_family(view, canvas, family, label, measure, **keys)
    thresholds, label = thresholds or find_thresholds(view), label or "Threshold"
    thresholds = {
        name: value for name, value in thresholds.items() if name in (view.shown or thresholds)
    }
    if not thresholds:
        raise InputError(
            "no three strategies differ in one number. Pass thresholds={strategy: value}."
        )
    rows = view.select(measure, **keys).set_index("strategy")
    names = [
        pick("strategy", name, rows.index)
        for name in sorted(thresholds, key=thresholds.__getitem__)
    ]
    x, values = (
        np.array([thresholds[name] for name in names]),
        shown_values(rows.loc[names], measure),
    )
    with canvas.axes(SINGLE, 2.6) as ax:
        ax.fill_between(x, values[:, 1], values[:, 2], color=GREY, alpha=0.15, linewidth=0)
        ax.plot(x, values[:, 0], color=GREY, linewidth=1)
        for name, threshold, value in zip(names, x, values[:, 0], strict=True):
            ax.plot(threshold, value, **style_of(view, name, ax), markersize=4.5)
        ylabel = f"{view.measure_label(measure)} {view.when(rows['time'].iloc[0])}"
        ax.set(xlabel=plain(label, 50), ylabel=plain(ylabel, 36), title=estimator_named(rows))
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
            draw_series(
                ax,
                of_strategy["delta"].to_numpy(),
                shown_values(of_strategy, measure),
                style_of(view, name, ax),
                len(labels) > 4,
            )
            for name, of_strategy in rows.groupby("strategy", sort=False)
        ]
        if rows["reference"].iloc[0]:
            mark_no_effect(ax, measure)
        variable = view.label(view.analysis.sensitivity.variable)
        ylabel = f"{view.measure_label(measure)} {view.when(rows['time'].iloc[0])}"
        ax.set(xlabel=plain(f"Delta added to imputed {variable}", 50), ylabel=plain(ylabel, 36))
        add_legend(ax, handles, labels, wide, estimator_named(rows))
        return ax
