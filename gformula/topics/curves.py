"""Estimates over time: all strategies together, or a panel for each.

The topic's table has the earlier times that were not reported, so that a curve is whole.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gformula.errors import InputError
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.reporting.figures import curves, style
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.view import MAIN_ROWS, View
from gformula.topics.base import Drawing, Exhibit, Output, Section, Topic, through_the_gate
from gformula.topics.population import at_risk_table
from gformula.topics.support import SUPPORT

FEW_TIMES = 12
HIDDEN = 0.5  # of the narrower of two bands


def _over_time(view: View, measure: str, **keys: Any) -> pd.DataFrame:
    """Select estimates as `View.select` does, with any earlier times that were not reported."""
    rows = view.select(measure, **keys)
    if view[CURVES].empty:
        return rows
    same = ["estimator", "measure", "strategy", "subgroup", "method", "variable"]
    earlier = rows[same].drop_duplicates().merge(view[CURVES])
    return pd.concat([rows, earlier]).sort_values("time", kind="stable")


class _Course:
    """One measure's rows, as lines over time."""

    def __init__(self, view: View, measure: str, keys: dict[str, Any]) -> None:
        self.view, self.measure, self.rows = view, measure, _over_time(view, measure, **keys)
        self.strategies = list(dict.fromkeys(self.rows["strategy"]))
        self.clock = "interval_end" if self.rows["interval_end"].notna().all() else "time"
        self.is_cumulative = self.clock == "interval_end" and view.outcome_kind.starts_from == 0
        self.possible_times = view.facts.times.index(self.rows["time"].max()) + 1
        self.is_curve = self.rows["time"].nunique() > 1

    def points(self, strategy: str, *columns: str) -> tuple[Array, Array]:
        """Give a strategy's times and values. A cumulative curve starts from zero."""
        rows, facts = self.rows[self.rows["strategy"] == strategy], self.view.facts
        x, values = rows[self.clock].to_numpy(), curves.shown_values(rows, self.measure, columns)
        from_zero = self.is_cumulative and (self.is_curve or rows["time"].iloc[0] == facts.times[0])
        if from_zero and MEASURES[self.measure].is_additive:
            return np.r_[facts.starts_at, x], np.r_[0 * values[:1], values]
        return x, values

    def draw(self, ax: Axes, strategy: str, simultaneous: bool, many: bool, place: float) -> Any:
        """Draw one strategy's line and bands, and return the line. `place` shifts a point."""
        look = curves.style_of(self.view, strategy, ax)
        x, values = self.points(strategy, "estimate", "lower", "upper")
        dodge = place * 0.02 * max(x[0] - self.view.facts.starts_at, 1)
        line = curves.draw_series(ax, x, values, look, many, dodge)
        if self.is_curve and self.rows["time"].nunique() < min(self.possible_times, FEW_TIMES):
            # Only the marks are estimates, as the times between them were not worked out.
            line.set(marker=look["marker"], markevery=slice(int(not values[0, 0]), None))
        if simultaneous:
            if "band_lower" not in self.rows:
                raise InputError("this result was saved without such bands. Run it again.")
            band = self.points(strategy, "band_lower", "band_upper")[1].T
            x, band = x[~np.isnan(band[0])], band[:, ~np.isnan(band[0])]
            ax.fill_between(x, *band, color=look["color"], alpha=0.08, linewidth=0)
        return line

    def counts(self, strategy: str) -> Array | None:
        """Count a strategy's followers at each time, if it sets anything."""
        support = self.view[SUPPORT]
        rows = support[support["strategy"] == strategy] if len(support) else support
        return rows["followed"].to_numpy() if len(rows) else None

    def has_counts(self) -> bool:
        return self.is_cumulative and self.is_curve and not self.rows["subgroup"].iloc[0]

    def label(self, width: int) -> str:
        first = self.rows.iloc[0]
        parts = [self.view.measure_label(self.measure, first.variable)]
        parts += [f"against {self.view.label(first.reference)}"] if first.reference else []
        return "\n".join(plain(part, width) for part in parts)

    def finish(self, ax: Axes, most_ticks: int, heading: str, counts: list[curves.Counts]) -> None:
        """Set the axes' limits and ticks, and write any counts beneath them."""
        facts, limits = self.view.facts, self.rows[self.clock].to_numpy()
        curves.mark_no_effect(ax, self.rows)
        if MEASURES[self.measure].in_percent and not self.rows["reference"].iloc[0]:
            ax.set_ylim(bottom=0)
        ax.set_xlabel(plain(self.view.population.time_label, 8 * most_ticks))
        if not self.is_cumulative:
            curves.set_time_ticks(ax, limits, most_ticks)
            return
        grid, end = np.array([facts.starts_at, *facts.ends], dtype=float), limits.max()
        ticks = curves.set_time_ticks(ax, grid[grid <= end], most_ticks)
        ax.set_xlim(facts.starts_at, end if self.is_curve else None)
        curves.draw_counts(ax, ticks, grid, heading, counts)


def bands_hide_each_other(rows: pd.DataFrame) -> bool:
    """Whether any two strategies' bands overlap too much to share a panel.

    Each pair is compared at the times that both have, as a rule on small counts skips some.
    """
    bands = [own.set_index("time")[["lower", "upper"]] for _, own in rows.groupby("strategy")]
    for one, other in combinations(bands, 2):
        (lower, upper), (other_lower, other_upper) = (
            band.to_numpy(float).T for band in one.align(other, join="inner", axis=0)
        )
        shared = np.minimum(upper, other_upper) - np.maximum(lower, other_lower)
        narrower = np.minimum(upper - lower, other_upper - other_lower)
        if np.nansum(np.maximum(shared, 0)) > HIDDEN * np.nansum(narrower):
            return True
    return False


