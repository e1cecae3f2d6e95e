"""Imputation that follows each column's shape, and what the other formulas know."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import ks_2samp

import gformula as gf
from studies.processes import Intervals
from tests.helpers import codes, text_of, value
from tests.truths import analysis_of, never_and_always

NAMED = gf.Variable(name="L")
SHAPES = {
    "pile at zero": lambda rng, n: (rng.random(n) < 0.45) * rng.gamma(2, 10, n),
    "floor": lambda rng, n: np.maximum(rng.normal(10.3, 1.2, n), 10),
    "ceiling": lambda rng, n: np.minimum(rng.normal(95, 10, n), 100),
    "both": lambda rng, n: rng.normal(50, 45, n).clip(0, 100),
    "skewed": lambda rng, n: rng.lognormal(0, 1, n),
    "counts": lambda rng, n: 1.0 * rng.negative_binomial(2, 0.35, n),
}


def point_treatment(formula="Y ~ A + W", **keys):
    return gf.Analysis(
        outcome=gf.ContinuousOutcome(formula),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        inference={"bootstraps": 0, "imputations": 3, "seed": 1},
        **keys,
    )


def confounded(rng, confounder, effect_of):
    """Treatment has an effect of 1."""
    harm = (effect_of(confounder) - effect_of(confounder).mean()) / effect_of(confounder).std()
    data = pd.DataFrame({"W": confounder, "A": rng.binomial(1, expit(harm))})
    return data.assign(Y=data["A"] + harm + rng.normal(size=len(data)))


def blanked(data, rng, column="W", share=0.35):
    return data.assign(**{column: data[column].mask(rng.random(len(data)) < share)})


def first_copy(analysis, data, column="W"):
    copy = analysis.impute(data, imputations=1)
    return copy.loc[copy[".imp"] == 1, column].to_numpy()


@pytest.mark.parametrize("shape", SHAPES)
def test_imputed_values_resemble_the_recorded(shape, rng):
    complete = confounded(rng, SHAPES[shape](rng, 6000), lambda w: w)
    data = blanked(complete, rng)
    drawn, blank = first_copy(point_treatment(), data), data["W"].isna().to_numpy()
    # A normal model is 0.15 to 0.3 away. Two samples of one distribution are 0.03.
    assert ks_2samp(drawn[blank], complete["W"][blank], method="asymp").statistic < 0.06


@pytest.mark.parametrize("method", ["emb", "chained"])
def test_the_linear_imputers_keep_a_pile_too(method, rng):
    data = blanked(confounded(rng, SHAPES["pile at zero"](rng, 3000), lambda w: w), rng)
    drawn = first_copy(point_treatment(imputation={"method": method}), data)[data["W"].isna()]
    assert np.mean(drawn == 0) == pytest.approx(0.55, abs=0.06)


@pytest.mark.parametrize(
    ("shape", "term", "effect_of"),
    [
        ("pile at zero", "I(W > 0)", lambda w: 1.0 * (w > 0)),
        ("ceiling", "I(W == 100)", lambda w: 1.0 * (w == 100)),
        ("both", "W + I((W - 50)^2)", lambda w: (w - 50) ** 2),
    ],
)
def test_a_confounder_of_any_shape_is_adjusted_for(shape, term, effect_of, rng):
    """The treatment has no formula, so its imputation model must borrow the outcome's curve."""
    complete = confounded(rng, SHAPES[shape](rng, 10_000), effect_of)
    whole, imputed = (
        np.diff(never_and_always(point_treatment(f"Y ~ A + {term}").run(data)))
        for data in (complete, blanked(complete, rng))
    )
    assert imputed == pytest.approx(whole, abs=0.04)


def test_a_baseline_covariate_may_be_given_a_family(rng):
    data = blanked(confounded(rng, SHAPES["pile at zero"](rng, 500), lambda w: w), rng)

    def run(family, **keys):
        return point_treatment(imputation={"families": {"W": family}, **keys}).run(data)

    models = run("zero_inflated_lognormal").tables["imputation_models"].set_index("variable")
    assert models["method"]["W"] == "zero_inflated_lognormal"
    with pytest.raises(gf.InputError, match="must be a whole number"):
        run("poisson")
    with pytest.raises(gf.InputError, match='needs method = "joint"'):
        run("normal", method="emb")
    with pytest.raises(gf.InputError, match="its own formula"):
        point_treatment(imputation={"families": {"Y": "normal"}}).run(data)


