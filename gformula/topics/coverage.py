"""Shows a coverage study as a table, as sentences and as a figure."""

import textwrap

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from gformula.disclosure import show_count
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.reporting.figures import style
from gformula.reporting.figures.forest import draw_interval
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.manuscript import as_text, printable, with_caption
from gformula.reporting.messages import Sorted, around
from gformula.reporting.rules import quoted
from gformula.reporting.view import View, estimator_title, method_label
from gformula.topics.bookkeeping import RESEMBLANCE

LIMITS = (
    "The simulation takes the analysis's fitted models as true, and values as missing at random. "
    "So it cannot reveal a fault in those models themselves, or unmeasured confounding."
)
IN_UNITS = ["truth", "bias", "bias_se", "sd", "width"]


def _headline_rows(view: View, measure: str | None = None) -> pd.DataFrame:
    """Select one measure at the last time, for everyone, in the units and the order shown."""
    measure = measure or view.headline_measure
    rows = view.select(measure, subgroup="", time=None, variable=None).copy()
    rows[IN_UNITS] *= MEASURES[measure].shown_times
    order = {
        "estimator": view.facts.estimators,
        "strategy": list(dict.fromkeys([*view.compared, *view.facts.strategies])),
        "method": view.methods,
    }
    return rows.sort_values(list(order), key=lambda column: column.map(order[column.name].index))


def _labels(view: View, rows: pd.DataFrame) -> pd.DataFrame:
    """Name each row's estimator, strategy and interval for a reader."""
    strategy, method = rows["strategy"].map(view.label), rows["method"].map(method_label)
    return pd.DataFrame({"Estimator": rows["estimator"], "Strategy": strategy, "Interval": method})


def coverage_table(view: View) -> pd.DataFrame:
    """Tabulate the truth, bias, coverage and power of the headline measure, for a manuscript."""
    rows = _headline_rows(view).reset_index(drop=True)
    table = _labels(view, rows)
    table["Truth"] = rows["truth"].map("{:.3g}".format)
    table["Bias"] = list(map("{:.2g} ({:.2g})".format, rows["bias"], rows["bias_se"]))
    table["Coverage (%)"] = [
        f"{100 * share:.1f} ({100 * se:.1f})" if pd.notna(share) else ""
        for share, se in zip(rows["coverage"], rows["coverage_se"], strict=True)
    ]
    table["Power (%)"] = [f"{100 * one:.1f}" if pd.notna(one) else "" for one in rows["power"]]
    caption = f"{view.headline}, with Monte Carlo standard errors in brackets."
    return with_caption(table.loc[:, (table != "").any()], caption)


def coverage_sentences(view: View) -> str:
    """Say what was simulated, and how each estimator's main interval of one contrast fared."""
    rows = _headline_rows(view).drop_duplicates("estimator")
    first, measure = rows.iloc[0], MEASURES[view.headline_measure]
    sentences = [
        f"We simulated {len(view.replicates.imputed):,} cohorts like ours from our fitted models, "
        f"in which the true {measure.words} for {quoted(view, first.strategy)} was "
        f"{first.truth:.3g}{measure.unit_in_words}{view.population.among}."
    ]
    for row in rows.itertuples():
        title = estimator_title(row.estimator)
        article = "the " if title.endswith("g-formula") else ""
        text = f"By {article}{title} the bias was {row.bias:.2g}"
        if pd.notna(row.coverage):
            text += (
                f", and the {view.level} interval ({method_label(row.method)}) covered the truth "
                f"in {row.coverage:.1%} of them (Monte Carlo standard error {row.coverage_se:.1%})"
            )
        if pd.notna(row.power):
            text += f" and excluded no effect in {row.power:.0%}"
        sentences.append(f"{text}.")
    return " ".join([*sentences, LIMITS])


def shown_tables(view: View) -> list[pd.DataFrame]:
    """Give the table of findings, and that of how like the real cohort the simulated ones are."""

    def shown(value: float) -> str:
        return f"{value:.3g}" if abs(value) < 100 else show_count(value)

    alike = view[RESEMBLANCE].set_index("quantity").map(shown).reset_index()
    caption = "The real cohort, beside the average of some simulated ones."
    return [coverage_table(view), with_caption(alike.rename(columns=str.capitalize), caption)]


def coverage_text(view: View) -> str:
    """Write the whole study as plain text, with its messages."""
    tables = [f"{table.attrs['caption']}\n{as_text(table)}" for table in shown_tables(view)]
    words = printable(coverage_sentences(view))
    return around(Sorted.in_manifest(view.manifest), [textwrap.fill(words, 98), *tables])


def plot_coverage(view: View, canvas: Canvas, measure: str | None) -> list[Axes]:
    """Draw bias, coverage and power side by side, with 95% Monte Carlo limits."""
    rows = _headline_rows(view, measure)
    words = _labels(view, rows)
    varying = list(words.columns[words.nunique() > 1]) or ["Estimator"]
    labels = [plain(", ".join(parts), 44) for parts in words[varying].to_numpy()]
    heights = np.array([label.count("\n") + 1.7 for label in labels])
    places = heights / 2 - np.cumsum(heights)
    bias = rows["bias"].to_numpy() + np.outer([0, -1.96, 1.96], rows["bias_se"])
    panels = [(f"Bias\n{plain(view.measure_label(rows['measure'].iloc[0]), 28)}", bias, 0.0)]
    if rows["coverage"].notna().any():
        panels.append(("Coverage (%)", _percent(rows, "coverage"), 100 * view.manifest.level))
    if rows["power"].notna().any():
        panels.append(("Power (%)", _percent(rows, "power"), np.nan))
    size = style.DOUBLE, 0.8 + style.LINE * heights.sum()
    with canvas.panels(*size, len(panels), len(panels), sharey=True) as axes:
        for ax, (label, values, aim) in zip(axes, panels, strict=True):
            for place, strategy, row in zip(places, rows["strategy"], values.T, strict=True):
                look = style.strategy_style(view.facts.strategies, strategy)
                draw_interval(ax, place, row, look, clip_on=False)
            if np.isnan(aim):
                ax.set_xlim(0, 100)
            else:
                ax.axvline(aim, color=style.GREY, linewidth=0.6, zorder=0)
            if aim > 0:
                ax.set_xlim(max(0, min(np.nanmin(values), aim - 10) - 2), 100)
            ax.set(xlabel=label, ylim=(-heights.sum(), 0))
            style.hide_left_axis(ax)
        axes[0].set_yticks(places, labels)
        return axes


def _percent(rows: pd.DataFrame, key: str) -> Array:
    """Give a column of shares and their Jeffreys limits, as percentages."""
    share, runs = rows[key].to_numpy(), rows["runs"].to_numpy()
    low, high = betaincinv(share * runs + 0.5, (1 - share) * runs + 0.5, [[0.025], [0.975]])
    return np.asarray(100 * np.array([share, np.minimum(low, share), np.maximum(high, share)]))
