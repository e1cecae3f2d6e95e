"""Simulates a cohort with the size, grid and missingness of the one in Schomaker and Heumann.

It comes as a long table, or as a clinic would record it: dated visits, some of which are missed.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from gformula.analysis.cohort.analysis import Analysis
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS

ANALYSIS_FILE = Path(__file__).with_name("hiv.toml")
MONTHS = (0, 1, *range(3, 34, 3))
# By 36 months. `hiv_true_risks` recomputes them.
TRUE_RISKS = {"natural course": 0.0750, "immediate": 0.0535, "deferred": 0.0749, "never": 0.1345}
# Log odds of being missing, at the first time and later.
MISSING = {
    "cd4": (-1.62, -2.0),
    "cd4pct": (-1.03, -1.7),
    "waz": (-1.19, -2.0),
    "haz": (-0.48, -0.48),
}

Policy = Callable[[Array, Array, Array], Array | bool]  # from CD4, CD4% and the usual choice
POLICIES: dict[str, Policy] = {
    "natural course": lambda cd4, percent, usual: usual,
    "immediate": lambda cd4, percent, usual: True,
    "deferred": lambda cd4, percent, usual: (cd4 < 350) | (percent < 15),
    "never": lambda cd4, percent, usual: False,
}
OPENS = pd.Timestamp("2004-01-01")
LIMITS = np.array([*MONTHS, 36]) * DAYS["months"]
ATTENDS_AFTER_A_VISIT, ATTENDS_AFTER_A_MISS, RECORDED_LATER = 0.9, 0.5, 0.95
MISSING_AT_FIRST = {"cd4": 0.18, "cd4pct": 0.28, "waz": 0.25, "haz": 0.4}


class _OneTime(NamedTuple):
    columns: dict[str, Array]
    loss: Array
    death: Array


def simulate_course(size: int, policy: Policy, rng: np.random.Generator) -> Iterator[_OneTime]:
    """Yield everyone's values and hazards at each time, as if nobody died or left."""
    south, male, age = rng.random(size) < 0.754, rng.random(size) < 0.512, rng.uniform(1, 5, size)
    root = np.maximum(rng.normal(25 - 0.8 * (age - 3), 6.5), 1)
    percent = np.maximum(rng.normal(16.5 + 0.55 * (root - 25), 4.5), 0.5)
    waz = rng.normal(-1.75 + 0.03 * (root - 25) + 0.3 * south, 1.3)
    haz = rng.normal(-2.5 + 0.6 * (waz + 1.5), 1.1)
    art = np.zeros(size, dtype=bool)
    for month in MONTHS:
        if month:
            root = np.maximum(
                rng.normal(3.2 + 0.86 * root + 1.5 * art + 0.15 * waz - 0.1 * (age - 3), 2.2), 1
            )
            percent = np.maximum(rng.normal(0.4 + 0.8 * percent + 0.12 * root + art, 2.2), 0.5)
            waz = rng.normal(
                -0.45 + 0.85 * waz + 0.01 * root + 0.08 * art + 0.03 * (haz + 2.5), 0.45
            )
        cd4 = np.round(root**2)
        start = -1.3 - 0.13 * (root - 24) - 0.08 * (percent - 16) - 0.25 * (waz + 1.5)
        art = art | policy(
            cd4, percent, rng.random(size) < expit(start - 0.02 * month + 0.3 * south)
        )
        loss = -4 - 0.5 * art - 0.03 * (root - 25) - 0.15 * (waz + 1.5)
        frailty = (
            -0.07 * (root - 25) - 0.03 * (percent - 16) - 0.5 * (waz + 1.5) - 0.1 * (haz + 2.5)
        )
        death = -4.4 + frailty - 0.04 * month - 0.45 * art - 0.1 * (age - 3)
        columns = {"child": np.arange(1, size + 1), "month": np.full(size, month)}
        columns |= {"south": 1 * south, "male": 1 * male, "age": age.round(2), "haz": haz.round(2)}
        columns |= {"cd4": cd4, "cd4pct": percent.round(2), "waz": waz.round(2), "art": 1 * art}
        yield _OneTime(columns, expit(loss), expit(death))


