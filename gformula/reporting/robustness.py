"""How far the answer holds: other analyses beside the main one, and E-values."""

import numpy as np
import pandas as pd

from gformula.prose import capitalised
from gformula.reporting.view import (
    View,
    by_preference,
    estimator_title,
    interval_texts,
    once_per_view,
    show_count,
)
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE, MAIN

NAMES = {MAIN: "Main analysis", CRUDE: "Crude (no adjustment)", COMPLETE_CASES: "Complete cases"}


def has_alternatives(view: View) -> bool:
    return "alternatives" in view.tables and view.tables["alternatives"]["analysis"].nunique() > 1


def compared_measure(view: View) -> str:
    """The headline measure, unless one of the user's alternatives lacks it, or all others do."""
    table = view.tables["alternatives"]
    with_it = set(table.loc[table["measure"] == view.headline_measure, "analysis"])
    suffices = len(with_it) > 1 and with_it >= set(view.analysis.alternatives)
    return view.headline_measure if suffices else view.measure


def compared_rows(view: View, measure: str) -> pd.DataFrame:
    """Each analysis by its first estimator and main interval, with a `label` for what differs."""
    table, parts = view.tables["alternatives"], list[pd.DataFrame]()
    main = view.select(measure, table[table["analysis"] == MAIN]).iloc[0]
    table = table[(table["measure"] == measure) & (table["subgroup"] == "")]
    if view.shown is not None:  # an alternative's own strategies stay
        table = table[
            table["strategy"].isin(view.shown) | ~table["strategy"].isin(view.facts.strategies)
        ]
    for name, rows in table.groupby("analysis", sort=False):
        rows = rows[rows["estimator"] == rows["estimator"].iloc[0]]
        rows = rows[rows["method"] == by_preference(rows["method"])[0]]
        label, alternative = NAMES.get(name, view.label(name)), rows.iloc[0]
        remarks = []
        if (
            alternative.estimator not in (main.estimator, CRUDE)
            and alternative.estimator not in label.lower()
        ):
            remarks.append(estimator_title(alternative.estimator))
        if alternative.outcome != main.outcome:
            remarks.append(f"for {view.label(alternative.outcome)}")
        if alternative.time_zero != main.time_zero:
            remarks.append(f"from {view.moment(alternative.time_zero)}")
        if alternative.reference != main.reference:
            remarks.append(f"against {view.label(alternative.reference)}")
        if not np.isclose(_horizon(alternative), _horizon(main)):
            remarks.append(f"at {view.moment(_horizon(alternative))}")
        parts.append(rows.assign(label=f"{label} ({', '.join(remarks)})" if remarks else label))
    return pd.concat(parts, ignore_index=True)


def _horizon(row: pd.Series) -> float:
    return float(row.time if np.isnan(row.interval_end) else row.interval_end)


@once_per_view
def alternatives_tables(view: View) -> list[pd.DataFrame]:
    if not has_alternatives(view):
        return []
    measure = compared_measure(view)
    rows = compared_rows(view, measure)
    rows = rows.assign(text=interval_texts(rows, measure))
    strategies = sorted(rows["strategy"].unique(), key=lambda name: name == "natural course")
    lines = [
        [
            of_analysis["label"].iloc[0],
            show_count(of_analysis["people"].iloc[0]),
            *of_analysis.set_index("strategy")["text"].reindex(strategies, fill_value=""),
        ]
        for _, of_analysis in rows.groupby("analysis", sort=False)
    ]
    table = pd.DataFrame(lines, columns=["Analysis", "People", *map(view.label, strategies)])
    reference = rows["reference"].iloc[0]
    against = f" against {view.label(reference)}" if reference else ""
    table.attrs["caption"] = (
        f"{view.measure_label(measure)}{against} {view.when(view.last_time)}".strip()
        + ", by each analysis."
    )
    return [table]


@once_per_view
def e_value_tables(view: View) -> list[pd.DataFrame]:
    if "e_value" not in view.estimates or "risk_ratio" not in set(view.estimates["measure"]):
        return []
    rows = view.select("risk_ratio", estimator=None, method=None, subgroup="", time=None)
    columns = {
        "Strategy": rows["strategy"].map(view.label),
        "Risk ratio": interval_texts(rows, "risk_ratio"),
        "E-value": rows["e_value"],
        "E-value of the interval": rows["e_value_limit"],
    }
    table = pd.DataFrame(columns).dropna(axis=1, how="all")
    table = table.map(
        lambda cell: f"{cell:.2f}".replace("nan", "") if isinstance(cell, float) else cell
    )
    table.attrs["caption"] = (
        f"{capitalised(estimator_title(rows['estimator'].iloc[0]))}: E-values against "
        f"{view.label(view.facts.reference)} {view.when(view.last_time)}".strip()
        + "."
    )
    return [table]
