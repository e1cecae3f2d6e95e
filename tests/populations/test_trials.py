"""A sequence of trials, against the expanded table, against `time_zero`, and against truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import gformula as gf
from studies.trials import DESIGN, FOLLOW_UP, WORSENING, is_eligible
from studies.worlds import with_advice
from tests.helpers import POINT, codes, text_of, value, warning_codes

LOSING = replace(
    WORSENING,
    lost=lambda h: h.coin(expit(-3 + 0.6 * h.L)),
    competing=lambda h: h.coin(expit(-3.3 + 0.4 * h.L)),
)
ARMS = {"never": 0, "always": 1, "start now": "where(trial_time == 0, 1, A)"}
ALL_FOUR = ["parametric", "sequential", "ipw", "tmle"]


def trials(estimator="parametric", arms=ARMS, **changes):
    return gf.Analysis(
        **DESIGN,
        strategies={name: {"A": rule} for name, rule in arms.items()},
        estimation={"estimator": estimator, "simulations": 1},
        inference=POINT,
    ).replace(**changes)


EXITS = {"censoring": gf.Censoring("C ~ L"), "competing": gf.Competing("D ~ L")}


@pytest.fixture(scope="module")
def data():
    return LOSING.cohort(1500, np.random.default_rng(1))


@pytest.fixture(scope="module")
def plain():
    return WORSENING.cohort(1200, np.random.default_rng(2))


def expanded(data):
    """The table that the package does without: a row for each person, trial and interval."""
    rows = data.assign(A1=data.groupby("id")["A"].shift(fill_value=0))
    is_new = rows.groupby("id")["A"].cumsum() == rows["A"]
    entries = rows[is_new & (rows["L"] > -0.5) & (rows["t"] <= 6 - FOLLOW_UP)]
    table = entries[["id", "t", "L", "A"]].set_axis(["id", "start", "L0", "A0"], axis=1)
    table = table.merge(rows, on="id").eval("k = t - start").query("0 <= k < @FOLLOW_UP")
    return table.sort_values(["id", "start", "k"], ignore_index=True)


def chance_of(table, formula, rows):
    """Of what was recorded on these rows, from a fit in which each of the cohort's counts once."""
    once = table[rows].drop_duplicates(["id", "t"])
    one = smf.glm(formula, once, family=sm.families.Binomial()).fit(tol=1e-12).predict(table)
    return one.where(table[formula[0]] == 1, 1 - one)[rows]


def chances_of_treatment(table):
    is_start, is_first = table["k"] == 0, table["t"] == 0
    parts = [("A ~ L", is_first), ("A ~ L", is_start & ~is_first), ("A ~ L + A1", ~is_start)]
    return pd.concat([chance_of(table, *part) for part in parts]).sort_index()


@pytest.mark.parametrize("arm", ARMS)
def test_weighting_is_that_of_the_expanded_table(data, arm):
    table = expanded(data)
    is_set = (table["k"] == 0) | (arm != "start now")
    follows = ~is_set | (table["A"] == (arm != "never"))
    step = follows * (table["C"] == 0) / chances_of_treatment(table).where(is_set, 1)
    step /= chance_of(table, "C ~ L", table["k"] >= 0)
    table["weight"] = step.groupby([table["id"], table["start"]]).cumprod()
    sums = table[["Y", "D"]].fillna(0).mul(table["weight"], axis=0).groupby(table["k"]).sum()
    hazards = sums.div(table.groupby("k")["weight"].sum(), axis=0)
    alive = (1 - hazards.sum(axis=1)).cumprod().shift(fill_value=1)

    analysis = trials("ipw", **EXITS).replace(estimation={"min_probability": 0})
    result = analysis.run(data)
    assert value(result, "risk", arm) == pytest.approx(alive @ hazards["Y"], abs=1e-7)
    assert value(result, "competing_risk", arm) == pytest.approx(alive @ hazards["D"], abs=1e-7)


def test_the_sequential_regressions_are_those_of_the_expanded_table(plain):
    table = expanded(plain).set_index(["id", "start"])
    later = None
    for k in reversed(range(FOLLOW_UP)):
        rows = table[table["k"] == k]
        response = rows["Y"] if later is None else later.reindex(rows.index).fillna(1.0)
        fit = smf.glm("Q ~ L + A + W + t", rows.assign(Q=response), family=sm.families.Binomial())
        later = fit.fit(tol=1e-12).predict(rows.assign(A=1))
    result = trials("sequential", outcome={"formula": "Y ~ L + A + W + t"}).run(plain)
    assert value(result, "risk", "always") == pytest.approx(later.mean(), abs=1e-7)


