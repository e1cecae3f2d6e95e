import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gformula as gf
from tests.helpers import (
    REFERENCE,
    codes,
    hiv_analysis,
    r_values,
    saturated,
    shared,
    text_of,
    two_times,
    value,
)

FIVE = ["mi_boot", "mi_boot_pooled", "boot_mi", "boot_mi_pooled", "von_hippel"]
REPLICATES = pd.read_csv(REFERENCE / "intervals_replicates.csv")
SIMULATED = pd.read_csv(REFERENCE / "simulated.csv")
GAPS = SIMULATED[["x", "z_gaps", "w_gaps"]]
MODEL = gf.linear("w_gaps ~ x + z_gaps")
LIMITS = ["estimate", "lower", "upper"]


def infer(data, estimator, **keys):
    return gf.infer(
        data, estimator, **{"seed": 1, "n_jobs": 1, "bootstraps": 30, "imputer": "emb", **keys}
    )


def mean_of_w(frame):
    return frame["w_gaps"].mean()


@pytest.mark.parametrize("method", FIVE)
def test_the_five_intervals_equal_r(method):
    expected = pd.read_csv(REFERENCE / "intervals_expected.csv", index_col="method").loc[method]
    expected = expected.drop("source").dropna().astype(float)
    found = gf.pool(REPLICATES, method).estimates.iloc[0][expected.index].astype(float)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_boot_mi_t():
    means = REPLICATES.query("order == 'bootstrap_first'").groupby("bootstrap")["estimate"].mean()
    row = gf.pool(REPLICATES, "boot_mi_t", level=0.9).estimates.iloc[0]
    assert (row.lower, row.upper) == pytest.approx(
        stats.t.interval(0.9, 199, 0.990119, means.std())
    )
    assert row.p_value == pytest.approx(2 * stats.t.sf(0.990119 / means.std(), 199))


@pytest.mark.parametrize("estimator", [MODEL, lambda d: smf.ols("w_gaps ~ x + z_gaps", d).fit()])
def test_rubins_rules_on_imputations_from_mice_equal_mice(estimator):
    estimates = infer(
        gf.read_table(REFERENCE / "mice_long.csv"), estimator, methods="rubin"
    ).estimates
    for column in ("estimate", "se", "df", "fmi", "p_value"):
        np.testing.assert_allclose(estimates[column], r_values(f"pooled_{column}"), rtol=1e-8)


@pytest.mark.parametrize("style", ["flong", "mlong", "list"])
def test_other_layouts_of_the_same_imputations(style, tmp_path):
    mice = pd.read_csv(REFERENCE / "mice_long.csv", index_col=0)
    stacked = mice.rename(columns={".imp": "_mi_m", ".id": "_mi_id"})
    incomplete = stacked.isna().any(axis=1).groupby(stacked["_mi_id"]).transform("max")
    stacked = stacked[(stacked["_mi_m"] == 0) | incomplete | (style == "flong")]
    stacked.assign(_mi_miss=1 * incomplete).to_stata(tmp_path / "mi.dta", write_index=False)
    data = gf.read_table(tmp_path / "mi.dta")
    if style == "list":
        data = [copy[list(GAPS)] for number, copy in mice.groupby(".imp") if number]
    pd.testing.assert_frame_equal(infer(data, MODEL).estimates, infer(mice, MODEL).estimates)
    with pytest.raises(gf.InputError, match="imputes each bootstrap sample afresh"):
        infer(data, MODEL, methods="von_hippel")


def test_von_hippel_when_samples_differ_less_than_imputations():
    table = pd.DataFrame(
        {
            "bootstrap": np.repeat(range(1, 21), 2),
            "imputation": [1, 2] * 20,
            "estimate": [0.0, 2.0] * 20,
        }
    )
    with pytest.warns(gf.GformulaWarning):
        result = gf.pool(table)
    assert "too few" in text_of(result, "few_bootstraps")  # besides the advice on Monte Carlo error
    row = result.estimates.iloc[0]
    assert (row.df, row.se) == (3, pytest.approx(table["estimate"].sem()))


def test_ratios_are_pooled_on_the_log_scale():
    ratios = gf.pool(
        REPLICATES.assign(estimate=np.exp(REPLICATES["estimate"])), FIVE, ratios=["estimate"]
    )
    np.testing.assert_allclose(
        np.log(ratios.estimates[LIMITS]), gf.pool(REPLICATES, FIVE).estimates[LIMITS]
    )


