"""Coverage with trials, a target and a subsample, against truths and variances derived apart."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import gformula as gf
from gformula.analysis.cohort.coverage.world import World
from gformula.analysis.cohort.preparing.preparation import prepare
from studies.simulated_populations import ONE_TIME, SHARED, cases, measured, modified
from studies.trials import DESIGN, FOLLOW_UP, WORSENING, is_eligible
from tests.helpers import text_of, value

ARMS, QUICK = SHARED["strategies"], SHARED["estimation"]


def analysis(**keys):
    return gf.Analysis(**SHARED | keys, inference={"bootstraps": 0, "seed": 1})


def truths_of(analysis, data, rng):
    """The world's true outcome at the last time, by strategy."""
    world = World(prepare(analysis, data), rng, [])
    return dict(zip(world.plan.strategies, world.truth(rng).outcome[-1, :, 0], strict=True))


def fitted_process(data):
    """The process whose equations are statsmodels' fits to all rows, from resampled first rows."""
    rows = data.join(data.groupby("id")[["L", "A"]].shift().add_suffix("1"))
    first, later = rows[rows["t"] == 0], rows[rows["t"] > 0]

    def linear(fit, h):
        return sum(b * getattr(h, term, 1.0) for term, b in fit.params.items())

    def logistic(formula, rows):
        fit = smf.logit(formula, rows).fit(disp=0)
        return lambda h: h.coin(expit(linear(fit, h)))

    def baseline(h):
        h.first = first.iloc[h.rng.integers(len(first), size=h.size)]
        return h.first["W"].to_numpy()

    marker = smf.ols("L ~ L1 + A1", later).fit()
    starting, going_on = logistic("A ~ L", first), logistic("A ~ L + A1", later)
    return replace(
        WORSENING,
        baseline=baseline,
        first=lambda h: h.first["L"].to_numpy(),
        marker=lambda h: linear(marker, h) + np.sqrt(marker.scale) * h.normal(),
        treated=lambda h: going_on(h) if h.t else starting(h),
        lost=logistic("C ~ L", rows),
        outcome=logistic("Y ~ L + A + W", rows),
    )


@pytest.mark.slow
def test_the_truth_of_trials_is_of_those_eligible_at_each_start_in_the_world(rng):
    """The sick are often lost, which decides who is left to enter the later trials."""
    data = replace(WORSENING, lost=lambda h: h.coin(expit(-2 + 2 * h.L))).cohort(2000, rng)
    found = truths_of(analysis(**DESIGN, censoring=gf.Censoring("C ~ L")), data, rng)
    process = fitted_process(data)
    for rule, strategy in enumerate(ARMS):
        expected = process.truth_of_trials(rule, is_eligible, FOLLOW_UP, 400_000)
        assert found[strategy] == pytest.approx(expected, abs=0.002)
    nobody_lost = replace(process, lost=None).truth_of_trials(0, is_eligible, FOLLOW_UP)
    assert nobody_lost - found["never"] > 2 * 0.002  # so that tolerance would show it


def test_a_marker_that_answers_at_once_is_redrawn_as_each_trial_starts(rng):
    """The treatment acts only through it, in the one interval of each trial."""
    process = replace(
        WORSENING,
        times=4,
        survival=False,
        marker_follows_treatment=True,
        treated=lambda h: h.coin(0.3),
        first=lambda h: 1.0 * h.A + 0.5 * h.normal(),
        marker=lambda h: 0.5 * h.L1 + 3.0 * h.A + 0.5 * h.normal(),
        outcome=lambda h: 2 * h.L + 0.1 * h.normal(),
    )
    keys = DESIGN | {"trials": {"follow_up": 1}, "eligible": "lag(ever(A)) == 0"}
    keys["variables"] = [gf.Binary("A ~ 1"), gf.Normal("L ~ lag(L) + A")]
    keys["outcome"] = gf.ContinuousOutcome("Y ~ L", repeated=True)
    found = truths_of(analysis(**keys), process.cohort(5000, rng), rng)
    in_first_trial = 1 / (0.7 ** np.arange(4)).sum()
    expected = 2 * (1.0 * in_first_trial + 3.0 * (1 - in_first_trial))
    assert found["always"] - found["never"] == pytest.approx(expected, abs=0.08)


@pytest.mark.slow
def test_eligibility_may_rest_on_a_changing_column_that_no_formula_has(rng):
    data = WORSENING.cohort(1500, rng)
    data["Z"] = (data["L"] + 0.2 * rng.normal(size=len(data))).mask(rng.random(len(data)) < 0.1)
    keys = DESIGN | {"eligible": ["lag(ever(A)) == 0", "Z > 0.5"]}
    study = analysis(**keys).coverage(data, runs=8, n_jobs=1)
    assert "Z were simulated" in text_of(study, "coverage_limits")
    truth, bias, sd = (value(study, "risk", "never", key) for key in ("truth", "bias", "sd"))
    assert truth == pytest.approx(value(analysis(**keys).run(data), "risk", "never"), abs=2 * sd)
    assert abs(bias) < 1.2 * sd
    assert truth > truths_of(analysis(**DESIGN), data, rng)["never"] + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("case", ["target", "subsample", "target and subsample"])
