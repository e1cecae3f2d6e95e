import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import gformula as gf
from gformula.data.table import table_from_frame
from gformula.imputation.coding import learn_coding
from gformula.imputation.conditional import fit_conditional
from gformula.imputation.diagnostics import chain_warnings
from gformula.imputation.normal import find_patterns, fit_normal
from gformula.numerics.streams import stream
from tests.helpers import REFERENCE, codes, r_values, text_of

GAPS = pd.read_csv(REFERENCE / "simulated.csv")[["x", "z_gaps", "w_gaps"]]
IMPUTERS = [
    gf.EMB(transforms={"cost": "log"}, bounds={"x": (-1, 1)}),
    gf.Chained(iterations=2),
    gf.ApproximateBayesianBootstrap(),
]


def mixed(size, seed, share=0.25):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    complete = pd.DataFrame(
        {
            "driver": x + rng.normal(size=size),
            "x": x,
            "cost": np.exp(x + rng.normal(size=size)),
            "ill": rng.random(size) < expit(-2 + 1.5 * x),
            "children": rng.binomial(4, expit(x)),
            "site": pd.Categorical.from_codes(
                np.digitize(x + rng.logistic(size=size), [-1, 2]), ["z", "a", "NA"]
            ),
            "word": np.where(x + rng.normal(size=size) > 0, "up", "down"),
        }
    ).astype({"ill": "boolean", "children": "Int64"})
    gone = rng.random((size, 7)) < 2 * share * expit(2 * complete[["driver"]].to_numpy())
    gone[:, 0] = False
    return complete, complete.mask(gone)


def test_em_equals_amelia():
    z = np.vstack([np.ones(300), GAPS.to_numpy().T])
    moments = fit_normal(z, np.ones(300), find_patterns(z), tolerance=1e-10).moments
    mean = moments[0, 1:]
    np.testing.assert_allclose(mean, r_values("em_mean"), atol=1e-6)
    np.testing.assert_allclose(
        (moments[1:, 1:] - np.outer(mean, mean)).ravel(), r_values("em_covariance"), atol=1e-6
    )


@pytest.mark.parametrize(
    ("imputer", "stored"),
    [
        (gf.Chained({"z_gaps": "normal", "w_gaps": "normal"}), "norm"),
        (gf.Chained(), "pmm"),
        (gf.EMB(), "norm"),
    ],
)
def test_pooled_regressions_equal_mice(imputer, stored):
    model = gf.linear("w_gaps ~ x + z_gaps")
    found = gf.infer(
        GAPS, model, imputer=imputer, methods="rubin", imputations=400, seed=1, n_jobs=1
    ).estimates
    estimates, errors = r_values(f"mice_{stored}").reshape(2, 3)
    # Each side has 400 imputations, and so the same Monte Carlo error.
    assert (np.abs(found["estimate"] - estimates) < 3.5 * np.sqrt(2) * found["mc_error"]).all()
    np.testing.assert_allclose(found["se"], errors, rtol=0.08)


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.integers(80, 200), st.floats(0.02, 0.35), st.sampled_from(IMPUTERS)
)
def test_observed_cells_stay_and_imputed_ones_are_of_the_right_kind(seed, size, share, imputer):
    _, data = mixed(size, seed, share)
    filled = imputer(data, np.random.default_rng(seed))
    assert not filled.isna().any().any()
    pd.testing.assert_frame_equal(filled.mask(data.isna()), data, check_exact=True)
    for name in ("ill", "children", "site", "word"):
        assert set(filled[name]) <= {*data[name].dropna(), False, True}
    assert (filled["cost"] > 0).all()
    assert not isinstance(imputer, gf.EMB) or filled["x"][data["x"].isna()].between(-1, 1).all()


@pytest.mark.parametrize(
    "imputer", [gf.EMB({"cost": "log"}), gf.Chained(iterations=5, transforms={"cost": "log"})]
)
def test_values_missing_at_random_are_recovered(imputer):
    def summary(frame):
        columns = [
            frame["x"],
            np.log(frame["cost"]),
            frame["ill"],
            frame["children"],
            frame["site"] == "NA",
            frame["word"] == "up",
        ]
        return np.array([column.astype(float).mean() for column in columns])

    complete, data = mixed(6000, 1)
    np.testing.assert_allclose(
        summary(imputer(data, np.random.default_rng(1))), summary(complete), atol=0.025
    )
    assert (np.abs(summary(data.dropna()) - summary(complete)) > 0.05).all()


