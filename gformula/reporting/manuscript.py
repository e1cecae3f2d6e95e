"""Tables for a manuscript, in which the user's words can only ever be words."""

import html
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gformula.errors import InputError, suggest
from gformula.measures import MEASURES
from gformula.prose import capitalised
from gformula.reporting.latex.tables import latex_tables
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import View, interval_texts, method_label


def estimates_table(
    view: View,
    measures: list[str] | None = None,
    method: str | None = None,
    time: float | Sequence[float] | None = None,
    **only: Any,
) -> pd.DataFrame:
    """Tabulate estimates by strategy, and by estimator, subgroup and time if there are several."""
    present = list(dict.fromkeys(view.estimates["measure"]))
    times = list(np.ravel(np.array(time, dtype=object)))
    if not times:
        raise InputError("'time' is an empty list. Leave it out for the last time.")

    def rows_of(measure: str) -> pd.DataFrame:
        rows = view.select(measure, method=method, **only)
        return rows[rows["time"].isin(times)]  # a contrast may be withheld at some of them

    base = pd.concat([view.select(view.measure, method=method, time=at, **only) for at in times])
    keys, first = ["estimator", "subgroup", "time", "strategy"], base.iloc[0]
    times, method = list(base["time"].unique()), first.method
    order = pd.DataFrame({key: pd.factorize(base[key])[0] for key in keys})
    table = base[keys].iloc[order.sort_values(keys).index].drop_duplicates().reset_index(drop=True)
    for measure in measures or [m for m in present if not MEASURES[m].of_a_variable]:
        for variable, of_variable in rows_of(measure).groupby("variable", sort=False):
            texts = of_variable[keys].assign(text=interval_texts(of_variable, measure))
            absent = np.where(table["strategy"] == view.facts.reference, "Reference", "withheld")
            found = table[keys].merge(texts, "left")["text"]
            table[view.measure_label(measure, variable)] = found.mask(found.isna(), absent)
    constant = [key for key in keys[:3] if table[key].nunique() == 1]
    table["strategy"] = table["strategy"].map(view.label)
    table["subgroup"] = [subgroup_in_words(view, label) for label in table["subgroup"]]
    table["time"] = [capitalised(view.when(at)) for at in table["time"]]
    table = table.drop(columns=constant).rename(columns={key: key.capitalize() for key in keys})
    interval = ""
    if first.method != "none":
        interval = f", with {view.level} confidence intervals ({method_label(first.method)})"
    when = view.when(first.time) if len(times) == 1 else "over time"
    return with_caption(table, f"{f'Estimates {when}'.strip()}{view.conditions}{interval}.")


def cells_of(table: pd.DataFrame, minus: bool = True) -> list[list[str]]:
    """Give a table's heading and rows as texts, with true minus signs if `minus`."""

    def clean(cell: object) -> str:
        text = " ".join(str(cell).split())
        is_interval = re.fullmatch(r"-?[\d.]+( \(-?[\d.]+ to -?[\d.]+\))?", text)
        return text.replace("-", "\N{MINUS SIGN}") if minus and is_interval else text

    return [list(map(clean, row)) for row in (table.columns, *table.to_numpy())]


def printable(text: str) -> str:
    """Drop the letters that a terminal would obey and not show."""
    return "".join(filter(str.isprintable, text))


def as_text(table: pd.DataFrame) -> str:
    rows = [list(map(printable, row)) for row in cells_of(table, minus=False)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_markdown(table: pd.DataFrame) -> str:
    def escape(text: str) -> str:
        return html.escape(re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", text), quote=False)

    header, *rows = [f"| {' | '.join(map(escape, row))} |" for row in cells_of(table)]
    rule = "|" + " --- |" * table.shape[1]
    return "\n".join([escape(table.attrs["caption"]), "", header, rule, *rows, ""])


def as_latex(table: pd.DataFrame) -> str:
    return latex_tables(table.attrs["caption"], cells_of(table))


def as_html(table: pd.DataFrame) -> str:
    """Write a table as HTML.

    Styles are inline, so that they survive being pasted into Word.
    """

    def row(tag: str, cells: list[str], rule: str) -> str:
        # The number format keeps a leading = as text if the table goes on to Excel.
        style = f"padding:3pt 8pt;text-align:left;vertical-align:top;mso-number-format:'\\@';{rule}"
        tagged = "".join(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{tagged}</tr>"

    header, *rows = cells_of(table)
    rule = "border-bottom:1px solid;"
    body = [row("td", cells, rule if cells is rows[-1] else "") for cells in rows]
    words = html.escape(table.attrs.get("caption", ""))
    caption = f'<caption style="text-align:left">{words}</caption>'
    head = row("th", header, f"border-top:1px solid;{rule}")
    rows_html = f"<thead>{head}</thead><tbody>{''.join(body)}</tbody>"
    return f'<table style="border-collapse:collapse">{caption}{rows_html}</table>'


FORMATS = {"markdown": as_markdown, "latex": as_latex, "html": as_html, "text": as_text}


def formatted(table: pd.DataFrame, kind: str) -> str:
    if kind not in FORMATS:
        raise InputError(f"there is no table format '{kind}'. {suggest(kind, FORMATS)}")
    return FORMATS[kind](table)


def with_caption(table: pd.DataFrame, caption: str) -> pd.DataFrame:
    """Give a table of texts its caption."""
    table.attrs["caption"] = caption
    return table


def captioned(table: pd.DataFrame, caption: str) -> pd.DataFrame:
    """Write a table's numbers to four digits, and give it a caption."""
    shown = table.map(
        lambda cell: "" if pd.isna(cell) else f"{cell:.4g}" if isinstance(cell, float) else cell
    )
    return with_caption(shown, caption)


def inference_table(estimates: pd.DataFrame, level: float) -> pd.DataFrame:
    """Tabulate the estimates of `infer` or `pool` for a reader."""
    rows = []
    for quantity, own in estimates.groupby("quantity", sort=False):
        texts = interval_texts(own, "", least=2)
        rows += [(quantity, *pair) for pair in zip(own["method"], texts, strict=True)]
    table = pd.DataFrame(rows, columns=["Quantity", "Method", f"Estimate ({100 * level:.4g}% CI)"])
    return with_caption(table, "Estimates and confidence intervals.")