def test_each_run_draws_all_the_noise_that_its_interval_claims(tmp_path, case):
    """A target gives more of the variance than the fitted model does."""
    keys, data, subsample = cases(tmp_path)[case]
    row = measured(keys, data, subsample, runs=120, bootstraps=40, level=0.8)

    fit = smf.ols("Y ~ A * L", data).fit()
    marker = (pd.read_csv(keys["target_file"]) if "target" in case else data)["L"]
    effect = fit.t_test([0, 1, 0, marker.mean()])
    se = np.sqrt(effect.sd.item() ** 2 + fit.params["A:L"] ** 2 * marker.var() / len(marker))
    assert row.truth == pytest.approx(effect.effect.item()) and abs(row.bias) < 3 * row.bias_se
    assert row.sd == pytest.approx(se, rel=0.2) and row.se == pytest.approx(se, rel=0.1)
    assert row.coverage == pytest.approx(0.8, abs=3 * row.coverage_se)


@pytest.mark.slow
def test_trials_a_target_and_a_subsample_combine(tmp_path):
    case = cases(tmp_path)["trials, target and subsample"]
    row = measured(*case, runs=40, bootstraps=20, level=0.8)
    assert row.runs == 40 and abs(row.bias) < 3 * row.bias_se
    assert row.se == pytest.approx(row.sd, rel=0.35)


def test_a_target_need_not_have_what_only_the_cohort_is_simulated_from(rng, tmp_path):
    """It has no treatment and no auxiliary, and neither variable has a formula."""
    data = replace(WORSENING, times=3).cohort(3000, rng)
    data["Z"] = np.digitize(data["L"] + rng.normal(size=len(data)), [-1, 0])
    data["L"] = data["L"].mask(rng.random(len(data)) < 0.1)
    pd.DataFrame({"L": np.full(50, 1.0), "W": 1}).to_csv(tmp_path / "target.csv", index=False)
    study = analysis(
        **DESIGN
        | {"trials": None, "eligible": (), "variables": [{"name": "L"}, {"name": "A"}]}
        | {"estimation": QUICK | {"estimator": "sequential"}, "imputation": {"auxiliary": ["Z"]}},
        target_file=tmp_path / "target.csv",
    ).coverage(data, runs=8, n_jobs=1)
    of_target = replace(WORSENING, times=3, baseline=lambda h: 1, first=lambda h: np.ones(h.size))
    truth, bias, sd = (value(study, "risk", "never", key) for key in ("truth", "bias", "sd"))
    assert truth == pytest.approx(of_target.truth(0), abs=3 * sd) and abs(bias) < 1.2 * sd
    assert "in the target population" in study.methods_text()


def test_the_truth_of_trials_in_a_target_is_of_its_own_person_trials(rng, tmp_path):
    """The first person is in two trials, and the second is eligible for the later one alone."""
    data = replace(WORSENING, times=2).cohort(3000, rng)
    target = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1] * 2, "L": [0, 1, -1, 2], "A": 0, "W": 1})
    target.to_csv(tmp_path / "target.csv", index=False)
    keys = DESIGN | {"trials": {"follow_up": 1}, "target_file": tmp_path / "target.csv"}
    fit = smf.logit("Y ~ L + A + W", data).fit(disp=0)
    expected = fit.predict(target.query("L > -0.5").assign(A=1)).mean()
    assert truths_of(analysis(**keys), data, rng)["always"] == pytest.approx(expected, abs=1e-6)


def test_trials_with_late_entry_are_refused(rng):
    data = WORSENING.cohort(400, rng).query("id > 50 or t > 0")
    keys = DESIGN | {"eligible": "lag(A) == 0", "late_entry": True}
    with pytest.raises(gf.InputError, match="cannot be measured with late entry"):
        analysis(**keys).coverage(data, runs=2, n_jobs=1)


def test_each_simulated_cohort_of_trials_has_its_own_clusters(rng):
    """A learner is cross-fitted by cluster, on the cohort's own rows."""
    from sklearn.linear_model import LogisticRegression

    data = replace(WORSENING, times=4).cohort(400, rng)
    data["site"] = np.sqrt(data["id"]).astype(int)  # of unequal sizes, so the cohorts' vary too
    variables = [DESIGN["variables"][0], gf.Binary("A ~ L + lag(A)", learner=LogisticRegression())]
    keys = DESIGN | {"variables": variables, "estimation": QUICK | {"estimator": "ipw"}}
    study = analysis(**keys, cluster="site").coverage(data, runs=6, n_jobs=1)
    assert study.tables["failures"].empty


def test_the_truth_among_the_treated_is_of_those_whom_the_world_treats(rng):
    data = modified(2000, rng)
    estimation = QUICK | {"subgroups": ["A"]}
    study = analysis(**ONE_TIME, estimation=estimation).coverage(data, runs=2, n_jobs=1)
    truths = study.estimates.query("measure == 'mean' and subgroup == 'A = 1'")
    truths = truths.set_index("strategy")["truth"]
    assert truths["natural course"] == pytest.approx(truths["always"])
    assert truths["always"] == pytest.approx(data.query("A == 1")["Y"].mean(), abs=0.03)
