"""How the inverse probability weights are spread: as they are used, and stabilised."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.columns import show_number
from gformula.disclosure import blanked, is_small, significant
from gformula.errors import InputError, listing
from gformula.estimators.cohort.weighting.weights import Steps, Weights
from gformula.expressions.snapshot import Snapshot
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.outcomes import FOLLOWED
from gformula.plan.fitting import CompletedCohort
from gformula.prose import times_in_words
from gformula.reporting.figures.curves import plot_by_strategy, style_of
from gformula.reporting.figures.style import Axes, Canvas
from gformula.reporting.view import View
from gformula.topics.base import Guard, Study, Topic, diagnostic_figure, diagnostic_table

MUCH_FLOORED = 0.05  # of the total weight
FEW_EFFECTIVE = 30
UNREPRESENTED = 0.1  # the share of the cohort that the weights may miss, unless by chance
BEYOND_CHANCE = 4.0  # in standard errors, as there are many to look at
SPREAD = ("min", "median", "p99", "max", "floored", "floored_weight", "represented")
AVERAGES, EXTREMES = ["mean", "sd", "untruncated_mean"], ["min", "max", "untruncated_max"]
STABILISED = ["people", "mean", "sd", "min", "max", "effective_size"]
UNTRUNCATED = ["untruncated_mean", "untruncated_max"]


def weights_of(study: Study) -> Weights | None:
    """Give the followers' weights, if any estimator has them. Of several, take the last one's."""
    every = reversed(study.diagnostics.findings.values())
    return next((found.weights for found in every if found.weights), None)


def steps_under(weights: Weights, strategy: str) -> Iterator[tuple[Snapshot, Steps, Array]]:
    """Give each time's people, their weights under this strategy, and their sampling weights."""
    cohort = weights.completed.cohort
    for snapshot, steps in zip(weights.completed.snapshots, weights.under(strategy), strict=False):
        yield snapshot, steps, cohort.risk_sets.select(snapshot.index, cohort.weights)


def _weights_table(study: Study) -> pd.DataFrame | None:
    """Describe the weights of each strategy's followers at each time."""
    if not (weights := weights_of(study)):
        return None
    rows = []
    for strategy in study.plan.strategies:
        represented = 1.0
        for snapshot, steps, sampling in steps_under(weights, strategy):
            represented *= (sampling @ steps.uncensored) / (sampling @ steps.treated[0])
            keys = {"strategy": strategy, "time": study.plan.times[snapshot.index]}
            spread = _spread(steps, sampling, study.completed)
            rows.append(keys | spread | {"represented": represented})
    return pd.DataFrame(rows)


def _spread(steps: Steps, sampling: Array, completed: CompletedCohort) -> dict[str, Any]:
    """Summarise one time's weights among the followers."""
    positive, total = steps.uncensored[steps.uncensored > 0], steps.uncensored * sampling
    quantiles = np.percentile(positive, [0, 50, 99, 100]) if len(positive) else np.full(4, np.nan)
    return {
        "followers": completed.cohort.count(steps.uncensored > 0),
        **dict(zip(("min", "median", "p99", "max"), quantiles, strict=True)),
        "effective_size": _effective_size(total, completed),
        "floored": np.count_nonzero(steps.floored) / max(len(positive), 1),
        "floored_weight": total @ steps.floored / total.sum(),
    }


def _effective_size(totals: Array, completed: CompletedCohort) -> float:
    """Give the effective size of one time's weights, in which each person counts once."""
    by_person = np.bincount(completed.cohort.persons[: len(totals)], totals)
    return float(by_person.sum() ** 2 / (by_person @ by_person)) if by_person.any() else 0.0


def _stabilised_table(study: Study) -> pd.DataFrame | None:
    """Describe each estimator's stabilised weights at each time."""
    completed, times, rows = study.completed, study.plan.times, []
    for estimator, found in study.diagnostics.findings.items():
        by_strategy: dict[str, Iterable[tuple[Array, Array]]] = {}
        if weights := found.weights:
            by_strategy = {name: _stabilising(weights, name) for name in study.plan.strategies}
        if found.stabilised:  # these serve every strategy
            both = (found.stabilised.whole, found.stabilised.used)
            by_strategy[""] = zip(*map(completed.cohort.risk_sets.split, both), strict=True)
        rows += [
            {"estimator": estimator, "strategy": name, "time": time}
            | _described(completed, *at_time)
            for name, over_time in by_strategy.items()
            for time, at_time in zip(times, over_time, strict=False)
        ]
    columns = ["estimator", "strategy", "time", *STABILISED, *UNTRUNCATED]
    return pd.DataFrame(rows, columns=columns) if rows else None


