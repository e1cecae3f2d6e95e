"""The example cohort as a clinic would record it: dated visits, some of which are missed."""

import numpy as np
import pandas as pd

from gformula.examples.hiv import MONTHS, simulate_course
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS

LIMITS = np.array([*MONTHS, 36]) * DAYS["months"]
ATTENDS_AFTER_A_VISIT, ATTENDS_AFTER_A_MISS, RECORDED_LATER = 0.9, 0.5, 0.95
MISSING_AT_FIRST = {"cd4": 0.18, "cd4pct": 0.28, "waz": 0.25, "haz": 0.4}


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
        table[name] = pd.Timestamp("2004-01-01") + pd.to_timedelta(
            enrolled[child] + since_enrolment, "D"
        )
    return table.reset_index(drop=True)
