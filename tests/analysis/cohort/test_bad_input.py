"""Faults stop with exit status 2 and say where, what and how to fix it. Hard cases must work."""

import re

import numpy as np
import pytest

import gformula as gf
from tests.helpers import (
    BOTH,
    codes,
    coefficients,
    command,
    hiv_analysis,
    messages_of,
    saturated,
    text_of,
    two_times,
    value,
)

TEXT = gf.examples.hiv.ANALYSIS_FILE.read_text()


def put(column, cell, row=5):
    def change(data):
        data = data.astype({column: object})
        data.loc[row, column] = cell
        return data

    return change


def message_for(tmp_path, data, text=TEXT):
    data.to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "analysis.toml").write_text(text)
    outcome = command("run", tmp_path / "analysis.toml", "--out", tmp_path / "out")
    assert outcome.exit_code == 2 and not (tmp_path / "out").exists()
    return outcome.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.rename(columns={"waz": "wax"}),
            "cohort.csv has no column 'waz'. Did you mean 'wax'",
        ),
        (
            put("month", 0),
            "cohort.csv, line 7: child 2 has two rows for month 0. Correct the time.",
        ),
        (put("died", 1), "line 8: child 2 has a row for month 3, after died at month 1. Correct"),
        (
            put("age", 99),
            r"line 7: child 2 has age = 99 at month 1 but \d.\d+ before.*\[\[variables\]\]",
        ),
        (put("cd4", "<50"), "line 7: cd4 is '<50'. That is not a number but a limit of detection"),
        (put("cd4", "lost"), "line 7: cd4 is 'lost'. That is not a number.*'missing'"),
        (
            lambda d: d.assign(died=d.groupby("child")["died"].transform("max")),
            "final status. Put 0 on all but their last row",
        ),
        (
            put("cd4", -99),
            r"line 7: for child 2 at month 1, cd4 is -99, so sqrt\(cd4\) is undefined.*'missing'",
        ),
        (put("waz", np.inf), "line 7: waz is 'inf'. Replace infinite"),
        (
            lambda d: put("art", 0, 7)(d.assign(art=1)),
            "line 9: for child 2 at month 6, art is 0 after being 1.*'absorbing'",
        ),
        (put("art", 2), "line 7: for child 2 at month 1, art is 2, but it is binary"),
        (put("died", 2, 7), "line 9: child 2 has died = 2 at month 6. Code an event as 1"),
        (lambda d: put("died", 1, 7)(put("lost", 1, 7)(d)), "child 2 has lost and died at month 6"),
        (lambda d: d.assign(died=0), "died is never 1"),
        (
            put("month", 1.2),
            r"line 7: child 2 has a row at month 1.2.*not a shared grid.*\[visits\]",
        ),
        (lambda d: d.assign(month=d["month"] * (1 + d["child"] / 5000)), "not a shared grid"),
        (lambda d: d.drop(4), "line 6: child 2 starts at month 1.*each person's own entry"),
        (put("child", None), "line 7: child is ''. It cannot be blank"),
        (lambda d: d.assign(haz=np.nan), "haz is always missing"),
        (
            lambda d: d.assign(south=d["child"].map("town {}".format)),
            "south has 600 different values, and a factor may have 500",
        ),
    ],
)
def test_faults_in_the_data(change, message, children, tmp_path):
    assert re.search(message, message_for(tmp_path, change(children)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "bootstraps =",
            "bootstrap =",
            "analysis.toml: inference: unknown key 'bootstrap'. Did you mean 'bootstraps'",
        ),
        (
            "[inference]",
            "[inferences]",
            "unknown table or key 'inferences'. Did you mean 'inference'",
        ),
        ("absorbing =", "absorbs =", "variables, entry 4: unknown key 'absorbs'"),
        ('"binary"', '"binery"', "Did you mean 'binary'"),
        ('"survival"', '"survive"', "outcome: type is 'survive'. Did you mean 'survival'"),
        (
            "bootstraps = 200",
            'bootstraps = "many"',
            "bootstraps is 'many'. Give a whole number",
        ),
        ("bootstraps = 200", "bootstraps = 2000000000", "the limit is 10,000,000"),
        ('"von_hippel"', '"rubin"', "Use mi_boot"),
        ('"immediate"\n', '"imediate"\n', "Did you mean 'immediate'"),
        (
            "lag(waz) + age",
            "waz + age",
            r"the model for cd4: it uses waz, which is not yet drawn.*lag\(waz\)",
        ),
        ("lag(waz) + age", "lag(died)", "died, which ends follow-up"),
        (
            "lag(waz) + age",
            "lag(waz) + agee",
            "the model for cd4: cohort.csv has no column 'agee'. Did you mean 'age'",
        ),
        ("lag(waz) + age", "lag(waz) + ", "expected a name"),
        ("lag(waz) + age", "__import__('os')", "there is no function '__import__'"),
        ("died ~ sqrt(cd4)", "died ~ log(lag(cd4))", r"lag\(cd4\) is 0.*before_baseline"),
        ("died ~ sqrt(cd4)", "died ~ rcs(art)", "too few distinct values"),
        ("sqrt(cd4) ~", "abs(cd4) ~", "cannot be undone"),
        (
            "{ art = 1 }",
            "{ art = 2 }",
            "the rule for art in strategy 'immediate' gives 2, but art must be one of 0, 1",
        ),
        ("{ art = 1 }", '{ art = "art + 1" }', "gives 2"),
        ("{ art = 1 }", '{ art = "bernoulli(2)" }', "probability between 0 and 1"),
        ("{ art = 1 }", "{ art = [1, 0] }", "it lists 2 values, and the data have 4 times"),
        (
            "{ art = 1 }",
            "{ marker = 1 }",
            r"changes over time must be listed under \[\[variables\]\]",
        ),
        ("{ art = 1 }", "{ atr = 1 }", "no column 'atr'. Did you mean 'art'"),
        ("{ art = 1 }", "{ lost = 0 }", "sets lost, which is no treatment"),
        ("{ art = 1 }", '{ cd4 = "500 * art" }', "it uses art, which is not yet drawn"),
        ("cd4 < 350", "viral < 350", "strategy 'deferred': cohort.csv has no column 'viral'"),
        (
            "cd4 < 350",
            "marker < 350",
            r"Strategy 'deferred' takes it for a baseline value.*List it there",
        ),
        (
            'formula = "cd4pct ~ lag(cd4pct) + sqrt(cd4) + lag(art)"\nfamily = "normal"',
            'name = "cd4pct"',
            "cd4pct has no model",
        ),
        ("[estimation]", "[estimation]\ntimes = [9]", "can be estimated at: 0, 1, 3, 6"),
        ("[estimation]", '[estimation]\nsubgroups = ["died"]', "not settled before treatment"),
        (
            "[estimation]",
            '[sensitivity]\nvariable = "cd5"\ndeltas = [1]\n[estimation]',
            "Did you mean 'cd4'",
        ),
        ('id = "child"', "id = child", "not valid TOML.*line 6"),
        ('file = "cohort.csv"', 'file = "cohorts.csv"', "Did you mean 'cohort.csv'"),
    ],
)
def test_faults_in_the_analysis(old, new, message, children, tmp_path):
    assert old in TEXT
    assert re.search(
        message,
        message_for(tmp_path, children.assign(marker=children["month"]), TEXT.replace(old, new, 1)),
    )


