"""How the weights are spread, and whether they make followers look like everyone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.cohort import FOLLOWED
from gformula.data.columns import show_number
from gformula.errors import listing
from gformula.estimators.cohort.chances import treatment_equations
from gformula.estimators.cohort.support import terms_before
from gformula.estimators.cohort.weighting.weights import Steps, Weights
from gformula.messages import Message, message
from gformula.models.design import Design, Term, combined_design
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.prose import times_in_words

MUCH_FLOORED = 0.05  # of the total weight
FEW_EFFECTIVE = 30
STABILISED = (
    "people",
    "mean",
    "sd",
    "min",
    "max",
    "effective_size",
    "untruncated_mean",
    "untruncated_max",
)
UNBALANCED, UNREPRESENTED = 0.1, 0.1  # each must also be beyond chance:
BEYOND_CHANCE = 4.0  # in standard errors, as there are many to look at


def weight_tables(weights: Weights, estimator: str) -> dict[str, pd.DataFrame]:
    completed, plan = weights.completed, weights.completed.plan
    design, spread, balance, stabilised = _covariates(plan), [], [], []
    for strategy in plan.strategies:
        represented = following = 1.0
        for snapshot, steps in zip(completed.snapshots, weights.under(strategy), strict=False):
            sampling = completed.cohort.risk_sets.select(snapshot.index, completed.cohort.weights)
            keys = {"strategy": strategy, "time": plan.times[snapshot.index]}
            represented *= (sampling @ steps.uncensored) / (sampling @ steps.treated[0])
            spread.append(keys | _spread(steps, sampling, completed) | {"represented": represented})
            # Stabilised by the plain chance of following so far.
            following *= (sampling @ (steps.uncensored > 0)) / (sampling @ (steps.treated[0] > 0))
            both = following * steps.untruncated, following * steps.uncensored
            stabilised.append({"estimator": estimator} | keys | _stabilised(completed, *both))
            following *= (sampling @ (steps.returning > 0)) / (
                sampling @ _came_through(steps, completed, snapshot.index)
            )
            if steps.uncensored.any() and plan.strategies[strategy]:
                x = design.matrix([(snapshot, None)])
                balance += [keys | row for row in _balance(x, design, steps, sampling)]
    tables = {"weights": spread, "balance": balance, "stabilised_weights": stabilised}
    return {name: pd.DataFrame(rows) for name, rows in tables.items()}


def _came_through(steps: Steps, completed: CompletedCohort, index: int) -> Array:
    return np.asarray((steps.uncensored > 0) & (completed.cohort.endings(index) == FOLLOWED))


def _effective_size(totals: Array, completed: CompletedCohort) -> float:
    """Of one time's weights. Someone who is in several trials is still one person."""
    by_person = np.bincount(completed.persons[: len(totals)], totals)
    return float(by_person.sum() ** 2 / (by_person @ by_person)) if by_person.any() else 0.0


def _stabilised(completed: CompletedCohort, whole: Array, used: Array) -> dict[str, float]:
    """Of one time's rows that have any weight. `whole` is before any truncation."""
    has_weight = whole > 0
    sampling = completed.cohort.weights[: len(whole)][has_weight]
    if not has_weight.any():
        return dict.fromkeys(STABILISED, np.nan) | {"people": 0, "effective_size": 0.0}
    mean = np.average(used[has_weight], weights=sampling)
    return {
        "people": completed.count(has_weight),
        "mean": mean,
        "sd": np.sqrt(np.average((used[has_weight] - mean) ** 2, weights=sampling)),
        "min": used[has_weight].min(),
        "max": used.max(),
        "effective_size": _effective_size(used * completed.cohort.weights[: len(used)], completed),
        "untruncated_mean": np.average(whole[has_weight], weights=sampling),
        "untruncated_max": whole.max(),
    }


def stabilised_rows(
    completed: CompletedCohort, estimator: str, whole: Array, used: Array
) -> pd.DataFrame:
    """Of weights that serve every strategy, given for all rows."""
    split = completed.cohort.risk_sets.split
    return pd.DataFrame(
        {"estimator": estimator, "strategy": "", "time": time} | _stabilised(completed, *at_time)
        for time, *at_time in zip(completed.plan.times, split(whole), split(used), strict=True)
    )


def _are_unrepresentative(table: pd.DataFrame) -> "pd.Series[bool]":
    gap = (table["represented"] - 1).abs()
    return (gap > UNREPRESENTED) & (gap * np.sqrt(table["effective_size"]) > BEYOND_CHANCE)


