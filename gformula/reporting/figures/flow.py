"""The diagram of who was left out, who was analysed, and how their follow-up ended."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from gformula.errors import InputError
from gformula.reporting.figures.style import DOUBLE, INK, LINE, SINGLE, Canvas, lines_in, plain
from gformula.reporting.participants import endings, group_label, reason_left_out, size_in_words
from gformula.reporting.view import View, show_count

GAP, PADDING, LETTER = 0.3, 0.07, 0.058  # in inches, as are all lengths here
MOST_BOXES = 5  # in a row


def plot_flow(view: View, canvas: Canvas) -> Axes:
    if "flow" not in view.tables:
        raise InputError("this result was saved without a flow of people. Run it again.")
    first, *steps = view.tables["flow"].itertuples()
    reasons = [
        f"{reason_left_out(view, step.step)} ({_left_out(step)})"
        for step in steps
        if step.left_out or getattr(step, "person_trials_left_out", 0) > 0
    ]
    everyone, *groups = view.tables["person_time"].to_dict("records")
    groups = groups if len(groups) <= MOST_BOXES else []
    width = DOUBLE if reasons or len(groups) > 2 else SINGLE
    centre = width / 3 if reasons and len(groups) < 3 else width / 2
    each = min(2.2, 2 * centre / max(len(groups), 1) - 0.15)
    side = width - centre - GAP - 0.1
    left_out = "\n".join(plain(text, int(side / LETTER)) for text in reasons)
    if reasons:
        total = sum(step.left_out for step in steps)
        size = f"{show_count(total)} people" if view.facts.trials else f"n = {show_count(total)}"
        left_out = f"Left out ({size})\n{left_out}"
    last_row = [_ended(view, group, int(each / LETTER)) for group in groups or [everyone]]
    top = f"In the file\nn = {show_count(first.people)}"
    middle = "Analysed\n" + size_in_words(everyone, "\n")
    descent = GAP + (_height(left_out) if reasons else 0)
    height = _height(top) + _height(middle) + descent + GAP + max(map(_height, last_row))
    with canvas.axes(width, height + 0.12) as ax:
        ax.set(xlim=(0, width), ylim=(height + 0.01, -0.01))
        ax.set_axis_off()
        y = _box(ax, top, centre, 0.0, 1.4)
        _arrow(ax, (centre, y), (centre, y + descent))
        if reasons:
            _arrow(ax, (centre, y + descent / 2), (centre + GAP, y + descent / 2))
            _box(ax, left_out, centre + GAP + side / 2, y + GAP / 2, side, "left")
        y = _box(ax, middle, centre, y + descent, 1.4)
        places = centre + (each + 0.1) * (np.arange(len(last_row)) - (len(last_row) - 1) / 2)
        fork = y + 0.4 * GAP
        for x, text in zip(places, last_row, strict=True):
            ax.plot([centre, centre, x], [y, fork, fork], color=INK, linewidth=0.6)
            _arrow(ax, (x, fork), (x, y + GAP))
            _box(ax, text, x, y + GAP, each, "left")
        return ax


def _left_out(step: Any) -> str:
    person_trials = getattr(step, "person_trials_left_out", np.nan)
    return size_in_words({"people": step.left_out, "person_trials": person_trials})


def _ended(view: View, group: dict[str, Any], letters: int) -> str:
    lines = [
        f"{words}: {group[key]:,.0f}"
        for key, words in endings(view).items()
        if not np.isnan(group[key])
    ]
    if group["group"]:
        label = group_label(view, group["treatment"], group["group"])
        lines = [f"{label} at the start", size_in_words(group), *lines]
    return "\n".join(plain(line, letters) for line in lines)


def _height(text: str) -> float:
    return 0.9 * LINE * lines_in([text]) + 2 * PADDING


def _box(ax: Axes, text: str, x: float, top: float, width: float, align: str = "center") -> float:
    """Centred on `x`. Returns its lower edge."""
    left, height = x - width / 2, _height(text)
    ax.add_patch(Rectangle((left, top), width, height, fill=False, edgecolor=INK, linewidth=0.6))
    at = left + PADDING if align == "left" else x
    ax.text(at, top + height / 2, text, ha=align, va="center", fontsize=7, linespacing=1.25)
    return top + height


def _arrow(ax: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "color": INK, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", end, start, arrowprops=style | {"mutation_scale": 7})