def test_matching_draws_from_all_donors_that_tie():
    data = pd.DataFrame(
        {"group": np.arange(600) % 2, "y": np.where(np.arange(600) < 300, np.arange(600.0), np.nan)}
    )
    filled = gf.Chained()(data, np.random.default_rng(1))[300:]
    assert filled["y"].nunique() > 100


def test_the_plan_can_be_printed_and_edited():
    _, data = mixed(300, 1)
    plan = gf.Chained().for_data(data)
    assert "ill: logistic, from driver, x, cost" in str(plan)
    assert (plan.methods["x"], plan.methods["site"]) == ("pmm", "multinomial")
    plan.methods["x"], plan.predictors["x"] = "normal", []
    imputed = plan(data, np.random.default_rng(1))[data["x"].isna()]
    assert (
        not imputed["x"].isin(data["x"]).any() and abs(imputed["x"].corr(imputed["driver"])) < 0.3
    )


def test_the_approximate_bayesian_bootstrap():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"arm": np.repeat([0, 1], 200)}).assign(
        y=lambda d: 100 * d["arm"] + rng.normal(size=400)
    )
    data.loc[::2, "y"] = np.nan
    copies = gf.impute(data, gf.ApproximateBayesianBootstrap("arm"), imputations=400, seed=1).query(
        "`.imp` > 0 and arm == 0"
    )
    donors = data.query("arm == 0")["y"].dropna()
    assert copies["y"].isin(donors).all()
    # The blanks' mean varies by s^2/r from the donors' bootstrap, and by s^2/m from their draws.
    assert copies.groupby(".imp")["y"].mean().var() == pytest.approx(
        donors.var() * (2 / 100) / 4, rel=0.2
    )