def stabilised_warnings(plan: Plan, table: pd.DataFrame) -> Iterator[Message]:
    table, clock = (
        table[table["time"] <= plan.times[plan.reported[-1]]],
        plan.timeline.time or "time",
    )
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


def _spread(steps: Steps, sampling: Array, completed: CompletedCohort) -> dict[str, Any]:
    positive, total = steps.uncensored[steps.uncensored > 0], steps.uncensored * sampling
    quantiles = np.percentile(positive, [0, 50, 99, 100]) if len(positive) else np.full(4, np.nan)
    return {
        "followers": completed.count(steps.uncensored > 0),
        **dict(zip(("min", "median", "p99", "max"), quantiles, strict=True)),
        "effective_size": _effective_size(total, completed),
        "floored": np.count_nonzero(steps.floored) / max(len(positive), 1),
        "floored_weight": total @ steps.floored / total.sum(),
    }


def _covariates(plan: Plan) -> Design:
    """The terms of the treatments' and the outcome's models that precede any treatment."""
    treatments = [
        variable.name
        for variable in plan.variables
        if any(rule.column.name == variable.name for rule in plan.rules)
    ]
    equations = [last for name in treatments for last in treatment_equations(plan, name)[-1:]]
    distinct: dict[str, tuple[Design, list[Term]]] = {}
    for equation in (*equations, plan.outcome) if treatments else ():
        assert equation.model
        for term in terms_before(treatments[0], equation.model.design, plan):
            distinct.setdefault(term.label, (equation.model.design, [term]))
    return combined_design(distinct.values())


def _balance(x: Array, design: Design, steps: Steps, sampling: Array) -> Iterator[dict[str, Any]]:
    """Those who follow through this interval, against all who had followed until it."""

    def contrast(followers: Array, everyone: Array) -> tuple[Array, Array]:
        followers, everyone = (
            weights * sampling / (weights @ sampling) for weights in (followers, everyone)
        )
        centred = x - (x @ everyone)[:, None]
        scaled = centred / np.sqrt(centred**2 @ everyone)[:, None]
        return scaled @ followers, np.sqrt(scaled**2 @ (followers - everyone) ** 2)

    before = contrast(steps.uncensored > 0, steps.treated[0] > 0)[0]
    after, error = contrast(steps.uncensored, steps.treated[0])
    for position in np.flatnonzero(np.ptp(x[:, steps.treated[0] > 0], axis=1) > 0):
        found = {"before": before[position], "after": after[position], "se": error[position]}
        yield {"term": design.labels[position], **found}


def weight_warnings(plan: Plan, tables: dict[str, pd.DataFrame]) -> Iterator[Message]:
    spread, balance = tables["weights"], tables["balance"]

    def first_of_each(rows: pd.DataFrame) -> str:
        first = rows.drop_duplicates("strategy")
        clock = plan.timeline.time or "time"
        return listing(
            f"'{row.strategy}' at {clock} {show_number(row.time)}" for row in first.itertuples()
        )

    closer = "report earlier 'times', or choose a strategy closer to practice."
    if len(floored := spread[spread["floored_weight"] > MUCH_FLOORED]):
        yield message(
            "weights_floored",
            f"From {first_of_each(floored)}, up to {floored['floored_weight'].max():.0%} of "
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
            f"From {first_of_each(rows)}, the weighted followers stand for "
            f"{rows['represented'].iloc[0]:.0%} of the cohort, and not for all of it. Either "
            "some people could not follow that strategy, or the model of treatment or "
            "censoring is wrong. The weighted estimates may be biased.",
            about=frozenset(rows["strategy"]),
        )
    if len(few := spread[spread["effective_size"] < FEW_EFFECTIVE]):
        yield message(
            "small_effective_sample",
            f"From {first_of_each(few)}, the weights leave an effective sample of under "
            f"{FEW_EFFECTIVE}, so the weighted estimates are erratic and their intervals may "
            f"miss. {closer.capitalize()}",
            about=frozenset(few["strategy"]),
        )
    if len(balance) and not plan.settings.truncate:
        size = balance["after"].abs()
        rows = balance[(size > UNBALANCED) & (size > BEYOND_CHANCE * balance["se"])]
        if len(rows := rows[~rows["strategy"].isin([*floored["strategy"], *few["strategy"]])]):
            yield message(
                "weights_unbalanced",
                "After weighting, followers still differ from the rest in "
                f"{listing(rows['term'].unique(), 5)} (first under {first_of_each(rows)}), by "
                f"up to {rows['after'].abs().max():.2f} standard deviations. Add those terms "
                "to the treatment's formula, or make them more flexible there.",
                about=frozenset(rows["strategy"]),
            )