def test_the_models_count_each_row_once_and_none_that_was_chosen_by_its_value(plain):
    table, analysis = expanded(plain), trials()
    table["L1"] = table.groupby(["id", "start"])["L"].shift()
    marker = smf.ols("L ~ L1 + A1", table.query("k > 0").drop_duplicates(["id", "t"])).fit()
    outcome = smf.logit("Y ~ L + A + W", table.drop_duplicates(["id", "t"])).fit(disp=0)
    for name, expected in (("L", marker), ("Y", outcome)):
        found = analysis.to_statsmodels(name, plain).params
        np.testing.assert_allclose(found[: len(expected.params)], expected.params, atol=1e-6)


def test_with_one_start_it_is_the_analysis_from_that_time_zero(data):
    def arms(start):
        return {
            "never": 0,
            "now": f"where({start}, 1, A)",
            "soon": "start_when(L > 0, grace = 1)",
            "by history": "cumavg(L) > 0 or since(L < 0) > 1 or lag(L, 2) > baseline(L)",
        }

    keys = EXITS | {"outcome": {"formula": "Y ~ ns(L, 2) + A + lag(L) + W + t"}}
    one = trials(ALL_FOUR, arms("trial_time == 0"), **keys).replace(trials={"starts": 2})
    usual = trials(ALL_FOUR, arms("t == 2"), **keys, trials=None, time_zero=2, until=4)
    settings = {"simulations": 60_000, "measures": ["rmst"]}
    ours, theirs = (a.replace(estimation=settings).run(data).estimates for a in (one, usual))
    assert (ours["time"] + 2).tolist() == theirs["time"].tolist()
    is_drawn = ours["estimator"] == "parametric"
    np.testing.assert_allclose(
        ours["estimate"][~is_drawn], theirs["estimate"][~is_drawn], atol=1e-6
    )
    risks = is_drawn & (ours["measure"] == "risk")
    np.testing.assert_allclose(ours["estimate"][risks], theirs["estimate"][risks], atol=1.5e-3)


def test_rules_read_the_history_before_each_trial_and_count_from_its_start(plain):
    """The marker is derived here, so a simulated history can be checked row by row."""
    rule = "start_when(t >= 2, grace = 1)"
    analysis = trials(arms={"grace": rule, "sum": "cumsum(L > 0) > 1 and trial_time == 0"})
    analysis = analysis.replace(estimation={"means": ["A", "t", "lag(L, 2)"]})
    result, first = analysis.run(plain), expanded(plain).query("k == 0")
    so_far = (plain["L"] > 0).groupby(plain["id"]).cumsum()
    known = plain.assign(so_far=so_far, L2=plain.groupby("id")["L"].shift(2, fill_value=0))
    first = first.merge(known[["id", "t", "so_far", "L2"]])

    def mean(variable, strategy):
        return value(result, "variable_mean", strategy, variable=variable, time=0)

    assert mean("A", "sum") == pytest.approx((first["so_far"] > 1).mean())
    assert mean("lag(L, 2)", "sum") == pytest.approx(first["L2"].mean())
    assert mean("t", "sum") == pytest.approx(first["t"].mean())
    # In the trial from 3, the grace period does not run from 2, so nobody must start at once.
    assert mean("A", "grace") == pytest.approx((first["A"] * (first["t"] >= 2)).mean())


def test_people_and_person_trials_are_counted_apart(data):
    result, table = trials(**EXITS).run(data), expanded(data)
    first = table.query("k == 0")
    flow = result.tables["flow"].set_index("step")
    assert flow.loc["Analysed", "people"] == first["id"].nunique()
    assert flow.loc["Analysed", "person_trials"] == len(first)
    assert flow["person_trials"].max() == (data["t"] <= 3).sum()
    by_start = result.tables["trials"]
    assert by_start["eligible"].tolist() == first.groupby("start").size().tolist()
    assert by_start["starting"].tolist() == first.groupby("start")["A"].sum().tolist()
    assert by_start["events"].tolist() == table.groupby("start")["Y"].sum().tolist()
    starters = result.tables["baseline"].query("variable == 'L' and group == '1'").iloc[0]
    assert starters["person_trials"] == starters["people"] == first["A"].sum()
    assert starters["mean"] == pytest.approx(first.query("A == 1")["L"].mean())
    others = result.tables["person_time"].query("group == '0'").iloc[0]
    assert others["people"] == first.query("A == 0")["id"].nunique() < others["person_trials"]
    assert others["intervals"] == (table["A0"] == 0).sum()
    assert f"{len(first):,} person-trials in 4 trials" in str(result)


