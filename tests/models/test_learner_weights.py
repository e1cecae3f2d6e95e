"""Learners that hold other learners get their weights, and none can ignore them."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.special import expit
from sklearn.ensemble import (
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gformula as gf
from tests.helpers import POINT, value

SIZE, RNG = 3000, np.random.default_rng(1)
DATA = pd.DataFrame({"x": RNG.normal(size=SIZE), "a": RNG.integers(2, size=SIZE)})
DATA["sampled"] = RNG.integers(2, size=SIZE)
# Treatment helps the people with large weights as much as it harms the others.
DATA["weight"] = np.where(DATA["sampled"], 9.5, 0.5)
LINEAR = 0.5 * DATA["x"] + 2 * DATA["a"] * (2 * DATA["sampled"] - 1)
DATA["score"], DATA["ill"] = LINEAR + RNG.normal(size=SIZE), 1 * (RNG.random(SIZE) < expit(LINEAR))


def scaled(learner):
    return make_pipeline(StandardScaler(), learner)


LOGISTIC = [("plain", LogisticRegression()), ("scaled", scaled(LogisticRegression()))]
LINEARS = [("plain", LinearRegression()), ("scaled", scaled(Ridge()))]
LEARNERS = {
    "stacking": (gf.BinaryOutcome, StackingClassifier(LOGISTIC, cv=3)),
    "voting": (gf.BinaryOutcome, VotingClassifier(LOGISTIC, voting="soft")),
    # Unweighted scores would choose the penalty that leaves no effect.
    "search": (
        gf.BinaryOutcome,
        GridSearchCV(LogisticRegression(), {"C": [1e-7, 1]}, scoring="neg_log_loss", cv=3),
    ),
    "stacked means": (gf.ContinuousOutcome, StackingRegressor(LINEARS, cv=3)),
    "voted means": (gf.ContinuousOutcome, VotingRegressor(LINEARS)),
    "search of a pipeline": (
        gf.ContinuousOutcome,
        GridSearchCV(scaled(Ridge()), {"ridge__alpha": [1e8, 1]}, cv=3),
    ),
    "pipeline of a search": (
        gf.ContinuousOutcome,
        scaled(GridSearchCV(Ridge(), {"alpha": [1e8, 1]}, cv=3)),
    ),
}


def effect(kind, learner):
    column, measure = ("ill", "risk") if kind is gf.BinaryOutcome else ("score", "mean")
    analysis = gf.Analysis(
        weights="weight",
        outcome=kind(f"{column} ~ a + x", learner=learner),
        strategies={"off": {"a": 0}, "on": {"a": 1}},
        estimation={"reference": "off"},
        inference=POINT,
    )
    return value(analysis.run(DATA, n_jobs=1), f"{measure}_difference", "on")


@pytest.mark.parametrize("name", LEARNERS)
def test_they_give_the_weighted_regressions_effect(name):
    kind, learner = LEARNERS[name]
    assert effect(kind, learner) == pytest.approx(effect(kind, None), rel=0.05)
    assert not sklearn.get_config()["enable_metadata_routing"]


class Heedless(LinearRegression):
    def fit(self, x, y, **params):
        return super().fit(x, y)


@pytest.mark.parametrize(
    ("learner", "named"),
    [
        (Heedless(), "Heedless"),
        (VotingRegressor([*LINEARS, ("near", KNeighborsRegressor())]), "KNeighborsRegressor"),
        (GridSearchCV(scaled(Heedless()), {}), "Heedless"),
    ],
)
def test_one_that_would_ignore_the_weights_is_named(learner, named):
    with pytest.raises(gf.FitError, match=f"must take sample_weight.*{named}"):
        effect(gf.ContinuousOutcome, learner)
