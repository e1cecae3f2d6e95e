"""Small simulated cohorts of many shapes, and the layouts that they can be saved in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

DAYS = 30  # in an interval, for the dated layouts


@dataclass(frozen=True)
class Shape:
    """What a cohort is like. Its columns are id, t, age, sex, region, L, M, A, C, D and Y."""

    layout: str
    times: int
    outcome: str  # survival, binary or continuous
    repeated: bool
    family: str  # of the covariate M; L is always normal
    treatment: str  # switching, absorbing, fixed, levels or dose
    competing: bool
    censoring: str  # none, column or silent
    incomplete: tuple[str, ...]

    @property
    def is_dated(self):
        return self.layout in ("visits", "start_stop")


def draw_covariate(rng, family, linear):
    latent = linear + rng.logistic(size=len(linear))
    mean = np.exp(np.clip(linear, -2, 2) / 2)
    return {
        "normal": lambda: latent,
        "binary": lambda: 1.0 * (latent > 0),
        "categorical": lambda: 1.0 * np.digitize(latent, [-0.7, 0.7]),
        "ordinal": lambda: 1.0 * np.digitize(latent, [-0.7, 0.7]),
        "poisson": lambda: 1.0 * rng.poisson(mean),
        "negative_binomial": lambda: 1.0 * rng.poisson(mean * rng.gamma(2, 0.5, len(mean))),
        "truncated_normal": lambda: np.abs(2.5 + rng.normal(linear)),
        "zero_inflated_lognormal": lambda: (latent > 0) * np.exp(rng.normal(0, 0.4, len(mean))),
    }[family]()


def draw_treatment(rng, kind, linear, before, is_first):
    started = 1.0 * (rng.random(len(linear)) < expit(linear - 0.4 + 1.2 * (before > 0)))
    if kind == "levels":
        changed = 1.0 * np.digitize(linear + rng.logistic(size=len(linear)), [-0.5, 0.8])
        return np.where((rng.random(len(linear)) < 0.6) & (not is_first), before, changed)
    if kind == "dose":
        return rng.normal(1 + linear)
    if kind == "fixed" and not is_first:
        return before
    return np.maximum(started, before) if kind == "absorbing" else started


def long_cohort(rng, shape, size=700, age=50, untreated_from=np.inf, removes_competing=False):
    """From the time `untreated_from` on, nobody is treated or lost, which shows the truth."""
    people = {
        "id": np.arange(size),
        "age": rng.normal(age, 10, size).round(1),
        "sex": 1.0 * rng.integers(2, size=size),
        "region": rng.choice(["north", "south", "west"], size),
        "site": np.arange(size) % 50,
        "weight": rng.uniform(0.5, 2, size).round(2),
    }
    base = (people["age"] - 50) / 30 + 0.3 * people["sex"]
    level, treatment, followed, rows = np.zeros(size), np.zeros(size), np.ones(size, bool), []
    for time in range(shape.times):
        level = rng.normal(0.5 * level + base - 0.3 * treatment)
        other = draw_covariate(rng, shape.family, 0.4 * level)
        treatment = draw_treatment(rng, shape.treatment, 0.4 * level, treatment, not time)
        is_natural = time < untreated_from
        treatment = treatment * is_natural
        linear = 0.4 * level + 0.1 * other - 0.4 * treatment + base
        leaves = (
            (rng.random(size) < expit(0.3 * level - 3)) & (shape.censoring != "none") & is_natural
        )
        censored = leaves & (shape.censoring == "column")
        competes = ~censored & (rng.random(size) < expit(0.3 * level - 2.7)) & shape.competing
        competes &= is_natural or not removes_competing
        outcome = {
            "survival": 1.0 * (rng.random(size) < expit(linear - 1.8)),
            "binary": 1.0 * (rng.random(size) < expit(linear)),
            "continuous": rng.normal(linear),
        }[shape.outcome]
        is_due = shape.outcome == "survival" or shape.repeated or time == shape.times - 1
        outcome = np.where(censored | competes | (not is_due), np.nan, outcome)
        varying = {"t": time, "L": level, "M": other, "A": treatment}
        endings = {"C": 1 * censored, "D": 1 * competes, "Y": outcome}
        rows.append(pd.DataFrame(people | varying | endings)[followed])
        followed = (
            followed & ~leaves & ~competes & ~((outcome == 1) & (shape.outcome == "survival"))
        )
    return with_blanks(rng, pd.concat(rows).sort_values(["id", "t"], ignore_index=True), shape)


def with_blanks(rng, cohort, shape):
    for column in shape.incomplete:
        chance = rng.random(len(cohort))
        if column in ("age", "region"):
            chance = chance[cohort.groupby("id")["t"].transform("idxmin")]
        cohort[column] = cohort[column].mask(chance < 0.12)
    return cohort


def laid_out(rng, cohort, shape):
    """The table as it is saved, and the keys that say how to read it."""
    keys = {"id": "id", "time": "t"}
    if shape.layout == "one_row":
        return cohort.drop(columns=["id", "t"]), {}
    if shape.layout == "shuffled":
        return cohort.sample(frac=1, random_state=rng.integers(2**31)), keys
    if shape.layout == "history":
        return cohort, keys | {"time_zero": 1}
    if shape.layout == "late_entry":
        joins = (cohort["id"] % 4 == 0) & (cohort["t"] == 0)
        return cohort[~joins], keys | {"late_entry": True}
    if shape.layout == "wide":
        fixed = ["id", "age", "sex", "region", "site", "weight"]
        wide = cohort.pivot(index="id", columns="t", values=["L", "M", "A", "C", "D", "Y"])
        wide.columns = [f"{name}_{time}" for name, time in wide.columns]
        wide = cohort[fixed].drop_duplicates("id").join(wide, on="id")
        return wide, keys | {"wide": True, "wide_events": "start"}
    if shape.is_dated:
        records, visits = dated(rng, cohort, shape)
        return records, keys | {"visits": visits}
    return cohort, keys


def dated(rng, cohort, shape):
    is_last = ~cohort["id"].duplicated(keep="last")
    status = np.select([cohort["Y"] == 1, cohort["D"] == 1], [1, 2], 0)
    ends_early = is_last & ((status > 0) | (cohort["C"] == 1))
    start = cohort["t"] * DAYS
    stop = start + np.where(ends_early, rng.integers(1, DAYS, len(cohort)), DAYS)
    records = cohort.drop(columns=["t", "C", "D", "Y"]).assign(day=start, stop=stop, status=status)
    visits = {
        "date": "day",
        "status": "status",
        "events": {"Y": 1, "D": 2} if shape.competing else {"Y": 1},
        "limits": [DAYS * time for time in range(shape.times + 1)],
        "times": list(range(shape.times)),
    }
    if shape.layout == "start_stop":
        return records, visits | {"stop": "stop"}
    records[["stop", "status"]] = records.groupby("id")[["stop", "status"]].transform("last")
    return records, visits | {"exit": "stop"}