def test_the_protocol_names_each_kind_of_effect(plain):
    protocol = trials().run(plain).tables["protocol"].set_index("component")["description"]
    intention, per_protocol = protocol["Contrast"].split("analogue).")
    assert "start now" in intention and "intention-to-treat" in intention
    assert "always" in per_protocol and "per-protocol" in per_protocol and "always" not in intention
    assert "as the trial starts, and then whatever would naturally follow" in protocol["Strategies"]
    assert "there was no earlier A" in protocol["Eligibility"]


def test_people_are_resampled_whole(plain):
    """Stacked trials taken for people would give a far smaller error."""
    analysis = trials(
        "tmle", {"never": 0}, inference={"methods": ["bootstrap", "rubin"], "bootstraps": 150}
    )
    result = analysis.run(plain, n_jobs=1)
    outcomes = expanded(plain).groupby(["id", "start"])["Y"].max()
    by_person = (outcomes - outcomes.mean()).groupby("id").sum()
    clustered = np.sqrt(by_person @ by_person) / len(outcomes)
    assert clustered > 1.25 * outcomes.sem()
    errors = {
        m: value(result, "risk", "natural course", "se", method=m) for m in ("bootstrap", "rubin")
    }
    assert errors["rubin"] == pytest.approx(clustered, rel=0.01)
    assert errors["bootstrap"] == pytest.approx(clustered, rel=0.15)


def test_subgroups_are_judged_at_each_start(plain):
    settings = {"subgroups": "L > 0.3", "by_subgroup": True}
    result = trials(["parametric", "ipw"]).replace(estimation=settings).run(plain)
    alone = trials("ipw", eligible=["lag(ever(A)) == 0", "L > 0.3"]).run(plain)
    found = value(result, "risk", "always", estimator="ipw", subgroup="L > 0.3")
    assert found == pytest.approx(value(alone, "risk", "always"), abs=1e-7)


def test_many_trials_of_a_few_people_are_withheld(plain):
    trials_entered = expanded(plain).query("k == 0").groupby("id").size()
    few = trials_entered.index[trials_entered == 4][:3]
    data = plain.assign(rare=1 * plain["id"].isin(few))
    analysis = trials().replace(estimation={"subgroups": "rare"}, report={"min_count": 5})
    result = analysis.run(data)
    assert result.estimates.query("subgroup == 'rare = 1'")["estimate"].isna().all()
    assert result.tables["baseline"].query("variable == 'rare'")["count"].isna().all()


def test_months_of_unequal_length_and_inexact_times_give_the_same_answer(plain):
    def risks(times, follow_up):
        outcome = {"formula": "Y ~ L + A + factor(t)"}
        analysis = trials(["parametric", "ipw"], outcome=outcome, trials={"follow_up": follow_up})
        return analysis.run(plain.assign(t=np.take(times, plain["t"]))).estimates["estimate"]

    expected = risks(range(6), 3)
    np.testing.assert_allclose(risks([0, 30, 61, 91, 122, 152], 91), expected, atol=1e-9)
    np.testing.assert_allclose(risks([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], 0.3), expected, atol=1e-9)


def test_late_entrants_join_the_trials_once_their_lags_are_known(plain):
    late = plain[(plain["id"] % 2 == 0) | (plain["t"] >= 1)]
    analysis = trials(ALL_FOUR, late_entry=True, eligible="lag(A) == 0")
    eligible = analysis.run(late).tables["trials"]["eligible"]
    is_off = plain.groupby("id")["A"].shift(fill_value=0) == 0
    known = plain[is_off & ((plain["id"] % 2 == 0) | (plain["t"] >= 2)) & (plain["t"] <= 3)]
    assert eligible.tolist() == known.groupby("t").size().tolist()
    with pytest.raises(gf.InputError, match="cannot be known for those who joined later"):
        analysis.replace(eligible="lag(ever(A)) == 0").run(late)


