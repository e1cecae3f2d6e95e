"""Whether effects differ between subgroups, with models that allow it."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import gformula as gf
from tests.helpers import POINT, codes, text_of, value, warning_codes

ESTIMATORS = ["parametric", "sequential", "ipw", "tmle"]


def cohort(size=6000, seed=1):
    """The risk ratio is 0.5 in women and 1 in men."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"male": rng.integers(2, size=size), "age": rng.uniform(0, 4, size)})
    data["site"] = rng.choice(["east", "north", "west"], size)
    data["A"] = 1 * (rng.random(size) < 0.3 + 0.4 * data["male"])
    return data.assign(Y=1 * (rng.random(size) < 0.4 - 0.2 * data["A"] * (1 - data["male"])))


def analysis(formula, subgroups, kind="binary", **estimation):
    return gf.Analysis(
        outcome={"formula": formula, "type": kind},
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        estimation={"reference": "never", "subgroups": subgroups, **estimation},
        inference=POINT,
    )


def counted_ratios(data):
    risks = data.groupby(["male", "A"])["Y"].mean().unstack()
    return (risks[1] / risks[0]).tolist()


def ratios(result, **keys):
    return [value(result, "risk_ratio", "always", subgroup=f"male = {m}", **keys) for m in (0, 1)]


def test_formulas_that_allow_no_difference_are_named_and_both_cures_work():
    data = cohort()
    result = analysis("Y ~ A + male", "male").run(data)
    assert abs(np.diff(ratios(result))) < 0.05
    terms = re.search(r'Add "(.*?)"', text_of(result, "subgroup_unmodelled"))[1]
    for cured in (
        analysis(f"Y ~ A + male + {terms}", "male"),
        analysis("Y ~ A", "male", by_subgroup=True),
    ):
        result = cured.run(data)
        assert ratios(result) == pytest.approx(counted_ratios(data), abs=1e-6)
        assert warning_codes(result) == []
    # Everyone's estimate is adjusted for the subgroups too, although the formula lacks them.
    risks = data.query("A == 1").groupby("male")["Y"].mean()
    assert value(result, "risk", "always") == pytest.approx(risks[data["male"]].mean())
    assert set(result.tables["coefficients"]["model"]) == {"Y, among male = 0", "Y, among male = 1"}
    assert "separately in each subgroup" in result.methods_text()


def test_weighting_needs_no_such_term():
    weighted = analysis("Y ~ A + male", "male", estimator=["ipw", "tmle"])
    result = weighted.replace(variables=[gf.Binary("A ~ male")]).run(cohort())
    assert "subgroup_unmodelled" not in codes(result)
    assert ratios(result, estimator="tmle") == pytest.approx(counted_ratios(cohort()), abs=1e-5)


@pytest.mark.slow
def test_differences_and_their_test_agree_with_statsmodels():
    data = cohort(3000).assign(Y=lambda d: d["Y"] + 0.07 * d["A"] * (d["site"] == "west"))
    chosen = analysis("Y ~ A * site", "site", "continuous").replace(inference={"bootstraps": 1500})
    table = chosen.run(data, n_jobs=1).tables["subgroup_differences"].query("strategy == 'always'")
    fit = smf.ols("Y ~ A * site", data).fit(cov_type="HC0")
    terms = ["A:site[T.north]", "A:site[T.west]"]
    assert table[["subgroup", "against"]].to_numpy().tolist() == [
        ["site = north", "site = east"],
        ["site = west", "site = east"],
    ]
    np.testing.assert_allclose(table["estimate"], fit.params[terms], rtol=1e-8)
    np.testing.assert_allclose(table["se"], fit.bse[terms], rtol=0.06)
    wald = fit.wald_test(", ".join(f"{term} = 0" for term in terms), scalar=True)
    assert -2 * np.log(table["p_value_all"].iloc[0]) == pytest.approx(wald.statistic, rel=0.12)


@pytest.fixture(scope="module")
def labelled():
    labels = {"male = 1": "Men", "male == 0": "Women", "age": "Age", "male": "Sex"}
    chosen = analysis("Y ~ A * (male + age)", ["male", "age < 2"])
    return chosen.replace(inference={"bootstraps": 30}, report={"labels": labels}).run(
        cohort(), n_jobs=1
    )


def test_the_ratio_of_ratios_and_the_forest_plot(labelled):
    row = (
        labelled.tables["subgroup_differences"]
        .query("measure == 'risk_ratio' and strategy == 'always'")
        .iloc[0]
    )
    assert row["estimate"] == pytest.approx(np.divide(*ratios(labelled)[::-1]))
    assert row["lower"] < 2 < row["upper"]
    assert row["p_value_all"] == row["p_value"] < 0.001
    ax = labelled.plot_forest(by="subgroup", strategy="always", measure="risk_ratio")
    lines = [label.get_text() for label in ax.get_yticklabels()]
    assert lines == ["Everyone", "Sex", "Women", "Men", "Age", "Age < 2", "Age ≥ 2"]
    men, texts = cohort().query("male == 1"), [text.get_text() for text in ax.texts]
    assert {f"{len(men):,}", f"{men['Y'].sum():,}", "< 0.001"} <= set(texts)
    assert "not (" not in str(labelled)
    assert "not (age < 2)" in set(labelled.estimates["subgroup"])


