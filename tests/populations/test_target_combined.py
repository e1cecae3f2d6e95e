"""A target together with several other parts of a design at once, against linear truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from gformula.analysis.cohort.preparing.preparation import prepare
from tests.helpers import BOTH, value


def linear_cohort(rng, size, times, centre=0.0):
    """Treatment raises Y by 1 + W at once, by 2 through M, and by -0.5 through the next L."""
    w, marker, treated, rows = rng.integers(2, size=size), np.zeros(size), np.zeros(size), []
    for t in range(times):
        before = marker
        marker = (0.8 * before - 0.5 * treated if t else centre) + rng.normal(size=size)
        treated = 1 * (rng.random(size) < expit(0.5 * marker - 1))
        m = 2 * treated + marker + 0.3 * rng.normal(size=size)
        y = m + 0.5 * before + treated * (1 + w) + 0.3 * t + 0.3 * rng.normal(size=size)
        columns = {"id": range(size), "t": t, "W": w, "L": marker, "A": treated, "M": m, "Y": y}
        rows.append(pd.DataFrame(columns))
    return pd.concat(rows, ignore_index=True)


def truth(starts, treated):
    """The mean of Y one interval after these rows, with the treatment set in both."""
    marker = 0.8 * starts["L"] - 0.5 * treated
    return marker + 0.5 * starts["L"] + treated * (3 + starts["W"]) + 0.3 * (starts["t"] + 1)


def analysis_of(target, tmp_path, **changes):
    target.to_csv(tmp_path / "target.csv", index=False)
    return gf.Analysis(
        id="id",
        time="t",
        target_file=tmp_path / "target.csv",
        variables=[gf.Normal("L ~ lag(L) + lag(A)"), gf.Binary("A ~ L"), gf.Normal("M ~ A + L")],
        outcome=gf.ContinuousOutcome("Y ~ M + L + lag(L) + A * W + t", repeated=True),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        estimation={"estimator": BOTH, "simulations": 20_000},
        inference={"bootstraps": 0, "imputations": 2, "seed": 1},
    ).replace(**changes)


@pytest.mark.parametrize("subgroup", ["W", "L > 1"])
def test_trials_of_a_weighted_target_that_joins_late_with_blanks_in_the_cohort(
    rng, tmp_path, subgroup
):
    data = linear_cohort(rng, 6000, 5).assign(w=lambda rows: 1 + rows["id"] % 3)
    data["L"] = data["L"].mask(rng.random(len(data)) < 0.05)
    target = linear_cohort(rng, 300, 4, centre=1.5).query("t >= 1 + id % 2")
    target = target.assign(w=1 + 4 * target["W"])
    analysis = analysis_of(
        target,
        tmp_path,
        weights="w",
        trials={"follow_up": 2},
        eligible=["lag(A) == 0", "L > -1"],
        estimation={"subgroups": [subgroup], "by_subgroup": True},
    )
    result = analysis.run(data, n_jobs=1)
    starts = target[(target.groupby("id")["A"].shift() == 0) & (target["L"] > -1)]
    for estimator in BOTH:
        for strategy, treated in (("never", 0), ("always", 1)):
            expected = np.average(truth(starts, treated), weights=starts["w"])
            found = value(result, "mean", strategy, estimator=estimator)
            assert found == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("subsample", [None, 1000])
def test_a_target_of_clinics_with_history_and_nothing_from_its_first_treatment_on(
    rng, tmp_path, subsample
):
    """A clinic's people are alike, so 20 clinics of 15 say little more than 20 people would."""
    data = linear_cohort(rng, 4000, 3).assign(clinic=lambda rows: rows["id"] // 10)
    target = linear_cohort(rng, 300, 2).assign(clinic=lambda rows: rows["id"] // 15)
    target["L"] = 0.3 * target["L"] + rng.normal(size=20)[target["clinic"]]
    target["M"] = target["M"].where(target["t"] == 0)
    analysis = analysis_of(
        target.drop(columns=["A", "Y"]).sample(frac=1, random_state=1),
        tmp_path,
        time_zero=1,
        cluster="clinic",
        estimation={"bootstrap_simulations": 3000},
        inference={"bootstraps": 150, "subsample": subsample},
    )
    result = analysis.run(data, n_jobs=1)
    starts = target.query("t == 1")
    by_clinic = truth(starts, 1).groupby(starts["clinic"]).mean()
    for estimator in BOTH:
        found, se = (
            value(result, "mean", "always", column, estimator=estimator)
            for column in ("estimate", "se")
        )
        assert found == pytest.approx(by_clinic.mean(), abs=0.1)
        assert se == pytest.approx(by_clinic.sem(), rel=0.2)


def test_the_past_that_stands_in_for_a_result_of_treatment_must_be_in_the_target(rng, tmp_path):
    """The first sequential regression reads lag(M) for M, though no formula has that lag."""
    target = linear_cohort(rng, 50, 2).drop(columns=["A", "M"])
    analysis, data = analysis_of(target, tmp_path, time_zero=1), linear_cohort(rng, 2000, 3)
    with pytest.raises(gf.InputError, match=r"reads lag\(M\) as this person starts"):
        analysis.run(data)
    result = analysis.replace(estimation={"estimator": "parametric"}).run(data)
    expected = truth(target.query("t == 1"), 1).mean()
    assert value(result, "mean", "always") == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("clinics, units", [(1, 60), (6, 6)])
def test_a_target_is_drawn_again_by_its_clusters_unless_it_is_one(rng, tmp_path, clinics, units):
    target = linear_cohort(rng, 60, 1).assign(clinic=lambda rows: rows["id"] % clinics)
    data = linear_cohort(rng, 200, 3).assign(clinic=lambda rows: rows["id"] // 10)
    population = prepare(analysis_of(target, tmp_path, cluster="clinic"), data).plan.population
    drawn = population.drawn_again(rng).target
    assert np.bincount(drawn.people).tolist() == [60 // units] * units
    assert len(set(drawn.values("L"))) < 60
