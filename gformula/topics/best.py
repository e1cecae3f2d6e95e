"""Which rules of a sweep could be best, and the estimate against the number that they differ in."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import show_count
from gformula.errors import InputError
from gformula.inference.bands import with_bands
from gformula.inference.comparisons import could_be_least
from gformula.inference.intervals import INTERVALS
from gformula.inference.replicates import of_quantities
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.prose import joined
from gformula.reporting.figures import curves, style
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.manuscript import with_caption
from gformula.reporting.rules import quoted
from gformula.reporting.view import AT_END, View, estimator_title, interval_texts, pick
from gformula.sweeps import RuleFamily
from gformula.topics.base import Drawing, Exhibit, Guard, Output, Section, Topic
from gformula.topics.estimates import BANDS
from gformula.topics.support import SUPPORT

FEW_FOLLOWERS = 30
MOST_LISTED = 6
SHOWN = ["estimator", "measure", "strategy", "time", "interval_end", "method", "estimate", "se"]
MOST_OTHERS, MOST_TICKS = 5, 12
FEW = f"Under {FEW_FOLLOWERS} followed it"
NUMBER_IN_RULE = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?")


def _family_rows(view: View, family: RuleFamily, measure: str, **keys: Any) -> pd.DataFrame:
    """Select a sweep's estimates, and add a band that holds across it and which could be best."""
    keys = AT_END | keys
    view = view.showing(None)
    rows = view.select(measure, **keys)
    rows = rows[rows["strategy"].isin(family.members)].reset_index(drop=True)
    # A contrast is least where its level is, and the reference has a level too.
    levels = view.select(view.measure, **keys).set_index("strategy", drop=False)
    levels = levels.loc[list(family.members)]
    kept = pd.Series(True, levels.index)
    method = INTERVALS.get(rows["method"].iloc[0])
    known = levels[levels["estimate"].notna()]
    if method and method.name not in ("none", "rubin"):
        places = view.positions(rows)
        rows = with_bands(
            rows,
            of_quantities(view.replicates, places),
            [method],
            view.manifest.level,
            [np.arange(len(rows))],
            np.full(len(rows), MEASURES[measure].is_ratio),
            np.tile(MEASURES[measure].limits, (len(rows), 1)),
        )
        # An exact limit stands where the replicates do not vary, and those would mislead.
        known = known[known["se"].notna()]
        if view.better and len(known):
            sign = 1 if view.better == "lower" else -1
            kept[known.index] = could_be_least(
                view.replicates, view.positions(known), method, view.manifest.level, sign
            )
    else:
        rows = rows.assign(band_lower=np.nan, band_upper=np.nan)
    return _with_followers(view, rows).assign(could_be_best=rows["strategy"].map(kept).astype(bool))


def _with_followers(view: View, rows: pd.DataFrame) -> pd.DataFrame:
    """Add how many `followers` each rule had through the rows' time, and whether they are `few`.

    Nobody follows a dose exactly, so it has none to count. A withheld count is one of few.
    """
    support = view[SUPPORT]
    of_levels = support.groupby("strategy")["probability_mean"].transform("count") > 0
    counts = support[of_levels & (support["time"] == rows["time"].iloc[0])].set_index("strategy")
    followers = rows["strategy"].map(counts["followed"]).astype(float)
    few = rows["strategy"].isin(counts.index) & ~(followers >= FEW_FOLLOWERS)
    return rows.assign(followers=followers, few=few)


def best_table(view: View) -> pd.DataFrame:
    """Tabulate each sweep for everyone, at the last time, by the main interval."""
    parts = []
    for estimator in view.facts.estimators:
        for family in view.analysis.families:
            rows = _family_rows(view, family, view.measure, estimator=estimator)
            values = pd.DataFrame(map(family.members.get, rows["strategy"]), columns=family.swept)
            limits = ["lower", "upper", "band_lower", "band_upper", "could_be_best", "followers"]
            table = rows[[*SHOWN, *limits]].assign(family=family.pattern)
            values = values.rename(columns={key: f"swept_{key}" for key in table})
            parts.append(pd.concat([table, values], axis=1))
    return pd.concat(parts, ignore_index=True)


def _saved_rows(view: View, family: RuleFamily) -> pd.DataFrame:
    """Select one sweep's rows of the saved table, by the first estimator."""
    table = view[BEST][view[BEST]["family"] == family.pattern]
    return table[table["estimator"] == view.facts.estimators[0]]


def _values_in_words(view: View, family: RuleFamily, names: list[str]) -> str:
    """Name some of a sweep's rules by their values, such as "cut 350 to 500 or 700"."""
    if len(family.swept) > 1:
        if len(names) > MOST_LISTED:
            return f"{len(names)} of the {len(family.members)} combinations (see the map)"
        return joined([quoted(view, name) for name in names], "or")
    ordered, runs = sorted(family.members, key=family.members.__getitem__), []
    for is_named, run in groupby(ordered, names.__contains__):
        values = [f"{family.members[name][0]:.12g}".replace("-", "\N{MINUS SIGN}") for name in run]
        if is_named:
            runs += [f"{values[0]} to {values[-1]}"] if len(values) > 2 else values
    return f"{view.label(family.swept[0])} {joined(runs, 'or')}"


