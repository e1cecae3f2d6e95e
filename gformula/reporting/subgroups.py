"""Subgroups in the user's words, and the table of how far their effects differ."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.errors import InputError
from gformula.expressions.parser import parse
from gformula.measures import MEASURES, contrast_of
from gformula.prose import capitalised, joined
from gformula.reporting.choosing import choice_in_words, with_featured
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import View, estimator_title, interval_texts


def show_p(chance: float) -> str:
    if np.isnan(chance):
        return ""
    return "< 0.001" if chance < 0.001 else f"{chance:.3f}" if chance < 0.1 else f"{chance:.2f}"


def p_in_words(chance: float) -> str:
    return f"p {show_p(chance)}" if chance < 0.001 else f"p = {show_p(chance)}"


def has_differences(view: View) -> bool:
    return len(view.tables.get("subgroup_differences", ())) > 0


def factor_of(view: View, subgroups: pd.Series) -> pd.Series:
    return subgroups.map(view.tables["subgroups"].set_index("subgroup")["factor"])


def factor_in_words(view: View, factor: str) -> str:
    """Such as "Age", for age < 2."""
    try:
        names = sorted(parse(factor).names)
    except InputError:
        names = [factor]
    label = joined([view.label(name) for name in names])
    return f"{label} at time zero" if set(names) <= set(view.analysis.treatments) else label


def _differences(view: View, measure: str) -> pd.DataFrame:
    keys = {"estimator": None, "method": None, "time": None}
    return view.select(measure, view.tables["subgroup_differences"], **keys)


def difference_tables(view: View) -> list[pd.DataFrame]:
    if not has_differences(view):
        return []
    shown, ratio = with_featured(view), contrast_of(view.measure, "ratio")
    rows = _differences(shown, view.headline_measure)
    table = pd.DataFrame(
        {
            "Strategy": rows["strategy"].map(view.label),
            "Subgroup": [subgroup_in_words(view, label) for label in rows["subgroup"]],
            "Against": [subgroup_in_words(view, label) for label in rows["against"]],
        }
    )
    headings = {view.headline_measure: f"Difference in {MEASURES[view.headline_measure].words}s"}
    if MEASURES[view.headline_measure].in_percent:
        headings[view.headline_measure] += " (% points)"
    headings |= {ratio.name: "Ratio of risk ratios"} if ratio else {}
    for measure, heading in headings.items():
        rows = _differences(shown, measure)
        table[heading] = interval_texts(rows, measure)
        if rows["p_value_all"].notna().any():
            is_first = ~rows.assign(factor=factor_of(view, rows["subgroup"])).duplicated(
                ["strategy", "factor"]
            )
            chances = rows["p_value_all"].where(is_first).map(show_p)
            table["p (ratio)" if MEASURES[measure].is_ratio else "p"] = chances.to_numpy()
    reference, when = view.label(view.facts.reference), view.when(view.last_time)
    effect = f"each effect against {reference}"
    if table["Strategy"].nunique() == 1:
        effect = f"the effect of {table.pop('Strategy').iloc[0]} against {reference}"
    tests = " Each p-value tests all of a factor's subgroups at once." if "p" in table else ""
    table.attrs["caption"] = (
        f"How {f'{effect} {when}'.strip()} differs between subgroups, by the "
        f"{estimator_title(view.facts.estimators[0])}.{tests}{choice_in_words(view)}"
    )
    return [table]


def differences_in_words(view: View) -> Iterator[str]:
    """Only for a single comparison, as a list of many p-values would invite picking among them."""
    if not has_differences(view):
        return
    rows = _differences(view, view.headline_measure).dropna(subset="p_value_all")
    rows = rows[rows["strategy"] != "natural course"]
    if rows["strategy"].nunique() != 1:
        return
    rows = rows.assign(factor=factor_of(view, rows["subgroup"])).drop_duplicates("factor")
    tests = [
        f"{p_in_words(row.p_value_all)} for {factor_in_words(view, row.factor)}"
        for row in rows.itertuples()
    ]
    words = MEASURES[view.headline_measure].words
    yield capitalised(
        f"a test of whether the {words} differs between subgroups gives {joined(tests)}."
    )
