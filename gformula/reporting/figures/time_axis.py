"""The ticks of a time axis, and the numbers at risk beneath them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gformula.disclosure import show_count
from gformula.numerics.arrays import Array
from gformula.reporting.figures.style import Axes, lines_in

ROUND = (1, 2, 2.5, 5)
ROUND_ON_A_GRID = (1.2, 3, 4, 6)  # as in months, or in days on a monthly grid


class Counts(NamedTuple):
    """People at the start of each interval."""

    label: str
    colour: str
    numbers: Array


def time_ticks(limits: Array, most: int) -> Array:
    """Choose the first and last limit, and round numbers between: on the limits if that can be
    done.
    """
    start, end = limits[0], limits[-1]
    if end <= start:
        return limits[:1]
    gap = (end - start) / most  # the least between two ticks

    def every(step: float) -> Array:
        ticks = step * np.arange(np.ceil(start / step), end / step)
        return np.asarray(ticks[(ticks - start > 0.6 * gap) & (end - ticks > 0.6 * gap)])

    def steps(multiples: Sequence[float]) -> list[float]:
        power = 10.0 ** np.floor(np.log10(gap))
        found = sorted(multiple * scale for multiple in multiples for scale in (power, 10 * power))
        return [step for step in found if gap * (1 - 1e-9) <= step <= 2.6 * gap]

    for ticks in map(every, steps(ROUND + ROUND_ON_A_GRID)):
        if len(ticks) and np.isclose(ticks[:, None], limits).any(axis=1).all():
            return np.array([start, *ticks, end])
    if len(limits) <= most + 1 and np.diff(limits).min() > 0.6 * gap:
        return limits
    return np.asarray(np.r_[start, every(steps(ROUND)[0]), end])


def set_time_ticks(ax: Axes, limits: Array, most: int) -> Array:
    ticks = time_ticks(np.unique(limits), most)
    ax.set_xticks(ticks, [f"{tick:.5g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    return ticks


def draw_counts(
    ax: Axes, ticks: Array, limits: Array, heading: str, rows: Sequence[Counts]
) -> None:
    """Write rows of counts beneath the ticks of a time axis.

    A tick within an interval gets the number with which that interval began.
    """
    text: Any = {
        "textcoords": "offset points",
        "va": "top",
        "fontsize": 6.5,
        "annotation_clip": False,
    }
    depth, at_corner = -33.0, text | {"xycoords": "axes fraction"}
    if heading:
        ax.annotate(heading, (0, 0), (-10, depth), style="italic", **at_corner)
        depth -= 11
    intervals = np.searchsorted(limits, ticks + 1e-9 * np.ptp(limits)) - 1
    for label, colour, numbers in rows:
        ax.annotate(label, (0, 0), (-17, depth), ha="right", color=colour, **at_corner)
        for tick, index in zip(ticks, intervals, strict=True):
            if index < len(numbers):
                place: Any = {"xycoords": ("data", "axes fraction"), "ha": "center"}
                number = show_count(numbers[index]).replace(",", "")
                ax.annotate(number, (tick, 0), (0, depth), **place, **text)
        depth -= 8 * lines_in([label]) + 2
