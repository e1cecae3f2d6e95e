"""Time zero, late entry and treatments fixed at entry, against known truths."""

import re

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals
from tests.helpers import BOTH, codes, coefficients, text_of, value
from tests.truths import analysis_of, never_and_always, truths

SIZE, CLOSE = 30_000, 0.015  # about three standard errors of a risk
EITHER = {"estimator": BOTH}
TWO_LAGS = Intervals(
    times=4,
    run_in=3,
    outcome=lambda h: h.coin(expit(-3 + 0.5 * h.L + 0.4 * h.L2 - 0.5 * h.A - 0.5 * h.A1)),
)
LAGGED = "Y ~ L + lag(L) + lag(L, 2) + A + lag(A) + W"


def blanked(data, rng, share=0.25):
    by_person = rng.random(data["id"].max() + 1) < share
    return data.assign(
        L=data["L"].mask(rng.random(len(data)) < share), W=data["W"].mask(by_person[data["id"]])
    )


def entering_late(data, rng):
    entry = rng.choice(4, data["id"].max() + 1, p=[0.4, 0.2, 0.2, 0.2])
    return data[data["t"] >= entry[data["id"]]]


def assert_truths(result, process, estimators=BOTH):
    for estimator in estimators:
        assert never_and_always(result, estimator) == pytest.approx(truths(process), abs=CLOSE)


def test_history_is_read_and_never_set(rng):
    result = analysis_of(outcome=LAGGED, time_zero=0, estimation=EITHER).run(
        TWO_LAGS.cohort(SIZE, rng)
    )
    assert_truths(result, TWO_LAGS)
    assert result.estimates["time"].min() == 0
    assert "30,000 rows" in text_of(result, "data_not_used")


@pytest.mark.parametrize("method", ["emb", "chained"])
def test_history_that_some_people_lack_is_imputed(rng, method):
    data = TWO_LAGS.cohort(SIZE, rng)
    data = blanked(data[(data["t"] >= -1) | (data["id"] % 3 > 0)], rng, 0.1)
    imputation = {"method": method, "iterations": 4 if method == "chained" else None}
    result = analysis_of(outcome=LAGGED, time_zero=0, imputation=imputation).run(data)
    assert_truths(result, TWO_LAGS, ["parametric"])
    assert "10,000 rows" in text_of(result, "counted_missing")


def test_sums_read_the_history_but_baseline_and_grace_begin_at_time_zero(rng):
    data = Intervals(times=3, run_in=2).cohort(300, rng)
    data.loc[data["t"] < 0, "A"] = 0
    derived = [
        gf.Variable(name="sum", value="cumsum(L)"),
        gf.Variable(name="first", value="baseline(L)"),
    ]
    analysis = analysis_of(time_zero=0, strategies={"grace": {"A": "start_when(1, 1, 'uniform')"}})
    histories = analysis.replace(variables=[*analysis.variables, *derived]).simulate(
        data, copies=10
    )
    first = histories.query("strategy == 'grace' and t == 0")
    assert first["sum"][:300].sum() == pytest.approx(data.query("t <= 0")["L"].sum())
    assert (first["first"] == first["L"]).all() and first["A"].mean() == pytest.approx(
        0.5, abs=0.04
    )


def test_a_landmark_leaves_out_those_who_did_not_reach_it(rng):
    data = Intervals().cohort(2000, rng)
    result = analysis_of(time_zero=2, estimation={"measures": ["rmst"]}).run(data)
    gone = 2000 - (data["t"] == 2).sum()
    assert re.search(f" {gone} people.* t 2", text_of(result, "people_left_out"))
    observed = value(result, "risk", "natural course", estimator="observed")
    assert observed == pytest.approx(data.query("t >= 2")["Y"].sum() / (2000 - gone))
    assert 2.5 < value(result, "rmst", "always") < 3


def test_a_column_without_history_is_refused_only_if_its_past_is_read(rng):
    data = Intervals(run_in=1).cohort(3000, rng)
    data = data.assign(A=data["A"].where(data["t"] >= 0), L=data["L"].mask(data["id"] % 9 == 0))
    with pytest.raises(gf.InputError, match="A is never recorded before time zero"):
        analysis_of(outcome="Y ~ L + A + lag(A)", time_zero=0).run(data)
    unlagged = analysis_of("L ~ lag(L)", "A ~ L", time_zero=0)
    assert unlagged.impute(data, imputations=1).query("t < 0")["A"].isna().all()