def plot_over_time(
    view: View, canvas: Canvas, measure: str, at_risk: bool, simultaneous: bool, **keys: Any
) -> Axes:
    """Draw a measure over time, with every strategy on the same axes."""
    course, counts, heading = _Course(view, measure, keys), list[curves.Counts](), ""
    strategies, (labels, wide) = course.strategies, curves.strategy_labels(view, course.strategies)
    is_roomy = wide and not canvas.is_narrow
    if at_risk and course.has_counts():
        counts.append(curves.Counts("All", style.INK, at_risk_table(view)["at_risk"].to_numpy()))
        for name in strategies if len(strategies) <= (8 if is_roomy else 4) else ():
            if (numbers := course.counts(name)) is not None:
                label = plain(view.label(name), 30 if is_roomy else 14)
                counts.append(curves.Counts(label, curves.style_of(view, name)["color"], numbers))
        heading = view.population.at_risk + (", and following each strategy" if counts[1:] else "")
    lines = style.lines_in([row.label for row in counts]) + 0.3 * len(counts) + 1.5 if counts else 0
    with canvas.axes(*curves.size_for(labels, wide, style.LINE * (lines + 1))) as ax:
        handles = [
            course.draw(ax, name, simultaneous, len(labels) > 4, place - (len(labels) - 1) / 2)
            for place, name in enumerate(strategies)
        ]
        course.finish(ax, 6, heading, counts)
        ax.set_ylabel(course.label(36))
        style.add_legend(ax, handles, labels, wide, curves.estimator_named(course.rows))
        return ax


def plot_panels(
    view: View, canvas: Canvas, measure: str, at_risk: bool, simultaneous: bool, **keys: Any
) -> list[Axes]:
    """Draw each strategy with its own band, and the others behind it for comparison."""
    course = _Course(view, measure, keys)
    at_risk, count = at_risk and course.has_counts(), len(course.strategies)
    columns = style.panel_grid(count, 0)[3]
    titles = [plain(view.label(name), 90 // columns) for name in course.strategies]
    title_lines = max(style.lines_in([title]) for title in titles)
    extra = style.LINE * (title_lines + (2.5 if at_risk else 0))
    with canvas.panels(*style.panel_grid(count, 2.1 + extra), sharey=True) as axes:
        for ax, name, title in zip(axes, course.strategies, titles, strict=True):
            for other in (strategy for strategy in course.strategies if strategy != name):
                (line,) = ax.plot(*course.points(other, "estimate"), **curves.style_of(view, other))
                line.set(marker="", alpha=0.7, linewidth=0.6)
            course.draw(ax, name, simultaneous, False, 0.0)
            ax.set_title(title)
        for place, (ax, name) in enumerate(zip(axes, course.strategies, strict=True)):
            is_leftmost, counts = place % columns == 0, []
            if at_risk:
                everyone = at_risk_table(view)["at_risk"].to_numpy()
                followers = everyone if (own := course.counts(name)) is None else own
                labels = ("At risk", "Following") if is_leftmost else ("", "")
                counts.append(curves.Counts(labels[0], style.INK, everyone))
                counts.append(curves.Counts(labels[1], style.INK, followers))
            course.finish(ax, 6 if columns < 3 else 4, "", counts)
            ax.set_ylabel(course.label(30) if is_leftmost else "")
        if canvas.given is None:
            heading = curves.estimator_named(course.rows)
            axes[0].figure.suptitle(heading, x=0.01, ha="left", fontsize=8)
        return axes


def _drawing(whole: View, name: str, caption: str, measure: str, **keys: Any) -> Drawing:
    """Choose how to draw one measure for the report, and complete its caption."""
    view, keys = whole.with_featured(), keys | MAIN_ROWS
    in_panels = bands_hide_each_other(view.select(measure, **keys))
    simultaneous = view.methods != ["none"] and "band_lower" in view.estimates
    simultaneous &= len(_over_time(view, measure, **keys)) == len(view.select(measure, **keys))
    simultaneous &= in_panels or measure != view.measure
    caption += curves.bands_in_words(view) + view.choice_in_words
    if simultaneous:
        caption += " With their paler margins the bands hold at all times at once."
    if in_panels:
        caption += " Thin lines are the other strategies."
    keys |= {"at_risk": measure == view.measure, "simultaneous": simultaneous}
    plot = plot_panels if in_panels else plot_over_time
    return Drawing(name, caption, partial(plot, view, measure=measure, **keys))


def _of_the_outcome(view: View) -> Iterator[Drawing]:
    if _over_time(view.with_featured(), view.measure, **MAIN_ROWS)["time"].nunique() < 2:
        return
    yield _drawing(view, "curves", "Estimates over time under each strategy.", view.measure)
    if view.compared:
        caption = "Each strategy against the reference over time."
        yield _drawing(view, "contrasts", caption, view.headline_measure)
    if (view.estimates["measure"] == "competing_risk").any():
        caption = "The competing event's risk under each strategy."
        yield _drawing(view, "competing", caption, "competing_risk")


def _of_variables(view: View) -> Iterator[Drawing]:
    for number, variable in enumerate(dict.fromkeys(filter(None, view.estimates["variable"])), 1):
        caption = "The mean among those at risk under each strategy."
        yield _drawing(view, f"means_{number}", caption, "variable_mean", variable=variable)


CURVES = Topic(
    "curves",
    through_the_gate,
    derive=lambda _, replication: replication.earlier if len(replication.earlier) else None,
    exhibits=[
        Exhibit(Section.FIGURES, _of_the_outcome, 1, Output.WORD, needs_rows=False),
        Exhibit(Section.FIGURES, _of_variables, 1, needs_rows=False),
    ],
)
