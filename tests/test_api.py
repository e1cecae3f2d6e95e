"""The public names: those that were released stay, and help() explains each."""

import ast
import doctest
import inspect
from collections import Counter
from dataclasses import is_dataclass

import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.results.plots import Plots
from tests.helpers import ROOT

RELEASED = """
    Analysis ApproximateBayesianBootstrap Binary BinaryOutcome Categorical Censoring Chained Check
    Comparison Competing ContinuousOutcome Delta EMB Estimation FitError GformulaError
    GformulaWarning History Imputation Inference InferenceResult InputError Interval IntervalMethod
    JumpToReference NegativeBinomial Normal Ordinal Outcome Poisson Replicates Report Result
    Sensitivity Survival TruncatedNormal Variable Visits ZeroInflatedLognormal compare_count_models
    compare_models cox examples impute infer linear load logistic marginal_effect pool read_table
    visits_to_grid weighted_sum
"""
PUBLIC = {name: getattr(gf, name) for name in dir(gf) if name != "examples"}
PUBLIC |= {
    name: thing for name in gf.examples.__all__ if callable(thing := getattr(gf.examples, name))
}
METHODS = {
    f"{kind.__name__}.{name}": method
    for kind in (gf.Analysis, gf.Result, Plots, gf.InferenceResult, gf.Replicates, gf.Chained)
    for name, method in vars(kind).items()
    if inspect.isfunction(method) and not name.startswith("_") and name != "bind"
}


def arguments(thing):
    if hasattr(thing, "model_fields"):  # a subclass may have settled these two
        return [
            key
            for key, field in thing.model_fields.items()
            if key not in ("family", "type") or field.description
        ]
    if inspect.isfunction(thing) or is_dataclass(thing):
        return [name for name in inspect.signature(thing).parameters if name != "self"]
    return []


def test_released_names_are_still_there():
    assert set(RELEASED.split()) <= set(dir(gf))


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_help_explains_every_argument_and_its_example_runs(name):
    thing = (PUBLIC | METHODS)[name]
    text = thing.__doc__
    assert text and not text.startswith((f"{name}(", "\n"))
    assert [key for key in arguments(thing) if f" {key}: " not in text] == []
    example = doctest.DocTestParser().get_doctest(text, {"gf": gf, "pd": pd}, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("name", ["Analysis", "Normal", "Binary", "Survival", "infer", "pool"])
def test_the_main_names_have_an_example(name):
    assert ">>> " in PUBLIC[name].__doc__


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "gformula").rglob("*.py")]
    names = Counter(
        n.name.lstrip("_") for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
