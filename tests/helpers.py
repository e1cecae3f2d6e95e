from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import expit

import gformula as gf
from gformula.cli import main

ROOT = Path(__file__).parent.parent
FILES = Path(__file__).parent / "files"
REFERENCE = Path(__file__).with_name("reference")
POINT = gf.Inference(bootstraps=0, imputations=2, seed=1)
BOTH = ["parametric", "sequential"]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"third-party data are not kept in the project, and ../shared/{name} is absent")
    return path


@cache
def r_values(name):
    return pd.read_csv(REFERENCE / "r_values.csv").query("name == @name")["value"].to_numpy()


def hiv_analysis(**changes):
    quick = gf.examples.hiv_analysis().replace(
        inference=POINT, estimation={"simulations": 2000, "bootstrap_simulations": 1}
    )
    return quick.replace(**changes)


def value(result, measure, strategy, column="estimate", **keys):
    """One number, by default at the last time, for everyone, from the first estimator."""
    rows = result.estimates
    keys = {"subgroup": "", "estimator": rows["estimator"][0], **keys}
    for key, wanted in {"measure": measure, "strategy": strategy, **keys}.items():
        rows = rows[rows[key] == wanted]
    return rows[rows["time"] == rows["time"].max()][column].item()


def codes(result):
    """Of its messages, worst first."""
    return [said.code for said in result.messages]


def warning_codes(result):
    return [said.code for said in result.messages if said.severity != "note"]


def text_of(result, code):
    """What the messages with this code say, for following their advice or reading a count."""
    texts = [said.text for said in result.messages if said.code == code]
    assert texts, f"{code} is not among {codes(result)}"
    return " ".join(texts)


def messages_of(result, code):
    """For counting those with this code, or for reading them one by one."""
    return [said for said in result.messages if said.code == code]


def coefficients(result, model):
    rows = result.tables["coefficients"].query("model == @model")
    return rows.set_index("term")["coefficient"]


def command(*arguments):
    outcome = CliRunner().invoke(main, [str(argument) for argument in arguments])
    if not isinstance(outcome.exception, SystemExit | None):
        raise outcome.exception
    return outcome


def two_times(size=3000, seed=1, doses=2, competing=False, censoring=False):
    """Discrete L, A and Y at two times, so that saturated models are small."""
    rng = np.random.default_rng(seed)
    alive, a, low, frames = np.ones(size, bool), np.zeros(size), np.zeros(size), []
    for t in range(2):
        low = 1.0 * (rng.random(size) < expit(-0.3 + 0.8 * low - 0.6 * a))
        a = 1.0 * rng.binomial(doses - 1, expit(-0.4 + 0.7 * low + 0.3 * a))
        c = censoring & (rng.random(size) < expit(-2.5 + 1.5 * low))
        d = competing & ~c & (rng.random(size) < expit(-2 + 0.5 * a))
        y = ~c & ~d & (rng.random(size) < expit(-1.5 + low - 0.7 * a + 0.2 * t))
        columns = {"id": np.arange(size), "t": t, "L": low, "A": a, "C": 1 * c, "D": 1 * d}
        frames.append(pd.DataFrame(columns | {"Y": np.where(c | d, np.nan, y)})[alive])
        alive = alive & ~(c | d | y)
    return pd.concat(frames, ignore_index=True)


def saturated(strategies, doses=2, **changes):
    a = "factor(A)" if doses == 2 else "A"
    keys = {
        "id": "id",
        "time": "t",
        "variables": [
            gf.Binary("L ~ lag(L) * lag(A)"),
            gf.Variable(
                "A ~ L * lag(L) * lag(A)", family="binary" if doses == 2 else "categorical"
            ),
        ],
        "outcome": gf.Survival(f"Y ~ t * L * {a} * lag(L) * lag(A)"),
        "strategies": strategies,
        "estimation": gf.Estimation(estimator=BOTH, simulations=300_000),
        "inference": POINT,
    }
    return gf.Analysis(**keys).replace(**changes)


def nonparametric(data, rule, event="Y", direct=False):
    """The g-formula by counting. `rule(t, L, natural A, previous A)` gives {value: chance}."""

    def risk(rows, t, before):
        total = 0.0
        for (low, natural), group in rows.groupby(["L", "A"]):
            for a, chance in rule(t, low, natural, before).items():
                cell = rows[(rows["L"] == low) & (rows["A"] == a) & (rows["C"] == 0)]
                cell = cell[cell["D"] == 0] if direct else cell
                later = 0.0
                if t == 0:
                    survivors = cell[cell["Y"] == 0]
                    following = data[(data["t"] == 1) & data["id"].isin(survivors["id"])]
                    later = len(survivors) / len(cell) * risk(following, 1, a)
                total += len(group) / len(rows) * chance * ((cell[event] == 1).mean() + later)
        return total

    return risk(data[data["t"] == 0], 0, 0)


def visit_records(cohort):
    """The example cohort as dated visits."""
    rng, people = np.random.default_rng(1), cohort.groupby("child")
    entry = pd.Timestamp("2010-01-01") + pd.to_timedelta(cohort["child"], "D")
    day = cohort["month"] * 30 + rng.integers(0, 10, len(cohort)) * (cohort["month"] > 0)
    last = day.groupby(cohort["child"]).transform("max") + 20
    return cohort[["child", "age", "cd4", "art"]].assign(
        entry_date=entry,
        visit_date=entry + pd.to_timedelta(day, "D"),
        exit_date=entry + pd.to_timedelta(last, "D"),
        status=people["died"].transform("sum").map({0: "alive", 1: "dead"}),
    )


def linear_cohort(size, rng, times=3):
    """L = 0.5 L' - A' + noise and Y = 0.5 Y' + L + 2 A + noise, with A following L."""
    level, dose, y, frames = np.zeros(size), np.zeros(size), np.zeros(size), []
    for t in range(times):
        level = 0.5 * level - dose + rng.normal(size=size)
        dose = 0.5 * level + rng.normal(size=size)
        y = 0.5 * y + level + 2 * dose + rng.normal(size=size)
        frames.append(pd.DataFrame({"id": np.arange(size), "t": t, "L": level, "A": dose, "Y": y}))
    return pd.concat(frames, ignore_index=True)


def visit_cohort(size, rng):
    """A visit reveals a marker, which decides a treatment. Visits help only through it."""
    marker, frames = np.zeros(size), []
    for t in range(3):
        visit = np.ones(size) if t == 0 else 1.0 * (rng.random(size) < 0.3 + 0.3 * marker)
        marker = np.where(visit, rng.random(size) < 0.2 + 0.5 * marker, marker)
        treated = 1.0 * (rng.random(size) < 0.2 + 0.6 * marker)
        y = 3 * marker - 2 * treated + rng.normal(0, 0.1, size)
        frames.append(
            pd.DataFrame(
                {
                    "id": np.arange(size),
                    "t": t,
                    "visit": visit,
                    "marker": marker,
                    "A": treated,
                    "Y": y,
                }
            )
        )
    return pd.concat(frames, ignore_index=True)