@pytest.mark.parametrize("method", [None, "emb", "chained"])
@pytest.mark.slow
def test_late_entrants_help_once_their_terms_are_known(rng, method):
    process = Intervals(
        outcome=lambda h: h.coin(expit(-3 + 0.7 * h.L - 0.3 * h.A - 0.4 * h.A1 + 0.3 * h.W))
    )
    data = entering_late(process.cohort(2 * SIZE, rng), rng)
    analysis = analysis_of(outcome="Y ~ L + A + lag(A) + W", late_entry=True, estimation=EITHER)
    if method:
        imputation = {"method": method, "iterations": 3 if method == "chained" else None}
        data, analysis = blanked(data, rng, 0.15), analysis.replace(imputation=imputation)
    result = analysis.run(data)
    assert_truths(result, process)
    assert re.search(f" {(data['t'] == 0).sum():,} people.* t 0", text_of(result, "late_entry"))


def test_late_entrants_fit_a_model_on_the_rows_that_statsmodels_would(rng):
    data = entering_late(Intervals().cohort(3000, rng), rng)
    result = analysis_of(
        outcome="Y ~ L + lag(A)", late_entry=True, inference={"bootstraps": 5}
    ).run(data)
    before = data.groupby("id")["A"].shift().mask(data["t"] == 0, 0)
    expected = smf.logit("Y ~ L + before", data.assign(before=before)).fit(disp=False).params
    assert coefficients(result, "Y").tolist() == pytest.approx(expected.tolist(), abs=1e-6)
    survival = (1 - data.groupby("t")["Y"].mean()).prod()
    assert value(result, "risk", "natural course", estimator="observed") == pytest.approx(
        1 - survival
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": "Y ~ cumsum(A) + L"}, r"the model for Y: cumsum\(A\) reaches back"),
        ({"marker": "L ~ baseline(L)"}, r"the model for L: baseline\(L\) reaches back"),
        (
            {"strategies": {"soon": {"A": "start_when(L > 0, 2)"}}, "estimation": EITHER},
            "strategy 'soon' may read",
        ),
        ({"estimation": EITHER | {"stratified": True}}, "Remove 'stratified'"),
    ],
)
def test_what_late_entrants_cannot_tell_is_refused_by_name(rng, changes, message):
    with pytest.raises(gf.InputError, match=message):
        analysis_of(late_entry=True, **changes).run(
            entering_late(Intervals().cohort(500, rng), rng)
        )


def test_a_sum_recorded_at_entry_serves_for_late_entrants_as_advised(rng):
    process = Intervals(outcome=lambda h: h.coin(expit(-2.5 + 0.7 * h.L - 0.3 * h.sum_A)))
    data = process.cohort(2 * SIZE, rng)
    data = entering_late(data.assign(total=data.groupby("id")["A"].cumsum()), rng)
    analysis = analysis_of(outcome="Y ~ L + total", late_entry=True)
    total = gf.Variable(name="total", value="lag(total) + A")
    assert_truths(
        analysis.replace(variables=[*analysis.variables, total]).run(data), process, ["parametric"]
    )


@pytest.mark.slow
def test_the_advice_for_a_late_first_row_is_right_and_blank_first_rows_are_noticed(rng):
    data = entering_late(Intervals().cohort(SIZE, rng), rng)
    with pytest.raises(gf.InputError, match="set late_entry = true"):
        analysis_of().run(data)
    late = data.drop_duplicates("id").query("t > 0")
    padded = pd.concat([data, late[["id", "W"]].assign(t=0)])
    assert "late_entry = true" in text_of(analysis_of().run(padded), "blank_first_rows")
    mended = analysis_of(late_entry=True)
    pd.testing.assert_frame_equal(mended.run(padded).estimates, mended.run(data).estimates)


TRIAL = Intervals(times=3, treated=lambda h: h.A1 if h.t else h.coin(expit(h.L)))