def test_a_column_that_only_eligibility_reads_is_imputed_and_judged_at_each_start(plain, rng):
    data = plain.assign(M=plain["L"] + 0.3 * rng.normal(size=len(plain)))
    analysis = trials(eligible=["lag(ever(A)) == 0", "M > 0"])
    complete = analysis.run(data).tables["trials"]["eligible"]
    result = analysis.run(data.assign(M=data["M"].mask(rng.random(len(data)) < 0.4)))
    np.testing.assert_allclose(result.tables["trials"]["eligible"], complete, rtol=0.07)
    assert "unknown_eligibility" not in codes(result)


def test_other_conditions_are_another_analysis(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    trials().run(plain, out=tmp_path)
    with pytest.raises(gf.InputError, match="overwrite"):
        trials(eligible="lag(ever(A)) == 0").run(plain, out=tmp_path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"eligible": ["W == 1", "L > 40"]}, "leaves nobody in any trial after L > 40"),
        ({"eligible": "ever(A) == 0"}, r"nobody starts in any trial.*lag\(ever\(A\)\) == 0"),
        ({"trials": {"follow_up": 7}}, "longer than the data.*Shorten it to 6 or less"),
        ({"trials": {"starts": [1, 4]}}, "longer than the data.*starts at 4"),
        ({"trials": {"follow_up": 2.5}}, "no interval ends that long"),
        ({"trials": {"starts": [0, 1.5]}}, "'starts' has 1.5"),
        ({"trials": {"starts": 1}, "time_zero": 2}, "begin before 'time_zero'"),
        ({"eligible": "Y == 0"}, "uses Y. Choosing people by what happens after"),
        ({"eligible": "lag(L) > 0"}, "L has no value before the first trial"),
        ({"eligible": "trial_time == 0"}, "counts from a trial's start"),
        ({"outcome": {"formula": "Y ~ A + trial_time"}}, "the model for Y has trial_time"),
        ({"outcome": {"formula": "Y ~ A + baseline(L)"}}, r"has baseline\(L\), which differs"),
        ({"estimation": {"times": 3}}, "can be estimated at: 0, 1, 2"),
        ({"trials": None, "eligible": ()}, r"add \[trials\]"),
    ],
)
def test_bad_input_is_refused_by_name(plain, changes, words):
    with pytest.raises(gf.InputError, match=words):
        trials().replace(**changes).run(plain)


def test_what_follows_the_treatment_cannot_decide_eligibility(plain):
    variables = [gf.Binary("A ~ lag(L) + lag(A)"), gf.Normal("L ~ lag(L) + A")]
    with pytest.raises(gf.InputError, match="L comes after the treatment"):
        trials(variables=variables).run(plain)


def test_uneven_times_are_refused_with_the_starts_that_would_do(plain):
    data = plain.assign(t=np.take([0, 1, 3, 4, 6, 7], plain["t"]))
    with pytest.raises(gf.InputError, match=r"starts = \[0, 3\]"):
        trials().run(data)
    result = trials().replace(trials={"starts": [0, 3]}).run(data)
    assert result.tables["trials"]["eligible"].tolist() == [
        len(expanded(plain).query("k == 0 and start == @start")) for start in (0, 2)
    ]


def test_later_starts_give_a_condition_its_lag(plain):
    result = trials(eligible="lag(L) > 0").replace(trials={"starts": [1, 2]}).run(plain)
    before = plain.groupby("id")["L"].shift()
    assert result.tables["trials"]["eligible"].tolist() == [
        ((before > 0) & (plain["t"] == start)).sum() for start in (1, 2)
    ]
    assert "nobody had it then" in text_of(trials().run(plain), "trials")