@pytest.mark.slow
def test_treatment_may_follow_the_last_measured_value(rng):
    process = Intervals(
        measured=lambda h: h.coin(0.5), treated=lambda h: h.coin(expit(-1 + 1.2 * h.S + 1.5 * h.A1))
    )
    complete = process.cohort(25_000, rng)
    whole, imputed = (
        never_and_always(analysis_of().run(data))
        for data in (complete, complete.assign(L=complete["L"].where(complete["R"] == 1)))
    )
    assert imputed == pytest.approx(whole, abs=0.008)  # 0.022 off without that value


@pytest.mark.parametrize("subgroup", ["W", "L > 0"])
def test_an_imputed_outcome_keeps_each_subgroups_effect(subgroup, rng):
    def outcome(h):
        h.group = h.group if h.t else h.W if subgroup == "W" else h.L > 0
        return h.L - 1.5 * h.group * h.A + h.normal()

    process = replace(Intervals(times=2, survival=False), outcome=outcome)
    complete = process.cohort(8000, rng)
    complete["Y"] = complete["Y"].where(complete["t"] == 1)
    analysis = analysis_of(
        NAMED,
        outcome=gf.ContinuousOutcome("Y ~ L + A + W"),
        estimation={"estimator": "ipw", "subgroups": [subgroup], "reference": "never"},
    )
    data = blanked(complete, rng, "Y", 0.5)

    def gap(result):
        labels = result.estimates["subgroup"].unique()[1:]
        return np.diff([value(result, "mean_difference", "always", subgroup=s) for s in labels])

    assert gap(analysis.run(data)) == pytest.approx(gap(analysis.run(complete)), abs=0.25)
    linear = analysis.replace(imputation={"method": "emb"}).run(data)
    assert "A:" in text_of(linear, "imputer_ignores_terms")


def test_a_skipped_question_is_named_and_the_advice_gives_the_effect(rng):
    smokes = rng.binomial(1, 0.4, 6000)
    data = confounded(rng, smokes * rng.gamma(6, 3, 6000), lambda w: w).assign(smokes=smokes)
    data["W"] = data["W"].where(smokes == 1)
    advice = text_of(point_treatment("Y ~ A + W + smokes").run(data), "never_recorded")
    term = re.search(r"write (where.*?\)) for", advice)[1]
    mended = point_treatment(f"Y ~ A + {term} + smokes").run(data)
    assert np.diff(never_and_always(mended)) == pytest.approx(1, abs=0.08)
    assert "never_recorded" not in codes(mended)
    by_chance = blanked(data.fillna(0), rng, share=0.6)
    assert "never_recorded" not in codes(point_treatment("Y ~ A + W + smokes").run(by_chance))


def test_imputed_values_outside_the_range_are_warned_of_where_shape_matters(rng):
    process = Intervals(
        times=3,
        first=lambda h: np.exp(h.normal()),
        marker=lambda h: h.L1**0.5 * np.exp(0.8 * h.normal() - 0.3 * h.A1),
        treated=lambda h: h.coin(expit(-1 + 2 * (h.L > 1))),
        outcome=lambda h: h.coin(expit(-3 + 1.5 * (h.L > 1) - 0.3 * h.A)),
    )
    data = blanked(process.cohort(8000, rng), rng, "L")
    keys = {"treatment": "A ~ I(L > 1)", "outcome": "Y ~ I(L > 1) + A"}
    result = analysis_of("L ~ lag(L) + lag(A)", **keys).run(data)
    assert "Put log(L) on" in text_of(result, "family_misfit")
    mended = analysis_of("log(L) ~ lag(log(L)) + lag(A)", **keys).run(data)
    truth = [process.truth(0), process.truth(1)]
    assert never_and_always(mended) == pytest.approx(truth, abs=0.02) and not mended.warnings