@pytest.mark.parametrize("layout", ["every row", "first row", "second file", "wide", "unlisted"])
def test_a_treatment_fixed_at_entry_needs_one_column(rng, layout):
    data, baseline = TRIAL.cohort(SIZE, rng), None
    analysis = analysis_of(treatment={"name": "A"}, estimation=EITHER)
    if layout == "first row":
        data["A"] = data["A"].where(data["t"] == 0)
    elif layout == "second file":
        data, baseline = data.drop(columns="A"), data.query("t == 0")[["id", "A"]]
    elif layout == "wide":
        data = data.pivot(index=["id", "W", "A"], columns="t", values=["L", "Y"])
        data = (
            data.set_axis([f"{name}_{t}" for name, t in data], axis=1)
            .reset_index()
            .drop(columns="id")
        )
        analysis = analysis.replace(wide=True, id=None)
    elif layout == "unlisted":
        analysis = analysis.replace(variables=[gf.Normal("L ~ lag(L) + A + W")])
    result = analysis.run(data, baseline=baseline)
    assert_truths(result, TRIAL)
    assert "No values were missing" in result.methods_text() and not result.warnings
    natural = [
        value(result, "risk", "natural course", estimator=e) for e in ("parametric", "observed")
    ]
    assert natural[0] == pytest.approx(natural[1], abs=0.005)
    assert set(result.estimates["reference"]) == {"", "never"}


def test_a_fixed_treatment_is_chosen_once_and_never_imputed(rng):
    data = TRIAL.cohort(500, rng)
    analysis = analysis_of(treatment={"name": "A"}, strategies={"coin": {"A": "bernoulli(0.5)"}})
    assert (analysis.simulate(data).groupby(["strategy", "person"])["A"].nunique() == 1).all()
    with pytest.raises(gf.InputError, match=r"id 7 has no value of A.*never imputed"):
        analysis.run(data.assign(A=data["A"].mask(data["id"] == 7)))


def test_a_fixed_treatment_listed_before_its_confounder_is_a_warning(rng):
    data, variables = (
        TRIAL.cohort(SIZE, rng),
        [gf.Variable(name="A"), gf.Normal("L ~ lag(L) + A + W")],
    )
    wrong = analysis_of(variables=variables).run(data)
    assert "L before A" in text_of(wrong, "listed_after_treatment")
    assert_truths(analysis_of(variables=variables[::-1]).run(data), TRIAL, ["parametric"])


def test_an_arm_in_a_table_of_people_begins_at_time_zero(rng):
    process = Intervals(
        times=3,
        run_in=2,
        treated=lambda h: 0 * h.L if h.t < 0 else h.A1 if h.t else h.coin(0.5),
        outcome=lambda h: h.coin(expit(-2 + 0.5 * h.L - 0.4 * h.sum_A)),
    )
    data = process.cohort(SIZE, rng)
    analysis = analysis_of(treatment={"name": "A"}, outcome="Y ~ L + cumsum(A)", time_zero=0)
    result = analysis.run(data.drop(columns="A"), baseline=data.query("t == 0")[["id", "A"]])
    assert_truths(result, process, ["parametric"])


def test_a_marker_first_measured_at_time_zero_needs_no_history(rng):
    process = Intervals(run_in=2)
    data = process.cohort(SIZE, rng)
    data = data.assign(
        L=data["L"].where(data["t"] >= 0), site=(data["id"] % 50).where(data["t"] == -2)
    )
    assert_truths(analysis_of(time_zero=0, cluster="site").run(data), process, ["parametric"])


def test_a_derived_age_is_never_started_from_another_time(rng):
    data = Intervals(run_in=1).cohort(300, rng)
    data["age"] = (50.0 + data["id"] % 9).where(data["t"] == -1)
    with pytest.raises(gf.InputError, match="needs a value where follow-up begins"):
        analysis_of(
            {"name": "age", "value": "lag(age) + 1"}, "A ~ 1", "Y ~ A + age", time_zero=0
        ).run(data)


def test_few_people_at_the_first_time_are_a_warning_until_it_is_left_out(rng):
    data = Intervals().cohort(500, rng).query("t > 0 or id < 20")
    analysis = analysis_of(late_entry=True, estimation={"simulations": 1})
    assert re.search(" 20 people.* before t 1", text_of(analysis.run(data), "few_at_first"))
    assert "few_at_first" not in codes(analysis.run(data.query("t > 0")))
