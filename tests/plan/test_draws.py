"""The range and the precision of normal draws."""

import numpy as np
import pytest
from scipy.special import expit

import gformula as gf
from gformula.plan.draws import to_step
from studies.processes import Intervals
from tests.helpers import codes, text_of
from tests.truths import analysis_of, never_and_always, truths

ADMISSIONS = Intervals(
    survival=False,
    treated=lambda h: h.A1 if h.t else h.coin(0.5),
    outcome=lambda h: 1.0 * h.rng.poisson((0.4 + 0.5 * h.Y1 if h.t else 0.8) - 0.25 * h.A),
)
IN_TENS = Intervals(
    first=lambda h: 10 * np.round(13.5 + 1.5 * h.normal()),
    marker=lambda h: 10 * np.round((41 + 0.7 * h.L1 - 5 * h.A1 + 10 * h.normal()) / 10),
    treated=lambda h: np.maximum(h.A1, h.coin(expit(-2.5 + 2 * (h.L >= 140)))),
    outcome=lambda h: h.coin(expit(-3.2 + 1.2 * (h.L >= 140) - 0.5 * h.A + 0.3 * h.W)),
    rules=(lambda h: 0.0, lambda h: np.maximum(h.A1, h.L >= 140)),
)
ZEROS = Intervals(
    first=lambda h: h.coin(0.5) * np.exp(0.5 * h.normal()),
    marker=lambda h: h.coin(expit(-1 + 2.5 * (h.L1 > 0) - h.A1)) * np.exp(0.5 * h.normal()),
    treated=lambda h: h.coin(expit(-1 + 1.5 * (h.L > 0))),
    outcome=lambda h: h.coin(expit(-3.3 + 1.5 * (h.L > 0) - 0.3 * h.A)),
)


def pressure(marker="L ~ lag(L) + lag(A)", **changes):
    return analysis_of(
        marker,
        gf.Binary("A ~ I(L >= 140)", absorbing=True),
        "Y ~ I(L >= 140) + A + W",
        strategies={"never": {"A": 0}, "always": {"A": "start_when(L >= 140)"}},
        **changes,
    )


@pytest.mark.parametrize("imputer", [None, "joint", "emb"])
def test_a_skewed_outcome_is_not_cut_off(imputer, rng):
    data = ADMISSIONS.cohort(8000, rng)
    if imputer:
        data["Y"] = data["Y"].mask(rng.random(len(data)) < 0.3)
    outcome = gf.ContinuousOutcome("Y ~ lag(Y) + A", repeated=True)
    analysis = analysis_of(None, "A ~ 1", outcome, imputation={"method": imputer or "joint"})
    result = analysis.run(data)
    assert never_and_always(result) == pytest.approx([0.8, 0.319], abs=0.05)  # 0.45 if clipped
    assert not result.warnings


@pytest.mark.parametrize(
    ("term", "bounds", "stays_positive"),
    [
        ("L", None, False),
        ("L", [0, np.inf], True),
        ("log(L)", None, True),
        ("cut(L, 3)", None, True),
    ],
)
def test_bounds_stay_where_they_are_given_or_needed(term, bounds, stays_positive, rng):
    skewed = Intervals(
        first=lambda h: np.exp(h.normal() / 2), marker=lambda h: np.exp(h.normal() / 2)
    )
    analysis = analysis_of(gf.Normal("L ~ lag(L)", bounds=bounds), outcome=f"Y ~ A + {term}")
    assert (analysis.simulate(skewed.cohort(500, rng))["L"].min() >= 0) == stays_positive


@pytest.mark.parametrize("marker", ["L ~ lag(L) + lag(A)", "log(L) ~ lag(log(L)) + lag(A)"])
def test_draws_are_rounded_as_the_records_are(marker, rng):
    data = IN_TENS.cohort(20_000, rng)
    result = pressure(marker).run(data)
    assert never_and_always(result) == pytest.approx(truths(IN_TENS), abs=0.015)  # 0.037 unrounded
    simulated = pressure(marker).simulate(data.query("id < 4000"))
    assert not (simulated["L"] % 10).any()
    spread = simulated.query("strategy == 'natural course' and t == 1")["L"].std()
    assert spread == pytest.approx(data.query("t == 1")["L"].std(), rel=0.04)


@pytest.mark.parametrize("imputer", ["joint", "emb"])
@pytest.mark.parametrize("marker", ["L ~ lag(L) + lag(A)", "log(L) ~ lag(log(L)) + lag(A)"])
def test_imputed_values_are_rounded_too(imputer, marker, rng):
    complete = IN_TENS.cohort(2500, rng)
    data = complete.assign(L=complete["L"].mask(rng.random(len(complete)) < 0.4))
    copy = pressure(marker, imputation={"method": imputer}).impute(data, imputations=1)
    copy, blank = copy[copy[".imp"] == 1].sort_values(["id", "t"]), data["L"].isna().to_numpy()
    drawn, true = copy["L"].to_numpy()[blank], complete["L"].to_numpy()[blank]
    assert not (drawn % 10).any()
    assert np.mean(drawn >= 140) == pytest.approx(np.mean(true >= 140), abs=0.03)
    assert drawn.std() == pytest.approx(true.std(), rel=0.05)


def test_a_step_gives_numbers_as_they_are_typed():
    assert to_step(np.array([0.29, 6.51]), 0.1).tolist() == [0.3, 6.5]


def test_a_pile_needs_its_family_and_the_advice_gives_the_truth(rng):
    data, keys = ZEROS.cohort(15_000, rng), {"outcome": "Y ~ I(L > 0) + A"}
    formula = "L ~ lag(I(L > 0)) + lag(A)"
    result = analysis_of(formula, "A ~ I(L > 0)", **keys).run(data)
    assert abs(never_and_always(result)[0] - ZEROS.truth(0)) > 0.03
    family = text_of(result, "family_misfit").split('"')[1]
    mended = analysis_of(gf.Variable(formula, family=family), "A ~ I(L > 0)", **keys).run(data)
    assert never_and_always(mended) == pytest.approx(truths(ZEROS), abs=0.015)
    assert "family_misfit" not in codes(mended)