def test_jump_to_reference_and_delta():
    rng, size = np.random.default_rng(1), 20_000
    arm = np.repeat(["placebo", "active"], size // 2)
    person = rng.normal(size=size)
    visits = {f"y{t}": person + rng.normal(size=size) + t * (arm == "active") for t in (1, 2, 3)}
    data, leaves = pd.DataFrame({"arm": arm, **visits}), rng.integers(2, 5, size)
    data = data.assign(y2=data["y2"].mask(leaves == 2), y3=data["y3"].mask(leaves <= 3))
    data.loc[::50, "y1"] = np.nan

    def effects(imputer):
        means = imputer(data, rng).groupby("arm")[["y2", "y3"]].mean()
        return (means.loc["active"] - means.loc["placebo"]).tolist()

    assert effects(gf.JumpToReference(list(visits), "arm", "placebo")) == pytest.approx(
        [2 * 2 / 3, 3 / 3], abs=0.08
    )
    assert effects(gf.EMB()) == pytest.approx([2, 3], abs=0.08)
    assert effects(gf.Delta(gf.EMB(), {"y3": -3}, where="arm == 'active'")) == pytest.approx(
        [2, 3 - 2], abs=0.08
    )


def test_a_function_of_ones_own():
    from sklearn.impute import KNNImputer

    def around_scikit_learn(frame):
        return KNNImputer().fit_transform(frame)

    result = gf.infer(
        GAPS, lambda d: d["w_gaps"].mean(), imputer=around_scikit_learn, bootstraps=0, imputations=1
    )
    assert result.estimates["estimate"][0] == pytest.approx(
        KNNImputer().fit_transform(GAPS)[:, 2].mean()
    )


@pytest.mark.parametrize(
    ("change", "imputer", "message"),
    [
        ({"empty": np.nan}, "emb", "empty is always missing"),
        (
            {f"v{i}": np.sin(i * np.arange(300)) for i in range(1, 250)},
            "emb",
            "too few for an imputation model",
        ),
        (
            {f"v{i}": np.sin(i * np.arange(300)) for i in range(1, 250)},
            "chained",
            "too few for an imputation model",
        ),
        ({}, gf.EMB(iterations=1), "EM did not converge in 1 iterations"),
        ({}, gf.EMB({"z_gaps": "log"}), r"log\(z_gaps\) is undefined where"),
        ({}, gf.Chained({"z_gaps": "logistic"}), "'logistic' cannot impute it"),
        ({}, gf.Chained(predictors={"z_gaps": ["xx"]}), "Did you mean 'x'"),
        ({}, lambda d, rng: d.fillna(0) + 1, "changed observed values of x"),
        ({}, lambda d, rng: d, "left blanks"),
        ({}, lambda d, rng: d.dropna(), "same rows and columns"),
        ({"name": [None, *map(str, range(299))]}, "chained", "cannot be imputed"),
        (
            {"arm": GAPS["z_gaps"].isna()},
            gf.ApproximateBayesianBootstrap("arm"),
            "never observed where arm is 1",
        ),
    ],
)
def test_bad_input_is_named(change, imputer, message):
    with pytest.raises(gf.GformulaError, match=message):
        gf.impute(pd.concat([GAPS, pd.DataFrame(change, GAPS.index)], axis=1), imputer, seed=1)


@pytest.mark.parametrize("imputer", ["emb", "chained"])
def test_constant_and_collinear_columns_are_passed_over(imputer):
    data = GAPS.assign(one=5.0, twice=2 * GAPS["x"], same=np.where(GAPS.index % 7, 3.0, np.nan))
    result = gf.infer(
        data,
        lambda d: d[["w_gaps", "same"]].mean(),
        imputer=imputer,
        bootstraps=0,
        imputations=20,
        seed=1,
    )
    assert result.estimates["estimate"].tolist() == [
        pytest.approx(r_values("em_mean")[2], abs=0.04),
        3,
    ]
    assert codes(result).count("imputation") == len(result.notes) == 3
    named = [word for word in text_of(result, "imputation").split() if word in data]
    assert named == ["one", "twice", "same"]


def test_diagnostic_tables():
    tables = gf.infer(GAPS, len, bootstraps=0, seed=1).tables
    assert tables["missingness"]["missing"].tolist() == GAPS.isna().sum().tolist()
    observed = (
        tables["imputed_values"]
        .query("variable == 'w_gaps' and source == 'observed'")
        .set_index("statistic")
    )
    assert observed["value"][["mean", "p50"]].tolist() == pytest.approx(
        [GAPS["w_gaps"].mean(), GAPS["w_gaps"].median()]
    )
    assert tables["convergence"].groupby("variable")["iteration"].max().tolist() == [10, 10]


def test_matching_does_not_hang_on_the_last_digits_of_repeated_rows():
    """A bootstrap sample repeats donors. Processors round them, and sort them, differently."""
    rng = np.random.default_rng(1)
    people = np.sort(rng.integers(300, size=403))
    x = np.vstack([np.ones(300), rng.normal(size=(20, 300))])[:, people]
    y, weights = rng.normal(size=300)[people], rng.integers(1, 4, len(people)).astype(float)
    coding = learn_coding(table_from_frame(pd.DataFrame({"y": y}))[0].columns[0], y, "pmm")
    recipients = rng.normal(size=(21, 2000))

    def donors(scale):
        fitted = fit_conditional(coding, x * scale, y[None], weights, stream(1), posterior=False)
        return fitted(recipients * scale, 0.0)

    class ReversingTies(np.ndarray):
        def argsort(self):
            return len(self) - 1 - np.asarray(self)[::-1].argsort(kind="stable")

    for scale in (1 + 1e-13, 1 - 3e-13, np.ones((21, 1)).view(ReversingTies)):
        np.testing.assert_array_equal(donors(scale), donors(1.0))


def test_a_chain_that_keeps_moving_one_way_is_a_warning():
    means = {"climbing": np.arange(12.0), "wavering": np.arange(12.0) % 2 * 5}
    trace = pd.DataFrame(means).melt(value_name="mean").assign(sd=1.0)
    (warning,) = chain_warnings(trace)
    assert warning.code == "imputation_unsettled" and "climbing" in warning.text
