"""Warnings, in plain words, from the diagnostics of a cohort analysis."""

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparation import Prepared
from gformula.analysis.cohort.structure import structure_warnings
from gformula.data.columns import show_number
from gformula.errors import count_of, listing
from gformula.estimators.cohort.diagnostics import Diagnostics
from gformula.estimators.cohort.support import UNLIKELY
from gformula.expressions.syntax import name
from gformula.imputation.diagnostics import chain_warnings
from gformula.plan.checks import filled_at_random
from gformula.plan.plan import Plan
from gformula.plan.rules import outcomes_of

FEW_FOLLOWERS = 10
MANY_UNLIKELY = 0.1
DRIFT_ERRORS = 3.0  # a drift must exceed chance, and also one of the two sizes below
DRIFT_SD, DRIFT_RISK = 0.2, 0.1
NOISY_SHARE = 0.2  # of a replicate's variance that is simulation noise


def cautions(
    prepared: Prepared, diagnostics: Diagnostics, tables: dict[str, pd.DataFrame]
) -> list[str]:
    plan = prepared.plan
    clock = prepared.spec.time or "time"
    found = [
        f"In {model}, the term {term} cannot be estimated, because in the data it is constant or "
        f"follows from other terms. Strategy '{strategy}' depends on it at {clock} "
        f"{listing(map(show_number, sorted(set(times))), 5)}, where it is given no effect. "
        f"Simplify "
        "that model, or change the strategy to one that some people follow."
        for findings in diagnostics.findings.values()
        for (model, term, strategy), times in findings.unestimable.items()
    ]
    found += _poor_support(plan, tables["support"], clock) + _drift(tables["natural_course"], clock)
    found += _extrapolation(prepared) + structure_warnings(plan)
    for estimator in prepared.estimators.by_name.values():
        found += estimator.warnings(tables["support"])
    if any(part.learner is not None for part in (*prepared.spec.variables, *prepared.spec.endings)):
        found.append(
            "The bootstrap may not be valid for a machine-learning model: its estimates can be "
            "biased by more than their standard error, so treat these intervals as descriptive."
        )
    return found + chain_warnings(tables["convergence"])


def _poor_support(plan: Plan, support: pd.DataFrame, clock: str) -> list[str]:
    found = []
    for strategy, rules in plan.strategies.items():
        # Nobody takes exactly a given continuous dose, so there the range of doses is what counts.
        if not rules or not all(rule.column.levels for rule in rules.values()):
            continue
        rows = support[
            (support["strategy"] == strategy) & (support["time"] <= plan.times[plan.reported[-1]])
        ]
        if len(few := rows[rows["followed"] < FEW_FOLLOWERS]):
            time, followed = few.iloc[0][["time", "followed"]]
            who = f"Only {count_of(followed, 'person', 'people')}" if followed else "Nobody"
            found.append(
                f"{who} in the data followed '{strategy}' through {clock} {show_number(time)}, "
                f"so from "
                "then on its estimates rest on the models alone. Report earlier 'times', or choose "
                "a strategy closer to practice."
            )
        elif len(unlikely := rows[rows["unlikely"] > MANY_UNLIKELY]):
            time, share = unlikely.iloc[0][["time", "unlikely"]]
            found.append(
                f"At {clock} {show_number(time)}, {share:.0%} of people had under a {UNLIKELY:.0%} "
                f"chance of following '{strategy}', so the estimates extrapolate for them. "
                f"Restrict "
                "the cohort, or choose a strategy closer to practice."
            )
    return found


def _drift(course: pd.DataFrame, clock: str) -> list[str]:
    if course.empty:
        return []
    gap = (course["modelled"] - course["observed"]).abs()
    large = gap > np.where(
        course["kind"] == "risk", DRIFT_RISK * course["observed"], DRIFT_SD * course["sd"]
    )
    drifting = course.assign(gap=gap)[
        large & (gap > DRIFT_ERRORS * course["se"]) & (course["se"] > 0)
    ]
    return [
        f"The {row.estimator} natural course drifts from the data: at {clock} "
        f"{show_number(row.time)} "
        f"the {'risk' if row.kind == 'risk' else 'mean'} of {row.variable} is "
        f"{row.modelled:.3g}, and "
        f"{row.observed:.3g} was observed. A model may lack terms, often for time; or "
        f"censoring may "
        "need a model."
        for row in drifting.sort_values("gap")
        .drop_duplicates(["estimator", "variable"], keep="last")
        .itertuples()
    ]


def _extrapolation(prepared: Prepared) -> list[str]:
    plan, cohort = prepared.plan, prepared.supplied[0] if prepared.supplied else prepared.cohort
    found = []
    continuous = [rule for rule in plan.rules if not rule.column.levels]
    snapshots = plan.snapshots(filled_at_random(cohort)) if continuous else []
    for rule in continuous:
        values = cohort.values(rule.column.name)
        low, high, outside = np.nanmin(values), np.nanmax(values), 0.0
        for snapshot in snapshots:
            for chance, ruled in outcomes_of([rule], snapshot, plan.timeline.derive):
                assigned = ruled.array(name(rule.column.name))
                outside += np.sum(chance * ((assigned < low) | (assigned > high))) / len(values)
        if outside > MANY_UNLIKELY:
            found.append(
                f"On {outside:.0%} of rows {rule.title} goes beyond the values that anyone had "
                f"({low:.4g} to {high:.4g}), so its estimates extrapolate. Keep it within them."
            )
    return found


def identical_strategies(estimates: pd.DataFrame) -> list[str]:
    """Two strategies with the very same estimates usually mean a rule that never varies."""
    rows = estimates[
        estimates["measure"].isin(["risk", "mean"]) & (estimates["estimator"] != "observed")
    ]
    first_with: dict[bytes, str] = {}
    return [
        f"'{strategy}' gives exactly the estimates of '{twin}'. Check that its rule says what "
        f"you mean."
        for strategy, own in rows.groupby("strategy", sort=False)
        if (twin := first_with.setdefault(own["estimate"].to_numpy().tobytes(), strategy))
        != strategy
    ]


def simulation_cautions(errors: pd.DataFrame) -> list[str]:
    if errors.empty:
        return []
    final = errors[
        (errors["time"] == errors["time"].max()) & (errors["se"] > 0) & (errors["variable"] == "")
    ]
    share = ((final["replicate_sd"] / final["se"]) ** 2).groupby(final["measure"]).median()
    if not share.max() > NOISY_SHARE:
        return []
    return [
        f"Simulation noise is about {min(share.max(), 1):.0%} of the variance of a bootstrap "
        f"replicate's "
        f"{share.idxmax()}, which widens the intervals. Raise 'bootstrap_simulations' to several "
        "times the number of people."
    ]
