"""Coverage measured on cohorts like the user's, against processes whose truths are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import gformula as gf
from gformula.analysis.cohort.coverage.world import World
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.data.cohort import cohort_frame
from studies.hard_cohorts import COHORTS, at_random
from studies.processes import Intervals
from tests.helpers import (
    command,
    hiv_analysis,
    messages_of,
    text_of,
    two_times,
    value,
    visit_cohort,
)
from tests.truths import analysis_of, truths

QUICK = {"simulations": 2000, "bootstrap_simulations": 1, "reference": "never"}


def simulated(analysis, data, rng):
    prepared = prepare(analysis, data)
    cohort = World(prepared, rng, []).sample(rng).cohort
    return cohort_frame(cohort, prepared.request, np.arange(len(cohort)))


@pytest.mark.slow
def test_a_difference_of_means_has_its_known_coverage_and_power(rng):
    data = pd.DataFrame({"arm": np.arange(400) % 2, "y": rng.normal(size=400)})
    data["y"] += 0.2 * data["arm"] - data.groupby("arm")["y"].transform("mean")
    result = gf.Analysis(
        variables=[gf.Binary("arm ~ 1")],
        outcome=gf.ContinuousOutcome("y ~ arm"),
        strategies={"never": {"arm": 0}, "always": {"arm": 1}},
        estimation={"estimator": "tmle", "reference": "never"},
        inference={"methods": ["rubin"], "level": 0.8, "seed": 1},
    ).coverage(data, runs=300, n_jobs=1)
    row = result.estimates.query("measure == 'mean_difference' and strategy == 'always'").iloc[0]
    se = data["y"].std() / 10
    assert row.truth == pytest.approx(0.2) and row.runs == 300
    assert row.sd == pytest.approx(se, rel=0.13) and abs(row.bias) < 3 * row.bias_se
    assert row.coverage == pytest.approx(0.8, abs=3 * row.coverage_se)
    assert row.power == pytest.approx(stats.norm.sf(1.2816 - 0.2 / se), abs=0.075)
    assert not result.warnings
    assert "cannot reveal a fault in those models" in result.methods_text()


@pytest.mark.slow
def test_it_exposes_a_linear_imputer_and_its_advice_passes(rng):
    hard = COHORTS["u_shape"]
    data = hard.process.cohort(3000, rng)
    analysis = analysis_of(treatment=hard.treatment, outcome=hard.outcome, estimation=QUICK)
    complete = analysis.run(data)
    data["L"] = data["L"].mask(at_random(data, rng))
    linear = analysis.replace(imputation={"method": "emb"}).coverage(data, runs=10, n_jobs=1)
    assert 'method = "joint"' in text_of(linear, "simulated_bias")
    joint = analysis.coverage(data, runs=10, n_jobs=1)
    assert not joint.warnings
    truth, bias = (
        [value(study, "risk_difference", "always", key) for study in (linear, joint)]
        for key in ("truth", "bias")
    )
    assert truth[0] == truth[1]
    assert truth[0] == pytest.approx(value(complete, "risk_difference", "always"), abs=0.04)
    assert bias[0] > 0.04 and abs(bias[1]) < 0.025


def test_simulated_cohorts_are_treated_censored_and_blank_like_the_real_one(rng):
    data = gf.examples.hiv_cohort(6000, seed=2).query("month <= 12")
    like = simulated(hiv_analysis(), data, rng)

    def described(frame):
        dies = frame.groupby("child")["died"].transform("max") == 1
        groups = [frame["month"] == 0, frame["month"] == 12, frame["art"] == 1, dies]
        blanks = [frame.loc[rows, name].isna() for rows in groups for name in ("cd4pct", "haz")]
        return [*blanks, *(frame.loc[rows, "art"] for rows in groups[:2]), frame["lost"], dies]

    for real, ours in zip(described(data), described(like), strict=True):
        assert ours.mean() == pytest.approx(real.mean(), abs=max(8 * real.sem(), 0.003))
    blank = like["cd4pct"].isna().groupby(like.groupby("child")["died"].transform("max")).mean()
    assert blank[1] > blank[0] + 0.08


def test_unmeasured_waves_and_missed_visits_keep_their_pattern(rng):
    data = Intervals().cohort(2000, rng)
    missed = (rng.random(len(data)) < 0.2) & (data["t"] > 0)
    data = data.assign(L=data["L"].mask(missed | (data["t"] == 2)), A=data["A"].mask(missed))
    like = simulated(analysis_of(), data, rng)
    assert like["L"][like["t"] == 2].isna().all() and like[like["t"] == 0].notna().all(axis=None)
    others = like[like["t"] != 2]
    assert (others["L"].isna() == others["A"].isna()).mean() > 0.99


def with_exits(data, rng):
    data = data.assign(C=1 * (rng.random(len(data)) < expit(-3 + 0.5 * data["L"])))
    ended = data["C"] + (rng.random(len(data)) < 0.05)
    data = data[ended.groupby(data["id"]).cumsum() <= ended]
    return data.assign(Y=data["Y"].mask(data["C"] == 1), site=data["id"] // 5, w=1 + data["id"] % 2)


MEASURED = Intervals(times=3, survival=False, outcome=lambda h: h.L - h.A + h.normal())
SHAPES = {
    "history and clusters": (Intervals(run_in=1), {"time_zero": 0, "cluster": "site"}),
    "no model for the marker": (
        Intervals(times=3),
        {"marker": gf.Variable(name="L"), "weights": "w", "estimation": {"estimator": "tmle"}},
    ),
    "a final outcome": (MEASURED, {"outcome": gf.ContinuousOutcome("Y ~ L + A")}),
    "a repeated outcome": (MEASURED, {"outcome": gf.ContinuousOutcome("Y ~ L + A", repeated=True)}),
    "an arm fixed at entry": (
        Intervals(times=3, treated=lambda h: h.A1 if h.t else h.coin(expit(h.L))),
        {"treatment": "A ~ L"},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_the_truth_is_the_processes_and_right_models_are_unbiased(rng, shape):
    process, changes = SHAPES[shape]
    data = with_exits(process.cohort(4000, rng), rng)
    data.loc[data["t"] < 0, "C"] = 0
    data = data[data.groupby("id")["t"].transform("max") >= 0]
    data = data.assign(L=data["L"].mask(rng.random(len(data)) < 0.1))
    changes = changes | {"estimation": QUICK | changes.get("estimation", {})}
    result = analysis_of(censoring=gf.Censoring("C ~ L"), **changes).coverage(
        data, runs=8, n_jobs=1
    )
    measure = "risk" if process.survival else "mean"
    for strategy, truth in zip(("never", "always"), truths(process), strict=True):
        found, bias, sd = (value(result, measure, strategy, key) for key in ("truth", "bias", "sd"))
        assert found == pytest.approx(truth, abs=0.04 if process.survival else 0.1)
        assert abs(bias) < 1.5 * sd
    alike = result.tables["resemblance"].set_index("quantity").query("cohort > 100")
    assert alike["simulated"].to_numpy() == pytest.approx(alike["cohort"].to_numpy(), rel=0.1)


def test_competing_events_carried_values_and_a_changing_auxiliary_are_simulated(rng):
    data = two_times(4000, competing=True).assign(Z=lambda d: d["L"] + rng.normal(size=len(d)))
    analysis = analysis_of(
        gf.Binary("L ~ lag(L) + lag(A)"),
        "A ~ L",
        "Y ~ L + A",
        competing=gf.Competing(name="D"),
        imputation={"auxiliary": ["Z"]},
        estimation={"estimator": "sequential"},
    )
    like = simulated(analysis, data, rng)
    assert like["D"].mean() == pytest.approx(data["D"].mean(), abs=0.015)
    assert like.query("t == 1").groupby("L")["Z"].mean().tolist() == pytest.approx([0, 1], abs=0.15)
    marker = gf.Binary("marker ~ lag(marker)", when="visit == 1", otherwise="lag(marker)")
    analysis = analysis_of(marker, "A ~ marker", gf.ContinuousOutcome("Y ~ marker + A"))
    analysis = analysis.replace(variables=[gf.Binary("visit ~ lag(marker)"), *analysis.variables])
    like = simulated(analysis, visit_cohort(500, rng), rng)
    changed = like.groupby("id")["marker"].diff().abs() > 0
    assert changed.any() and not (changed & (like["visit"] == 0)).any()


@pytest.mark.slow
def test_the_command_writes_a_table_and_figure_and_carries_on(rng, tmp_path):
    Intervals(times=2).cohort(300, rng).to_csv(tmp_path / "cohort.csv", index=False)
    path, out = tmp_path / "a.toml", tmp_path / "out"
    text = """data = { file = "cohort.csv", id = "id", time = "t" }
        variables = [{ name = "L" }, { name = "A" }]
        outcome = { formula = "Y ~ L + A", type = "survival" }
        strategies = { never = { A = 0 }, always = { A = 1 } }
        estimation = { estimator = "sequential" }
        inference = { bootstraps = 10, seed = 1 }"""
    path.write_text(text)
    printed = command("coverage", path, "--runs", 3, "--out", out, "--jobs", 1).output
    assert "3 runs take about" in printed
    (lacking,) = (m.text for m in messages_of(gf.load(out), "coverage_limits") if "L, A" in m.text)
    assert lacking in " ".join(printed.split())
    command("coverage", path, "--runs", 6, "--out", out, "--jobs", 2)
    at_once, saved = gf.Analysis.from_file(path).coverage(runs=6, n_jobs=1), gf.load(out)
    pd.testing.assert_frame_equal(saved.estimates, at_once.estimates, check_dtype=False)
    assert str(saved) == str(at_once) and (out / "figures/coverage.pdf").exists()
    assert list(pd.read_csv(out / "coverage.csv"))[:12] == [
        *("estimator", "measure", "strategy", "reference", "subgroup", "time", "method"),
        *("truth", "bias", "coverage", "coverage_se", "runs"),
    ]
    assert "holds a coverage study" in command("run", path, "--out", out).output
    path.write_text(text.replace("= 10", "= 12"))
    assert "differs in inference" in command("coverage", path, "--out", out).output


def test_runs_that_fail_are_counted_and_named(rng):
    def sometimes(frame, rng):
        if frame["id"].size % 4 == 0:
            raise ValueError("no luck")
        return frame.fillna({"L": 0})

    data = Intervals(times=2).cohort(300, rng)
    data = data.assign(L=data["L"].mask(data["id"] < 30))
    data = data[data["id"] < next(n for n in range(300, 0, -1) if (data["id"] < n).sum() % 4)]
    result = analysis_of(imputation={"method": sometimes}, estimation=QUICK).coverage(
        data, runs=12, n_jobs=1
    )
    failed = result.tables["failures"]["failed"].sum()
    warning = text_of(result, "failed_replicates")
    assert f" {failed} of 12 " in warning and "no luck" in warning
    assert value(result, "risk", "never", "runs") == 12 - failed < 12


def test_what_cannot_be_simulated_is_refused(rng):
    data = Intervals().cohort(300, rng)
    late = data[(data["id"] > 50) | (data["t"] > 0)].assign(L=lambda d: d["L"].mask(d["id"] > 290))
    with pytest.raises(gf.InputError, match=r"(?s)'runs' is 1.*late entry.*'delta'"):
        analysis_of(late_entry=True, imputation={"delta": {"L": 1}}).coverage(late, runs=1)


def test_intervals_that_are_too_narrow_are_exposed(rng):
    def narrow(replicates, level):
        centre = replicates.bootstrap_first.mean(axis=(0, 1))
        return gf.Interval(centre, centre - 1e-4, centre + 1e-4)

    inference = {"methods": [gf.IntervalMethod("narrow", narrow)], "bootstraps": 4, "seed": 1}
    analysis = analysis_of(estimation=QUICK, inference=inference)
    result = analysis.coverage(Intervals(times=2).cohort(1000, rng), runs=10, n_jobs=1)
    assert "by narrow" in text_of(result, "simulated_undercoverage")