def _stabilising(weights: Weights, strategy: str) -> Iterator[tuple[Array, Array]]:
    """Multiply each time's weights, untruncated and as used, by the plain chance of following."""
    following = 1.0
    for snapshot, steps, sampling in steps_under(weights, strategy):
        uncensored = steps.uncensored > 0
        following *= (sampling @ uncensored) / (sampling @ (steps.treated[0] > 0))
        yield following * steps.untruncated, following * steps.uncensored
        came_through = uncensored & (weights.completed.cohort.endings(snapshot.index) == FOLLOWED)
        following *= (sampling @ (steps.returning > 0)) / (sampling @ came_through)


def _described(completed: CompletedCohort, whole: Array, used: Array) -> dict[str, float]:
    """Summarise one time's stabilised weights that are not zero. `whole` is before truncation."""
    has_weight = whole > 0
    sampling = completed.cohort.weights[: len(whole)][has_weight]
    if not has_weight.any():
        return {"people": 0, "effective_size": 0.0}
    mean = np.average(used[has_weight], weights=sampling)
    return {
        "people": completed.cohort.count(has_weight),
        "mean": mean,
        "sd": np.sqrt(np.average((used[has_weight] - mean) ** 2, weights=sampling)),
        "min": used[has_weight].min(),
        "max": used.max(),
        "effective_size": _effective_size(used * completed.cohort.weights[: len(used)], completed),
        "untruncated_mean": np.average(whole[has_weight], weights=sampling),
        "untruncated_max": whole.max(),
    }