def test_intervals_for_a_risk_stay_within_zero_and_one():
    data = pd.DataFrame({"x": [np.nan, *np.arange(99.0) % 7], "Y": [1, 1] + [0] * 98})
    analysis = gf.Analysis(
        outcome=gf.BinaryOutcome("Y ~ x"), inference={"bootstraps": 40, "seed": 1}
    )
    row = analysis.run(data, n_jobs=1).estimates.iloc[0]
    assert row.estimate - 2 * row.se < 0 == row.lower


@settings(max_examples=8)
@given(st.floats(-1e4, 1e4), st.floats(1e-3, 1e3), st.sampled_from(["emb", "chained"]))
def test_intervals_shift_and_scale_with_the_data(shift, scale, imputer):
    keys = {
        "methods": [*FIVE, "boot_mi_t", "rubin"],
        "bootstraps": 5,
        "imputations": 2,
        "imputer": imputer,
    }
    plain, moved = (
        infer(data, gf.linear("w_gaps ~ 1"), **keys).estimates
        for data in (GAPS, GAPS * scale + shift)
    )
    np.testing.assert_allclose((moved[LIMITS] - shift) / scale, plain[LIMITS], atol=1e-5)


def test_monte_carlo_errors_are_the_spread_over_seeds():
    runs = [
        infer(
            GAPS,
            gf.linear("w_gaps ~ 1"),
            methods=["von_hippel", "boot_mi", "mi_boot"],
            imputations=5,
            seed=seed,
        ).estimates
        for seed in range(30)
    ]
    by_method = pd.concat(runs).groupby("method")
    reported = by_method[["mc_error", "mc_error_lower", "mc_error_upper"]].mean().to_numpy()
    assert np.all(np.abs(np.log(reported / by_method[LIMITS].std().to_numpy())) < np.log(1.7))


def test_advice_when_there_are_too_few_replicates():
    few = infer(GAPS, MODEL, methods="boot_mi", bootstraps=10)
    assert re.search(r"\d+ times", text_of(few, "few_bootstraps"))
    few = infer(GAPS, MODEL, methods="rubin", imputations=2)
    assert "10 or more" in text_of(few, "few_imputations")
    sparse = GAPS.assign(w_gaps=GAPS["w_gaps"].where(GAPS.index < 60))
    few = infer(sparse, MODEL, methods="rubin", imputations=5)
    assert re.search(r"\d+ times", text_of(few, "few_imputations"))
    assert not infer(GAPS, MODEL, bootstraps=300).warnings


def test_complete_data_get_the_plain_bootstrap():
    result = infer(SIMULATED[["y"]], lambda d: d["y"].mean(), bootstraps=800, methods="von_hippel")
    row = result.estimates.iloc[0]
    assert (row.method, row.estimate) == ("bootstrap", SIMULATED["y"].mean())
    assert row.se == pytest.approx(SIMULATED["y"].sem(), rel=0.08)
    assert "intervals" in codes(result)


def test_default_numbers_of_imputations():
    assert infer(GAPS, MODEL).replicates.bootstrap_first.shape == (30, 2, 3)
    assert infer(GAPS, MODEL, methods="boot_mi").replicates.bootstrap_first.shape == (30, 10, 3)


