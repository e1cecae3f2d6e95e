"""The estimates themselves, how far the estimators differ, and the noise of simulating them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gformula.errors import listing
from gformula.estimators.cohort import ESTIMATORS
from gformula.inference.summary import COLUMNS
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.prose import capitalised, joined, times_in_words
from gformula.reporting.figures.distributions import nested_panels, plot_distributions, plot_nested
from gformula.reporting.figures.forest import MOST_LINES, plot_forest
from gformula.reporting.manuscript import captioned, estimates_table, with_caption
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import AT_END, View, estimator_title, interval_texts, method_label
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics import base
from gformula.topics.base import Drawing, Exhibit, Output, Section, Study, Text, Topic
from gformula.topics.weights import WEIGHTS

KEYS = ["estimator", "measure", "strategy", "reference", "subgroup", "time", "method"]
BANDS = ["band_lower", "band_upper"]
ESTIMATE_COLUMNS = [*KEYS, *COLUMNS[:4], "interval_end", "variable", *COLUMNS[4:], *BANDS]
FEW_EVENTS = 5
NOISY_SHARE = 0.2  # of a replicate's variance that is simulation noise
MOST_ROWS, MOST_HORIZONS, USUAL_HORIZONS = 24, 6, 3


def _warnings(estimates: pd.DataFrame, study: Study) -> Iterator[Message]:
    yield from _undefined_estimates(estimates, study.clock)
    yield from _few_weighted_events(estimates, study.tables.get(WEIGHTS), study.clock)
    yield from _identical_strategies(estimates, study.plan.outcome_kind.measure)


def _identical_strategies(estimates: pd.DataFrame, level: str) -> Iterator[Message]:
    """Warn of two strategies with the very same estimates, as from a rule that never varies."""
    rows = estimates[(estimates["measure"] == level) & (estimates["estimator"] != "observed")]
    curves = dict(iter(rows.groupby("strategy", sort=False)["estimate"]))
    for strategy, values in curves.items():
        # To within rounding, which depends on where in memory each strategy's sums lie.
        twin = next(name for name in curves if np.allclose(curves[name], values, 1e-12, 0, True))
        if twin != strategy:
            yield message(
                "identical_strategies",
                f"'{strategy}' gives exactly the estimates of '{twin}'. Check that its rule says "
                "what you mean.",
            )


def _undefined_estimates(estimates: pd.DataFrame, clock: str) -> Iterator[Message]:
    """Warn of estimates that are left blank, and say why."""
    with_variances = [name for name, estimator in ESTIMATORS.items() if estimator.has_variances]
    needs_none = (estimates["method"] == "none") | (
        (estimates["method"] == "rubin") & ~estimates["estimator"].isin(with_variances)
    )
    has_limits = estimates[["lower", "upper"]].notna().all(axis=1) | needs_none
    is_replicated = estimates["measure"].map(lambda name: MEASURES[name].is_replicated)
    rows = estimates[is_replicated & ~(has_limits & estimates["estimate"].notna())]
    is_ratio = rows["measure"].map(lambda name: MEASURES[name].is_ratio).astype(bool)
    empty = rows[~is_ratio]
    ratios = rows[is_ratio & ~rows["subgroup"].isin(empty["subgroup"])]
    if len(ratios):
        measures = joined([MEASURES[measure].words for measure in ratios["measure"].unique()])
        yield message(
            "undefined_ratio",
            f"The {measures} {'are' if ' and ' in measures else 'is'} left blank for "
            f"{listing(map(repr, ratios['strategy'].unique()), 4)} at "
            f"{times_in_words(ratios['time'], clock)}, because a risk there is zero, in the "
            "data or in some bootstrap samples. Report the risk difference instead.",
            about=frozenset(ratios["strategy"]),
        )
    weighted = empty["estimator"].map(lambda name: ESTIMATORS[name].weighs_followers).astype(bool)
    unfollowed = empty[weighted & (empty["reference"] == "") & (empty["subgroup"] == "")]
    if len(unfollowed):
        yield message(
            "undefined_estimate",
            f"The {joined(list(unfollowed['estimator'].unique()))} estimates are left blank "
            f"for {listing(map(repr, unfollowed['strategy'].unique()), 4)} at "
            f"{times_in_words(unfollowed['time'], clock)}, because nobody followed it that "
            "far, in the data or in some bootstrap samples. Report earlier 'times'.",
            about=frozenset(unfollowed["strategy"]),
        )
        empty = empty[~weighted]
    if len(empty):
        who = listing(f"'{name}'" if name else "everyone" for name in empty["subgroup"].unique())
        yield message(
            "undefined_estimate",
            f"Estimates are left blank for {who} at {times_in_words(empty['time'], clock)}, "
            "because nobody is there to average over, in the data or in some bootstrap "
            "samples. Use larger subgroups, or earlier 'times'.",
            about=who,
        )


def _few_weighted_events(
    estimates: pd.DataFrame, weights: pd.DataFrame | None, clock: str
) -> Iterator[Message]:
    """Warn where a weighted risk rests on the equivalent of few events.

    Resampling cannot show the heavily weighted events that a sample happens to lack.
    """
    weighted = [name for name, estimator in ESTIMATORS.items() if estimator.weighs_followers]
    risks = estimates[
        estimates["estimator"].isin(weighted)
        & (estimates["measure"] == "risk")
        & (estimates["subgroup"] == "")
        & estimates["lower"].notna()
    ]
    if weights is None or risks.empty:
        return
    risks = risks.merge(weights[["strategy", "time", "effective_size"]])
    if len(few := risks[risks["estimate"] * risks["effective_size"] < FEW_EVENTS]):
        yield message(
            "few_weighted_events",
            f"By {times_in_words(few['time'], clock)}, the weighted followers of "
            f"{listing(map(repr, few['strategy'].unique()), 4)} have the equivalent of under "
            f"{FEW_EVENTS} events. The intervals there are too narrow. "
            "Report other 'times', or use the parametric estimator.",
            about=frozenset(few["strategy"]),
        )


def _measures(view: View, are_main: bool) -> list[str]:
    """List the result's main measures, or its others."""
    present = view.estimates["measure"].unique()
    return [name for name in present if MEASURES[name].is_main == are_main]


