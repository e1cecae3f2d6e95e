import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.inference.job import Job
from tests.helpers import (
    POINT,
    coefficients,
    command,
    hiv_analysis,
    linear_cohort,
    text_of,
    value,
    visit_cohort,
)

METHODS = ["emb", "chained"]


def imputed(analysis, data, count=1):
    stacked = analysis.impute(data, imputations=count)
    keys = [".imp", analysis.id, analysis.time]
    stacked = stacked.astype({analysis.id: int}).sort_values(keys)
    return stacked[stacked[".imp"] > 0].reset_index(drop=True)


def blanked(data, share, *names, seed=1):
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in names})


@pytest.mark.slow
def test_imputation_barely_moves_the_risk_difference():
    analysis = hiv_analysis(estimation={"simulations": 1, "times": [33]}, censoring=None)

    def difference(seed, missing):
        """The run's estimate, without the diagnostics that would take most of its time."""
        prepared = prepare(analysis, gf.examples.hiv_cohort(seed=seed, missing=missing))
        job = Job(prepared.data_sets(1), prepared.stored)
        name = "parametric / risk_difference / deferred vs immediate / 33"
        estimates = [job.estimate((0, m, 0))[0] for m in range(prepared.schedule.imputations)]
        return np.mean(estimates, axis=0)[prepared.estimators.names.index(name)]

    complete, incomplete = np.array(
        [[difference(seed, missing) for seed in range(30)] for missing in (False, True)]
    )
    assert abs(np.mean(incomplete - complete)) < complete.std(ddof=1) / 4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_the_dynamics_survive_long_gaps_and_a_missing_treatment(method):
    complete = gf.examples.hiv_cohort(12_000, missing=False).query("month <= 15")
    analysis = hiv_analysis(imputation={"method": method}, inference={"imputations": 1})
    full, gaps = (analysis.run(data) for data in (complete, blanked(complete, 0.35, "cd4", "art")))
    terms = ["lag(sqrt(cd4))", "lag(art)", "residual sd"]
    np.testing.assert_allclose(
        coefficients(gaps, "sqrt(cd4)")[terms], coefficients(full, "sqrt(cd4)")[terms], rtol=0.04
    )
    filled = imputed(analysis, blanked(complete, 0.35, "cd4", "art"))
    # Treatment must not be imputed more readily for survivors than for those who die.
    for died, tolerance in ((0, 0.004), (1, 0.03)):
        assert filled["art"][filled["died"] == died].mean() == pytest.approx(
            complete["art"][complete["died"] == died].mean(), abs=tolerance
        )


@pytest.mark.parametrize("method", METHODS)
def test_observed_values_stay_and_imputed_ones_are_valid(children, method):
    rng = np.random.default_rng(1)
    data = children.assign(
        stage=np.array(["low", "mid", "top"])[
            np.digitize(children["child"] % 7 + rng.normal(size=len(children)), [2, 5])
        ],
        clinic=np.array(["a", "b", "c"])[children["child"] % 3],
        visits=rng.poisson(9, len(children)),
    )
    data = blanked(data, 0.2, "stage", "visits", "art")
    data = data.assign(
        clinic=data["clinic"].mask(data["child"] % 5 == 0),
        male=data["male"].mask(data["child"] % 4 == 0),
    )
    analysis = hiv_analysis(imputation={"method": method, "auxiliary": ["male"]})
    more = [gf.Categorical("stage ~ lag(stage) + clinic"), gf.Poisson("visits ~ lag(visits)")]
    filled = imputed(analysis.replace(variables=[*more, *analysis.variables]), data)
    for name in data.columns.drop("died"):
        known = data[name].notna()
        assert (filled[name][known] == data[name][known]).all() and filled[name].notna().all(), name
    pd.testing.assert_series_equal(filled["died"], data["died"])
    people = filled.groupby("child")
    assert (people[["haz", "clinic", "male"]].nunique() == 1).all().all()
    assert people["art"].is_monotonic_increasing.all()
    for name in ("stage", "clinic", "visits", "art", "male"):
        assert set(filled[name]) == set(data[name].dropna())
    assert filled["cd4"].between(data["cd4"].min(), data["cd4"].max()).all()


@pytest.mark.parametrize("method", METHODS)
def test_values_that_when_decides_follow_otherwise(method):
    complete = visit_cohort(1500, np.random.default_rng(1)).sort_values(
        ["id", "t"], ignore_index=True
    )
    complete["marker"] = complete["marker"] + (complete["Y"].where(complete["visit"] == 1).ffill())
    variables = [
        gf.Binary("visit ~ 1"),
        gf.Normal("marker ~ lag(marker)", when="visit == 1", otherwise="lag(marker)"),
    ]
    analysis = gf.Analysis(
        id="id",
        time="t",
        variables=variables,
        outcome=gf.ContinuousOutcome("Y ~ marker"),
        inference=POINT,
        imputation={"method": method},
    )
    filled = imputed(analysis, blanked(complete, 0.3, "marker"))
    assert (filled["marker"].diff()[filled["visit"] == 0] == 0).all()
    assert filled["marker"].diff()[
        (filled["visit"] == 1) & (filled["t"] > 0)
    ].std() == pytest.approx(
        complete["marker"].diff()[(complete["visit"] == 1) & (complete["t"] > 0)].std(), rel=0.1
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("repeated", [True, False])
def test_a_missing_outcome_is_imputed_but_not_after_censoring(method, repeated):
    complete = linear_cohort(4000, np.random.default_rng(1)).assign(lost=0)
    data = complete.assign(Y=complete["Y"].mask(complete["L"] > 0.5))
    data.loc[(data["t"] == 2) & (data["id"] < 50), ["lost", "Y"]] = [1, np.nan]
    analysis = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Variable(name="L"), gf.Variable(name="A")],
        outcome=gf.ContinuousOutcome("Y ~ L + A + lag(L, 2) + lag(A, 2)", repeated=repeated),
        censoring=gf.Censoring(name="lost"),
        estimation={"estimator": "sequential"},
        imputation={"method": method},
        inference=POINT,
    )
    last = imputed(analysis, data).query("t == 2")
    assert (last["Y"].isna() == (last["lost"] == 1)).all()
    truth = complete.query("t == 2")["Y"].mean()
    assert value(analysis.run(data), "mean", "natural course") == pytest.approx(truth, abs=0.12)
    assert data.query("t == 2")["Y"].mean() < truth - 0.7


