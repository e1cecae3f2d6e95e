"""Simulated cohorts that are large in one way or another, for the benchmark."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
from scipy.special import expit

MONTHS, AT_ONCE = 24, 100_000
REGISTRY_ANALYSIS = """
[data]
file = "cohort.csv"
id = "id"
time = "month"

[[variables]]
formula = "marker ~ lag(marker) + lag(treated) + age"
family = "normal"

[[variables]]
formula = "treated ~ marker + age + sex"
family = "binary"
absorbing = true

[outcome]
formula = "died ~ marker + treated + age + sex"
type = "survival"

[strategies]
never = {{ treated = 0 }}
always = {{ treated = 1 }}

[estimation]
reference = "never"

[inference]
subsample = {subsample}
seed = 1
"""


def _months(people: int, rng: np.random.Generator, given: int | None = None):
    age, sex = rng.normal(size=people).round(2), rng.integers(2, size=people)
    marker, treated = rng.normal(size=people), np.zeros(people, dtype=int)
    for month in range(MONTHS):
        if month:
            marker = 0.9 * marker - 0.08 * treated + 0.05 * age + rng.normal(0, 0.4, people)
        starts = rng.random(people) < expit(-3.6 + 0.6 * marker + 0.2 * age)
        treated = np.maximum(treated, starts) if given is None else np.full(people, given)
        hazard = expit(-5.5 + 0.5 * marker - 0.3 * treated + 0.4 * age + 0.2 * sex)
        columns = {"month": month, "age": age, "sex": sex, "marker": marker.round(3)}
        yield columns | {"treated": treated}, hazard


def registry_risk(given: int, people: int = 1_000_000) -> float:
    hazards = (hazard for _, hazard in _months(people, np.random.default_rng(0), given))
    return float(1 - np.exp(sum(np.log1p(-hazard) for hazard in hazards)).mean())


def write_registry(folder: Path, people: int, subsample: int) -> Path:
    """24 months, in which a fifth of the marker is blank. Returns the analysis file."""
    rng = np.random.default_rng(1)
    with (folder / "cohort.csv").open("wb") as file:
        for first in range(0, people, AT_ONCE):
            size = min(AT_ONCE, people - first)
            alive, frames = np.ones(size, dtype=bool), []
            for columns, hazard in _months(size, rng):
                died = rng.random(size) < hazard
                rows = pd.DataFrame({"id": first + np.arange(size), **columns, "died": 1 * died})
                rows["marker"] = rows["marker"].mask(rng.random(size) < 0.2)
                frames.append(rows[alive])
                alive &= ~died
            rows = pd.concat(frames).sort_values(["id", "month"], ignore_index=True)
            options = pyarrow.csv.WriteOptions(include_header=not first)
            pyarrow.csv.write_csv(pyarrow.Table.from_pandas(rows), file, options)
    analysis = folder / "analysis.toml"
    analysis.write_text(REGISTRY_ANALYSIS.format(subsample=subsample))
    return analysis