def _is_long(view: View) -> bool:
    """Whether one table of every estimator, subgroup and strategy would be too long to read."""
    return len(view.select(view.measure, method=None, time=None)) > MOST_ROWS


def _main_tables(view: View) -> list[pd.DataFrame]:
    measures = _measures(view, are_main=True)
    return _in_parts(view, measures) if _is_long(view) else [estimates_table(view, measures)]


def _further_tables(view: View) -> Iterator[pd.DataFrame]:
    """Show any other measures, three to a table, and the interval methods side by side."""
    others, shown = _measures(view, are_main=False), view.with_featured()
    for measures in (others[start : start + 3] for start in range(0, len(others), 3)):
        if _is_long(view):
            yield of_featured(view, estimates_table(shown, measures, subgroup=""))
        else:
            yield estimates_table(view, measures)
    if len(view.methods) > 1:
        yield of_featured(view, _by_method(shown))


def of_featured(view: View, table: pd.DataFrame) -> pd.DataFrame:
    """End a table's caption by saying so, if it shows only the featured strategies."""
    table.attrs["caption"] += view.choice_in_words
    return table


def _in_parts(view: View, measures: list[str]) -> list[pd.DataFrame]:
    """Show every strategy for everyone, and then the featured ones by estimator and by subgroup."""
    shown, estimator = view.with_featured(), view.facts.estimators[0]
    is_mapped = len(view.facts.strategies) > MOST_ROWS and view.analysis.families
    tables = [estimates_table(shown if is_mapped else view, measures, estimator=None, subgroup="")]
    if is_mapped:
        of_featured(view, tables[0])
    if view.estimates["subgroup"].nunique() > 1:
        tables.append(of_featured(view, _by_subgroup(shown)))
    if len(view.facts.estimators) > 1:
        for table in tables:
            table.attrs["caption"] += f" They are by the {estimator_title(estimator)}."
        tables.append(of_featured(view, estimates_table(shown, measures, subgroup="")))
    return tables