def verdict_in_words(view: View, family: RuleFamily) -> Iterator[str]:
    """Say which rules of a sweep could be best, with any cautions."""
    rows = _saved_rows(view, family)
    kept = rows["strategy"][rows["could_be_best"]].tolist()
    if not view.better:
        yield "Which rule is best depends on whether a lower or a higher outcome is better."
    elif rows["band_lower"].isna().all():
        yield "Without bootstrap intervals, no rule of the sweep can be ruled out as the best."
    elif len(kept) == len(rows):
        yield "Allowing for picking the winner, any rule of the sweep could be best."
    else:
        yield (
            f"Allowing for picking the winner, {_values_in_words(view, family, kept)} could be "
            f"best, and the others are ruled out with {view.level} confidence."
        )
    best = view.looks_best(family)
    if best and len(kept) < len(rows) and _is_at_an_edge(family, best):
        yield "The leader is at the edge of the sweep, so a value beyond it may be better still."
    if few := rows["strategy"][_with_followers(view, rows)["few"]].tolist():
        which = "each rule" if len(few) == len(rows) else _values_in_words(view, family, few)
        yield f"Fewer than {FEW_FOLLOWERS} people followed {which} to the end."


def _is_at_an_edge(family: RuleFamily, name: str) -> bool:
    """Whether a rule has the sweep's largest or smallest value.

    Nothing lies beyond a dose or a grace period of 0.
    """
    values = np.array(list(family.members.values()))
    own = np.array(family.members[name])
    return bool(((own == values.max(axis=0)) | ((own == values.min(axis=0)) & (own != 0))).any())


def _tables(view: View) -> Iterator[pd.DataFrame]:
    """Show each sweep's rules, with limits that hold for all of them at once."""
    for family in view.analysis.families:
        rows = _saved_rows(view, family)
        if len(family.swept) > 1:  # the map shows the others
            rows = rows[rows["could_be_best"]]
            rows = rows.sort_values("estimate", ascending=view.better != "higher")[:20]
        banded = rows.assign(lower=rows["band_lower"], upper=rows["band_upper"])
        table = pd.DataFrame({"Strategy": rows["strategy"].map(view.label)})
        table[view.measure_label(view.measure)] = interval_texts(banded, view.measure)
        table["Could be best"] = np.where(rows["could_be_best"], "Yes", "No")
        if rows["followers"].notna().any():
            table["Followed it to the end"] = rows["followers"].map(show_count)
        limits = ""
        if rows["band_lower"].notna().any():
            limits = f", with {view.level} limits that hold for all of them at once"
        leading = "The leading rules" if len(rows) < len(family.members) else "The rules"
        what = f"{leading} of the sweep {view.when(view.last_time)}".strip()
        estimator = estimator_title(view.facts.estimators[0])
        yield with_caption(table, f"{what}, by the {estimator}{limits}.")


def _plot_family(
    view: View, canvas: Canvas, family: RuleFamily, label: str | None, measure: str, **keys: Any
) -> Axes:
    """Draw a sweep's estimates: as a curve over one number, or as a map over two."""
    rows = _family_rows(view, family, measure, **keys)
    what = view.quantity(measure, time=rows["time"].iloc[0])
    if len(family.swept) == 2:
        return _map(view, canvas, family, rows, what)
    others = view.select(measure, **keys)
    others = others[~others["strategy"].isin(view.analysis.swept)][:MOST_OTHERS]
    rows = rows.assign(x=[family.members[name][0] for name in rows["strategy"]]).sort_values("x")
    with canvas.axes(style.SINGLE, 2.7 + style.LINE * (len(others) + 4) / 2) as ax:
        _curve(view, ax, rows, measure)
        levels = curves.shown_values(others, measure)[:, 0]
        for name, value in zip(others["strategy"], levels, strict=True):
            ax.axhline(value, **curves.style_of(view, name, ax)).set(marker="", linewidth=0.9)
        curves.mark_no_effect(ax, rows)
        ax.set(xlabel=plain(label or view.label(family.swept[0]), 50), ylabel=plain(what, 36))
        style.add_legend(ax, *ax.get_legend_handles_labels(), False, curves.estimator_named(rows))
        return ax


def _edges(values: Array) -> Array:
    """Give the points halfway between neighbours, and the two ends."""
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([values[:1], middles, values[-1:]])


