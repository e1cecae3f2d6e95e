"""The screening of the models for terms that they lack."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from gformula.analysis.cohort.screening.formulas import with_terms
from studies.processes import Intervals
from studies.random_worlds import World
from studies.worlds import CLEARLY_RIGHT, WRONG, judge, with_advice
from tests.helpers import codes, text_of, value
from tests.truths import analysis_of, never_and_always, truths

PLAIN = Intervals()
U_SHAPE = Intervals(
    treated=lambda h: h.coin(expit(-1.5 + 0.6 * h.L**2 + 1.5 * h.A1)),
    outcome=lambda h: h.coin(expit(-3.5 + 0.4 * h.L**2 - 0.5 * h.A + 0.3 * h.W)),
)
STEP = Intervals(
    treated=lambda h: h.coin(expit(-2 + 2.5 * (h.L >= 0.5) + h.A1)),
    outcome=lambda h: h.coin(expit(-3.3 + 1.6 * (h.L >= 0.5) - 0.5 * h.A)),
)
TIMED = Intervals(
    treated=lambda h: np.maximum(h.A1, h.coin(expit(-1.5 + 0.8 * h.L))),
    outcome=lambda h: h.coin(expit(-2.3 + 0.7 * h.L - 0.3 * h.A + 0.3 * h.W - 0.35 * h.t)),
)
INDIRECT = Intervals(
    first=lambda h: h.normal(),
    marker=lambda h: 0.7 * h.L1 - 0.4 * h.A1 + 0.8 * h.W + 0.7 * h.normal(),
    treated=lambda h: h.coin(expit(-1.8 + 0.5 * h.L + h.A1 + 1.5 * h.W)),
    outcome=lambda h: h.coin(expit(-3.3 + 0.7 * h.L - 0.5 * h.A)),
)
# A marker around 50, whose lag of 0 at the first time would bend the model that it is added to.
DELAYED = Intervals(
    first=lambda h: 50 + h.normal(),
    marker=lambda h: 35 + 0.3 * h.L1 - 0.8 * h.A1 + h.normal(),
    treated=lambda h: h.coin(expit(0.3 * (h.L - 50) + 1.2 * (h.L1 - 50) * (h.t > 0))),
    outcome=lambda h: h.coin(expit(-3 + 0.8 * (h.L1 - 50) * (h.t > 0) - 0.3 * h.A)),
)
NAMED, ABSORBING = gf.Variable(name="L"), gf.Variable(name="A", absorbing=True)
CURVES = "I(L^2); ns(L, 4)"  # either form will do
SLIPS = {
    "lagged treatment": (PLAIN, {"marker": "L ~ lag(L) + W"}, "lag(A)"),
    "confounder": (PLAIN, {"outcome": "Y ~ A + W"}, "L"),
    "curve": (U_SHAPE, {"treatment": "A ~ L + lag(A)"}, CURVES),
    "step": (STEP, {}, "I(L >= 0.5)"),
    "time": (TIMED, {"treatment": ABSORBING}, "t; factor(t)"),
    "distant lag": (DELAYED, {"treatment": gf.Variable(name="A")}, "lag(L)"),
    "sequential": (
        INDIRECT,
        {"marker": NAMED, "outcome": "Y ~ L + A", "estimation": {"estimator": "sequential"}},
        "W",
    ),
    "weights": (
        replace(PLAIN, times=3),
        {"marker": NAMED, "treatment": "A ~ lag(A) + W", "estimation": {"estimator": "ipw"}},
        "L",
    ),
    "both of tmle's": (
        replace(U_SHAPE, times=2),
        {"marker": NAMED, "estimation": {"estimator": "tmle"}},
        CURVES,
    ),
}


@pytest.mark.parametrize(
    "slip", [pytest.param(s, marks=[pytest.mark.slow] * (s != "lagged treatment")) for s in SLIPS]
)
def test_a_slip_is_named_and_pasting_the_formula_mends_it(slip, rng):
    process, keys, term = SLIPS[slip]
    analysis, data, truth = analysis_of(**keys), process.cohort(30_000, rng), truths(process)
    result = analysis.run(data)
    assert np.abs(np.subtract(never_and_always(result), truth)).max() > 0.018
    assert set(term.split("; ")) & set(result.tables["model_checks"].query("matters == 1")["term"])
    mended = with_advice(analysis, text_of(result, "model_lacks_terms")).run(data)
    assert never_and_always(mended) == pytest.approx(truth, abs=0.015)
    assert not {"model_lacks_terms", "lag_stand_in"} & set(codes(mended))


def test_the_move_is_what_pasting_gives(rng):
    analysis = analysis_of(NAMED, "A ~ lag(A) + W", estimation={"estimator": "ipw"})
    data = replace(PLAIN, times=2).cohort(4000, rng)
    result = analysis.run(data)
    checks, mended = result.tables["model_checks"], with_advice(analysis, " ".join(result.warnings))
    what = checks["measure"][0], checks["strategy"][0]
    moved = value(mended.run(data), *what) - value(result, *what)
    assert checks["move"].sum() == pytest.approx(moved, abs=1e-6)


@pytest.mark.slow
def test_a_curve_is_found_although_the_imputations_lack_it(rng):
    data = U_SHAPE.cohort(10_000, rng)
    data["L"] = data["L"].mask(rng.random(len(data)) < 0.4)
    analysis = analysis_of()
    mended = with_advice(analysis, text_of(analysis.run(data), "model_lacks_terms"))
    assert never_and_always(mended.run(data)) == pytest.approx(truths(U_SHAPE), abs=0.025)


def test_subgroups_get_their_interaction(rng):
    process = Intervals(times=1, survival=False, outcome=lambda h: h.L - h.A * h.W + h.normal())
    analysis = analysis_of(
        outcome=gf.ContinuousOutcome("Y ~ L + A + W"),
        estimation={"subgroups": ["W"], "reference": "never"},
    )
    data = process.cohort(4000, rng)
    mended = with_advice(analysis, text_of(analysis.run(data), "model_lacks_terms")).run(data)
    effects = [value(mended, "mean_difference", "always", subgroup=f"W = {w}") for w in (0, 1)]
    assert effects == pytest.approx([0, -1], abs=0.15)


@pytest.mark.parametrize("estimator", ["parametric", "ipw"])
def test_right_models_lack_nothing(estimator, rng, tmp_path):
    analysis = analysis_of(estimation={"estimator": estimator})
    data = replace(PLAIN, times=3).cohort(3000, rng)
    assert analysis.run(data).tables["model_checks"].empty
    assert "call for none" in " ".join(str(analysis.check(data)).split())


def test_evidence_alone_is_no_alarm(rng):
    """In a trial, a covariate that the outcome's formula lacks changes next to nothing."""
    data = pd.DataFrame({"A": np.arange(4000) % 2, "W": np.repeat(rng.normal(size=2000), 2)})
    data["Y"] = data["A"] + data["W"] + rng.normal(size=4000)
    result = gf.Analysis(
        variables=[gf.Binary("A ~ W")],
        outcome=gf.ContinuousOutcome("Y ~ A"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        inference={"bootstraps": 0, "seed": 1},
    ).run(data)
    [row] = result.tables["model_checks"].itertuples()
    assert row.term == "W" and row.p_value < 1e-100 and not row.matters
    assert not result.warnings


def test_what_comes_later_is_never_offered(rng):
    """The marker follows the treatment, and predicts it well."""
    process = Intervals(
        times=3,
        marker_follows_treatment=True,
        first=lambda h: h.normal() - 2 * h.A,
        marker=lambda h: 0.5 * h.L1 - 2 * h.A + h.normal(),
        treated=lambda h: h.coin(expit(0.4 * h.L1)),
    )
    for estimator in ("parametric", "ipw"):
        analysis = analysis_of(estimation={"estimator": estimator}).replace(
            variables=[gf.Binary("A ~ lag(L)"), gf.Normal("L ~ lag(L) + A")]
        )
        assert analysis.run(process.cohort(4000, rng)).tables["model_checks"].empty


def test_it_is_shown_in_the_check_the_folder_and_the_report(rng, tmp_path):
    analysis = analysis_of("L ~ lag(L) + W", estimation={"simulations": 1})
    data = PLAIN.cohort(3000, rng)
    check = analysis.check(data)
    assert "model_lacks_terms" in codes(check) and "Terms that the models may lack" in str(check)
    result = analysis.replace(inference={"bootstraps": 10}).run(data, n_jobs=1, out=tmp_path)
    checks = gf.load(tmp_path).tables["model_checks"]
    pd.testing.assert_frame_equal(checks, result.tables["model_checks"], check_dtype=False)
    assert checks["se"][0] == value(result, checks["measure"][0], checks["strategy"][0], "se")
    assert "Terms that the models may lack" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("formula", "terms", "expected"),
    [
        ("y ~ a*b", ["c"], "y ~ a*b + c"),
        ("y ~ 1", ["c"], "y ~ c"),
        ("log(y) ~ a + `b c` + a:`b c`", ["ns(`b c`, 4)"], "log(y) ~ a + a:`b c` + ns(`b c`, 4)"),
    ],
)
def test_a_formula_keeps_its_words_but_for_a_line_that_a_curve_replaces(formula, terms, expected):
    assert with_terms(formula, terms) == expected


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["parametric", "sequential", "ipw"])
def test_a_random_world_with_a_slip_is_warned_of_and_mended(estimator):
    chosen = {"people": 15_000, "outcome": "final", "marker": "normal", "blanks": "none"}
    slip = "lag(A)" if estimator == "parametric" else "W"  # there the marker's model holds W too
    found = judge(World(0, estimator=estimator, slip=slip, baseline="normal", **chosen))
    assert found["off"] > CLEARLY_RIGHT and "model_lacks_terms" in found["codes"]
    assert found["off_when_pasted"] < WRONG


@pytest.mark.slow
def test_a_formula_that_matters_only_through_a_later_step_is_advised(rng):
    data = PLAIN.cohort(8000, rng)
    slipped = analysis_of(marker="L ~ lag(L) + W", outcome="Y ~ A + W")
    mended = with_advice(slipped, text_of(slipped.run(data), "model_lacks_terms")).run(data)
    assert "model_lacks_terms" not in codes(mended)
    assert never_and_always(mended) == pytest.approx(truths(PLAIN), abs=0.025)
