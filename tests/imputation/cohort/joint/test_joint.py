"""The joint imputer against the complete data, wherever a formula says more than a line."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gformula as gf
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.imputation.cohort.joint import density, pilot
from gformula.imputation.cohort.joint.determined import determined_columns, update_all
from gformula.imputation.cohort.joint.panel import Panel, PanelView, RowSet
from gformula.numerics.streams import stream
from studies.processes import Intervals
from tests.helpers import codes, hiv_analysis, text_of, value
from tests.truths import analysis_of, never_and_always

JOINT = {"method": "joint"}
SIZE, CLOSE = 8000, 0.02  # imputation adds an error of about 0.006 at this size
U_SHAPE = Intervals(
    treated=lambda h: h.coin(expit(-1.5 + 0.6 * h.L**2 + 1.5 * h.A1)),
    outcome=lambda h: h.coin(expit(-3.5 + 0.4 * h.L**2 - 0.5 * h.A + 0.3 * h.W)),
)
CURVED = {"treatment": "A ~ I(L^2) + lag(A)", "outcome": "Y ~ L + I(L^2) + A + W"}


def blanked(data, rng, *columns, share=0.4):
    """Likelier for those who have the event, so that ignoring the outcome would show."""
    chance = share * (0.8 + 0.4 * data.groupby("id")["Y"].transform("max").gt(0))
    data = data.assign(
        **{name: data[name].mask(rng.random(len(data)) < chance) for name in columns}
    )
    return data.assign(W=data["W"].mask(data["id"] % 4 == 0)) if "W" in columns else data


def assert_as_complete(analysis, complete, incomplete, close=CLOSE):
    expected, result = analysis.run(complete), analysis.replace(imputation=JOINT).run(incomplete)
    assert never_and_always(result) == pytest.approx(never_and_always(expected), abs=close)
    troubles = {"imputation_unsettled", "imputation_stuck", "few_iterations", "few_imputations"}
    assert not troubles & set(codes(result))
    return result


def test_the_older_imputers_name_a_curve_and_their_advice_recovers_the_effect(rng):
    data, analysis = U_SHAPE.cohort(SIZE, rng), analysis_of(**CURVED)
    incomplete = blanked(data, rng, "L")
    result = assert_as_complete(analysis, data, incomplete)
    for method in ("emb", "chained"):
        older = analysis.replace(
            imputation={"method": method, "iterations": 2 if method == "chained" else None}
        ).run(incomplete)
        assert re.search(
            r'ignore I\(L \^ 2\).*method = "joint"', text_of(older, "imputer_ignores_terms")
        )
        assert value(older, "risk", "always") > value(result, "risk", "always") + 0.02
    assert "the analysis's own models" in result.methods_text()
    assert (result.tables["convergence"]["acceptance"] > 0.3).all()


def test_a_sum_through_a_derived_variable_and_a_missing_final_outcome(rng):
    process = Intervals(
        times=4, survival=False, outcome=lambda h: 0.5 * h.sum_L - 0.3 * h.sum_A + h.normal()
    )
    data = process.cohort(SIZE, rng)
    data["Y"] = data["Y"].where(data["t"] == 3)
    analysis = analysis_of(outcome=gf.ContinuousOutcome("Y ~ total + cumsum(A)"))
    analysis = analysis.replace(
        variables=[*analysis.variables, {"name": "total", "value": "lag(total) + L"}]
    )
    assert_as_complete(analysis, data, blanked(data, rng, "L", "Y", "W", share=0.3), close=0.12)


def test_a_missing_treatment_that_lasts_and_a_missing_baseline_covariate(rng):
    data = Intervals(treated=lambda h: np.maximum(h.A1, h.coin(expit(-2 + 1.5 * h.L)))).cohort(
        SIZE, rng
    )
    analysis = analysis_of(treatment=gf.Binary("A ~ L", absorbing=True))
    incomplete = blanked(data, rng, "L", "A", "W", share=0.3)
    assert_as_complete(analysis, data, incomplete)
    few = incomplete.query("id < 600")
    copies = (
        analysis.replace(imputation=JOINT).impute(few, imputations=1).set_index([".imp", "id", "t"])
    )
    original, completed = copies.loc[0], copies.loc[1]
    pd.testing.assert_frame_equal(completed.where(original.notna()), original, check_dtype=False)
    assert (
        completed.notna().all(axis=None)
        and (completed.groupby("id")["A"].diff().dropna() >= 0).all()
    )
    assert (completed.groupby("id")["W"].nunique() == 1).all()
    assert completed["L"].between(few["L"].min(), few["L"].max()).all()


@pytest.mark.slow
def test_a_visit_and_its_value_may_both_be_missing(rng):
    process = Intervals(
        marker=lambda h: np.where(h.coin(expit(0.3 + 0.8 * h.L1)), Intervals.marker(h), h.L1)
    )
    data = process.cohort(SIZE, rng)
    data["V"] = 1 * (data["L"] != data.groupby("id")["L"].shift())
    marker = gf.Normal("L ~ lag(L) + lag(A) + W", when="V == 1", otherwise="lag(L)")
    analysis = analysis_of(
        variables=[gf.Binary("V ~ lag(L)"), marker, gf.Binary("A ~ L + lag(A) + W")]
    )
    incomplete = blanked(data, rng, "L", "V", share=0.25)
    assert_as_complete(analysis, data, incomplete)
    completed = (
        analysis.replace(imputation=JOINT).impute(incomplete, imputations=1).query("`.imp` == 1")
    )
    unchanged = completed.groupby("id")["L"].diff() == 0
    assert (unchanged == (completed["V"] == 0)).all()
    assert completed["V"].mean() == pytest.approx(data["V"].mean(), abs=0.006)


@pytest.mark.parametrize("timing", ["time_zero", "late_entry"])
def test_history_and_late_entry(rng, timing):
    data = replace(U_SHAPE, run_in=2 if timing == "time_zero" else 0).cohort(SIZE, rng)
    if timing == "late_entry":
        data = data[data["t"] >= rng.choice(3, SIZE, p=[0.6, 0.2, 0.2])[data["id"]]]
    analysis = analysis_of(**CURVED, **{timing: 0 if timing == "time_zero" else True})
    assert_as_complete(analysis, data, blanked(data, rng, "L", "W", share=0.3))


def test_a_repeated_outcome_and_variables_without_formulas(rng):
    process = Intervals(
        times=3, survival=False, outcome=lambda h: 0.5 * h.Y1 + h.L - h.A + h.normal()
    )
    data, outcome = (
        process.cohort(SIZE, rng),
        gf.ContinuousOutcome("Y ~ lag(Y) + L + A + W", repeated=True),
    )
    analysis = analysis_of(
        {"name": "L"}, {"name": "A"}, outcome, estimation={"estimator": "sequential"}
    )
    result = assert_as_complete(analysis, data, blanked(data, rng, "L", "Y", share=0.3), close=0.12)
    models = result.tables["imputation_models"].set_index("variable")["predictors"]
    assert {"lag(L)", "lag(A)", "lag(Y)", "W", "t"} == set(models["L"].split(", "))


def test_running_functions_equal_those_of_a_walk_through_time(rng):
    data = Intervals(times=4, run_in=1).cohort(200, rng)
    terms = "cumsum(L) + lag(cumavg(L), 2) + since(A) + ever(L > 1) + baseline(L) + lag(since(A))"
    prepared = prepare(analysis_of(outcome=f"Y ~ A + {terms}", time_zero=0), data)
    plan, cohort = prepared.plan, prepared.cohort
    panel = Panel(cohort)
    state = panel.state("t")
    update_all(determined_columns(plan, []), state, panel, {})
    view = PanelView(state, RowSet(panel, np.argsort(panel.by_time)))
    for node in plan.outcome.predictors:
        walked = np.concatenate([snapshot.array(node) for snapshot in plan.timeline.walk(cohort)])
        np.testing.assert_allclose(view.array(node), walked, err_msg=node.key)


def test_bootstrap_samples_forget_the_pilot_so_standard_errors_are_right(rng):
    """With 70% missing, a chain that stayed near its start would give too small an error."""
    size = 1000
    data = pd.DataFrame({"A": np.arange(size) % 2, "Y": rng.normal(size=size)})
    data["Y"] = data["Y"].mask(rng.random(size) < 0.7)
    analysis = gf.Analysis(
        variables=[{"name": "A"}],
        outcome=gf.ContinuousOutcome("Y ~ A"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        imputation=JOINT,
        inference={
            "methods": ["von_hippel", "mi_boot"],
            "bootstraps": 100,
            "imputations": 4,
            "seed": 1,
        },
    )
    replicates = analysis.run(data, n_jobs=1).replicates
    position = replicates.names.index("parametric / mean / always / 0")
    expected = data.query("A == 1")["Y"].sem()
    assert gf.pool(replicates, "von_hippel").estimates["se"][position] == pytest.approx(
        expected, rel=0.25
    )
    assert replicates.bootstrap_first[..., position].var(axis=1, ddof=1).mean() == pytest.approx(
        0.7 * expected**2, rel=0.25
    )
    hurried = analysis.replace(imputation={"iterations": 1}, inference={"bootstraps": 0})
    assert "few_iterations" in codes(hurried.run(data))


@pytest.mark.slow
def test_deltas_reuse_the_pilot_and_saved_replicates_of_another_imputer_are_refused(
    children, tmp_path, monkeypatch
):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    analysis = hiv_analysis(imputation=JOINT, inference={"bootstraps": 2})
    plain, shifted = (
        analysis.replace(imputation=keys).impute(children, imputations=1).set_index([".imp", ".id"])
        for keys in ({}, {"delta": {"waz": -0.25}, "delta_when": "art == 0"})
    )
    moved = plain.loc[0].eval("waz.isna() and art == 0")
    expected = (plain.loc[1, "waz"] - 0.25 * moved).clip(lower=children["waz"].min())
    np.testing.assert_allclose(shifted.loc[1, "waz"], expected)
    sensitive = analysis.replace(sensitivity={"variable": "waz", "deltas": [-1]})
    serial = sensitive.run(children, out=tmp_path, n_jobs=1)
    pd.testing.assert_frame_equal(
        sensitive.run(children, n_jobs=2).tables["sensitivity"], serial.tables["sensitivity"]
    )
    with pytest.raises(gf.InputError, match="differs in imputation"):
        analysis.replace(imputation={"method": "emb"}).run(children, out=tmp_path)


def test_rare_levels_separation_and_learners_are_handled(rng):
    from sklearn.linear_model import LogisticRegression

    data = Intervals(times=3).cohort(300, rng)
    data["site"] = np.where(data["id"] == 5, "rare", rng.choice(["a", "b"], 300)[data["id"]])
    data["site"] = data["site"].mask(data["id"] % 7 == 0)
    data["A"] = 1 * (data["L"] > 0)
    outcome = gf.Survival("Y ~ s(L) + A + site", learner=LogisticRegression())
    result = analysis_of(
        treatment="A ~ L", outcome=outcome, imputation=JOINT, inference={"bootstraps": 6, "seed": 1}
    ).run(blanked(data, rng, "L", share=0.2), n_jobs=1)
    assert result.tables["failures"].empty
    assert "logistic regression" in text_of(result, "imputation")


def test_too_few_observed_values_are_named(rng):
    data = Intervals().cohort(300, rng)
    with pytest.raises(gf.InputError, match=r"L is observed 3 times, too few"):
        analysis_of(imputation=JOINT).run(
            data.assign(
                L=data["L"].where(
                    (data["t"] == 0) | data.index.isin(data.query("t == 1").index[:3])
                )
            )
        )


def test_blanks_that_logic_settles_need_no_chain(rng):
    data = Intervals(treated=lambda h: np.maximum(h.A1, h.coin(0.3))).cohort(500, rng)
    analysis = analysis_of(treatment=gf.Binary("A ~ L", absorbing=True))
    settled = data.assign(A=data["A"].mask(data.groupby("id")["A"].shift() == 1))
    assert never_and_always(analysis.run(settled)) == pytest.approx(
        never_and_always(analysis.run(data)), abs=0.003
    )


def test_a_logistic_model_s_draws_have_its_sandwich_variance_and_centre_on_its_fit(rng):
    """They come from single Newton steps, whose information matrix is not always new."""
    import statsmodels.api as sm

    data = Intervals(times=3).cohort(3000, rng)
    data.loc[0, "L"] = np.nan
    prepared = prepare(analysis_of(), data)
    chain = prepared.imputer._from_pilot(prepared.cohort)
    position = [component.title for component in prepared.imputer.model.components].index("Y")
    now, draws = chain.current, []
    for _ in range(600):
        chain.refit(rng)
        draws.append(now.parameters[position].fit.solution.coef)
    likelihood = now.likelihoods[position]
    sample = likelihood.sample(now.state, now.x, prepared.cohort.weights)
    fit = sm.Logit(sample.y, sample.x.T).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": likelihood.people}
    )
    assert np.abs((np.mean(draws, axis=0) - fit.params) / fit.bse).max() < 0.3
    np.testing.assert_allclose(np.std(draws, axis=0), fit.bse, rtol=0.12)


@pytest.mark.slow
def test_dask_gives_the_serial_numbers(children):
    distributed = pytest.importorskip("distributed")
    analysis = hiv_analysis(imputation=JOINT, inference={"bootstraps": 4})
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        remote = analysis.run(children, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(
        remote.estimates, analysis.run(children, n_jobs=1).estimates, check_exact=True
    )


def test_the_shortcut_for_plain_terms_draws_what_working_them_out_draws(rng, monkeypatch):
    data = blanked(Intervals().cohort(500, rng), rng, "L", "A", "W")
    data["Z"] = data["id"].map(pd.Series(rng.normal(size=500)).mask(rng.random(500) < 0.3))
    analysis = analysis_of(outcome="Y ~ L + lag(L, 2) + A + W + Z").replace(imputation=JOINT)
    prepared = prepare(analysis, data)
    blocks = prepared.imputer._from_pilot(prepared.cohort).blocks
    assert {block.unknown.name for block in blocks if block.lags is not None} >= {"L", "Z"}
    quick = prepared.data_sets(1).imputed(0)
    monkeypatch.setattr(density, "PlainCandidate", density.EvaluatedCandidate)
    plain = prepared.data_sets(1).imputed(0)
    for column in ("L", "A", "W", "Z"):
        assert quick.values(column) == pytest.approx(plain.values(column), abs=1e-4)


def test_a_large_cohorts_chain_is_built_again_and_gives_the_same_draws(children, monkeypatch):
    analysis = gf.examples.hiv_analysis().replace(
        imputation={"method": "joint"},
        inference=gf.Inference(bootstraps=2, seed=1),
        estimation={"simulations": 1, "bootstrap_simulations": 1},
    )
    copied = analysis.run(children, n_jobs=1).estimates
    monkeypatch.setattr("gformula.imputation.cohort.joint.imputer.ROWS_WORTH_A_COPY", 0)
    pd.testing.assert_frame_equal(
        analysis.run(children, n_jobs=1).estimates, copied, check_exact=True
    )


def test_the_chain_is_short_where_little_is_missing_and_long_where_much_is(rng):
    """A mean's autocorrelation is the share missing, so 90% calls for about 28 plain steps."""
    data = Intervals().cohort(2000, rng)
    assert prepare(analysis_of(), blanked(data, rng, "L", share=0.03)).imputer.iterations <= 6
    data = pd.DataFrame({"A": np.arange(4000) % 2, "Y": rng.normal(size=4000)})
    analysis = gf.Analysis(
        variables=[{"name": "A"}],
        outcome=gf.ContinuousOutcome("Y ~ A"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
    )
    data["Y"] = data["Y"].mask(rng.random(4000) < 0.9)
    assert prepare(analysis, data).imputer.iterations >= 20


def test_a_samples_imputations_share_iterations_but_neither_their_order_nor_their_noise(rng):
    """With half of a mean's values missing, they vary by half of its sampling variance."""
    data = pd.DataFrame({"A": np.arange(1000) % 2, "Y": rng.normal(size=1000)})
    data["Y"] = data["Y"].mask(rng.random(1000) < 0.5)
    analysis = gf.Analysis(
        variables=[{"name": "A"}],
        outcome=gf.ContinuousOutcome("Y ~ A"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
    )
    data_sets, means = prepare(analysis, data).data_sets(1), []
    for sample in range(300):
        imputing = data_sets.imputing(sample)
        means.append([imputing(stream(1, sample, one)).values("Y").mean() for one in range(2)])
    assert data_sets.imputing(299)(stream(1, 299, 1)).values("Y").mean() == means[-1][1]
    within, variance = np.var(means, axis=1, ddof=1).mean(), data["Y"].sem() ** 2
    assert within == pytest.approx(variance / 2, rel=0.25)  # three standard errors
    assert np.mean(means, axis=1).var() - within / 2 == pytest.approx(variance, rel=0.3)


@pytest.mark.parametrize(
    ("column", "estimation"),
    [("A", {}), ("L", {"means": "L"}), ("W", {"subgroups": "W > 0"})],
)
def test_the_chain_is_never_short_where_the_blanks_are_what_is_reported(column, estimation, rng):
    data = Intervals().cohort(500, rng)
    data[column] = data[column].mask(data["id"] % 30 == 0)
    assert prepare(analysis_of().replace(estimation=estimation), data).imputer.iterations >= 10


@pytest.mark.slow
def test_a_regressions_standard_errors_are_those_of_a_long_chain(monkeypatch):
    """The response is blank for 43%. With five iterations they were 6% too small."""
    data = gf.examples.hiv_cohort(500).query("month == 0")
    data = data[["age", "south", "cd4", "waz", "haz", "art"]]

    def errors():
        keys = {"imputer": "joint", "bootstraps": 1000, "seed": 1, "n_jobs": 1}
        return gf.infer(data, gf.linear("haz ~ waz * south"), **keys).estimates["se"]

    chosen = errors()
    monkeypatch.setattr(pilot, "LEAST_IF_REPORTED", 25)
    assert (chosen / errors()).mean() == pytest.approx(1, abs=0.04)
