"""The figures of the estimates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from gformula.reporting.figures import distributions, over_settings, over_time
from gformula.reporting.figures.forest import plot_forest
from gformula.reporting.sections.base import Drawing
from gformula.reporting.view import View

MAIN: dict[str, Any] = {"estimator": None, "method": None, "subgroup": ""}
AT_END: dict[str, Any] = MAIN | {"time": None}


def result_figures(view: View) -> Iterator[Drawing]:
    bands = ""
    if view.methods != ["none"]:
        bands = f" Bands are pointwise {view.level} confidence intervals."
    yield from _over_time(view, bands)
    yield from _forests(view)
    yield from _over_a_setting(view, bands)
    if view.facts.bootstraps:
        yield from _replicates(view)


def _over_time(view: View, bands: str) -> Iterator[Drawing]:
    def drawing(name: str, caption: str, measure: str, **keys: Any) -> Drawing:
        keys |= MAIN
        in_panels = over_time.bands_hide_each_other(view.select(measure, **keys))
        simultaneous = bool(bands) and "band_lower" in view.estimates
        simultaneous &= in_panels or measure != view.measure
        plot = over_time.plot_panels if in_panels else over_time.plot_over_time
        caption += bands
        if simultaneous:
            caption += " With their paler margins they hold at all times at once."
        if in_panels:
            caption += " Thin lines are the other strategies."
        keys |= {"at_risk": measure == view.measure, "simultaneous": simultaneous}
        return Drawing(name, caption, partial(plot, view, measure=measure, **keys))

    if view.select(view.measure)["time"].nunique() > 1:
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


def _forests(view: View) -> Iterator[Drawing]:
    forest = partial(plot_forest, view, **AT_END)
    measure = view.headline_measure if len(view.compared) > 1 else view.measure
    yield Drawing(
        "forest", "Estimates at the last time.", partial(forest, by="strategy", measure=measure)
    )
    for by in ("subgroup", "estimator"):
        if view.select(view.measure)[by].nunique() > 1:
            draw = partial(forest, by=by, measure=view.headline_measure)
            yield Drawing(f"forest_{by}s", f"Estimates at the last time, by {by}.", draw)


def _over_a_setting(view: View, bands: str) -> Iterator[Drawing]:
    if thresholds := over_settings.find_thresholds(view):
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
            partial(over_settings.plot_sensitivity, view, measure=view.headline_measure, **AT_END),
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
