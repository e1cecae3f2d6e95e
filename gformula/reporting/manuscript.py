"""Tables for a manuscript, in which the user's words can only ever be words."""

import html
import re

import pandas as pd

from gformula.errors import InputError, suggest
from gformula.measures import MEASURES
from gformula.reporting.latex.tables import latex_tables
from gformula.reporting.view import View, interval_texts, method_label


def estimates_table(
    view: View,
    measures: list[str] | None = None,
    method: str | None = None,
    time: float | None = None,
) -> pd.DataFrame:
    """One row per strategy, and per estimator and subgroup where there are several."""
    present = list(dict.fromkeys(view.estimates["measure"]))
    base = view.select(view.measure, method=method, time=time)
    keys, first = ["estimator", "subgroup", "strategy"], base.iloc[0]
    order = [
        base[key].map({value: i for i, value in enumerate(dict.fromkeys(base[key]))})
        for key in keys
    ]
    base = base.loc[pd.concat(order, axis=1).sort_values(keys).index]
    table = base[keys].reset_index(drop=True)
    for measure in measures or [m for m in present if not MEASURES[m].of_a_variable]:
        rows = view.select(measure, method=first.method, time=first.time)
        for variable, of_variable in rows.groupby("variable", sort=False):
            texts = of_variable[keys].assign(text=interval_texts(of_variable, measure))
            table[view.measure_label(measure, variable)] = (
                table[keys].merge(texts, "left")["text"].fillna("Reference")
            )
    table["strategy"] = table["strategy"].map(view.label)
    table["subgroup"] = table["subgroup"].map(lambda name: view.label(name or "Everyone"))
    constant = [key for key in keys[:2] if table[key].nunique() == 1]
    table = table.drop(columns=constant).rename(columns={key: key.capitalize() for key in keys})
    interval = (
        ""
        if first.method == "none"
        else f", with {view.level} confidence intervals ({method_label(first.method)})"
    )
    table.attrs["caption"] = (
        " ".join(filter(None, ["Estimates", view.when(first.time)]))
        + f"{view.conditions}{interval}."
    )
    return table


def methods_table(view: View) -> pd.DataFrame:
    """The headline quantity by every interval method."""
    measure = view.headline_measure
    rows = view.select(measure, estimator=None, subgroup="", time=None)
    rows = rows.assign(text=interval_texts(rows, measure))
    table = rows.pivot(index="method", columns="strategy", values="text").loc[
        view.methods, view.compared or rows["strategy"].unique()
    ]
    table = (
        table.rename(index=method_label, columns=view.label)
        .rename_axis(index="Interval", columns=None)
        .reset_index()
    )
    against = f" against {view.label(view.facts.reference)}" if view.compared else ""
    table.attrs["caption"] = (
        f"{view.measure_label(measure)}{against} {view.when(view.last_time)}".strip()
        + ", by each interval method."
    )
    return table


def differences_table(view: View) -> pd.DataFrame:
    """Between estimators, in the headline quantity."""
    measure, table = view.headline_measure, view.tables["estimator_differences"]
    rows = view.select(measure, table, method=None, subgroup="", time=None)
    rows = rows.assign(
        text=interval_texts(rows, measure), pair=rows["estimator"] + " less " + rows["against"]
    )
    shown = rows.pivot(index="pair", columns="strategy", values="text")
    shown = shown.loc[rows["pair"].unique(), view.compared or rows["strategy"].unique()]
    shown = shown.rename(columns=view.label).rename_axis(index="Estimators", columns=None)
    shown = shown.reset_index()
    intervals = f", with {view.level} intervals" if rows["lower"].notna().any() else ""
    shown.attrs["caption"] = (
        f"{view.measure_label(measure)} {view.when(view.last_time)}".strip()
        + f": how far the estimators differ{intervals}."
    )
    return shown


def _cells(table: pd.DataFrame, minus: bool = True) -> list[list[str]]:
    def clean(cell: object) -> str:
        text = " ".join(str(cell).split())
        is_interval = re.fullmatch(r"-?[\d.]+( \(-?[\d.]+ to -?[\d.]+\))?", text)
        return text.replace("-", "\N{MINUS SIGN}") if minus and is_interval else text

    return [list(map(clean, row)) for row in (table.columns, *table.to_numpy())]


def as_text(table: pd.DataFrame) -> str:
    rows = [
        ["".join(filter(str.isprintable, cell)) for cell in row]
        for row in _cells(table, minus=False)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_markdown(table: pd.DataFrame) -> str:
    def escape(text: str) -> str:
        return html.escape(re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", text), quote=False)

    header, *rows = [f"| {' | '.join(map(escape, row))} |" for row in _cells(table)]
    return "\n".join(
        [escape(table.attrs["caption"]), "", header, "|" + " --- |" * table.shape[1], *rows, ""]
    )


def as_latex(table: pd.DataFrame) -> str:
    return latex_tables(table.attrs["caption"], _cells(table))


def as_html(table: pd.DataFrame) -> str:
    """Styles are inline, so that they survive being pasted into Word."""

    def row(tag: str, cells: list[str], rule: str) -> str:
        # The number format keeps a leading = as text if the table goes on to Excel.
        style = f"padding:3pt 8pt;text-align:left;vertical-align:top;mso-number-format:'\\@';{rule}"
        return (
            "<tr>"
            + "".join(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for cell in cells)
            + "</tr>"
        )

    header, *rows = _cells(table)
    rule = "border-bottom:1px solid;"
    body = [row("td", cells, rule if cells is rows[-1] else "") for cells in rows]
    caption = (
        f'<caption style="text-align:left">{html.escape(table.attrs.get("caption", ""))}</caption>'
    )
    head = row("th", header, f"border-top:1px solid;{rule}")
    rows_html = f"<thead>{head}</thead><tbody>{''.join(body)}</tbody>"
    return f'<table style="border-collapse:collapse">{caption}{rows_html}</table>'


FORMATS = {"markdown": as_markdown, "latex": as_latex, "html": as_html, "text": as_text}


def formatted(table: pd.DataFrame, kind: str) -> str:
    if kind not in FORMATS:
        raise InputError(f"there is no table format '{kind}'. {suggest(kind, FORMATS)}")
    return FORMATS[kind](table)
