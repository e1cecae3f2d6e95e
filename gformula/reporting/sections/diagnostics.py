"""The notes, figures and tables by which a reader can check the analysis."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from gformula.reporting.choosing import with_featured
from gformula.reporting.figures.diagnostics import (
    plot_imputed,
    plot_missingness,
    plot_natural_course,
    plot_support,
)
from gformula.reporting.figures.weights import plot_balance, plot_weights
from gformula.reporting.messages import Sorted
from gformula.reporting.sections.base import Content, Drawing, Listing, captioned
from gformula.reporting.summary import by_time_table
from gformula.reporting.view import View, interval_texts


def diagnostics(view: View) -> Iterator[Content]:
    if notes := Sorted.in_manifest(view.manifest).notes:
        yield Listing([note.text for note in notes])
    yield from diagnostic_figures(with_featured(view))
    yield from _diagnostic_tables(with_featured(view))


def diagnostic_figures(view: View) -> Iterator[Drawing]:
    tables, over_time = view.tables, len(view.facts.times) > 1
    if len(tables["natural_course"]) and over_time:
        yield Drawing(
            "natural_course",
            "The modelled natural course against what was observed, weighted for any loss to "
            "follow-up. Bars are approximate 95% limits.",
            partial(plot_natural_course, view, variable=None, estimator=None),
        )
    if len(tables["support"]) and over_time:
        yield Drawing(
            "support",
            "Support for each strategy. The chance is the fitted mean among those who had "
            "followed it so far.",
            partial(plot_support, view),
        )
    if "weights" in tables and over_time:
        yield Drawing(
            "weights",
            "The inverse probability weights of those who had followed each strategy uncensored.",
            partial(plot_weights, view),
        )
    if len(tables.get("balance", ())):
        yield Drawing(
            "balance",
            "Those who followed each strategy through an interval, against all who had followed "
            "it until then. Each mark is one interval, and the band is 0.1 either side of no "
            "difference.",
            partial(plot_balance, view),
        )
    if tables["missingness"]["missing"].any():
        yield Drawing(
            "missingness",
            "The percentage of values that is missing.",
            partial(
                plot_missingness,
                tables["missingness"],
                label=view.label,
                time_label=view.cohort_time_label,
            ),
        )
    if len(tables["imputed_values"]):
        yield Drawing(
            "imputed",
            "Observed values and the first imputation. Boxes show quartiles, and whiskers the 5th "
            "and 95th percentiles. They may differ where missingness depends on other variables.",
            partial(plot_imputed, tables["imputed_values"], label=view.label, variable=None),
        )


def _stabilised(view: View) -> pd.DataFrame:
    table = view.tables["stabilised_weights"].dropna(subset="mean")
    table = table[table["strategy"].isin(["", *(view.shown or view.facts.strategies)])]
    table = table.assign(total=table["mean"] * table["people"])
    over_time = table.groupby(["estimator", "strategy"], sort=False).agg(
        total=("total", "sum"), people=("people", "sum"), min=("min", "min"), max=("max", "max")
    )
    over_time.insert(0, "mean", over_time.pop("total") / over_time.pop("people"))
    return over_time.reset_index().replace({"strategy": {"": "any"}})


def _diagnostic_tables(view: View) -> Iterator[pd.DataFrame]:
    tables = view.tables
    yield captioned(by_time_table(tables), "People, events and missing values in each interval.")
    if len(tables["support"]) and len(view.facts.times) == 1:
        yield captioned(tables["support"].drop(columns="time"), "Support for each strategy.")
    if "weights" in tables:
        last = tables["weights"].drop_duplicates("strategy", keep="last")
        words = {"p99": "99th percentile", "effective_size": "effective size"}
        shown = last.drop(columns=["time", "floored_weight", "represented"])
        yield captioned(
            shown.rename(columns=words | {"floored": "share at the floor"}),
            "The weights at the last time.",
        )
    if "stabilised_weights" in tables:
        yield captioned(
            _stabilised(view), "The stabilised weights over all times. Their mean should be near 1."
        )
    if len(errors := tables["simulation_error"]) and view.facts.simulated:
        last = errors[
            (errors["time"] == view.last_time)
            & (errors["subgroup"] == "")
            & (errors["measure"] == view.headline_measure)
            & errors["strategy"].isin(view.shown or view.facts.strategies)
        ]
        shown = last[["measure", "strategy", "mc_error", "se"]].rename(
            columns={"mc_error": "simulation error", "se": "standard error"}
        )
        yield captioned(
            shown,
            "Monte Carlo error of the simulation, beside the standard error (not in percent).",
        )
    if "sensitivity" in tables:
        rows = view.select(
            view.headline_measure,
            tables["sensitivity"],
            estimator=None,
            method=None,
            subgroup="",
            time=None,
        )
        yield captioned(
            rows[["strategy", "delta"]].assign(
                estimate=interval_texts(rows, view.headline_measure)
            ),
            f"{view.measure_label(view.headline_measure)} for each delta.",
        )
    if "finer_grid" in tables:
        shown = tables["finer_grid"].drop(columns="mc_error")
        yield captioned(
            shown,
            "Estimates at the last time, on this grid and on one twice as fine. Both have their "
            "own random draws and no bootstrap, so the first may differ a little from the answer.",
        )
    if len(tables["imputation_models"]):
        yield captioned(tables["imputation_models"], "Imputation models.")
    if len(tables["failures"]):
        yield captioned(tables["failures"], "Failed replicates.")
