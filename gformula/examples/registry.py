"""A simulated registry in the tables of the OMOP common data model, with invented effects.

People with high blood pressure start an ACE inhibitor or a thiazide. Those with diabetes or higher
pressures are likelier to get the first, which lowers the hazard of a stroke while a supply lasts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from gformula.numerics.arrays import Array

# Of a stroke within 720 days, in new users with a year of records and no earlier stroke.
REGISTRY_RISKS = {"ACE inhibitor": 0.0852, "thiazide": 0.1222, "ACE inhibitor throughout": 0.0706}
ACE_INHIBITORS, THIAZIDES = ("C09AA02", "C09AA03", "C09AA05"), ("C03AA01", "C03AA03")
OTHER_DRUGS, OTHER_CONDITIONS = ("N02BE01", "A02BC01", "J01CA04"), ("J18.9", "M54.5", "K21.9")
OPENS, DAYS_OPEN = pd.Timestamp("2012-01-01"), 3650
SUPPLY, LOOK_BACK = 90, 365
HAZARD_RATIO = 0.55


@dataclass(frozen=True)
class _People:
    """Simulated people as they are on the day of starting. Days count from the opening."""

    registered: Array
    leaves: Array
    starts: Array  # some had started before they registered
    age: Array
    diabetes: Array
    pressure: Array
    earlier_stroke: Array

    @classmethod
    def drawn(cls, size: int, rng: np.random.Generator) -> "_People":
        registered = np.where(rng.random(size) < 0.5, 0, rng.integers(0, 1800, size))
        age = rng.uniform(50, 85, size)
        diabetes = 1.0 * (rng.random(size) < expit(-1 + 0.02 * (age - 65)))
        return cls(
            registered=registered,
            leaves=np.minimum(registered + 400 + rng.exponential(9000, size).round(), DAYS_OPEN),
            starts=registered + rng.integers(-700, 1700, size),
            age=age,
            diabetes=diabetes,
            pressure=(rng.normal(150, 14, size) + 4 * diabetes + 0.2 * (age - 65)).round(),
            earlier_stroke=rng.random(size) < 0.04,
        )

    def fills(self, rng: np.random.Generator) -> Array:
        """Draw how many supplies each takes in a row. Those with diabetes persist for longer."""
        return np.asarray(rng.geometric(0.12 - 0.05 * self.diabetes))

    def stroke_and_death(self, protected: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the days from starting to each. Strokes are rarer in the first `protected` days."""
        older = self.age - 65
        risk = 0.04 * older + 0.8 * self.diabetes + 0.03 * (self.pressure - 150)
        needed = rng.exponential(size=len(risk)) / (1e-4 * np.exp(risk + self.earlier_stroke))
        stroke = np.minimum(needed / HAZARD_RATIO, needed + (1 - HAZARD_RATIO) * protected)
        death = rng.exponential(1 / (4e-5 * np.exp(0.07 * older + 0.3 * self.diabetes)))
        return np.ceil(stroke), np.ceil(death)


def registry_tables(people: int = 30_000, *, seed: int = 1) -> dict[str, pd.DataFrame]:
    """Simulate a registry, as six OMOP tables by their names. Its true risks are `REGISTRY_RISKS`.

    Args:
        people: How many.
        seed: Of the simulation.

    Example:
        >>> list(gf.examples.registry_tables(100))[:3]
        ['person', 'observation_period', 'death']
    """
    rng, ids = np.random.default_rng(seed), np.arange(1, people + 1)
    cohort = _People.drawn(people, rng)
    is_treated, starts = rng.random(people) < 0.85, cohort.starts
    on_ace = rng.random(people) < expit(
        -0.6 + 1.6 * cohort.diabetes + 0.04 * (cohort.pressure - 150)
    )
    fills = cohort.fills(rng) * is_treated
    stroke, death = (
        starts + days for days in cohort.stroke_and_death(SUPPLY * fills * on_ace, rng)
    )
    # Whoever was to die before registering lives on, so that everyone has a period.
    death = np.where(death > cohort.registered, death, np.inf)
    ends = np.minimum(cohort.leaves, death)

    def table(who: Array, day: Array, date: str, **columns: object) -> pd.DataFrame:
        rows = pd.DataFrame({"person_id": ids[who], date: _dates(day), **columns})
        return rows[(day >= cohort.registered[who]) & (day <= ends[who])]

    def at_random(each: float, codes: tuple[str, ...]) -> tuple[Array, Array, Array]:
        who = np.repeat(np.arange(people), rng.poisson(each, people))
        return who, rng.integers(0, DAYS_OPEN, len(who)), rng.choice(codes, len(who))

    def before_starting(flags: Array, most: int) -> tuple[Array, Array]:
        who = np.flatnonzero(flags)
        return who, starts[who] - rng.integers(0, most, len(who))

    who = np.repeat(np.arange(people), fills)
    refill = np.arange(len(who)) - (np.cumsum(fills) - fills)[who]
    drug = np.where(on_ace, rng.choice(ACE_INHIBITORS, people), rng.choice(THIAZIDES, people))
    early = rng.integers(0, 20, len(who)) * (refill > 0)
    dispensed = [(who, starts[who] + SUPPLY * refill - early, drug[who]), at_random(4, OTHER_DRUGS)]
    diagnosed = [
        (*before_starting(cohort.diabetes == 1, LOOK_BACK), "E11.9"),
        (*before_starting(cohort.earlier_stroke, LOOK_BACK), "I63.5"),
        (np.flatnonzero(stroke < DAYS_OPEN), stroke[stroke < DAYS_OPEN], "I63.9"),
        at_random(3, OTHER_CONDITIONS),
    ]
    measured, day = before_starting(rng.random(people) < 0.85, 60)
    drugs = [
        table(who, day, "drug_exposure_start_date", drug_source_value=code, days_supply=days)
        for (who, day, code), days in zip(dispensed, (SUPPLY, 14), strict=True)
    ]
    conditions = [
        table(who, day, "condition_start_date", condition_source_value=code)
        for who, day, code in diagnosed
    ]
    pressures = {"measurement_source_value": "SBP", "value_as_number": cohort.pressure[measured]}
    died = np.flatnonzero(death <= cohort.leaves)
    tables = {
        "person": pd.DataFrame(
            {
                "person_id": ids,
                "gender_source_value": rng.choice(["F", "M"], people),
                "birth_datetime": _dates((starts - 365.25 * cohort.age).round()),
            }
        ),
        "observation_period": pd.DataFrame(
            {
                "person_id": ids,
                "observation_period_start_date": _dates(cohort.registered),
                "observation_period_end_date": _dates(ends),
            }
        ),
        "death": table(died, death[died], "death_date"),
        "drug_exposure": pd.concat(drugs),
        "condition_occurrence": pd.concat(conditions),
        "measurement": table(measured, day, "measurement_date", **pressures),
    }
    return {
        name: rows.sort_values(list(rows)[:2]).reset_index(drop=True)
        for name, rows in tables.items()
    }


def _dates(days: Array) -> pd.DatetimeIndex:
    return OPENS + pd.to_timedelta(days, "D")
