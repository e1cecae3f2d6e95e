"""What EMB and chained equations can and cannot follow, against the complete data."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from gformula.imputation.cohort import emb
from studies.processes import Intervals
from tests.helpers import codes, coefficients, hiv_analysis, text_of
from tests.truths import analysis_of, never_and_always

SLOW_MARKER = Intervals(
    times=24,
    marker=lambda h: 0.95 * h.L1 - 0.06 * h.A1 + 0.3 * h.normal(),
    treated=lambda h: np.maximum(h.A1, h.coin(expit(-3 + h.L))),
    outcome=lambda h: h.coin(expit(-4.6 + 0.7 * h.L - 0.5 * h.A + 0.3 * h.W)),
)


def by(method, analysis, **keys):
    return analysis.replace(imputation={"method": method, **keys}, inference={"imputations": 1})


def mostly_blank(data, rng, share):
    return data.assign(L=data["L"].mask((data["t"] > 0) & (rng.random(len(data)) < share)))


@pytest.mark.parametrize("method", ["emb", "chained"])
def test_an_event_two_rows_later_informs_a_blank(method, rng):
    process = Intervals(
        marker=lambda h: 0.3 * h.L1 - 0.4 * h.A1 + 0.9 * h.normal(),
        outcome=lambda h: h.coin(expit(-3 + 0.8 * h.L2 - 0.5 * h.A2)),
    )
    data, analysis = process.cohort(12_000, rng), analysis_of(outcome="Y ~ lag(L, 2) + lag(A, 2)")
    incomplete = data.assign(L=data["L"].mask(rng.random(len(data)) < 0.4))
    effect = coefficients(by(method, analysis).run(incomplete), "Y")["lag(L, 2)"]
    # Blind to that event, they find about 0.69, for 0.81.
    assert effect == pytest.approx(coefficients(analysis.run(data), "Y")["lag(L, 2)"], abs=0.07)


def test_emb_does_not_drift_however_often_it_sweeps(rng, monkeypatch):
    data = SLOW_MARKER.cohort(2500, rng)
    analysis = analysis_of(treatment=gf.Binary("A ~ L", absorbing=True))
    expected, sparse = coefficients(analysis.run(data), "L"), mostly_blank(data, rng, 0.7)
    for passes in (21, 101):
        monkeypatch.setattr(emb.CohortEmb, "passes_needed", lambda *_, passes=passes: passes)
        found = coefficients(by("emb", analysis).run(sparse), "L")
        assert found["lag(L)"] == pytest.approx(expected["lag(L)"], abs=0.006)
        assert found["residual sd"] == pytest.approx(expected["residual sd"], rel=0.04)


def test_chained_equations_leave_their_start_where_waves_are_staggered(rng):
    data, analysis = Intervals(times=7).cohort(8000, rng), analysis_of()
    staggered = data.assign(L=data["L"].mask((data["t"] > 0) & ((data["t"] + data["id"]) % 2 == 1)))
    found = by("chained", analysis).run(staggered)
    assert never_and_always(found) == pytest.approx(never_and_always(analysis.run(data)), abs=0.015)
    assert coefficients(found, "L")["residual sd"] == pytest.approx(0.7, abs=0.04)


def test_matching_draws_donors_by_their_sampling_weight(rng):
    """A fifth of the sample stands for most of the population, and has higher values."""
    heavy = rng.random(6000) < 0.2
    data = pd.DataFrame({"A": rng.integers(2, size=6000), "x": rng.normal(size=6000)})
    data = data.assign(w=np.where(heavy, 10, 1), Y=data["x"] + 2 * heavy + rng.normal(size=6000))
    analysis = gf.Analysis(
        variables=[{"name": "A"}],
        outcome=gf.ContinuousOutcome("Y ~ A + x"),
        weights="w",
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        imputation={"method": "chained", "iterations": 1},
        inference={"bootstraps": 0, "imputations": 10, "seed": 1},
    )
    result = analysis.run(data.assign(Y=data["Y"].mask(rng.random(6000) < 0.5)))
    # Donors drawn without regard to weight would give 0.9.
    assert np.mean(never_and_always(result)) == pytest.approx(2 * 2 / 2.8, abs=0.12)


def test_nothing_is_said_of_a_linear_analysis_but_alternate_waves_are_noticed(children, rng):
    linear = hiv_analysis().run(children)
    assert not {"imputer_ignores_terms", "imputer_long_gaps", "imputation"} & set(codes(linear))
    data = Intervals().cohort(1000, rng)
    staggered = data.assign(L=data["L"].mask((data["t"] + data["id"]) % 2 == 1))
    assert "L at two times" in text_of(by("emb", analysis_of()).run(staggered), "imputer_long_gaps")


def test_a_term_of_complete_columns_is_named_where_its_response_has_blanks(rng):
    data = Intervals(times=3).cohort(500, rng)
    analysis = by("emb", analysis_of("L ~ lag(L) + lag(A) * W + factor(t)"))
    result = analysis.run(mostly_blank(data, rng, 0.2))
    assert "ignore lag(A):W." in text_of(result, "imputer_ignores_terms")


@pytest.mark.slow
def test_long_gaps_are_noticed_and_the_advice_recovers_the_effect(rng):
    data = SLOW_MARKER.cohort(2500, rng)
    analysis = analysis_of(treatment=gf.Binary("A ~ L", absorbing=True))
    sparse = mostly_blank(data, rng, 0.75)
    (advised,) = re.findall(
        r'L at 7 or more.*?method = "(\w+)"',
        text_of(by("chained", analysis).run(sparse), "imputer_long_gaps"),
    )
    assert never_and_always(by(advised, analysis).run(sparse)) == pytest.approx(
        never_and_always(analysis.run(data)), abs=0.02
    )