def strategies_across(view: View, rows: pd.DataFrame, lines: str, heading: str) -> pd.DataFrame:
    """Tabulate the headline measure, with a line for each value of `lines`, by strategy."""
    names = sorted(rows["strategy"].unique(), key=lambda name: name == NATURAL_COURSE)
    rows = rows.assign(text=interval_texts(rows, view.headline_measure))
    table = rows.pivot(index=lines, columns="strategy", values="text")
    table = table.loc[rows[lines].unique(), names].rename(columns=view.label)
    return table.rename_axis(index=heading, columns=None).reset_index()


def _by_subgroup(view: View) -> pd.DataFrame:
    """Tabulate the headline quantity in each subgroup."""
    rows = view.select(view.headline_measure, estimator=None, method=None, time=None)
    table = strategies_across(view, rows, "subgroup", "Subgroup")
    table["Subgroup"] = [subgroup_in_words(view, label) for label in table["Subgroup"]]
    return with_caption(table, f"{view.headline}, by subgroup.")


def _by_method(view: View) -> pd.DataFrame:
    """Tabulate the headline quantity by every interval method."""
    rows = view.select(view.headline_measure, estimator=None, subgroup="", time=None)
    order = np.argsort(rows["method"].map(view.methods.index), kind="stable")
    rows = rows.assign(method=rows["method"].map(method_label)).iloc[order]
    table = strategies_across(view, rows, "method", "Interval")
    return with_caption(table, f"{view.headline}, by each interval method.")


def _at_several_times(view: View) -> Iterator[pd.DataFrame]:
    """Show the main measures for everyone, at the times asked for or a few evenly spread."""
    rows = view.select(view.measure, estimator=None, method=None, subgroup="")
    rows = rows.drop_duplicates("time").sort_values("time")
    times, ends = rows["time"].to_numpy(), rows["interval_end"].fillna(rows["time"]).to_numpy()
    if len(times) > (MOST_HORIZONS if view.analysis.estimation.times else USUAL_HORIZONS):
        targets = np.linspace(view.facts.starts_at, ends[-1], USUAL_HORIZONS + 1)[1:]
        times = np.unique(times[np.abs(ends[:, None] - targets).argmin(axis=0)])
    if len(times) > 1:
        keys: Any = {"time": list(times), "estimator": None, "subgroup": ""}
        measures = _measures(view, are_main=True)
        yield of_featured(view, estimates_table(view.with_featured(), measures, **keys))


def _e_values(view: View) -> Iterator[Text | pd.DataFrame]:
    """Explain and show the E-value of each featured risk ratio, and of its interval."""
    if "e_value" not in view.estimates or "risk_ratio" not in set(view.estimates["measure"]):
        return
    yield Text(
        "An unmeasured confounder would need a risk ratio of at least the E-value with both "
        "treatment and outcome, beyond the adjustment made, to explain the effect away "
        "(VanderWeele and Ding, Ann Intern Med 2017;167:268-274). It was derived for a "
        "single treatment time, so for a sustained strategy it is a rough guide."
    )
    rows = view.with_featured().select("risk_ratio", **AT_END)
    columns = {
        "Strategy": rows["strategy"].map(view.label),
        "Risk ratio": interval_texts(rows, "risk_ratio"),
        "E-value": rows["e_value"],
        "E-value of the interval": rows["e_value_limit"],
    }
    table = pd.DataFrame(columns).dropna(axis=1, how="all")
    for column in table.select_dtypes(float):
        table[column] = table[column].map("{:.2f}".format).replace("nan", "")
    title = capitalised(estimator_title(rows["estimator"].iloc[0]))
    against = f"{view.label(view.facts.reference)} {view.when(view.last_time)}".strip()
    yield with_caption(table, f"{title}: E-values against {against}.")


def _forests(view: View) -> Iterator[Drawing]:
    shown, choice = view.with_featured(), view.choice_in_words
    measure = view.headline_measure if len(view.compared) > 1 else view.measure
    fits = len(view.facts.strategies) <= MOST_LINES
    draw = partial(plot_forest, view if fits else shown, by="strategy", measure=measure, **AT_END)
    yield Drawing("forest", f"Estimates at the last time.{'' if fits else choice}", draw)
    if len(view.facts.estimators) > 1:
        draw = partial(plot_forest, shown, by="estimator", measure=view.headline_measure, **AT_END)
        caption = f"Estimates at the last time, by estimator.{choice}"
        yield Drawing("forest_estimators", caption, draw)