# Each is meant to break something: its process, its eligibility, and how it is analysed.
HARD = {
    "loss and a competing event": (LOSING, is_eligible, EXITS),
    # Treatment moves the marker within the interval, so each trial's first one is drawn again.
    "marker follows treatment": (
        replace(
            WORSENING,
            marker_follows_treatment=True,
            first=lambda h: 1.5 + 0.8 * h.W - 0.9 * h.A + 0.9 * h.normal(),
            marker=lambda h: 0.6 * h.L1 - 0.9 * h.A + 0.4 * h.normal(),
            treated=lambda h: h.coin(expit(-1.5 + 0.6 * h.L1 + 3 * h.A1)),
        ),
        lambda h: h.sum_A == h.A,
        {
            "eligible": "lag(ever(A)) == 0",
            "variables": [gf.Binary("A ~ lag(L) + lag(A)"), gf.Normal("L ~ lag(L) + A")],
            "outcome": {"sequential_formula": "Y ~ L + A + W + lag(L) + I(t == 0)"},
        },
    ),
    # Starting, and the risk, both fall steeply with the calendar, and only the sickest enter.
    "calendar trend": (
        replace(
            WORSENING,
            treated=lambda h: h.coin(expit(-0.5 - 0.4 * h.t + 0.6 * h.L + 3.5 * h.A1)),
            outcome=lambda h: h.coin(expit(-1.8 - 0.4 * h.t + 0.7 * h.L - 0.5 * h.A)),
        ),
        lambda h: (h.sum_A == h.A) & (h.L > 0.2),
        {
            "eligible": ["lag(ever(A)) == 0", "L > 0.2"],
            "variables": [gf.Normal("L ~ lag(L) + lag(A)"), gf.Binary("A ~ L + lag(A) + t")],
            "outcome": {"formula": "Y ~ L + A + t"},
        },
    ),
    # The first time's outcome has no lag, and people leave on their last value.
    "repeated outcome": (
        replace(
            WORSENING,
            survival=False,
            outcome=lambda h: (
                0.1 * (2 + h.L - h.A + 2 * h.W * (h.t == 0) + h.normal()) + 0.7 * h.Y1
            ),
            leaves=lambda h: h.coin(expit(-3.5 + 2 * h.Y)),
        ),
        is_eligible,
        {
            "outcome": gf.ContinuousOutcome(
                "Y ~ L + A + W + lag(Y)",
                repeated=True,
                sequential_formula="Y ~ L + A + W * I(t == 0) + lag(Y)",
            )
        },
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_cohorts_give_their_truths(name):
    process, eligible, changes = HARD[name]
    rules = (*process.rules, lambda h: 1.0 if h.t == h.start else process.treated(h))
    process = replace(process, rules=rules)
    analysis = trials(ALL_FOUR, **changes).replace(estimation={"min_probability": 0})
    result = analysis.run(process.cohort(60_000, np.random.default_rng(1)))
    for rule, arm in enumerate(ARMS):
        truth = process.truth_of_trials(rule, eligible, FOLLOW_UP)
        for estimator in ALL_FOUR:
            found = value(result, "risk" if process.survival else "mean", arm, estimator=estimator)
            assert found == pytest.approx(truth, abs=0.008), (arm, estimator)


@pytest.mark.slow
def test_a_lacking_term_is_found_in_trials_and_a_sound_analysis_is_left_alone():
    process, eligible, changes = HARD["calendar trend"]
    data = process.cohort(15_000, np.random.default_rng(1))
    sound = trials(["parametric", "ipw"], {"never": 0, "always": 1}, **changes)
    assert not warning_codes(sound.run(data))
    lacking = sound.replace(
        outcome={"formula": "Y ~ L + A"}, estimation={"estimator": "parametric"}
    )
    result, truth = lacking.run(data), process.truth_of_trials(0, eligible, FOLLOW_UP)
    mended = with_advice(lacking, text_of(result, "model_lacks_terms")).run(data)
    errors = [abs(value(found, "risk", "never") - truth) for found in (mended, result)]
    assert errors[0] < 0.012 < errors[1]


@pytest.mark.parametrize("follow_up", [1, 3])
def test_trials_may_be_short_and_the_first_may_have_nobody(plain, follow_up):
    eligible, keys = ["lag(ever(A)) == 0", "t > 0"], {"trials": {"follow_up": follow_up}}
    empty_first = trials(ALL_FOUR, eligible=eligible, **keys).run(plain)
    table = plain[(plain.groupby("id")["A"].cumsum() == plain["A"]) & (plain["t"] > 0)]
    first = table[table["t"] <= 6 - follow_up]
    assert empty_first.tables["trials"]["eligible"].tolist() == [0, *first.groupby("t").size()]
    for estimator in ALL_FOUR[1:]:
        found = value(empty_first, "risk", "natural course", estimator=estimator, time=0)
        assert found == pytest.approx(first["Y"].mean(), abs=1e-6)