def hiv_cohort(children: int = 5826, *, seed: int = 1, missing: bool = True) -> pd.DataFrame:
    """Simulate a cohort, with one row per child and month.

    Args:
        children: How many.
        seed: The same seed gives the same children with and without `missing`.
        missing: Whether some values are blank.

    Example:
        >>> gf.examples.hiv_cohort(100)["child"].nunique()
        100
    """
    rng = np.random.default_rng(seed)
    followed, frames = np.ones(children, dtype=bool), []
    for columns, loss, death in simulate_course(children, POLICIES["natural course"], rng):
        lost, died = rng.random(children) < loss, rng.random(children) < death
        endings = {"lost": 1 * lost, "died": np.where(lost, np.nan, died)}
        frames.append(pd.DataFrame(columns | endings)[followed])
        followed = followed & ~lost & ~died
    cohort = pd.concat(frames).sort_values(["child", "month"], ignore_index=True)
    if missing:
        dies = cohort.groupby("child")["died"].transform("sum")
        odds = 0.9 * dies - 0.5 * (cohort["art"] - 0.35) - 0.4 * (cohort["south"] - 0.75)
        for name, (first, later) in MISSING.items():
            chance = expit(odds + np.where(cohort["month"] == 0, first, later))
            gone = chance > rng.random(len(cohort))
            if name == "haz":  # it is measured once
                gone = gone.groupby(cohort["child"]).transform("first")
            cohort[name] = cohort[name].mask(gone)
    return cohort


def hiv_true_risks(children: int = 1_000_000, *, seed: int = 1) -> dict[str, float]:
    """Work out each strategy's risk of death by 36 months, from the equations behind the cohort.

    Args:
        children: How many to simulate.
        seed: Of the simulation.
    """
    risks = {}
    for name, policy in POLICIES.items():
        alive = np.ones(children)
        for interval in simulate_course(children, policy, np.random.default_rng(seed)):
            alive *= 1 - interval.death
        risks[name] = float(1 - alive.mean())
    return risks


def hiv_analysis() -> Analysis:
    """Give the example analysis, to run on `hiv_cohort()`."""
    return Analysis.from_file(ANALYSIS_FILE).replace(file=None)


def hiv_visits(children: int = 5826, *, seed: int = 1) -> pd.DataFrame:
    """Simulate a cohort, with one row per visit. Treatment starts only at a visit.

    Its true risks under immediate and deferred treatment are those of `hiv_cohort`.

    Args:
        children: How many.
        seed: Of the simulation.

    Example:
        >>> gf.examples.hiv_visits(100)["child"].nunique()
        100
    """
    rng = np.random.default_rng(seed)
    attends, followed, visits = np.ones(children, bool), np.ones(children, bool), []
    started, died = np.full((2, children), np.nan)
    left = np.full(children, np.ceil(LIMITS[-1]))

    def at_a_visit(cd4: Array, percent: Array, usual: Array) -> Array:
        return np.asarray(usual & attends)

    for index, (columns, loss, death) in enumerate(simulate_course(children, at_a_visit, rng)):
        start, length = LIMITS[index], LIMITS[index + 1] - LIMITS[index]
        day = np.floor(start) - rng.integers(0, 14 if index else 1, children)
        visit = pd.DataFrame(columns).drop(columns=["month", "art"]).assign(day=day)
        for name, share in MISSING_AT_FIRST.items():
            kept = (0.0 if name == "haz" else RECORDED_LATER) if index else 1 - share
            visit[name] = visit[name].where(rng.random(children) < kept)
        visits.append(visit[followed & attends])
        started = np.where(followed & (columns["art"] == 1), np.fmin(started, day), started)
        lost = followed & (rng.random(children) < loss)
        dies = followed & ~lost & (rng.random(children) < death)
        # Those who are lost go early in their interval, before its hazard of death applies.
        when = np.ceil(start + 0.5 + (length - 2) * rng.random(children) * np.where(lost, 0.4, 1))
        died, left = np.where(dies, when, died), np.where(lost | dies, when, left)
        followed = followed & ~lost & ~dies
        chance = np.where(attends, ATTENDS_AFTER_A_VISIT, ATTENDS_AFTER_A_MISS)
        attends = rng.random(children) < chance
    table = pd.concat(visits).sort_values(["child", "day"])
    child, enrolled = table.index.to_numpy(), rng.integers(0, 2500, children)
    days = {
        "enrolled": np.zeros(len(table)),
        "visit_date": table.pop("day").to_numpy(),
        "art_date": started[child],
        "last_contact": left[child],
        "death_date": died[child],
    }
    for name, since_enrolment in days.items():
        table[name] = OPENS + pd.to_timedelta(enrolled[child] + since_enrolment, "D")
    return table.reset_index(drop=True)
