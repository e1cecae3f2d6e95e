"""A simulated registry in which a statin may be started at any time, with invented effects.

Cholesterol drifts upwards. Each quarter, those with more of it are likelier to start, and some who
have started stop. The drug lowers cholesterol, and the hazard of a heart attack.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from gformula.numerics.arrays import Array

# Of a heart attack within 720 days, over the trials of the manual's tutorial.
STATIN_RISKS = {"never": 0.0775, "always": 0.0499, "not now": 0.0729, "start now": 0.0522}
OPENS, DAYS, QUARTERS = pd.Timestamp("2012-01-01"), 90, 20


class _Quarter(NamedTuple):
    age: Array  # on joining
    ldl: Array
    statin: Array
    attack: Array


def _course(
    people: int, rng: np.random.Generator, given: dict[int, float] | None = None
) -> Iterator[_Quarter]:
    """Yield everyone's values in each quarter. `given` sets the treatment in some quarters."""
    age = rng.uniform(50, 80, people).round()
    ldl, statin = rng.normal(3, 0.6, people), np.zeros(people)
    for quarter in range(QUARTERS):
        ldl = 0.5 + 0.85 * ldl - 0.15 * statin + rng.normal(0, 0.3, people)
        chance = np.where(
            statin == 1, expit(3.2), expit(-3.2 + 0.9 * (ldl - 3) + 0.02 * (age - 65))
        )
        statin = 1.0 * (rng.random(people) < chance)
        statin[:] = (given or {}).get(quarter, statin)
        hazard = expit(-5 + 0.7 * (ldl - 3) + 0.05 * (age - 65) - 0.2 * statin)
        yield _Quarter(age, ldl, statin, rng.random(people) < hazard)


def statin_tables(people: int = 8000, *, seed: int = 1) -> dict[str, pd.DataFrame]:
    """Simulate a registry, as four tables by their names. Its true risks are `STATIN_RISKS`.

    Args:
        people: How many.
        seed: Of the simulation.

    Example:
        >>> list(gf.examples.statin_tables(100))
        ['people', 'tests', 'dispensings', 'admissions']
    """
    rng, ids = np.random.default_rng(seed), np.arange(1, people + 1)
    course = list(_course(people, rng))
    joined = rng.integers(0, 1000, people)
    # Some move away, for reasons that have nothing to do with their health.
    leaves = joined + np.minimum(rng.exponential(15_000, people).round() + 1, DAYS * QUARTERS)
    tables: dict[str, list[pd.DataFrame]] = {"tests": [], "dispensings": [], "admissions": []}
    is_well = np.ones(people, dtype=bool)

    def record(table: str, who: Array, day: Array, **columns: object) -> None:
        rows = pd.DataFrame({"id": ids, "date": OPENS + pd.to_timedelta(day, "D"), **columns})
        tables[table].append(rows[who & is_well & (day <= leaves)])

    for quarter, now in enumerate(course):
        begins = joined + DAYS * quarter
        is_tested = rng.random(people) < 0.85
        record("tests", is_tested, begins - rng.integers(0, 15, people), ldl=now.ldl.round(2))
        record("dispensings", now.statin == 1, begins, atc="C10AA05", days=DAYS)
        record("admissions", now.attack, begins + rng.integers(1, DAYS, people), icd="I21.9")
        is_well &= ~now.attack
    dates = {"joined": joined, "left": leaves}
    everyone = pd.DataFrame(
        {"id": ids, "age": course[0].age}
        | {name: OPENS + pd.to_timedelta(days, "D") for name, days in dates.items()}
    )
    dated = {
        name: pd.concat(parts).sort_values(["id", "date"], ignore_index=True)
        for name, parts in tables.items()
    }
    return {"people": everyone, **dated}
