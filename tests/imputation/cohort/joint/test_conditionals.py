"""The draws for one blank, against its conditional distribution worked out on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import gformula as gf
from tests.truths import analysis_of

PEOPLE, COPIES = 12_000, 2500
JOINT = {"method": "joint"}


class Levels:
    """A law over 0, 1, ..., from an array of chances for each."""

    def __init__(self, *chances):
        self.chances = np.array(np.broadcast_arrays(*chances)) / sum(chances)

    def rvs(self, size, random_state):
        return (self.chances.cumsum(axis=0) < random_state.random(size)).sum(axis=0)

    def pmf(self, x):
        return sum(chance * (x == level) for level, chance in enumerate(self.chances))


class Amounts:
    """Zero, or else log-normal. On the grid, zero's mass becomes a density."""

    def __init__(self, before):
        self.positive, self.law = (
            expit(0.5 * np.sqrt(before)),
            stats.lognorm(0.5, 0, np.exp(0.3 * np.sqrt(before))),
        )

    def rvs(self, size, random_state):
        return self.law.rvs(size, random_state) * (random_state.random(size) < self.positive)

    def pmf(self, x):
        return np.where(x == 0, 1 - self.positive, self.positive * self.law.pdf(x) * 0.01)


def ordinal(before):
    below = [expit(cut - before) for cut in (0, 1.5)]
    return Levels(below[0], below[1] - below[0], 1 - below[1])


def truncated(before):
    centre = 0.2 + 0.5 * before
    return stats.truncnorm(-centre, 3 - centre, centre)


FINE, WHOLE = np.arange(1200) * 0.01, np.arange(40.0)
# The variable, its law given the previous value, the grid, and one person's first and last values.
CASES = {
    "normal": (gf.Normal("X ~ lag(X)"), lambda b: stats.norm(1 + 0.6 * b), FINE - 3, (1, 3)),
    "transformed": (
        gf.Normal("log(X) ~ lag(log(X))"),
        lambda b: stats.lognorm(0.5, 0, b**0.6),
        FINE[1:],
        (1, 2),
    ),
    "binary": (
        gf.Binary("X ~ lag(X)"),
        lambda b: stats.bernoulli(expit(2 * b - 1)),
        WHOLE[:2],
        (0, 1),
    ),
    "categorical": (
        gf.Categorical("X ~ lag(X)"),
        lambda b: Levels(*(1 + 3.0 * (b == k) for k in range(3))),
        WHOLE[:3],
        (0, 2),
    ),
    "ordinal": (gf.Ordinal("X ~ lag(X)"), ordinal, WHOLE[:3], (0, 2)),
    "poisson": (
        gf.Poisson("X ~ sqrt(lag(X))"),
        lambda b: stats.poisson(np.exp(0.4 * np.sqrt(b))),
        WHOLE,
        (1, 4),
    ),
    "negative_binomial": (
        gf.NegativeBinomial("X ~ sqrt(lag(X))"),
        lambda b: stats.nbinom(3, 3 / (3 + np.exp(0.4 * np.sqrt(b)))),
        WHOLE,
        (1, 4),
    ),
    "truncated_normal": (
        gf.TruncatedNormal("X ~ lag(X)", bounds=[0, 3]),
        truncated,
        FINE[:300],
        (0.5, 2.5),
    ),
    "zero_inflated_lognormal": (
        gf.ZeroInflatedLognormal("X ~ sqrt(lag(X))"),
        Amounts,
        FINE,
        (0, 3),
    ),
}


def density(law, x):
    return law.pmf(x) if hasattr(law, "pmf") else law.pdf(x)


@pytest.mark.parametrize("family", CASES)
def test_one_blank_follows_its_conditional_distribution(family):
    variable, law_after, grid, (first, last) = CASES[family]
    rng, values = np.random.default_rng(1), [np.ones(PEOPLE)]
    for _ in range(3):
        values.append(law_after(values[-1]).rvs(size=PEOPLE, random_state=rng))
    treated = rng.random(PEOPLE) < expit(values[2] - 1)
    score = np.abs(values[2] - 0.4) + treated + rng.normal(size=PEOPLE)
    # Copies of one person give many draws at once, and have too little weight to sway the models.
    columns = {
        "X": [
            np.r_[simulated, np.full(COPIES, copied)]
            for simulated, copied in zip(values[1:], (first, np.nan, last), strict=True)
        ],
        "A": [
            np.arange(PEOPLE + COPIES) % 2,
            np.r_[treated, np.ones(COPIES)],
            np.zeros(PEOPLE + COPIES),
        ],
        "Y": [np.nan, np.nan, np.r_[score, np.full(COPIES, 2.5)]],
    }
    people = pd.DataFrame(
        {"id": range(PEOPLE + COPIES), "w": np.r_[np.ones(PEOPLE), np.full(COPIES, 1e-9)]}
    )
    data = pd.concat(
        people.assign(t=t, **{name: by_time[t] for name, by_time in columns.items()})
        for t in range(3)
    )
    analysis = analysis_of(
        variable,
        gf.Binary("A ~ X", when="t == 1", otherwise=0),
        gf.ContinuousOutcome("Y ~ lag(abs(X - 0.4)) + lag(A)"),
        weights="w",
        imputation=JOINT,
    )
    drawn = (
        analysis.impute(data, imputations=1)
        .astype({"id": int})
        .query(f"`.imp` == 1 and id >= {PEOPLE} and t == 1")["X"]
    )

    before = density(law_after(np.full(len(grid), first)), grid)
    given_all = before * density(law_after(grid), np.full(len(grid), last)) * expit(grid - 1)
    given_all *= stats.norm.pdf(2.5, np.abs(grid - 0.4) + 1)
    found = np.searchsorted(np.sort(drawn), grid + 0.005) / COPIES

    def distance(weights):
        return np.abs(found - np.cumsum(weights) / weights.sum()).max()

    # Chance alone gives 0.027 once in twenty, and the parameters' own error adds a little.
    assert distance(given_all) < 0.045 and distance(before) > 0.2
