"""Rules, the protocol and the methods paragraph in words; and what figures say."""

from dataclasses import replace

import numpy as np
import pytest

import gformula as gf
from gformula.expressions.scope import CALLABLE, TERM_FUNCTIONS
from gformula.reporting.figures.curves import time_ticks
from gformula.reporting.figures.style import plain
from gformula.reporting.rules import condition_in_words, strategy_in_words
from tests.helpers import hiv_analysis, visit_records


def in_words(result, name, rule):
    analysis = result.manifest["analysis"] | {"strategies": {"it": {name: rule}}}
    view = replace(result._view, manifest=result._manifest.replace(analysis=analysis))
    return strategy_in_words(view, "it")


@pytest.mark.parametrize(
    ("name", "rule", "words"),
    [
        ("art", 0, "no ART at any time"),
        ("art", [0, 0, 1, 1], "for 2 intervals, no ART, then for 2 intervals, ART"),
        (
            "art",
            "start_when(cd4 < 350 or (waz <= -2 and not south))",
            "starting ART the first time that CD4 count is below 350 or (Weight for age is at most "
            "-2 and (Southern Africa is 0)), and then continuing it",
        ),
        (
            "art",
            "start_when(lag(cd4, 2) < 350, 2, timing='uniform')",
            "starting ART the first time that CD4 count 2 intervals earlier is below 350, or "
            "within 2 intervals after that (at a time chosen at random), and then continuing it",
        ),
        (
            "art",
            "not (site in ['a', 'b'])",
            "ART when, and only when, it is not so that (site is “a” or “b”)",
        ),
        ("art", "bernoulli(0.8)", "ART with probability 0.8 at every time"),
        (
            "dose",
            "where(month < 12, max(dose - 1, 0), lag(dose))",
            "setting dose at every time to (the greatest of (the natural value of dose minus 1) "
            "and 0) if month is below 12, and otherwise dose 1 interval earlier",
        ),
        ("art", "<function by_sex, code 1f>", "setting ART by a rule written in Python"),
    ],
)
def test_rules_in_words(result, name, rule, words):
    assert in_words(result, name, rule) == words


def test_no_function_is_left_as_code(result):
    arguments = {"min": "x, y", "max": "x, y", "where": "x, y, z"}
    for function in set(CALLABLE) - set(TERM_FUNCTIONS):
        call = f"{function}({arguments.get(function, 'x')})"
        for words in (in_words(result, "y", f"1 + {call}"), condition_in_words(result._view, call)):
            assert f"{function}(" not in words


def test_the_protocol_is_written_from_what_was_run(result):
    protocol = dict(result.tables["protocol"][["component", "description"]].to_numpy())
    assert list(protocol) == [
        *("Eligibility", "Strategies", "Time zero", "Follow-up"),
        *("Outcome", "Contrast", "Assumptions", "Analysis"),
    ]
    assert "CD4 count is below 350 or CD4% is below 15" in protocol["Strategies"]
    assert (
        protocol["Follow-up"] == "Until death, loss to follow-up or 9 months, whichever came first."
    )
    assert "12 bootstrap samples" in protocol["Analysis"] and "[1]" not in protocol["Analysis"]
    text = result.methods_text()
    assert "start_when" not in text + str(protocol)
    assert "Stat Sci 2021;36:400-420" in text and "Stat Methods Med Res 2020;29:3533-3546" in text


def test_the_paragraph_names_what_each_estimator_adjusts_for(complete_children):
    """Only the treatment's model reads the region, and only the others read the age."""
    estimators = {"estimator": ["parametric", "ipw"]}
    text = hiv_analysis(estimation=estimators).run(complete_children).methods_text()
    over_time = "at baseline, and for CD4 count, CD4% and Weight for age over time."
    assert f"g-formula analysis we adjusted for Age and Height for age {over_time}" in text
    assert f"weighting analysis we adjusted for Southern Africa {over_time}" in text


def test_a_long_grid_is_summed_up(complete_children):
    visits = {"date": "visit_date", "exit": "exit_date", "status": "status"}
    visits |= {"events": {"died": "dead"}, "limits": [*range(0, 148, 7), 150]}
    analysis = gf.Analysis(
        id="child",
        time="day",
        visits=visits,
        outcome=gf.Survival("died ~ age"),
        estimation={"simulations": 1},
        inference={"bootstraps": 0},
    )
    text = analysis.run(visit_records(complete_children)).methods_text()
    assert "into 22 intervals of 3 to 7 days, from 0 to 150 days from entry." in text


@pytest.mark.parametrize(
    ("limits", "ticks"),
    [
        ([0, 1, *range(3, 37, 3)], [0, 6, 12, 18, 24, 30, 36]),
        (range(0, 512, 7), [0, 100, 200, 300, 400, 511]),
        (range(0, 1081, 30), [0, 300, 600, 900, 1080]),
        ([0, 7, 14, 21], [0, 7, 14, 21]),
        (range(52, 82), [52, 55, 60, 65, 70, 75, 81]),
        (np.arange(0, 1.01, 0.125), [0, 0.25, 0.5, 0.75, 1]),
        ([3], [3]),
    ],
)
def test_ticks_are_round_and_end_at_the_horizon(limits, ticks):
    assert list(time_ticks(np.array(limits, dtype=float), 6)) == pytest.approx(ticks)


def test_no_word_is_broken():
    assert plain("anti-hypertensive medication", 10) == "anti-hypertensive\nmedication"


def test_a_rule_for_a_fixed_treatment_is_said_to_be_decided_once(result):
    facts = result._manifest.facts.model_copy(update={"fixed_treatments": ["art"]})
    fixed = replace(result, manifest=result._manifest.replace(facts=facts).to_json())
    assert in_words(fixed, "art", "waz < 0").endswith("below 0, as decided once at time zero")
    assert in_words(fixed, "art", "month > 3") == "ART when, and only when, month is above 3"
    assert "natural" not in in_words(result, "art", "cumsum(art) < 1")
