"""Weighting and TMLE against counting, known truths and statsmodels."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier

import gformula as gf
from studies.processes import Intervals
from tests.estimators.cohort.test_estimators import RULES
from tests.helpers import (
    POINT,
    codes,
    linear_cohort,
    messages_of,
    nonparametric,
    saturated,
    text_of,
    two_times,
    value,
)
from tests.truths import analysis_of, never_and_always, truths

WEIGHED = ["ipw", "tmle"]
EXACT = {"estimator": ["sequential", *WEIGHED], "min_probability": 0}
EVERYTHING = "t * L * A * lag(L) * lag(A)"


def exactly(strategies, **changes):
    return saturated(strategies, **changes).replace(estimation=EXACT)


def assert_all(result, strategy, expected, measure="risk", **keys):
    for estimator in EXACT["estimator"]:
        found = value(result, measure, strategy, estimator=estimator, **keys)
        assert found == pytest.approx(expected, abs=1e-6), estimator


@pytest.fixture(scope="module")
def every_rule():
    data = two_times(censoring=True)
    analysis = saturated(
        {name: {"A": rule} for name, (rule, _) in RULES.items()},
        censoring=gf.Censoring(f"C ~ {EVERYTHING}"),
    )
    every = {"estimator": ["parametric", "sequential", *WEIGHED], "min_probability": 0}
    return data, analysis.replace(estimation=every).run(data)


@pytest.mark.parametrize("name", RULES)
def test_with_saturated_models_all_four_estimators_agree_with_counting(every_rule, name):
    data, result = every_rule
    expected = nonparametric(data, RULES[name][1])
    assert_all(result, name, expected)
    assert value(result, "risk", name, estimator="parametric") == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", ["dynamic", "natural grace", "threshold", "random"])
def test_tmle_needs_only_the_weights_to_be_saturated(name):
    data, (rule, counted) = two_times(censoring=True), RULES[name]
    analysis = exactly({"s": {"A": rule}}, censoring=gf.Censoring(f"C ~ {EVERYTHING}"))
    result = analysis.replace(outcome=gf.Survival("Y ~ A")).run(data)
    expected = nonparametric(data, counted)
    assert value(result, "risk", "s", estimator="tmle") == pytest.approx(expected, abs=1e-6)
    assert abs(value(result, "risk", "s", estimator="sequential") - expected) > 1e-4


@pytest.mark.parametrize("effect", ["total", "direct"])
def test_competing_events(effect):
    data, (rule, counted) = two_times(competing=True), RULES["dynamic"]
    competing = gf.Competing(f"D ~ {EVERYTHING}", effect=effect)
    result = exactly({"s": {"A": rule}}, competing=competing).run(data)
    assert_all(result, "s", nonparametric(data, counted, direct=effect == "direct"))
    if effect == "total":
        assert_all(result, "s", nonparametric(data, counted, "D"), "competing_risk")


def test_a_categorical_treatment_and_people_who_leave_between_intervals():
    data = two_times(6000, doses=3)
    data = data[(data["t"] == 0) | (data["id"] % 3 != data.groupby("id")["L"].transform("first"))]
    result = exactly({"less": {"A": "max(A - 1, 0)"}, "most": {"A": 2}}, doses=3).run(data)
    assert_all(result, "less", nonparametric(data, lambda t, low, a, before: {max(a - 1, 0): 1}))
    assert_all(result, "most", nonparametric(data, lambda *_: {2: 1}))
    assert "leaving between intervals" in text_of(result, "model_terms")


def test_a_rule_on_two_variables():
    data = two_times(6000)
    result = exactly({"both": {"L": 0, "A": 1}}).run(data)
    kept = data[(data["L"] == 0) & (data["A"] == 1)]
    kept = kept[kept.groupby("id").cumcount() == kept["t"]]
    assert_all(result, "both", 1 - (1 - kept.groupby("t")["Y"].mean()).prod())


def test_sampling_weights_and_subgroups_equal_repeated_and_separate_people():
    data = two_times().assign(w=lambda d: 1 + d["id"] % 3, G=lambda d: d["id"] % 2)
    analysis = exactly(
        {"s": {"A": "L == 1"}},
        variables=[gf.Variable(name="L"), gf.Binary("A ~ G * L * lag(L) * lag(A)")],
        outcome=gf.Survival(f"Y ~ G * {EVERYTHING}"),
        weights="w",
    )
    result = analysis.replace(estimation={"subgroups": ["G"]}).run(data)
    repeated = pd.concat(
        data[data["w"] > k].assign(id=lambda d, k=k: 3 * d["id"] + k) for k in range(3)
    )
    for group in (0, 1):
        expected = nonparametric(repeated[repeated["G"] == group], RULES["dynamic"][1])
        assert_all(result, "s", expected, subgroup=f"G = {group}")


BENT = Intervals(
    times=3,
    treated=lambda h: h.coin(expit(-0.9 + 0.8 * np.minimum(h.L**2, 2.5) + h.A1)),
    outcome=lambda h: h.coin(expit(-3 + 0.9 * np.minimum(h.L**2, 2.5) - 0.5 * h.A)),
    marker=lambda h: h.normal(),
    first=lambda h: h.normal(),
)
BEND = "I(min(L^2, 2.5))"


def bent(treatment=BEND, outcome=BEND, **changes):
    estimation = {"estimator": EXACT["estimator"], "times": [2], **changes.pop("estimation", {})}
    formulas = f"A ~ {treatment} + lag(A)", f"Y ~ {outcome} + A"
    return analysis_of(gf.Variable(name="L"), *formulas, estimation=estimation, **changes)


@pytest.mark.parametrize("wrong, misled", [("treatment", "ipw"), ("outcome", "sequential")])
def test_tmle_is_right_when_either_model_is_wrong(rng, wrong, misled):
    result, expected = bent(**{wrong: "L"}).run(BENT.cohort(100_000, rng)), truths(BENT)
    for estimator in EXACT["estimator"]:
        error = np.abs(np.subtract(never_and_always(result, estimator), expected)).max()
        assert error > 0.05 if estimator == misled else error < 0.012, estimator


@pytest.mark.parametrize(
    "wrong, suspect, cleared",
    [
        ("treatment", "treatment and censoring", "sequential_formula"),
        ("outcome", "sequential_formula", "treatment and censoring"),
    ],
)
def test_a_disagreement_names_the_models_and_mending_them_ends_it(rng, wrong, suspect, cleared):
    data, inference = BENT.cohort(4000, rng), {"bootstraps": 40, "seed": 1}
    pair = {"estimator": ["ipw" if wrong == "treatment" else "sequential", "tmle"]}
    result = bent(**{wrong: "L"}, inference=inference, estimation=pair).run(data, n_jobs=1)
    (warning,) = messages_of(result, "estimators_disagree")
    assert suspect in warning.text and cleared not in warning.text
    assert "estimators_disagree" not in codes(bent(inference=inference).run(data, n_jobs=1))


@pytest.mark.slow
def test_differences_between_estimators_come_from_the_shared_replicates(rng, tmp_path):
    analysis = bent(inference={"bootstraps": 30, "seed": 1})
    result = analysis.run(BENT.cohort(1000, rng), n_jobs=1, out=tmp_path)
    names, draws = result.replicates.names, result.replicates.bootstrap_first[:, 0]
    ipw, tmle = (draws[:, names.index(f"{estimator} / risk / always / 2")] for estimator in WEIGHED)
    row = result.tables["estimator_differences"].query(
        "estimator == 'tmle' and against == 'ipw' and measure == 'risk' and strategy == 'always'"
    )
    limits = np.percentile(tmle - ipw, [2.5, 97.5])
    assert row[["lower", "upper"]].to_numpy()[0] == pytest.approx(limits)
    assert "tmle less ipw" in str(gf.load(tmp_path))
    figures = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert figures >= {"weights", "balance", "forest_estimators"}
    with pytest.raises(gf.InputError, match="differs in censoring"):
        data = BENT.cohort(300, rng).assign(C=0)
        for formula in ("C ~ L", "C ~ A"):
            analysis.replace(censoring=gf.Censoring(formula), inference=POINT).run(
                data, out=tmp_path / "other"
            )


def test_imbalance_names_the_term_that_the_treatment_model_lacks(rng):
    data = BENT.cohort(20_000, rng)
    assert BEND[:5] in text_of(bent(treatment="L").run(data), "weights_unbalanced")
    mended = bent(treatment=f"L + {BEND}").run(data)
    assert "weights_unbalanced" not in codes(mended)
    assert never_and_always(mended, "ipw") == pytest.approx(truths(BENT), abs=0.025)


def test_weights_and_balance_equal_those_from_statsmodels(rng):
    data = Intervals(times=1).cohort(2000, rng)
    result = analysis_of(None, "A ~ L + W", estimation={"estimator": "ipw"}).run(data)
    treated = data[data["A"] == 1]
    weights = 1 / smf.logit("A ~ L + W", data).fit(disp=0).predict(treated)
    assert value(result, "risk", "always") == pytest.approx(
        np.average(treated["Y"], weights=weights)
    )
    row = result.tables["weights"].set_index("strategy").loc["always"]
    size = weights.sum() ** 2 / (weights**2).sum()
    assert row[["followers", "max", "effective_size"]].tolist() == pytest.approx(
        [len(treated), weights.max(), size]
    )
    row = result.tables["balance"].query("strategy == 'always' and term == 'L'")
    means = np.array([treated["L"].mean(), np.average(treated["L"], weights=weights)])
    expected = (means - data["L"].mean()) / data["L"].std(ddof=0)
    assert row[["before", "after"]].to_numpy()[0] == pytest.approx(expected)


@pytest.mark.slow
def test_a_floor_that_leaves_confounding_warns_and_lowering_it_helps(rng):
    process = Intervals(
        times=4,
        marker=lambda h: h.coin(0.5),
        first=lambda h: h.coin(0.5),
        treated=lambda h: h.coin(0.12 + 0.6 * h.L),
        outcome=lambda h: h.coin(0.02 + 0.25 * h.L),
    )
    data, truth = process.cohort(200_000, rng), process.truth(1)
    analysis = analysis_of(
        gf.Variable(name="L"), "A ~ L", "Y ~ L + A", estimation={"estimator": "ipw"}
    )
    floored = analysis.replace(estimation={"min_probability": 0.05}).run(data)
    assert "Lower 'min_probability'" in text_of(floored, "weights_floored")
    assert value(floored, "risk", "always") > truth + 0.05
    lowered = analysis.replace(estimation={"min_probability": 1e-4}).run(data)
    assert "weights_floored" not in codes(lowered)
    assert value(lowered, "risk", "always") == pytest.approx(truth, abs=0.02)


def test_people_who_can_never_be_treated_are_noticed(rng):
    process = Intervals(
        times=2,
        treated=lambda h: h.coin(0.6 * (1 - h.W)),
        outcome=lambda h: h.coin(expit(-2.5 + 1.5 * h.W - 0.5 * h.A)),
    )
    analysis = analysis_of(treatment="A ~ W", estimation={"estimator": "ipw"})
    data = process.cohort(5000, rng)
    warning = text_of(analysis.run(data), "weights_unrepresentative")
    assert re.search(r"'always' at t 0\b.* 5\d%", warning)


@pytest.mark.parametrize("repeated", [True, False])
@pytest.mark.parametrize("kind", [gf.BinaryOutcome, gf.ContinuousOutcome])
def test_measured_outcomes_with_censoring_that_depends_on_the_marker(rng, kind, repeated):
    def outcome(h):
        level = 0.8 * h.L - 0.7 * h.A
        return h.coin(expit(level)) if kind is gf.BinaryOutcome else level + h.normal()

    process = Intervals(
        times=3, survival=False, outcome=outcome, treated=lambda h: h.coin(expit(0.5 * h.L))
    )
    data = process.cohort(40_000, rng)
    data["C"] = 1 * (rng.random(len(data)) < expit(-2 + 0.7 * data["L"]))
    data = data[data.groupby("id")["C"].cumsum() <= data["C"]]
    data["Y"] = data["Y"].where((data["C"] == 0) & (repeated | (data["t"] == 2)))
    result = analysis_of(
        treatment="A ~ L",
        outcome=kind("Y ~ A", repeated=repeated),
        censoring=gf.Censoring("C ~ L"),
        estimation={"estimator": WEIGHED, "min_probability": 1e-4},
    ).run(data)
    close = 0.025 if kind is gf.BinaryOutcome else 0.07  # three standard errors
    for estimator in WEIGHED:
        assert never_and_always(result, estimator) == pytest.approx(truths(process), abs=close)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_influence_curve_gives_the_bootstraps_standard_errors(rng, clustered):
    data = BENT.cohort(1500, rng).assign(site=lambda d: d["id"])
    if clustered:  # twins are no more informative than one of them
        data = pd.concat([data, data.assign(id=data["id"] + 1500)])
    result = bent(
        estimation={"estimator": "tmle"},
        inference={"methods": ["rubin", "bootstrap"], "bootstraps": 300, "seed": 1},
        cluster="site" if clustered else None,
    ).run(data, n_jobs=1)
    for measure in ("risk", "risk_difference", "risk_ratio"):
        analytic, resampled = (
            value(result, measure, "always", "se", method=name) for name in ("rubin", "bootstrap")
        )
        assert analytic == pytest.approx(resampled, rel=0.13)  # three Monte Carlo errors


@pytest.mark.slow
def test_rubins_rules_alone_need_no_bootstrap(rng, tmp_path):
    data = BENT.cohort(1000, rng)
    data["L"] = data["L"].mask(rng.random(len(data)) < 0.2)
    analysis = bent(estimation={"estimator": ["tmle", "ipw"]}, inference={"methods": ["rubin"]})
    result = analysis.replace(inference={"seed": 1}).run(data, n_jobs=1, out=tmp_path)
    position = result.replicates.names.index("tmle / risk / always / 2")
    estimates, variances = (
        result.replicates.imputed[:, position],
        result.replicates.variances[:, position],
    )
    expected = np.sqrt(variances.mean() + 1.1 * estimates.var(ddof=1))
    assert value(result, "risk", "always", "se") == pytest.approx(expected)
    assert not result.replicates.bootstrap_first.size
    assert "influence curve, pooled by Rubin's rules" in result.methods_text()
    assert re.search("rubin.* ipw", text_of(result, "intervals"))
    assert not {"undefined_estimate", "undefined_ratio"} & set(codes(result))


def test_cross_fitting_keeps_a_learner_that_memorises_from_hiding_the_confounding(rng):
    process = Intervals(times=1, outcome=lambda h: h.coin(expit(-1 + 1.5 * h.L - h.A)))
    data = process.cohort(10_000, rng)
    analysis = analysis_of(
        None,
        gf.Binary("A ~ L + W"),
        gf.Survival("Y ~ L + A + W", learner=DecisionTreeClassifier(random_state=0)),
        estimation={"estimator": "tmle"},
        inference={"methods": ["rubin"], "seed": 1},
    )
    result = analysis.run(data)
    right = analysis.replace(outcome=gf.Survival("Y ~ L + A + W")).run(data)
    se = value(result, "risk", "always", "se")
    assert value(result, "risk", "always") == pytest.approx(process.truth(1), abs=3 * se)
    # Fitted to its own rows, such a tree would have no residuals, and so too small an error.
    assert se > value(right, "risk", "always", "se")
    assert "cross-fitted in 5 folds" in result.methods_text()


@pytest.mark.parametrize("estimator", WEIGHED)
def test_what_weights_cannot_do_is_refused_by_name(rng, estimator):
    analysis, data = analysis_of(estimation={"estimator": estimator}), Intervals().cohort(300, rng)
    with pytest.raises(gf.InputError, match=f'"{estimator}" cannot take late entry'):
        analysis.replace(late_entry=True).run(data[(data["id"] > 50) | (data["t"] > 0)])
    doses = analysis.replace(
        variables=[gf.Normal("L ~ lag(L)"), gf.Normal("A ~ L")],
        outcome=gf.ContinuousOutcome("Y ~ L + A"),
    )
    with pytest.raises(gf.InputError, match="A is not binary, categorical or ordinal"):
        doses.run(linear_cohort(200, rng))


@pytest.mark.parametrize("estimator", WEIGHED)
def test_a_randomised_arm_needs_the_formula_that_the_error_gives(rng, estimator):
    process = Intervals(treated=lambda h: h.A1 if h.t else h.coin(0.5))
    data = process.cohort(3000, rng)
    analysis = analysis_of(
        None, gf.Variable(name="A"), "Y ~ A", estimation={"estimator": estimator}
    )
    with pytest.raises(gf.InputError, match='write formula = "A ~ 1"'):
        analysis.run(data)
    result = analysis.replace(variables=[gf.Binary("A ~ 1")]).run(data)
    people = data.groupby("id").max()
    assert never_and_always(result) == pytest.approx(people.groupby("A")["Y"].mean().tolist())


def test_weighting_is_blank_once_no_follower_is_left(rng):
    data = Intervals(times=3).cohort(2000, rng)
    data.loc[data["t"] == 2, "A"] = 1.0
    analysis = analysis_of(
        treatment="A ~ L + lag(A) + W + I(t == 2)", estimation={"estimator": "ipw"}
    )
    result = analysis.run(data)
    assert np.isnan(value(result, "risk", "never"))
    assert re.search("ipw.*'never' at t 2,", text_of(result, "undefined_estimate"))
    earlier = analysis.replace(estimation={"times": [1]}).run(data)
    assert value(earlier, "risk", "never") == pytest.approx(Intervals(times=2).truth(0), abs=0.04)
    assert not earlier.warnings


def test_few_weighted_events_are_a_warning_until_other_times_are_reported():
    data = gf.examples.hiv_cohort(2000, missing=False)
    analysis = gf.examples.hiv_analysis().replace(
        estimation={"estimator": "ipw"}, inference=gf.Inference(bootstraps=40, seed=1)
    )
    assert "month 0" in text_of(analysis.run(data, n_jobs=1), "few_weighted_events")
    later = analysis.replace(estimation={"times": [21, 33]}).run(data, n_jobs=1)
    assert "few_weighted_events" not in codes(later)
    limits = [value(later, "risk", "immediate", limit) for limit in ("band_lower", "band_upper")]
    assert limits[0] < gf.examples.TRUE_RISKS["immediate"] < limits[1]


def test_a_small_effective_sample_is_a_warning(rng):
    analysis, process = analysis_of(estimation={"estimator": "ipw"}), Intervals(times=2)
    assert "small_effective_sample" in codes(analysis.run(process.cohort(80, rng)))
    assert "small_effective_sample" not in codes(analysis.run(process.cohort(3000, rng)))
