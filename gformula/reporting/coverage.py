"""A coverage study as a table, sentences and files."""

import textwrap

import pandas as pd

from gformula.estimators.cohort import ESTIMATORS
from gformula.measures import MEASURES
from gformula.reporting.manuscript import as_text
from gformula.reporting.messages import Sorted, around
from gformula.reporting.narrative import quoted
from gformula.reporting.view import View, method_label

LIMITS = (
    "The simulation takes the analysis's fitted models as true, and values as missing at random. "
    "So it cannot reveal a fault in those models themselves, or unmeasured confounding."
)
IN_UNITS = ["truth", "bias", "bias_se", "sd", "width"]


def headline_rows(view: View, measure: str | None = None) -> pd.DataFrame:
    """At the last time, for everyone, in the units shown."""
    measure = measure or view.headline_measure
    rows = view.select(measure, subgroup="", time=None, variable=None).copy()
    rows[IN_UNITS] *= MEASURES[measure].shown_times
    order = {
        "estimator": view.facts.estimators,
        "strategy": list(dict.fromkeys([*view.compared, *view.facts.strategies])),
        "method": view.methods,
    }
    return rows.sort_values(list(order), key=lambda column: column.map(order[column.name].index))


def coverage_table(view: View) -> pd.DataFrame:
    def percent(share: float) -> str:
        return "" if pd.isna(share) else f"{100 * share:.1f}"

    rows = headline_rows(view)
    table = pd.DataFrame(
        {
            "Estimator": row.estimator,
            "Strategy": view.label(row.strategy),
            "Interval": method_label(row.method),
            "Truth": f"{row.truth:.3g}",
            "Bias": f"{row.bias:.2g} ({row.bias_se:.2g})",
            "Coverage (%)": percent(row.coverage)
            and f"{percent(row.coverage)} ({percent(row.coverage_se)})",
            "Power (%)": percent(row.power),
        }
        for row in rows.itertuples()
    )
    table = table.loc[:, (table != "").any()]
    against = f" against {view.label(view.facts.reference)}" if view.compared else ""
    table.attrs["caption"] = (
        f"{view.measure_label(view.headline_measure)}{against} {view.when(view.last_time)}".strip()
        + ", with Monte Carlo standard errors in brackets."
    )
    return table


def coverage_sentences(view: View) -> str:
    """For each estimator, its main interval of the first contrast."""
    rows, sentences = headline_rows(view).drop_duplicates("estimator"), []
    unit = MEASURES[view.headline_measure].unit_in_words
    first = rows.iloc[0]
    sentences.append(
        f"We simulated {len(view.replicates.imputed):,} cohorts like ours from our fitted models, "
        f"in which the true {MEASURES[first.measure].words} for {quoted(view, first.strategy)} "
        f"was {first.truth:.3g}{unit}."
    )
    for row in rows.itertuples():
        title = ESTIMATORS[row.estimator].title if row.estimator in ESTIMATORS else row.estimator
        text = (
            f"By {'the ' if title.endswith('g-formula') else ''}{title} the bias was {row.bias:.2g}"
        )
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
    def shown(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    alike = view.tables["resemblance"].set_index("quantity").map(shown).reset_index()
    alike.attrs["caption"] = "The real cohort, beside the average of some simulated ones."
    return [coverage_table(view), alike.rename(columns=str.capitalize)]


def coverage_text(view: View) -> str:
    tables = [f"{table.attrs['caption']}\n{as_text(table)}" for table in shown_tables(view)]
    words = "".join(filter(str.isprintable, coverage_sentences(view)))
    return around(Sorted.in_manifest(view.manifest), [textwrap.fill(words, 98), *tables])