def test_a_skipped_time_is_a_row_of_blanks(children):
    skipped = (
        (children["month"] == 1)
        & (children["child"] % 4 == 0)
        & children.duplicated("child", keep="last")
    )
    blank = children.copy()
    blank.loc[skipped, ["cd4", "cd4pct", "waz", "art"]] = np.nan
    result = hiv_analysis().run(children[~skipped])
    pd.testing.assert_frame_equal(result.estimates, hiv_analysis().run(blank).estimates)
    assert f"{skipped.sum()} skipped times" in text_of(result, "counted_missing")


def test_copies_of_a_person_get_their_own_draws(children):
    sample = (
        hiv_analysis()
        .impute(children.assign(age=children["child"] / 100), bootstraps=1, imputations=1)
        .query("month == 0")
    )
    blank = children.query("month == 0").set_index("child")["waz"].isna()
    copies = (
        sample[blank[(100 * sample["age"]).round()].to_numpy()]
        .groupby("age")["waz"]
        .agg(["size", "nunique"])
    )
    assert copies["size"].max() > 1 and (copies["size"] == copies["nunique"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_small_cohort_with_times_that_have_no_deaths(method):
    data = gf.examples.hiv_cohort(150, seed=2)
    assert (data.groupby("month")["died"].sum() == 0).any()
    result = hiv_analysis(
        imputation={"method": method, "iterations": 2 if method == "chained" else None},
        inference={"bootstraps": 10},
    ).run(data, n_jobs=1)
    assert result.tables["failures"].empty
    assert value(result, "risk", "natural course") == pytest.approx(
        value(result, "risk", "natural course", estimator="observed"), abs=0.03
    )


def test_a_delta_shifts_only_the_imputed_values_where_asked(children):
    plain = imputed(hiv_analysis(), children)
    moved = imputed(
        hiv_analysis(imputation={"delta": {"waz": -0.5}, "delta_when": "art == 0"}), children
    )
    expected = -0.5 * (children["waz"].isna() & (children["art"] == 0))
    inside = plain["waz"] > children["waz"].min() + 0.5
    np.testing.assert_allclose((moved["waz"] - plain["waz"])[inside], expected[inside], atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_sensitivity_analysis_moves_the_estimate_by_the_derived_amount(method):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"A": np.repeat([0, 1], 2000), "Y": 1.0 * (rng.random(4000) < 0.5)})
    data.loc[::2, "Y"] = np.nan
    analysis = gf.Analysis(
        variables=[gf.Variable(name="A")],
        outcome=gf.BinaryOutcome("Y ~ A"),
        strategies={"off": {"A": 0}, "on": {"A": 1}},
        imputation={"method": method},
        sensitivity=gf.Sensitivity(variable="Y", deltas=[np.log(3)], when="A == 1"),
        inference=POINT,
    )
    rows = analysis.run(data).tables["sensitivity"].query("measure == 'risk'")
    change = rows.pivot(index="delta", columns="strategy", values="estimate").diff().iloc[1]
    assert change[["off", "on"]].tolist() == pytest.approx([0, (0.75 - 0.5) / 2], abs=0.015)


def test_chained_predictors_can_be_chosen(children):
    analysis = hiv_analysis(
        imputation={
            "method": "chained",
            "methods": {"haz": "normal"},
            "predictors": {"haz": ["age"]},
        }
    )
    blank = children["haz"].isna() & (children["month"] == 0)
    assert abs(imputed(analysis, children)[blank][["haz", "waz"]].corr().iloc[0, 1]) < 0.2
    assert imputed(hiv_analysis(), children)[blank][["haz", "waz"]].corr().iloc[0, 1] > 0.4
    assert "haz        normal   haz         age" in str(analysis.check(children))


def test_a_function_of_ones_own(children):
    def medians(frame):
        return frame.fillna(dict.fromkeys(["cd4", "cd4pct", "waz", "haz"], 9.0))

    with_function = hiv_analysis(
        imputation={"method": medians}, estimation={"estimator": "sequential"}
    )
    np.testing.assert_allclose(
        with_function.run(children).estimates["estimate"],
        with_function.run(medians(children)).estimates["estimate"],
    )


def test_imputations_made_elsewhere_in_an_analysis_file(children, tmp_path):
    analysis = hiv_analysis(
        estimation={"estimator": "sequential"}, inference={"methods": ["mi_boot"], "bootstraps": 5}
    )
    analysis.impute(children, imputations=2).to_csv(tmp_path / "stacked.csv", index=False)
    pd.testing.assert_frame_equal(
        analysis.run(tmp_path / "stacked.csv").estimates, analysis.run(children).estimates
    )
    outcome = command("check", gf.examples.hiv.ANALYSIS_FILE, "--data", tmp_path / "stacked.csv")
    assert (
        outcome.exit_code == 2
        and "cannot be done with imputations made elsewhere" in outcome.stderr
    )