def test_a_subgroup_without_events_has_no_test():
    data = cohort(600).assign(Y=lambda d: d["Y"] * (d["male"] | (1 - d["A"])))
    result = (
        analysis("Y ~ A * male", "male").replace(inference={"bootstraps": 20}).run(data, n_jobs=1)
    )
    rows = result.tables["subgroup_differences"].query("strategy == 'always'")
    assert rows[["lower", "p_value", "p_value_all"]].isna().all().all()


def two_decisions(rng, size, rule=None):
    """The drug helps only where L is 1, and those people get it far more often."""
    marker, rows, alive = 1 * (rng.random(size) < 0.5), [], np.ones(size, bool)
    naturals = []
    for time in range(2):
        natural = 1 * (rng.random(size) < expit(-1.2 + 2.4 * marker))
        naturals.append(natural)
        given = natural if rule is None else rule(natural, marker)
        died = rng.random(size) < 0.1 + 0.25 * marker * (1 - given)
        columns = {"id": range(size), "t": time, "L": marker, "A": given, "Y": 1 * died}
        rows.append(pd.DataFrame(columns | {"first": naturals[0]})[alive])
        marker, alive = 1 * (rng.random(size) < 0.15 + 0.7 * marker), alive & ~died
    return pd.concat(rows)


@pytest.mark.parametrize("incomplete", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_effect_in_the_treated_by_every_estimator(incomplete):
    rng = np.random.default_rng(1)
    rules = {
        "never": (0, lambda natural, marker: 0 * natural),
        "also if L": ("max(A, L)", np.maximum),
        "natural course": (None, None),
    }
    data = two_decisions(rng, 40_000).drop(columns="first")
    data["L"] = data["L"].mask(incomplete & (rng.random(len(data)) < 0.2))
    result = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Binary("L ~ lag(L)"), gf.Binary("A ~ L")],
        outcome=gf.Survival("Y ~ A * L"),
        strategies={name: {"A": rule} for name, (rule, _) in rules.items() if rule is not None},
        estimation={"estimator": ESTIMATORS, "subgroups": "A"},
        inference=POINT,
    ).run(data, n_jobs=1)
    for name, (_, rule) in rules.items():
        truth = (
            two_decisions(rng, 400_000, rule)
            .groupby(["first", "id"])["Y"]
            .max()
            .groupby("first")
            .mean()
        )
        for estimator in ESTIMATORS:
            found = [
                value(result, "risk", name, estimator=estimator, subgroup=f"A = {a}")
                for a in (0, 1)
            ]
            # Weighting's standard error is 0.011 among the treated, under "never".
            assert found == pytest.approx(truth.tolist(), abs=0.025), (name, estimator)


@pytest.mark.slow
def test_models_fitted_apart_equal_analyses_of_each_subgroup_alone():
    rng = np.random.default_rng(1)
    data = two_decisions(rng, 6000).assign(odd=lambda rows: rows["id"] % 2)
    whole = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Binary("L ~ lag(L)"), gf.Binary("A ~ L + odd")],
        outcome=gf.Survival("Y ~ A + L + odd"),
        strategies={"never": {"A": 0}},
        estimation={"estimator": ESTIMATORS},
        inference=POINT,
    )
    apart = whole.replace(
        estimation={"subgroups": "odd", "by_subgroup": True}, inference={"bootstraps": 5}
    )
    result = apart.run(data, n_jobs=1)
    alone = whole.replace(
        variables=[whole.variables[0], gf.Binary("A ~ L")], outcome={"formula": "Y ~ A + L"}
    )
    alone = alone.run(data.query("odd == 1"), n_jobs=1)
    for estimator in ESTIMATORS:
        assert value(
            result, "risk", "never", estimator=estimator, subgroup="odd = 1"
        ) == pytest.approx(
            value(alone, "risk", "never", estimator=estimator),
            abs=0.002 if estimator == "parametric" else 1e-6,
        )


@pytest.mark.parametrize(("subgroups", "error"), [("A", "one value of A"), ((), "needs some")])
def test_what_cannot_be_fitted_apart(subgroups, error):
    with pytest.raises(gf.InputError, match=error):
        analysis("Y ~ A", subgroups, by_subgroup=True).run(cohort(200))


def test_without_a_treatment_the_advice_gives_each_subgroup_its_own_mean(rng):
    data = pd.DataFrame({"site": rng.integers(1, 4, 300)})
    data["y"] = data["site"] ** 2 + rng.normal(size=300)

    def run_with(formula, **estimation):
        outcome, estimation = gf.ContinuousOutcome(formula), {"subgroups": "site"} | estimation
        return gf.Analysis(outcome=outcome, estimation=estimation, inference=POINT).run(data)

    term = text_of(run_with("y ~ 1"), "subgroup_unmodelled").split('"')[1]
    for result in (run_with(f"y ~ {term}"), run_with("y ~ 1", by_subgroup=True)):
        means = result.estimates.query("subgroup != '' and estimator == 'parametric'")["estimate"]
        assert means.tolist() == pytest.approx(data.groupby("site")["y"].mean().tolist())
        assert "subgroup_unmodelled" not in codes(result)
