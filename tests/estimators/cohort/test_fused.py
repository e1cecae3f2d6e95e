"""The recorded programs must give the plain simulation's numbers, person for person."""

import numpy as np
import pytest

import gformula as gf
from gformula.analysis.cohort.estimating.first_fit import fit_first
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.estimators.cohort.parametric.fused import kernel, running
from gformula.estimators.cohort.parametric.fused.program import Recorder
from gformula.expressions.functions import FUNCTIONS
from gformula.models.person_sums import PersonSums
from tests.helpers import hiv_analysis
from tests.pinned.analyses import LEVEL, SURVIVAL, TREATED, mixed_cohort

DATA = mixed_cohort(400, times=6, blanks=0).fillna({"age": 0.0})
BASE = SURVIVAL.replace(estimation={"estimator": "parametric", "times": [2, 5], "simulations": 900})
FREE = gf.Binary("treated ~ level + lag(treated)")


def outcome(terms):
    return {"outcome": gf.Survival(f"died ~ treated + {terms}")}


def rules(**by_name):
    return {
        "variables": [LEVEL, FREE],
        "strategies": {k: {"treated": v} for k, v in by_name.items()},
    }


CASES = {
    "competing, weights, means and subgroups": {
        "weights": "weight",
        "estimation": {"means": ["level", "cumsum(treated)"], "subgroups": ["age > 0"]},
    },
    "histories": outcome("cumavg(level) + since(treated) + ever(level > 1) + baseline(level)"),
    "time": outcome("treated * ns(t, 2) + level:factor(t) + log(t + 1):age + lag(t)"),
    "levels": outcome("cut(level, [-1, 0.5]) * treated + factor(cumsum(treated) > 1) + ns(age, 2)"),
    "functions": outcome(
        "I(level^2) + abs(level)^1.5 + exp(-level / 3) + log10(1 + level^2) + floor(level) + "
        "I(min(level, age, 1) % 0.7) + where(level >= 0 and not lag(treated), sqrt(abs(level)), 0)"
    ),
    "scales, bounds and restrictions": {
        "variables": [
            LEVEL,
            gf.Normal("log(share) ~ level + lag(log(share))", bounds=[1, 9]),
            gf.Normal(
                "score ~ level + share", when="t in [1, 3] or level > 0", otherwise="lag(score)"
            ),
            TREATED,
            gf.Variable(name="total", value="lag(total) + treated * share"),
        ],
        **outcome("log(share) + score + total"),
    },
    "random rules": rules(
        coin="bernoulli(0.3) or (level > 1 and bernoulli(0.5))",
        grace="start_when(level > 0, grace=2, timing='uniform')",
        natural="start_when(level > 0, grace=1)",
        planned=[0, 0, 1, "level > 0", 1, "treated"],
    ),
    "history before time zero": {"time_zero": 2, **outcome("cumavg(level) + lag(level, 2)")},
    "a repeated outcome": {
        "outcome": gf.ContinuousOutcome("score ~ level + treated + lag(score)", repeated=True),
        "competing": None,
    },
    "an outcome at the end, on a scale": {
        "outcome": gf.ContinuousOutcome("sqrt(share) ~ level + cumsum(treated)"),
        "competing": None,
        "estimation": {"times": [5]},
    },
}


@pytest.mark.parametrize("case", CASES)
def test_both_ways_agree(case, monkeypatch):
    prepared = prepare(BASE.replace(**CASES[case]), DATA)
    job, estimator = fit_first(prepared, 1).job, prepared.estimators.by_name["parametric"]
    met = []

    def watched(*arguments):
        met.append(kernel.run_program(*arguments))
        return met[-1]

    monkeypatch.setattr(running, "run_program", watched)
    keys = [(0, 0, 0), (2, 0, 0), (2, 1, 0)]
    fused = [job.estimate(key)[0] for key in keys]
    assert met and all(met)
    estimator.fused = None
    np.testing.assert_allclose(fused, [job.estimate(key)[0] for key in keys], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("op", sorted(set(FUNCTIONS) - {"recode", "nearest", "year"}))
def test_each_function_on_awkward_values(op):
    awkward = [-2.5, -1.0, 0.0, 0.5, 1.0, 3.0, np.nan]
    inputs = np.array(np.meshgrid(awkward, awkward, awkward)).reshape(3, -1)[
        : FUNCTIONS[op][1] or 2
    ]
    if op == "in":
        inputs[1] = 1.0
    recorder = Recorder({}, 1)
    recorder.store(
        ("result",), recorder.apply(op, *(recorder.load((i,)) for i in range(len(inputs))))
    )
    program, store = recorder.finished(), np.ones((4, 2 * kernel.CHUNK))
    store[: len(inputs), :343] = inputs
    kernel.run_program(program.instructions, program.scalars, np.empty(0), store, 343)
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[op][0](inputs[0], *([1.0] if op == "in" else inputs[1:]))
    np.testing.assert_allclose(store[len(inputs), :343], expected, rtol=1e-14)


def test_a_fault_in_a_later_interval_is_named_as_the_plain_way_names_it():
    analysis = BASE.replace(**rules(odd="where(cumsum(level > 2) > 5, 2, 1)"))
    job = fit_first(prepare(analysis, DATA), 1).job
    fit = job.estimator.estimators.by_name["parametric"]
    fit.fit = lambda *_: fit.first
    fit.first["level"].fit.solution.coef[0] = 50
    with pytest.raises(gf.InputError, match="gives 2, but treated must be one of 0, 1"):
        job.estimate((2, 0, 0))


def test_sums_by_person_give_the_fits_of_the_rows(monkeypatch):
    job = fit_first(prepare(hiv_analysis(), gf.examples.hiv_cohort(600, missing=False)), 1).job
    used, weighted = [], PersonSums.weighted
    monkeypatch.setattr(PersonSums, "weighted", lambda *both: used.append(1) or weighted(*both))
    quick = job.estimate((2, 0, 0))[0]
    job._latest.clear()
    monkeypatch.setattr(PersonSums, "pay_off", lambda *_: False)
    np.testing.assert_allclose(quick, job.estimate((2, 0, 0))[0], rtol=1e-6)
    assert len(used) == 4
