"""The public names: those that were released stay, and help() explains each."""

import doctest
import inspect
from dataclasses import is_dataclass

import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.results.plots import Plots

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
