"""What is missing, how it was imputed, and how the imputed values compare with the observed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import blanked, is_small, show_count
from gformula.errors import InputError
from gformula.imputation import diagnostics
from gformula.reporting.figures import style
from gformula.reporting.figures.curves import variables_to_draw
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.view import View
from gformula.topics import base
from gformula.topics.base import Drawing, Exhibit, Guard, Section, Study, Topic


def _guarded_missingness(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Round the counts, and withhold the number missing where few are not."""
    if not guard.rule.hides_counts:
        return table
    few_are_known = is_small(table["values"] - table["missing"], guard.rule.min_count)
    shown = blanked(guard.rule.with_coarse(table, "values", "missing"), few_are_known, ["missing"])
    return shown.assign(share=shown["missing"] / shown["values"])


def plot_missingness(view: View, canvas: Canvas) -> Axes:
    """Draw the percentage missing of each incomplete variable, at each time."""
    table = view[MISSINGNESS]
    totals = table.groupby("variable", sort=False)["missing"].sum()
    incomplete = totals.index[totals > 0]
    if incomplete.empty:
        raise InputError("nothing is missing.")
    shares = 100 * table.pivot(index="variable", columns="time", values="share").loc[incomplete]
    labels = [plain(view.label(name), 24) for name in shares.index]
    times = shares.columns.to_numpy()
    height = 0.75 + len(labels) * style.LINE * (max(text.count("\n") for text in labels) + 1.8)
    with canvas.axes(style.DOUBLE if len(times) > 7 else style.SINGLE, max(height, 1.5)) as ax:
        if len(times) == 1:
            ax.barh(range(len(labels)), shares.iloc[:, 0], 0.6, color=style.COLOURS[0])
            ax.set_yticks(range(len(labels)), labels)
            ax.set(xlabel="Missing (%)", ylim=(len(labels) - 0.3, -0.7))
            return ax
        top = max(np.nanmax(shares), 10)
        scale = {"label": "Missing (%)", "aspect": 12, "pad": 0.02, "shrink": 0.85}
        style.draw_cells(ax, shares, scale, cmap="Blues", linewidth=0.5, vmin=0, vmax=top)
        centred: Any = {"ha": "center", "va": "center", "fontsize": 6.5}
        if len(times) <= 25:
            for (row, column), share in np.ndenumerate(shares):
                if np.isfinite(share):
                    text = "<1" if 0 < share < 0.5 else f"{share:.0f}"
                    colour = "white" if share > 0.6 * top else style.INK
                    ax.text(column + 0.5, row + 0.5, text, color=colour, **centred)
        ticked = np.arange(len(times))[:: -(-len(times) // 20)]
        ax.set_xticks(ticked + 0.5, [f"{time:.4g}" for time in times[ticked]])
        ax.set_yticks(np.arange(len(labels)) + 0.5, labels)
        ax.set(xlabel=plain(view.cohort_time_label, 50), ylim=(len(labels), 0))
        return ax


def _missingness_figure(view: View) -> Iterator[Drawing]:
    if view[MISSINGNESS]["missing"].any():
        caption = "The percentage of values that is missing."
        yield Drawing("missingness", caption, partial(plot_missingness, view))


def _compared_values(study: Study) -> pd.DataFrame:
    """Summarise each incomplete column's observed values, and those of the first imputation."""
    cohort, rows = study.cohort, []
    for name, column in study.imputed.columns.items():
        if name in cohort.columns:
            exists = cohort.exists(name)
            values = study.imputed.values(name)[exists]
            rows += diagnostics.compare_distributions(column, values, cohort.blanks(name)[exists])
    return pd.DataFrame(rows)


def _guarded_values(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the summaries of few values, and shares that stand for small counts."""
    rule = guard.rule
    percent = table["statistic"].str.extract(r"^p(\d+)$", expand=False).astype(float)
    hidden = is_small(table["count"], rule.fewest_described)
    hidden |= rule.has_few_beyond(percent / 100, table["count"])
    if rule.hides_counts:
        is_share = table["statistic"].str.startswith("share ")
        of_few = is_share & rule.is_of_few(table["value"], table["count"])
        hidden |= of_few.groupby([table["variable"], table["source"]]).transform("any").to_numpy()
        table = table.assign(value=table["value"].mask(is_share, table["value"].round(2)))
    spread = table["value"].where(table["statistic"] == "sd")
    spread = spread.groupby(table["variable"]).transform("max")
    table = rule.with_rough(table, "value", within=spread / 10)
    return rule.with_coarse(blanked(table, hidden, ["value"]), "count")


def _guarded_convergence(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the chain's summaries of a variable that has few blanks."""
    rule, blanks = guard.rule, guard.tables[MISSINGNESS].groupby("variable")["missing"].sum()
    if "variable" not in table:
        return table
    hidden = is_small(table["variable"].map(blanks), rule.fewest_described)
    summaries = [key for key in ("mean", "sd", "acceptance") if key in table]
    return blanked(rule.with_rough(table, *summaries), hidden, summaries)


def plot_imputed(
    table: pd.DataFrame, canvas: Canvas, label: Callable[[str], str], variable: str | None
) -> list[Axes]:
    """Draw each variable's observed values beside its imputed ones."""
    variables = variables_to_draw(table, variable, "imputed values")
    looks = {"observed": (style.PALE, ""), "imputed": (style.COLOURS[5], "////")}
    with canvas.panels(*style.panel_grid(len(variables), 1.9)) as axes:
        for ax, name in zip(axes, variables, strict=True):
            rows = table[table["variable"] == name]
            ax.set_title(plain(label(name), 26))
            is_number = "p50" in set(rows["statistic"])
            for place, (source, (colour, hatch)) in enumerate(looks.items()):
                statistics = rows[rows["source"] == source].set_index("statistic")["value"]
                look = {
                    "facecolor": colour,
                    "hatch": hatch,
                    "edgecolor": style.GREY,
                    "linewidth": 0.5,
                }
                if is_number:
                    _draw_box(ax, place, statistics, look)
                else:
                    _draw_shares(ax, place, statistics, look | {"label": source.capitalize()})
            if is_number:
                tally = rows.groupby("source")["count"].first()
                ticks = [f"{key.capitalize()}\nn = {show_count(tally[key])}" for key in looks]
                ax.set_xticks([0, 1], ticks)
                ax.set_xlim(-0.6, 1.6)
        return axes


def _draw_box(ax: Axes, place: int, statistics: pd.Series, look: dict[str, Any]) -> None:
    """Draw a box of the quartiles, with whiskers to the 5th and 95th percentiles."""
    low, first, median, third, high = statistics[["p5", "p25", "p50", "p75", "p95"]]
    ax.vlines(place, low, high, color=style.GREY, linewidth=0.8, zorder=0)
    ax.bar(place, third - first, 0.5, bottom=first, **look)
    ax.hlines(median, place - 0.25, place + 0.25, color=style.INK)
    ax.use_sticky_edges = False


def _draw_shares(ax: Axes, place: int, shares: pd.Series, look: dict[str, Any]) -> None:
    """Draw a bar for each level's share."""
    levels = [plain(key.removeprefix("share "), 12) for key in shares.index]
    ax.barh(np.arange(len(levels)) + 0.38 * (place - 0.5), 100 * shares, 0.38, **look)
    ax.set_yticks(range(len(levels)), levels)
    ax.set(xlabel="Share (%)", ylim=(len(levels) - 0.4, -0.6 - 0.3 * len(levels)))
    ax.legend(loc="upper right", handlelength=1.2, borderaxespad=0, labelspacing=0.1)


def _imputed_figure(view: View) -> Iterator[Drawing]:
    yield Drawing(
        "imputed",
        "Observed values and the first imputation. Boxes show quartiles, and whiskers the 5th "
        "and 95th percentiles. They may differ where missingness depends on other variables.",
        partial(plot_imputed, view[IMPUTED_VALUES], label=view.label, variable=None),
    )


MISSINGNESS = Topic(
    "missingness",
    _guarded_missingness,
    lambda study: diagnostics.cohort_missingness(study.cohort),
    exhibits=[Exhibit(Section.DIAGNOSTICS, _missingness_figure)],
)
IMPUTED_VALUES = Topic(
    "imputed_values",
    _guarded_values,
    _compared_values,
    exhibits=[Exhibit(Section.DIAGNOSTICS, _imputed_figure)],
)
IMPUTATION_MODELS: Topic = Topic(
    "imputation_models",
    base.tells_of_nobody,
    lambda study: study.imputer.models() if study.imputer else pd.DataFrame(),
    exhibits=[base.diagnostic_table("Imputation models.", lambda view: view[IMPUTATION_MODELS])],
)
CONVERGENCE = Topic(
    "convergence",
    _guarded_convergence,
    lambda study: pd.DataFrame(study.log),
    lambda table, _: diagnostics.chain_warnings(table),
)
