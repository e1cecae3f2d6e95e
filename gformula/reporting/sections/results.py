"""The figures of the estimates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from gformula.reporting.best import looks_best
from gformula.reporting.choosing import choice_in_words, featured, with_featured
from gformula.reporting.figures import distributions, over_settings, over_time
from gformula.reporting.figures.forest import plot_forest
from gformula.reporting.figures.subgroups import plot_subgroup_forest
from gformula.reporting.figures.sweep import plot_family
from gformula.reporting.sections.base import Drawing
from gformula.reporting.summary import horizon_tables, result_tables
from gformula.reporting.view import View

MOST_LINES = 30  # of a forest plot
MAIN: dict[str, Any] = {"estimator": None, "method": None, "subgroup": ""}
AT_END: dict[str, Any] = MAIN | {"time": None}


def tables_of_results(view: View) -> list[pd.DataFrame]:
    return [*result_tables(view), *horizon_tables(view)]


def result_figures(view: View) -> Iterator[Drawing]:
    bands = ""
    if view.methods != ["none"]:
        bands = f" Bands are pointwise {view.level} confidence intervals."
    shown, choice = with_featured(view), choice_in_words(view)
    yield from _sweeps(view)
    yield from _over_time(shown, bands + choice)
    yield from _forests(view, shown, choice)
    yield from _over_a_setting(view, bands)
    if view.facts.bootstraps:
        yield from _replicates(view)


def _sweeps(view: View) -> Iterator[Drawing]:
    for number, family in enumerate(view.analysis.families, 1):
        caption = "The estimate under each rule of the sweep."
        if view.facts.bootstraps and len(family.swept) == 1:
            caption += f" The {view.level} band holds for all of them at once."
        if len(family.swept) == 1 and set(view.facts.strategies) - view.analysis.swept:
            caption += " Level lines are the other strategies."
        draw = partial(plot_family, view, family=family, label=None, measure=view.measure, **AT_END)
        yield Drawing(f"thresholds_{number}" if number > 1 else "thresholds", caption, draw)


def _over_time(view: View, bands: str) -> Iterator[Drawing]:
    def drawing(name: str, caption: str, measure: str, **keys: Any) -> Drawing:
        keys |= MAIN
        in_panels = over_time.bands_hide_each_other(view.select(measure, **keys))
        simultaneous = view.methods != ["none"] and "band_lower" in view.estimates
        simultaneous &= len(view.over_time(measure, **keys)) == len(view.select(measure, **keys))
        simultaneous &= in_panels or measure != view.measure
        plot = over_time.plot_panels if in_panels else over_time.plot_over_time
        caption += bands
        if simultaneous:
            caption += " With their paler margins the bands hold at all times at once."
        if in_panels:
            caption += " Thin lines are the other strategies."
        keys |= {"at_risk": measure == view.measure, "simultaneous": simultaneous}
        return Drawing(name, caption, partial(plot, view, measure=measure, **keys))

    if view.over_time(view.measure, **MAIN)["time"].nunique() > 1:
        yield drawing("curves", "Estimates over time under each strategy.", view.measure)
        if view.compared:
            caption = "Each strategy against the reference over time."
            yield drawing("contrasts", caption, view.headline_measure)
        if (view.estimates["measure"] == "competing_risk").any():
            caption = "The competing event's risk under each strategy."
            yield drawing("competing", caption, "competing_risk")
    for number, variable in enumerate(dict.fromkeys(filter(None, view.estimates["variable"])), 1):
        caption = "The mean among those at risk under each strategy."
        yield drawing(f"means_{number}", caption, "variable_mean", variable=variable)


def _forests(view: View, shown: View, choice: str) -> Iterator[Drawing]:
    measure = view.headline_measure if len(view.compared) > 1 else view.measure
    fits = len(view.facts.strategies) <= MOST_LINES
    draw = partial(plot_forest, view if fits else shown, by="strategy", measure=measure, **AT_END)
    yield Drawing("forest", f"Estimates at the last time.{'' if fits else choice}", draw)
    if len(view.facts.estimators) > 1:
        draw = partial(plot_forest, shown, by="estimator", measure=view.headline_measure, **AT_END)
        yield Drawing(
            "forest_estimators", f"Estimates at the last time, by estimator.{choice}", draw
        )
    if (groups := view.estimates["subgroup"].nunique()) > 1:
        names = [name for name in view.compared or view.facts.strategies if name in featured(view)]
        leading = [looks_best(view, family) for family in view.analysis.families]
        kept = sorted(names, key=lambda name: name not in leading)[
            : max(MOST_LINES // (groups + 1), 1)
        ]
        caption = "Estimates at the last time, by subgroup."
        if len(kept) < len(view.compared):
            caption += f" Only {len(kept)} of the {len(view.compared)} contrasts are shown."
        chosen = view.showing([name for name in names if name in kept])
        draw = partial(plot_subgroup_forest, chosen, measure=view.headline_measure, **AT_END)
        yield Drawing("forest_subgroups", caption, draw)


def _over_a_setting(view: View, bands: str) -> Iterator[Drawing]:
    if not view.analysis.families and (thresholds := over_settings.find_thresholds(view)):
        draw = partial(
            over_settings.plot_thresholds, view, thresholds=thresholds, label="Threshold"
        )
        yield Drawing(
            "thresholds",
            f"The estimate against the number in which the strategies' rules differ.{bands}",
            partial(draw, measure=view.measure, **AT_END),
        )
    if "sensitivity" in view.tables:
        yield Drawing(
            "sensitivity",
            f"The estimate as imputed values depart from missing at random.{bands}",
            partial(
                over_settings.plot_sensitivity,
                with_featured(view),
                measure=view.headline_measure,
                **AT_END,
            ),
        )


def _replicates(view: View) -> Iterator[Drawing]:
    focus = view.focus(None, estimator=None, strategy=None, subgroup="", time=None)
    if focus.is_withheld:
        return
    yield Drawing(
        "distributions",
        f"Each method's replicates, with its estimate and {view.level} interval.",
        partial(distributions.plot_distributions, focus),
    )
    if distributions.nested_panels(focus):
        yield Drawing(
            "nested",
            "Distributions within data sets. Ticks mark their point estimates.",
            partial(distributions.plot_nested, focus),
        )