def _guarded_weights(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the weights of few followers, and if counts are hidden the extremes."""
    rule = guard.rule
    table = blanked(table, is_small(table["followers"], rule.fewest_described), SPREAD)
    if not rule.hides_counts:
        return table
    table = blanked(table, rule.is_of_few(table["floored"], table["followers"]), ["floored_weight"])
    table = table.assign(floored=rule.rough_shares(table["floored"], table["followers"]))
    table = rule.with_coarse(table, "followers", "effective_size")
    rough = {key: significant(table[key], 2) for key in SPREAD}
    return table.assign(**rough | {"min": np.nan, "max": np.nan})  # each is one person's own


def _guarded_stabilised(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the weights of few people, and if counts are hidden the extremes."""
    rule = guard.rule
    table = blanked(table, is_small(table["people"], rule.fewest_described), AVERAGES + EXTREMES)
    if not rule.hides_counts:
        return table
    rough = {key: significant(table[key], 2) for key in AVERAGES}
    table = table.assign(**rough | dict.fromkeys(EXTREMES, np.nan))  # each is one person's own
    return rule.with_coarse(table, "people", "effective_size")


def _are_unrepresentative(table: pd.DataFrame) -> "pd.Series[bool]":
    """Flag the rows whose weights stand for too few or too many, beyond chance."""
    gap = (table["represented"] - 1).abs()
    return (gap > UNREPRESENTED) & (gap * np.sqrt(table["effective_size"]) > BEYOND_CHANCE)


def troubled(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the rows where the floor holds much weight down, and those with few effective people."""
    floored = table[table["floored_weight"] > MUCH_FLOORED]
    return floored, table[table["effective_size"] < FEW_EFFECTIVE]


def first_of_each(rows: pd.DataFrame, clock: str) -> str:
    """Name each strategy among these rows, with its first time."""
    first = rows.drop_duplicates("strategy").itertuples()
    return listing(f"'{row.strategy}' at {clock} {show_number(row.time)}" for row in first)


def _weight_warnings(spread: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn of weights that the floor holds down, that miss the cohort, or that leave few."""
    plan, clock, (floored, few) = study.plan, study.clock, troubled(spread)
    closer = "report earlier 'times', or choose a strategy closer to practice."
    if len(floored):
        yield message(
            "weights_floored",
            f"From {first_of_each(floored, clock)}, up to {floored['floored_weight'].max():.0%} of "
            "the weight is held down by the floor, which leaves some confounding in the "
            "weighted estimates. Lower 'min_probability', which widens the intervals; or "
            f"{closer}",
            about=frozenset(floored["strategy"]),
        )
    # Truncated weights stand for fewer by design, and their effect is measured elsewhere.
    off = _are_unrepresentative(spread) & (not plan.settings.truncate)
    if len(rows := spread[off & ~spread["strategy"].isin(floored["strategy"])]):
        yield message(
            "weights_unrepresentative",
            f"From {first_of_each(rows, clock)}, the weighted followers stand for "
            f"{rows['represented'].iloc[0]:.0%} of the cohort, and not for all of it. Either "
            "some people could not follow that strategy, or the model of treatment or "
            "censoring is wrong. The weighted estimates may be biased.",
            about=frozenset(rows["strategy"]),
        )
    if len(few):
        yield message(
            "small_effective_sample",
            f"From {first_of_each(few, clock)}, the weights leave an effective sample of under "
            f"{FEW_EFFECTIVE}, so the weighted estimates are erratic and their intervals may "
            f"miss. {closer.capitalize()}",
            about=frozenset(few["strategy"]),
        )


def _stabilised_warnings(table: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn of a structural model's weights. Those of followers are judged as they are used."""
    plan, clock, findings = study.plan, study.clock, study.diagnostics.findings.values()
    if not (weights := next((found.stabilised for found in findings if found.stabilised), None)):
        return
    table = table[table["strategy"] == ""].assign(represented=weights.represented)
    table = table[: plan.reported[-1] + 1]
    if len(off := table[_are_unrepresentative(table)]):
        yield message(
            "weights_unrepresentative",
            f"At {times_in_words(off['time'][:1], clock)} the stabilised weights stand for "
            f"{off['represented'].iloc[0]:.0%} of the cohort, and not for all of it. Either some "
            "people could not have some treatment, or the model of treatment or censoring is "
            "wrong. The structural model's estimates may be biased.",
            about="stabilised",
        )
    if len(few := table[table["effective_size"] < FEW_EFFECTIVE]):
        yield message(
            "small_effective_sample",
            f"From {times_in_words(few['time'][:1], clock)}, the stabilised weights leave an "
            f"effective sample of under {FEW_EFFECTIVE}, so the structural model's estimates may "
            "be erratic. End follow-up earlier, or set 'truncate' in [estimation].",
            about="stabilised",
        )


def plot_weights(view: View, canvas: Canvas) -> list[Axes]:
    """Draw the weights' spread, their effective size and the share at the floor, over time."""
    table = weighted_rows(view, WEIGHTS)
    top, words = ("max", "largest") if table["max"].notna().any() else ("p99", "99th percentile")
    panels = {
        top: f"Weights: median to {words}",
        "effective_size": "Effective sample size",
        "floored": "Followers at the floor (%)",
    }
    axes = plot_by_strategy(view, canvas, table.assign(floored=100 * table["floored"]), panels)
    for strategy, rows in table.groupby("strategy", sort=False):
        shade = {"color": style_of(view, strategy)["color"], "alpha": 0.15, "linewidth": 0}
        axes[0].fill_between(rows["time"], rows["median"], rows[top], **shade)
    for ax, key in zip(axes, panels, strict=True):
        if not table[key].any():
            ax.set_ylim(0, 1)
    return axes


def weighted_rows(view: View, topic: Topic) -> pd.DataFrame:
    """Give the rows to draw from a table of the weights, or say that there are none."""
    if view[topic].empty:
        raise InputError('this result has no weights to show. They come with "ipw" and "tmle".')
    return view.only_shown(view[topic])


def _at_the_last_time(view: View) -> pd.DataFrame:
    last = view[WEIGHTS].drop_duplicates("strategy", keep="last")
    words = {"p99": "99th percentile", "effective_size": "effective size"}
    shown = last.drop(columns=["time", "floored_weight", "represented"])
    return shown.rename(columns=words | {"floored": "share at the floor"})


def _over_all_times(view: View) -> pd.DataFrame:
    """Pool each estimator's stabilised weights over time, by strategy."""
    table = view[STABILISED_WEIGHTS].dropna(subset="mean")
    table = table[table["strategy"].isin(["", *(view.shown or view.facts.strategies)])]
    table = table.assign(total=table["mean"] * table["people"])
    over_time = table.groupby(["estimator", "strategy"], sort=False).agg(
        total=("total", "sum"), people=("people", "sum"), min=("min", "min"), max=("max", "max")
    )
    over_time.insert(0, "mean", over_time.pop("total") / over_time.pop("people"))
    return over_time.reset_index().replace({"strategy": {"": "any"}})


CAPTION = "The inverse probability weights of those who had followed each strategy uncensored."
WEIGHTS = Topic(
    "weights",
    _guarded_weights,
    _weights_table,
    _weight_warnings,
    [
        diagnostic_figure("weights", CAPTION, plot_weights),
        diagnostic_table("The weights at the last time.", _at_the_last_time),
    ],
)
STABILISED_WEIGHTS = Topic(
    "stabilised_weights",
    _guarded_stabilised,
    _stabilised_table,
    _stabilised_warnings,
    [
        diagnostic_table(
            "The stabilised weights over all times. Their mean should be near 1.", _over_all_times
        )
    ],
)