def test_all_problems_are_listed_at_once(children, tmp_path):
    message = message_for(
        tmp_path, put("cd4", "<50")(put("waz", "?")(children.drop(columns="age")))
    )
    assert "found 3 problems" in message
    text = (
        TEXT.replace("bootstraps =", "boots =")
        .replace("absorbing", "absorbs")
        .replace("time =", "tim =")
    )
    assert "found 3 problems" in message_for(tmp_path, children, text)


@pytest.mark.parametrize(("column", "code"), [("waz", 999), ("cd4pct", -9), ("cd4", 999)])
def test_a_likely_missing_code_is_a_warning(children, column, code):
    with pytest.warns(gf.GformulaWarning) as caught:
        result = hiv_analysis().run(children.fillna({column: code}))
    assert f"{column} is {code}" in text_of(result, "likely_missing_code")
    assert [str(warning.message) for warning in caught] == result.warnings
    assert not hiv_analysis().run(children).warnings


def both(data, **changes):
    return (
        saturated({"on": {"A": 1}, "off": {"A": 0}}, **changes)
        .replace(estimation={"simulations": 20_000})
        .run(data)
    )


def test_a_cumulative_sum_beside_its_lags_and_time_at_the_end():
    data = two_times().query("t == 1 or Y == 0").assign(Y=lambda d: d["A"] + d["L"] + d["id"] % 3)
    plain, padded = (
        both(data, outcome=gf.ContinuousOutcome(f"Y ~ L + A + lag(A){more}"))
        for more in ("", " + cumsum(A) + t")
    )
    np.testing.assert_allclose(padded.estimates["estimate"], plain.estimates["estimate"], atol=1e-9)
    assert coefficients(padded, "Y")[["cumsum(A)", "t"]].isna().any() and not padded.warnings