def _replicates(view: View) -> Iterator[Drawing]:
    """Draw the distribution of the headline estimate's replicates, unless it is withheld."""
    if not view.facts.bootstraps:
        return
    focus = view.focus(None, estimator=None, strategy=None, subgroup="", time=None)
    if focus.is_withheld:
        return
    caption = f"Each method's replicates, with its estimate and {view.level} interval."
    yield Drawing("distributions", caption, partial(plot_distributions, focus))
    if nested_panels(focus):
        caption = "Distributions within data sets. Ticks mark their point estimates."
        yield Drawing("nested", caption, partial(plot_nested, focus))


def _simulation_table(study: Study, replication: base.Replication) -> pd.DataFrame | None:
    """Tabulate the simulation noise in the estimate, and in one bootstrap replicate."""
    simulation = study.diagnostics.simulation
    if simulation is None:
        return pd.DataFrame()
    names = study.stored.estimators.names
    table = pd.DataFrame(study.stored.estimators.quantities).assign(
        replicate_sd=[simulation.replicate_sd.get(name, np.nan) for name in names],
        se=replication.estimates["se"][: len(names)].to_numpy(),
    )
    table = table[[name in simulation.replicate_sd for name in names]]
    table = table.drop(columns=["estimator", "interval_end"]).reset_index(drop=True)
    people = simulation.original or simulation.per_replicate
    repeats = people / simulation.per_replicate * study.schedule.shapes[0][0]
    return table.assign(mc_error=table["replicate_sd"] / np.sqrt(repeats))


def _simulation_noise(errors: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn where the simulation's noise widens the intervals."""
    is_last = errors["time"] == errors["time"].max()
    final = errors[is_last & (errors["se"] > 0) & (errors["variable"] == "")]
    share = ((final["replicate_sd"] / final["se"]) ** 2).groupby(final["measure"]).median()
    if share.max() > NOISY_SHARE:
        yield message(
            "simulation_noise",
            f"Simulation noise is about {min(share.max(), 1):.0%} of the variance of a bootstrap "
            f"replicate's {share.idxmax()}, which widens the intervals. Raise "
            "'bootstrap_simulations' to several times the number of people.",
            about="simulation",
        )


def _simulation_errors(view: View) -> Iterator[pd.DataFrame]:
    """Show the simulation's error in the headline quantity, beside its standard error."""
    if not view.facts.simulated:
        return
    errors = view[SIMULATION_ERROR]
    last = errors[
        (errors["time"] == view.last_time)
        & (errors["subgroup"] == "")
        & (errors["measure"] == view.headline_measure)
        & errors["strategy"].isin(view.featured)
    ]
    words = {"mc_error": "simulation error", "se": "standard error"}
    yield captioned(
        last[["measure", "strategy", *words]].rename(columns=words),
        "Monte Carlo error of the simulation, beside the standard error (not in percent).",
    )


ESTIMATES = Topic(
    "estimates",
    base.through_the_gate,
    derive=lambda _, replication: replication.estimates,
    check=_warnings,
    exhibits=[
        Exhibit(Section.TABLES, _main_tables, 0, Output.ALL),
        Exhibit(Section.TABLES, _further_tables, 2, Output.ALL),
        Exhibit(Section.TABLES, _at_several_times, 4, Output.MANUSCRIPT),
        Exhibit(Section.FIGURES, _forests, 2),
        Exhibit(Section.FIGURES, _replicates, 5),
        Exhibit(Section.ROBUSTNESS, _e_values, 1, Output.MANUSCRIPT),
    ],
)
SIMULATION_ERROR = Topic(
    "simulation_error",
    base.through_the_gate,
    derive=_simulation_table,
    check=_simulation_noise,
    exhibits=[Exhibit(Section.DIAGNOSTICS, _simulation_errors, 1)],
)