def test_clusters_and_strata():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {
            "site": np.repeat(range(60), 5),
            "arm": np.repeat([0, 1], 150),
            "Y": np.repeat(rng.normal(size=60), 5),
        }
    )
    flat = infer(
        data,
        lambda d: {"mean": d["Y"].mean(), "treated": d["arm"].sum()},
        cluster="site",
        strata="arm",
        bootstraps=400,
    )
    cohort = gf.Analysis(
        cluster="site",
        strata="arm",
        outcome=gf.ContinuousOutcome("Y ~ 1"),
        inference={"bootstraps": 400, "seed": 1},
    ).run(data, n_jobs=1)
    expected = data.groupby("site")["Y"].first().sem()
    assert flat.estimates["se"].tolist() == [pytest.approx(expected, rel=0.12), 0]
    assert cohort.estimates["se"][0] == pytest.approx(expected, rel=0.12)
    paired = infer(data.assign(pair=data["site"] // 2), len, cluster="site", strata="pair")
    assert " 50%" in text_of(paired, "few_clusters")


def test_people_are_resampled_and_not_rows():
    # Each person's five values are the same, so rows would give a standard error sqrt(5) too small.
    y = np.random.default_rng(1).normal(size=200)
    data = pd.DataFrame(
        {"id": np.repeat(range(200), 5), "t": np.tile(range(5), 200), "Y": np.repeat(y, 5)}
    )
    analysis = gf.Analysis(
        id="id",
        time="t",
        outcome=gf.ContinuousOutcome("Y ~ 1", repeated=True),
        estimation={"simulations": 1, "bootstrap_simulations": 1},
        inference={"seed": 1},
    )
    assert value(analysis.run(data, n_jobs=1), "mean", "natural course", "se") == pytest.approx(
        stats.sem(y), rel=0.15
    )


def test_one_worker_and_two_give_identical_numbers(children):
    analysis = hiv_analysis(
        inference={"methods": FIVE, "bootstraps": 6},
        estimation={"estimator": ["parametric", "sequential"]},
    )
    serial, parallel = (analysis.run(children, n_jobs=jobs).estimates for jobs in (1, 2))
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)
    column = "w_gaps"
    serial, parallel = (
        infer(GAPS, lambda d: d[column].median(), n_jobs=jobs).estimates for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)


def test_the_library_leaves_the_caller_alone(children, capsys):
    before, state = children.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    hiv_analysis(inference={"bootstraps": 3}).run(children)
    infer(children[["cd4", "waz"]], lambda d: d.pop("cd4").mean(), bootstraps=3)
    pd.testing.assert_frame_equal(children, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("estimator", "names"),
    [
        (mean_of_w, ["estimate"]),
        (lambda d: d.mean(), list(GAPS)),
        (lambda d: {"a": 1.0, "b": d["x"].max()}, ["a", "b"]),
        (lambda d: (d.mean(), d.sem() ** 2), list(GAPS)),
        (smf.ols("w_gaps ~ x", GAPS).fit(), ["Intercept", "x"]),
    ],
)
def test_kinds_of_estimator(estimator, names):
    assert infer(GAPS, estimator, bootstraps=3).estimates["quantity"].tolist() == names


def test_a_few_failures_are_counted_with_their_cause():
    calls = iter(range(1000))

    def fragile(frame):
        if next(calls) in (20, 40):
            raise ZeroDivisionError("no luck")
        return mean_of_w(frame)

    with pytest.warns(gf.GformulaWarning):
        result = infer(GAPS, fragile, bootstraps=60)
    assert re.search(r"\b2 of 122\b", text_of(result, "failed_replicates"))
    assert result.tables["failures"].iloc[0].tolist() == [
        "bootstrap_first",
        "ZeroDivisionError: no luck",
        2,
        120,
    ]
    assert result.estimates["se"][0] == pytest.approx(
        infer(GAPS, mean_of_w, bootstraps=60).estimates["se"][0], rel=0.1
    )


def test_many_failures_are_an_error_that_names_the_model():
    data = two_times(60)
    data["rare"] = 1 * (data["id"] == data.query("t == 1")["id"].iloc[0])
    variables = [gf.Binary("L ~ 1", when="rare == 1", otherwise="lag(L)"), gf.Binary("A ~ L")]
    analysis = saturated(
        {},
        variables=variables,
        outcome=gf.Survival("Y ~ L"),
        inference={"bootstraps": 50},
        estimation={"estimator": "parametric", "simulations": 1},
    )
    with pytest.raises(
        gf.FitError, match=r"More than 5%.*the model for L failed: there are no rows"
    ):
        analysis.run(data, n_jobs=1)


@pytest.mark.parametrize(
    ("estimator", "keys", "message"),
    [
        (mean_of_w, {"imputations": 1}, "von_hippel needs at least 2 imputations"),
        (mean_of_w, {"methods": "von_hipel"}, "Did you mean 'von_hippel'"),
        (mean_of_w, {"methods": "rubin"}, "own variances"),
        (mean_of_w, {"methods": "bootstrap"}, "is for complete data"),
        (mean_of_w, {"level": 95}, "level is 95"),
        (mean_of_w, {"cluster": "site"}, "no column 'site'"),
        (lambda d: d["nope"], {}, "raised KeyError on the original data"),
        (lambda d: "text", {}, "returned a str"),
        (lambda d: {f"n{d['x'].nunique()}": 1}, {}, "names differ from those on the original data"),
        (lambda d: np.nan, {}, "no finite value"),
        (gf.linear("x ~ z_gaps + I(2 * z_gaps)"), {}, "follows from other terms"),
        (gf.logistic("I(x > 3) ~ x"), {}, "predicts the outcome perfectly"),
        (smf.wls("w_gaps ~ x", GAPS, weights=GAPS["x"]).fit(), {}, "more to it than a formula"),
    ],
)
def test_bad_requests(estimator, keys, message):
    with pytest.raises(gf.GformulaError, match=message):
        infer(GAPS, estimator, **keys)


def test_an_interval_method_of_ones_own():
    def span(replicates, level):
        draws = replicates.bootstrap_first
        return gf.Interval(draws.mean(axis=(0, 1)), draws.min(axis=(0, 1)), draws.max(axis=(0, 1)))

    result = infer(GAPS, mean_of_w, methods=[gf.IntervalMethod("span", span)], imputations=2)
    assert result.estimates.iloc[0][["method", "upper"]].tolist() == [
        "span",
        result.replicates.bootstrap_first.max(),
    ]


def test_the_warning_of_ones_own_interval_method_is_passed_on():
    def doubtful(replicates, level):
        centre = replicates.bootstrap_first.mean(axis=(0, 1))
        return gf.Interval(centre, centre - 1, centre + 1, warning="Only a guess.")

    result = infer(GAPS, mean_of_w, methods=[gf.IntervalMethod("guess", doubtful)], bootstraps=10)
    assert text_of(result, "interval_method") == "guess: Only a guess."


def test_data_sets_for_another_analyst_pool_to_the_same_interval():
    copies = gf.impute(GAPS, "emb", bootstraps=30, imputations=2, seed=1)
    theirs = copies.groupby([".boot", ".imp"])["w_gaps"].mean().rename("estimate").reset_index()
    ours = infer(GAPS, mean_of_w)
    pd.testing.assert_frame_equal(gf.pool(theirs).estimates, ours.estimates)
    pd.testing.assert_frame_equal(gf.pool(ours.replicates.to_frame()).estimates, ours.estimates)


@pytest.mark.slow
def test_the_m_plus_b_bootstrap_against_the_derived_variance():
    rng, size = np.random.default_rng(1), 4000
    inside, seen = rng.random(size) < 0.2, rng.random(size) < 0.5
    data = pd.DataFrame({"z": 1 * inside, "y": np.where(seen, rng.normal(50, 2, size), np.nan)})
    keys = {"domain": "z == 1", "imputations": 100, "bootstraps": 600, "seed": 1}
    found = gf.weighted_sum(data, "y ~ 1", **keys).set_index("method")["variance"]
    # The estimate weights each respondent by their own share plus a share of the blanks.
    weights = (inside + (inside & ~seen).sum() / seen.sum())[seen] / inside.sum()
    truth = 4 * weights @ weights
    assert found.drop("rubin").tolist() == pytest.approx([truth] * 3, rel=0.25)
    assert found["m_plus_b"] == pytest.approx(truth, rel=0.08)
    blanks = (inside & ~seen).sum()
    rubins = 4 * (inside.sum() + blanks + blanks**2 / seen.sum()) / inside.sum() ** 2
    assert found["rubin"] == pytest.approx(rubins, rel=0.15)
    shifted = gf.weighted_sum(data.assign(y=data["y"] - 50), "y ~ 1", methods=["m_plus_b"], **keys)
    assert shifted["variance"][0] == pytest.approx(found["m_plus_b"])


def test_a_negative_variance_from_kim_is_reported():
    # With the whole domain blank, the correction takes away about all of Rubin's variance.
    data = SIMULATED.assign(y=SIMULATED["y"].mask(SIMULATED.index < 10), z=SIMULATED.index < 10)
    keys = {"domain": "z == 1", "methods": ["kim"], "imputations": 2}
    with pytest.warns(gf.GformulaWarning, match="kim: the variance") as warned:
        tables = [gf.weighted_sum(data, "y ~ 1", seed=seed, **keys) for seed in range(20)]
    assert 0 < len(warned) == pd.concat(tables)["lower"].isna().sum() < 20


def test_a_weighted_sum_can_be_a_contrast():
    weights = "where(x > 3, 0.01, -0.01)"
    table = gf.weighted_sum(SIMULATED, "y ~ 1", weights=weights, methods=["m_plus_b"], seed=1)
    assert table["estimate"][0] == pytest.approx(
        np.where(SIMULATED["x"] > 3, 0.01, -0.01) @ SIMULATED["y"]
    )
    assert table["variance"][0] == pytest.approx(300 * 0.01**2 * SIMULATED["y"].var())


def test_the_popularity_example():
    pupils = pd.read_csv(shared("data/popularity.csv")).query("school <= 50")
    runs = [
        gf.weighted_sum(
            pupils, "popular ~ 1", domain="school == 3", imputations=30, bootstraps=500, seed=seed
        )
        for seed in range(5)
    ]
    means = pd.concat(runs).groupby("method").mean()
    assert means["estimate"]["m_plus_b"] == pytest.approx(6.41, abs=0.05)
    assert means["variance"][["m_plus_b", "rubin", "full_bootstrap"]].tolist() == pytest.approx(
        [0.059, 0.109, 0.066], rel=0.25
    )