def test_an_interval_with_no_events_and_no_censoring():
    data = two_times().query("t == 1 or Y == 0")
    result = both(data, censoring=gf.Censoring("C ~ L + factor(t)"), inference={"bootstraps": 5})
    for estimator in BOTH:
        assert value(result, "risk", "on", time=0, estimator=estimator) == pytest.approx(
            0, abs=1e-8
        )
        assert np.isnan(value(result, "risk_ratio", "on", time=0, estimator=estimator))
        assert 0.5 < value(result, "risk_ratio", "on", "upper", estimator=estimator) < 1


def test_a_treatment_that_everyone_takes_at_some_time():
    data = two_times()
    data.loc[data["t"] == 1, "A"] = 1
    result = both(data, outcome=gf.Survival("Y ~ L + A * t"))
    parametric, sequential = (said.text for said in messages_of(result, "unestimable_term"))
    assert "model for Y" in parametric and "term A:t " in parametric
    assert "sequential" in sequential and re.search("terms? A[ ,]", sequential)
    assert "'off' at t 1" in parametric and "'off' at t 1" in sequential
    assert re.search("Nobody.*'off'.*t 1", text_of(result, "few_followers"))
    with pytest.raises(gf.FitError, match=r"'off' at t 1: nobody who followed it is left"):
        both(data, estimation={"stratified": True})


def test_a_treatment_that_never_varies_is_refused():
    with pytest.raises(gf.InputError, match="A is always 1 in the data"):
        both(two_times().assign(A=1))


def test_models_that_cannot_show_a_strategy_are_pointed_out(children):
    analysis = hiv_analysis(
        outcome=gf.Survival("died ~ art + waz"), estimation={"estimator": "sequential"}
    )
    assert "lacks cd4, cd4pct" in text_of(analysis.run(children), "sequential_terms")
    beyond = hiv_analysis(strategies={"immediate": {"waz": 9}}).run(children)
    assert "dose_out_of_range" in codes(beyond)
    assert "art follows waz" in text_of(beyond, "model_terms")


def test_two_strategies_with_the_same_estimates_are_pointed_out(children):
    twins = hiv_analysis(strategies={"immediate": {"art": 1}, "low": {"art": "cd4pct < 1500"}})
    assert re.search("'low'.*'immediate'", text_of(twins.run(children), "identical_strategies"))


def test_a_simulated_value_that_breaks_a_term_is_named(complete_children):
    analysis = hiv_analysis(outcome=gf.Survival("died ~ log(cd4pct) + art"))
    unbounded = [
        v.replace(bounds="none") if v.column == "cd4pct" else v for v in analysis.variables
    ]
    with pytest.raises(
        gf.FitError, match=r"model for died cannot predict.*log\(cd4pct\) is undefined.*'bounds'"
    ):
        analysis.replace(variables=unbounded).run(complete_children)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda h: h["male"], "'male', which is not loaded.*'keep'"),
        (lambda h: 1 / 0, "raised ZeroDivisionError"),
        (lambda h: h["waz"], "art must be one of 0, 1"),
    ],
)
def test_faulty_python_rules(rule, message, children):
    with pytest.raises(gf.GformulaError, match=f"strategy 'immediate'.*{message}"):
        hiv_analysis(strategies={"immediate": {"art": rule}}).run(children)


def test_nothing_is_dropped_without_a_note(children):
    data = children.assign(died=children["died"].mask(children.index == 5))
    result = hiv_analysis(until=3).run(data)
    assert f" {(children['month'] > 3).sum()} later rows" in text_of(result, "data_not_used")
    assert re.search(r"died.* 1 row\b", text_of(result, "follow_up"))


def test_a_job_too_large_for_memory(children, monkeypatch):
    from gformula.analysis.cohort.preparing import memory, preparation

    monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
    with monkeypatch.context() as before_any_pilot:
        before_any_pilot.setattr(preparation, "make_imputer", None)
        with pytest.raises(gf.InputError, match=r"0.3 GB of memory and 0.1 GB is free.*--memory 1"):
            hiv_analysis().run(children)
    assert len(hiv_analysis().run(children, memory=1).estimates)
    monkeypatch.setattr(memory, "available_bytes", lambda: 5e8)
    assert "execution" in codes(hiv_analysis().run(children, n_jobs=4))


def test_a_strategy_that_nobody_began_is_more_than_imprecise():
    data = two_times()
    data.loc[data["t"] == 0, "A"] = 0
    result = both(data, outcome=gf.Survival("Y ~ L + A + t"))
    (said,) = messages_of(result, "no_followers")
    assert said.severity == "biased" and "'on'" in said.text and "'off'" not in said.text
    assert not messages_of(result, "few_followers")
