"""Both g-formula estimators against counting, derived truths and a plain implementation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import gformula as gf
from tests.helpers import (
    BOTH,
    POINT,
    codes,
    hiv_analysis,
    linear_cohort,
    nonparametric,
    saturated,
    text_of,
    two_times,
    value,
    visit_cohort,
)

# 300,000 simulated people leave a standard error under 0.0003 here.
TOLERANCE = {"parametric": 1e-3, "sequential": 1e-6}


def assert_both(result, strategy, expected, measure="risk", **keys):
    for estimator, tolerance in TOLERANCE.items():
        found = value(result, measure, strategy, estimator=estimator, **keys)
        assert found == pytest.approx(expected, abs=tolerance), (estimator, strategy)


RULES = {
    "static": (1, lambda t, low, natural, before: {1: 1}),
    "schedule": ([1, 0], lambda t, low, natural, before: {1 - t: 1}),
    "dynamic": ("L == 1", lambda t, low, natural, before: {low: 1}),
    "start": ("start_when(L == 1)", lambda t, low, natural, before: {max(low, before): 1}),
    "window": ("where(t >= 1, 0, A)", lambda t, low, natural, before: {0 if t else natural: 1}),
    "threshold": ("max(A, L)", lambda t, low, natural, before: {max(natural, low): 1}),
    "random": (
        "bernoulli(0.2 + 0.5 * L)",
        lambda t, low, *_: {1: 0.2 + 0.5 * low, 0: 0.8 - 0.5 * low},
    ),
    "two coins": ("bernoulli(0.5) and bernoulli(0.5)", lambda *_: {1: 0.25, 0: 0.75}),
    "natural grace": (
        "start_when(1, grace=1)",
        lambda t, low, natural, before: {1 if t else natural: 1},
    ),
    "uniform grace": (
        "start_when(1, 1, 'uniform')",
        lambda t, *_: {1: 1} if t else {1: 0.5, 0: 0.5},
    ),
    "callable": (
        lambda h: h["L"] * (1 - h["lag(A)"]),
        lambda t, low, natural, before: {low * (1 - before): 1},
    ),
}


@pytest.fixture(scope="module")
def every_rule():
    data = two_times(censoring=True)
    analysis = saturated({name: {"A": rule} for name, (rule, _) in RULES.items()})
    return data, analysis.replace(censoring=gf.Censoring("C ~ t * L * A * lag(L) * lag(A)")).run(
        data
    )


@pytest.mark.parametrize("name", RULES)
def test_saturated_models_give_the_nonparametric_g_formula(every_rule, name):
    data, result = every_rule
    assert_both(result, name, nonparametric(data, RULES[name][1]))


def test_the_natural_course_is_the_observed_risk_weighted_for_censoring(every_rule):
    data, result = every_rule
    expected = nonparametric(data, lambda t, low, natural, before: {natural: 1})
    assert_both(result, "natural course", expected)
    assert value(result, "risk", "natural course", estimator="observed") == pytest.approx(
        expected, abs=1e-6
    )
    unweighted = 1 - (1 - data.groupby("t")["Y"].mean()).prod()
    assert abs(unweighted - expected) > 0.005


def test_the_first_interval_needs_no_simulation(every_rule):
    data, result = every_rule
    first = data[data["t"] == 0]
    expected = first["L"].map(first[first["A"] == 1].groupby("L")["Y"].mean()).mean()
    assert value(result, "risk", "static", time=0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_a_shift_of_ordered_categories():
    data = two_times(6000, doses=3)
    expected = nonparametric(data, lambda t, low, natural, before: {max(natural - 1, 0): 1})
    assert_both(saturated({"less": {"A": "max(A - 1, 0)"}}, doses=3).run(data), "less", expected)
    words = data.assign(A=data["A"].map({0: "none", 1: "low", 2: "high"}))
    analysis = saturated({"less": {"A": "max(A - 1, 'none')"}}, doses=3)
    dose = analysis.variables[1].replace(levels=["none", "low", "high"])
    assert_both(
        analysis.replace(variables=[analysis.variables[0], dose]).run(words), "less", expected
    )


@pytest.mark.parametrize("effect", ["total", "direct"])
def test_competing_events(effect):
    data, (rule, counted) = two_times(competing=True), RULES["dynamic"]
    competing = gf.Competing("D ~ t * L * A * lag(L) * lag(A)", effect=effect)
    result = saturated({"s": {"A": rule}}, competing=competing).run(data)
    assert_both(result, "s", nonparametric(data, counted, direct=effect == "direct"))
    natural = nonparametric(data, lambda t, low, a, before: {a: 1}, direct=effect == "direct")
    assert value(result, "risk", "natural course", estimator="observed") == pytest.approx(
        natural, abs=1e-6
    )
    if effect == "total":
        assert_both(result, "s", nonparametric(data, counted, "D"), "competing_risk")


def test_people_who_leave_between_intervals_still_count_in_the_one_they_survived():
    data = two_times()
    data = data[(data["t"] == 0) | (data["id"] % 2 == 0)]
    assert_both(saturated({"s": {"A": 1}}).run(data), "s", nonparametric(data, RULES["static"][1]))


@pytest.mark.parametrize("name", ["static", "start", "natural grace"])
def test_the_stratified_form_needs_no_terms_for_earlier_treatment(name):
    data, (rule, counted) = two_times(), RULES[name]
    right = "L * lag(L)" + " * A * lag(A)" * (name == "natural grace")
    analysis = saturated({"s": {"A": rule}}, outcome=gf.Survival(f"Y ~ {right}"))
    result = analysis.replace(estimation={"estimator": "sequential", "stratified": True}).run(data)
    assert value(result, "risk", "s") == pytest.approx(nonparametric(data, counted), abs=1e-6)


@pytest.mark.parametrize("repeated", [True, False])
def test_continuous_outcomes_under_a_shift_and_a_constant_dose(repeated):
    data = linear_cohort(20_000, np.random.default_rng(1))
    right = "L + A + lag(Y)" if repeated else "L + A + lag(L) + lag(A) + lag(L, 2) + lag(A, 2) + t"
    result = gf.Analysis(
        id="id",
        time="t",
        variables=[
            gf.Normal("L ~ lag(L) + lag(A)", bounds="none"),
            gf.Normal("A ~ L", bounds="none"),
        ],
        outcome=gf.ContinuousOutcome(f"Y ~ {right}", repeated=repeated),
        strategies={"one": {"A": 1}, "more": {"A": "A + 1"}},
        estimation={"estimator": BOTH, "means": ["L", "A"]},
        inference=POINT,
    ).run(data)
    # With A = 1, L has means 0, -1, -1.5. With the shift, L has 0, -1, -1 and A has 1, 0.5, 0.5.
    truths = {"one": (1.5, -1.5, 1), "more": (0.5, -1, 0.5)}
    for estimator in BOTH:
        for strategy, (y, level, dose) in truths.items():
            assert value(result, "mean", strategy, estimator=estimator) == pytest.approx(
                y, abs=0.06
            )
            means = [
                value(result, "variable_mean", strategy, estimator=estimator, variable=v)
                for v in "LA"
            ]
            assert means == pytest.approx([level, dose], abs=0.04)


@pytest.mark.parametrize("repeated", [True, False])
def test_binary_outcomes(repeated):
    rng, size = np.random.default_rng(2), 4000
    data = pd.DataFrame({"id": np.tile(np.arange(size), 2), "t": np.repeat([0, 1], size)})
    data["A"] = rng.integers(2, size=2 * size)
    data["Y"] = 1 * (rng.random(2 * size) < 0.2 + 0.3 * data["A"] + 0.2 * data["t"])
    result = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Variable(name="A")],
        outcome=gf.BinaryOutcome("Y ~ A * t", repeated=repeated),
        strategies={"on": {"A": 1}, "off": {"A": 0}},
        estimation={"estimator": BOTH, "simulations": 1, "reference": "off"},
        inference=POINT,
    ).run(data)
    shares = data.groupby(["t", "A"])["Y"].mean()
    assert sorted(result.estimates["time"].unique()) == ([0, 1] if repeated else [1])
    for estimator in BOTH:
        assert value(result, "risk_ratio", "on", estimator=estimator) == pytest.approx(
            shares[1, 1] / shares[1, 0]
        )


def test_a_transformed_outcome_is_averaged_on_its_natural_scale():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"A": rng.integers(2, size=5000)}).assign(
        Y=lambda d: np.exp(rng.normal(d["A"], 0.8))
    )
    fit = smf.ols("np.log(Y) ~ A", data).fit()
    result = gf.Analysis(
        variables=[gf.Variable(name="A")],
        outcome=gf.ContinuousOutcome("log(Y) ~ A"),
        strategies={"on": {"A": 1}},
        inference=POINT,
    ).run(data)
    assert value(result, "mean", "on") == pytest.approx(
        np.exp(fit.params.sum() + fit.scale / 2), rel=0.015
    )


def test_rules_on_visits_act_on_later_variables_of_the_interval():
    result = gf.Analysis(
        id="id",
        time="t",
        variables=[
            gf.Binary("visit ~ lag(marker)"),
            gf.Binary("marker ~ lag(marker)", when="visit == 1", otherwise="lag(marker)"),
            gf.Binary("A ~ marker"),
            gf.Variable(name="untreated", value="marker * (1 - A)"),
        ],
        outcome=gf.ContinuousOutcome("Y ~ visit * marker + A + untreated"),
        strategies={
            "seen": {"visit": 1},
            "joint": {"visit": 1, "A": "marker"},
            "unseen": {"visit": [1, 0, 0], "A": 0},
        },
        estimation={"estimator": BOTH, "means": ["untreated"]},
        inference=POINT,
    ).run(visit_cohort(30_000, np.random.default_rng(1)))
    marked = 0.2 + 0.5 * (0.2 + 0.5 * 0.2)  # with a visit at every time
    truths = {"seen": 3 * marked - 2 * (0.2 + 0.6 * marked), "joint": marked, "unseen": 3 * 0.2}
    for estimator in BOTH:
        for strategy, truth in truths.items():
            assert value(result, "mean", strategy, estimator=estimator) == pytest.approx(
                truth, abs=0.03
            )
        assert value(result, "variable_mean", "joint", estimator=estimator) == pytest.approx(
            0, abs=1e-9
        )


def test_grace_periods_start_when_they_should():
    data = gf.examples.hiv_cohort(3000, missing=False).query("month <= 12")
    rules = {
        timing: {"art": f"start_when(month == 1, grace=2, timing='{timing}')"}
        for timing in ("uniform", "natural")
    }
    histories = hiv_analysis(strategies=rules, estimation={"reference": None}).simulate(
        data, copies=5
    )
    treated = histories.groupby(["strategy", "month"])["art"].mean()
    np.testing.assert_allclose(treated["uniform"], [0, 1 / 3, 2 / 3, 1, 1, 1], atol=0.015)
    assert treated["natural"][[0, 6, 9]].tolist() == [0, 1, 1]
    assert 0.1 < treated["natural"][1] < treated["natural"][3] < 0.6


def test_a_plain_implementation_agrees(complete_children):
    data = complete_children.assign(root=np.sqrt(complete_children["cd4"]))
    lagged = data.groupby("child")[["root", "cd4pct", "waz", "art"]].shift().add_suffix("_lag")
    later = data.join(lagged).query("month > 0")
    formulas = [
        "root ~ root_lag + art_lag + waz_lag + age",
        "cd4pct ~ cd4pct_lag + root + art_lag",
        "waz ~ waz_lag + root + art_lag + haz",
    ]
    fits = {formula.split()[0]: smf.ols(formula, later).fit() for formula in formulas}
    death = smf.logit("died ~ root + cd4pct + waz + haz + month + art + age", data).fit(disp=0)
    people, rng = (
        pd.concat([data.query("month == 0")] * 200).assign(art=0),
        np.random.default_rng(1),
    )
    alive = 1.0
    for month in (0, 1, 3, 6):
        people = people.assign(
            month=month, **{f"{name}_lag": people[name] for name in (*fits, "art")}
        )
        for name, fit in fits.items() if month else ():
            drawn = rng.normal(fit.predict(people), np.sqrt(fit.ssr / fit.nobs))
            people[name] = drawn.clip(data[name].min(), data[name].max())
        people["art"] = np.maximum(
            people["art_lag"], (people["root"] ** 2 < 349.999) | (people["cd4pct"] < 15)
        )
        alive = alive * (1 - death.predict(people).to_numpy())
    result = hiv_analysis(estimation={"simulations": 120_000}).run(complete_children)
    assert value(result, "risk", "deferred") == pytest.approx(1 - alive.mean(), abs=2e-4)


def test_the_example_recovers_its_true_risks():
    truth = gf.examples.hiv_true_risks(150_000)
    assert truth == pytest.approx(gf.examples.TRUE_RISKS, abs=8e-4)
    result = hiv_analysis().run(gf.examples.hiv_cohort(30_000, missing=False))
    for strategy in ("natural course", "immediate", "deferred"):  # standard errors are 0.0016
        assert value(result, "risk", strategy) == pytest.approx(truth[strategy], abs=0.005)
    assert not result.warnings


def test_whole_number_weights_equal_repeated_people():
    data = two_times(1500, censoring=True).assign(w=lambda d: 1 + d["id"] % 3)
    copies = data.loc[data.index.repeat(data["w"])]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    analysis = saturated(
        {"s": {"A": "L"}}, outcome=gf.Survival("Y ~ L + A + t"), censoring=gf.Censoring("C ~ L")
    )
    weighted, repeated = analysis.replace(weights="w").run(data), analysis.run(copies)
    exact = (weighted.estimates["estimator"] != "parametric") | (weighted.estimates["time"] == 0)
    np.testing.assert_allclose(
        weighted.estimates["estimate"][exact], repeated.estimates["estimate"][exact], atol=1e-7
    )
    np.testing.assert_allclose(
        weighted.tables["coefficients"]["coefficient"],
        repeated.tables["coefficients"]["coefficient"],
        atol=1e-6,
    )
    assert value(weighted, "risk", "s") == pytest.approx(value(repeated, "risk", "s"), abs=1e-3)


def test_subgroups_come_from_one_fit():
    data, (rule, counted) = two_times(), RULES["static"]
    data["frail"] = data.groupby("id")["L"].transform("first").map({0: "no", 1: "very"})
    result = saturated({"s": {"A": rule}}, estimation={"subgroups": ["frail", "L > 0"]}).run(data)
    for label, level in (("frail = no", "no"), ("L > 0", "very"), ("not (L > 0)", "no")):
        assert_both(
            result, "s", nonparametric(data[data["frail"] == level], counted), subgroup=label
        )


def test_histories_end_at_the_event_and_give_the_same_risk():
    data = two_times(competing=True)
    analysis = saturated({"s": {"A": "L"}}, competing=gf.Competing("D ~ A"))
    histories = analysis.simulate(data, copies=20).query("strategy == 's'")
    ended = histories["Y"] + histories["D"]
    assert ended.max() == 1 and not ended[histories.duplicated("person", keep="last")].any()
    assert (histories["A"] == histories["L"]).all()
    assert histories["Y"].sum() / 60_000 == pytest.approx(
        value(analysis.run(data), "risk", "s"), abs=0.006
    )


@pytest.mark.parametrize(("bounds", "low", "high"), [(None, 0.0, 1.0), ([0.25, 0.5], 0.25, 0.5)])
def test_draws_are_clipped(bounds, low, high):
    data = linear_cohort(500, np.random.default_rng(1), 2).assign(
        L=np.linspace(0, 1, 1000).reshape(2, -1, order="F").ravel()
    )
    analysis = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Normal("sqrt(L) ~ 1", bounds=bounds)],
        outcome=gf.ContinuousOutcome("Y ~ L"),
        inference=POINT,
    )
    drawn = analysis.simulate(data, copies=10).query("t == 1")["L"]
    assert (drawn.min(), drawn.max()) == (low, high)


def test_support_table():
    data = two_times()
    support = saturated({"s": {"A": "L"}}).run(data).tables["support"].set_index("time")
    following = (data["A"] == data["L"]).groupby(data["id"]).cummin()
    assert support["followed"].tolist() == following.groupby(data["t"]).sum().tolist()
    still = data[(data["t"] == 1) & data["id"].isin(data[following & (data["t"] == 0)]["id"])]
    shares = [following[data["t"] == 0].mean(), (still["A"] == still["L"]).mean()]
    np.testing.assert_allclose(support["probability_mean"], shares, atol=1e-6)
    assert support["intervened"][0] == pytest.approx(1 - shares[0])


@pytest.mark.slow
def test_the_reported_simulation_error_is_the_spread_over_seeds(complete_children):
    results = [hiv_analysis(inference={"seed": seed}).run(complete_children) for seed in range(12)]
    spread = np.std([value(result, "risk", "deferred") for result in results], ddof=1)
    reported = (
        results[0].tables["simulation_error"].query("measure == 'risk' and strategy == 'deferred'")
    )
    assert 0.5 < reported["mc_error"].iloc[-1] / spread < 2


def test_a_drifting_natural_course_is_a_warning():
    data = linear_cohort(2000, np.random.default_rng(1), 4)
    data["L"] += 3 * (data["t"] == 2)
    analysis = gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Normal("L ~ 1")],
        outcome=gf.ContinuousOutcome("Y ~ L"),
        inference=POINT,
        estimation={"simulations": 1},
    )
    assert "t 2 the mean of L" in text_of(analysis.run(data), "natural_course_drifts")
    assert not analysis.replace(variables=[gf.Normal("L ~ factor(t)")]).run(data).warnings


@pytest.mark.parametrize("reselect", [False, True])
def test_choices_from_the_data_are_held_or_repeated(reselect):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["x", "noise", "Y"])
    data["A"] = 1 * (rng.random(300) < expit(2 * data["noise"]))
    data["Y"] += np.sin(2 * data["x"])

    def run(right, **outcome):
        return gf.Analysis(
            variables=[gf.Variable(name="A")],
            outcome=gf.ContinuousOutcome(f"Y ~ {right}", **outcome),
            strategies={"off": {"A": 0}, "on": {"A": 1}},
            estimation={"reselect": reselect},
            inference={"bootstraps": 10, "seed": 1},
        ).run(data, n_jobs=1)

    selected, smaller = run("A + s(x) + noise", select="aic"), run("A + s(x)")
    notes = selected.tables["coefficients"].set_index("term")["note"]
    assert (notes["noise"], notes["A"]) == ("dropped by AIC", "")
    same = np.allclose(
        selected.replicates.bootstrap_first, smaller.replicates.bootstrap_first, atol=1e-3
    )
    assert same != reselect
    assert ("afresh in every replicate" if reselect else "chosen once") in selected.methods_text()


def test_learners_stand_in_for_any_model():
    from sklearn.linear_model import LogisticRegression
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    data = two_times()
    variables = [
        gf.Binary("L ~ lag(L) + lag(A)", learner=DecisionTreeRegressor()),
        gf.Categorical("A ~ L", learner=LogisticRegression()),
    ]
    outcome = gf.Survival("Y ~ t + L + A + lag(L) + lag(A)", learner=DecisionTreeClassifier())
    result = saturated({"s": {"A": "L"}}, variables=variables, outcome=outcome).run(data)
    assert "learner_bootstrap" in codes(result)
    assert_both(result, "s", nonparametric(data, RULES["dynamic"][1]))  # full trees are saturated


@pytest.mark.parametrize(
    "family",
    [
        "normal",
        "poisson",
        "negative_binomial",
        "truncated_normal",
        "zero_inflated_lognormal",
        "ordinal",
        "custom",
    ],
)
@pytest.mark.parametrize("learner", [False, True])
def test_each_family_simulates_its_variable(family, learner):
    from sklearn.cross_decomposition import PLSRegression
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    class GroupMeans:
        def fit(self, sample):
            self.coef = np.linalg.lstsq(sample.x.T, sample.y, rcond=None)[0]
            return self

        def mean(self, rows):
            return rows.linear(self.coef)

        def draw(self, rows, noise):
            return self.mean(rows) + noise.normal()

    rng, size = np.random.default_rng(1), 4000
    a = rng.integers(2, size=size)
    later = stats.poisson(2 + 2 * a).rvs(random_state=rng).clip(0, 5 if family == "ordinal" else 99)
    data = pd.DataFrame(
        {
            "id": np.tile(np.arange(size), 2),
            "t": np.repeat([0, 1], size),
            "A": np.tile(a, 2),
            "L": np.tile(later, 2),
        }
    )
    learners = {
        "ordinal": DecisionTreeClassifier(),
        "zero_inflated_lognormal": (DecisionTreeClassifier(), DecisionTreeRegressor()),
        "normal": PLSRegression(1),
        "custom": None,
    }
    variable = gf.Variable(
        "L ~ lag(A)",
        family=GroupMeans() if family == "custom" else family,
        learner=learners.get(family, DecisionTreeRegressor()) if learner else None,
        bounds=None if family == "ordinal" else [-9, 99],
    )
    analysis = gf.Analysis(
        id="id",
        time="t",
        variables=[variable, gf.Variable(name="A")],
        outcome=gf.ContinuousOutcome("Y ~ I(L)"),
        strategies={"on": {"A": 1}},
        inference=POINT,
        estimation={"simulations": 8000},
    )
    assert value(analysis.run(data.assign(Y=data["L"])), "mean", "on") == pytest.approx(
        later[a == 1].mean(), abs=0.15
    )