def _curve(view: View, ax: Axes, rows: pd.DataFrame, measure: str) -> None:
    """Draw a sweep's line and band, mark what could be best, and shade where few followed."""
    x, colour = rows["x"].to_numpy(), view.colours.get(rows["strategy"].iloc[0], style.COLOURS[6])
    columns = ("estimate", "band_lower", "band_upper")
    estimate, lower, upper = curves.shown_values(rows, measure, columns).T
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
        shade: Any = {"color": style.PALE, "alpha": 0.6, "linewidth": 0, "zorder": 0}
        ax.axvspan(edges[place], edges[place + 1], **shade, label=None if number else FEW)
    if (x % 1 == 0).all() and len(x) <= 7:
        ax.set_xticks(x)


def _map(view: View, canvas: Canvas, family: RuleFamily, rows: pd.DataFrame, what: str) -> Axes:
    """Draw a sweep of two numbers as coloured cells, hatched where few followed."""
    from matplotlib.patches import Rectangle

    values = np.array([family.members[name] for name in rows["strategy"]])
    (across, column), (up, row) = (np.unique(of, return_inverse=True) for of in values.T)
    grid = np.full((len(up), len(across)), np.nan)
    grid[row, column] = curves.shown_values(rows, rows["measure"].iloc[0])[:, 0]
    is_wide = len(across) > 8
    with canvas.axes(style.DOUBLE * 0.75 if is_wide else style.SINGLE, 3.2) as ax:
        scale = {"label": plain(what, 36), "pad": 0.03}
        style.draw_cells(ax, grid, scale, cmap="cividis", linewidth=0.3)
        kept = rows["could_be_best"].to_numpy()
        if view.better and rows["band_lower"].notna().any():
            marks: Any = {"color": "white", "markeredgecolor": style.INK, "markeredgewidth": 0.6}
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
        style.add_legend(ax, *ax.get_legend_handles_labels(), False, curves.estimator_named(rows))
        return ax


def _find_thresholds(view: View) -> dict[str, float]:
    """Find the largest family of strategies whose rules differ in just one number."""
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
    """Draw the estimate against each strategy's threshold: as given, as swept or as found."""
    if not thresholds and (families := view.analysis.families):
        chosen = [one for one in families if set(one.members) & set(view.shown or ())]
        return _plot_family(view, canvas, (chosen or families)[0], label, measure, **keys)
    thresholds, label = thresholds or _find_thresholds(view), label or "Threshold"
    names = [name for name in thresholds if name in (view.shown or thresholds)]
    if not names:
        raise InputError(
            "no three strategies differ in one number. Pass thresholds={strategy: value}."
        )
    rows = view.select(measure, **keys).set_index("strategy")
    names.sort(key=thresholds.__getitem__)
    names = [pick("strategy", name, rows.index) for name in names]
    x = np.array([thresholds[name] for name in names])
    values = curves.shown_values(rows.loc[names], measure)
    with canvas.axes(style.SINGLE, 2.6) as ax:
        ax.fill_between(x, values[:, 1], values[:, 2], color=style.GREY, alpha=0.15, linewidth=0)
        ax.plot(x, values[:, 0], color=style.GREY, linewidth=1)
        for name, threshold, value in zip(names, x, values[:, 0], strict=True):
            ax.plot(threshold, value, **curves.style_of(view, name, ax), markersize=4.5)
        ylabel = view.quantity(measure, time=rows["time"].iloc[0])
        title = curves.estimator_named(rows)
        ax.set(xlabel=plain(label, 50), ylabel=plain(ylabel, 36), title=title)
        return ax


def _for_the_report(view: View) -> dict[str, Any]:
    """Give the choices with which the report draws a sweep."""
    return AT_END | {"label": None, "measure": view.measure}


def _sweeps(view: View) -> Iterator[Drawing]:
    for number, family in enumerate(view.analysis.families, 1):
        caption = "The estimate under each rule of the sweep."
        if view.facts.bootstraps and len(family.swept) == 1:
            caption += f" The {view.level} band holds for all of them at once."
        if len(family.swept) == 1 and set(view.facts.strategies) - view.analysis.swept:
            caption += " Level lines are the other strategies."
        draw = partial(_plot_family, view, family=family, **_for_the_report(view))
        yield Drawing(f"thresholds_{number}" if number > 1 else "thresholds", caption, draw)


def _thresholds(view: View) -> Iterator[Drawing]:
    """Draw typed-out strategies as a sweep, if they differ in one number."""
    if not view.analysis.families and _find_thresholds(view):
        caption = "The estimate against the number in which the strategies' rules differ."
        draw = partial(plot_thresholds, view, thresholds=None, **_for_the_report(view))
        yield Drawing("thresholds", caption + curves.bands_in_words(view), draw)


def _rule(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Round the bands. The other columns are the estimates' own, which have passed the gate."""
    return guard.rule.with_rough(table, *BANDS, within=(table["upper"] - table["lower"]) / 10)


BEST = Topic(
    "best",
    _rule,
    exhibits=[
        Exhibit(Section.TABLES, _tables, 1, Output.ALL),
        Exhibit(Section.FIGURES, _sweeps, 0, Output.WORD),
        Exhibit(Section.FIGURES, _thresholds, 4, Output.WORD, needs_rows=False),
    ],
)
