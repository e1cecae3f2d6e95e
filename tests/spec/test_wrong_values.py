"""A wrong value for any key gets one problem, in our words."""

import datetime
import re

import numpy as np
import pytest
from pydantic import field_validator

import gformula as gf
from gformula.spec.base import Settings
from gformula.spec.data import DataSettings, Grid
from gformula.spec.records import Definition, RecordColumn, RecordTables
from gformula.spec.variables import Modelled, Outcome, Simulated, Variable

DAY = datetime.date(2020, 1, 31)
SCALARS = ["wrong", "", 7, 0, -3, 10**30, float("nan"), float("inf"), 0.5, True, False, None]
VALUES = [
    *SCALARS,
    *(DAY, datetime.datetime(2020, 1, 31, 12), datetime.time(12), np.float64(0.5), {1, 2}),
    *([], ["a", "b"], [2, 1], [DAY, DAY], [[1, 2], [3]], [{}]),
    *({}, {"a": 1}, {"a": "b"}, {"a": DAY}, {"a": [[1]]}, {"a": {"b": []}}),
]
PYDANTIC = re.compile(
    r"should|\bvalid\b|validat|Input|instance|Value error|Field required|tuple|dictionary|"
    r"function-|constrained-|literal\[|dict\[|\[key\]|lax-or-strict|json-or-python|"
    r", (str|int|float|bool)\b|(?<!, id)(?<!supply), date\b|pydantic"  # a key, and a take
)
OUTCOME = {"formula": "y ~ x", "type": "binary"}
VALID_KEYS = {  # the first that a table derives from applies
    gf.Visits: {"date": "day", "limits": [0, 1]},
    gf.Trials: {"follow_up": 2},
    gf.Sensitivity: {"variable": "x", "deltas": [1]},
    Outcome: OUTCOME,
    Variable: {"formula": "y ~ x", "family": "normal"},
    Modelled: {"formula": "y ~ x"},
    RecordColumn: {"file": "a.csv", "date": "day", "take": "ever"},
    RecordTables: {"records": {}},
    DataSettings: {"id": "id", "time": "time", "outcome": OUTCOME},
    Settings: {},
}


def tables(base=Settings):
    for table in base.__subclasses__():
        # The package itself makes those two, from tables that have been checked.
        if table.__module__.startswith("gformula.") and table not in (Grid, Definition):
            yield table
            yield from tables(table)


def valid_keys(table):
    keys = next(keys for base, keys in VALID_KEYS.items() if issubclass(table, base))
    fields = table.model_fields
    return {
        key: value
        for key, value in keys.items()
        if key in fields and not isinstance(fields[key].default, str)
    }


def problems_of(table, **keys):
    try:
        table(**(valid_keys(table) | keys))
    except gf.InputError as error:
        return error.problems
    return ()


def test_every_table_is_tried():
    assert {gf.Analysis, gf.Report, gf.Survival, gf.Normal, Simulated} <= set(tables())


@pytest.mark.parametrize("table", list(tables()), ids=lambda table: table.__name__)
def test_a_wrong_value_is_one_problem_in_our_words(table):
    assert not problems_of(table)
    for key in table.model_fields:
        for value in VALUES:
            problems = problems_of(table, **{key: value})
            assert not any(map(PYDANTIC.search, problems)), (key, value, problems)
            # An empty inner table may lack several keys.
            lacks_keys = value == {} and all("is required" in problem for problem in problems)
            assert len(problems) <= 1 or lacks_keys, (key, value, problems)


@pytest.mark.parametrize(
    ("table", "keys", "problem"),
    [
        (
            gf.Visits,
            {"exit": -1},
            "exit is -1. Give text in quotes, a finite number above 0 or a date such as "
            "2020-12-31, or a list of such values.",
        ),
        (
            gf.Visits,
            {"limits": 5},
            "limits is 5. Give a list of 2 or more entries, each a finite number.",
        ),
        (gf.Visits, {"limits": [0, "a", "b"]}, "limits, entry 2 is 'a'. Give a finite number."),
        (gf.Visits, {"recorded_in": "day"}, "recorded_in is 'day'. Did you mean 'days'?"),
        (
            gf.Visits,
            {"events": {"date": [1]}},
            "date takes one or more codes of the column that 'status' names.",
        ),
        (gf.Inference, {"level": 95}, "level is 95. Give a number above 0 and below 1."),
        (
            gf.Estimation,
            {"simulations": 0.5},
            "simulations is 0.5. Give a whole number of at least 1 and no more than 100,000,000.",
        ),
        (
            gf.Estimation,
            {"estimator": []},
            "estimator is []. Give text in quotes, or a list of one or more such values.",
        ),
        (gf.Estimation, {"measures": "rmts"}, "measures is 'rmts'. Did you mean 'rmst'?"),
        (gf.Estimation, {"stratified": DAY}, "stratified is 2020-01-31. Give true or false."),
        (
            gf.Report,
            {"labels": {1: "one"}},
            "labels has the name 1. Give each name as text in quotes.",
        ),
        (gf.Analysis, {"file": True}, "file is true. Give the path of a file in quotes."),
        (gf.Analysis, {"decimal": ";"}, 'decimal is \';\'. Give "." or ",".'),
        (gf.Analysis, {"delimiter": "tab"}, "delimiter is 'tab'. Give one character in quotes."),
        (gf.Analysis, {"report": 3}, "report is 3. Give a table of keys and values."),
        (
            gf.Analysis,
            {"missing": {"cd4": [999, DAY]}},
            "missing, cd4, entry 2 is 2020-01-31. Give a number or text in quotes.",
        ),
        (
            gf.Analysis,
            {"variables": [{"name": "x"}, {"name": 3}]},
            "variables, entry 2: name is 3. Give text in quotes.",
        ),
    ],
)
def test_the_problem_names_the_place_the_value_and_the_fix(table, keys, problem):
    assert problems_of(table, **keys) == (problem,)


def test_each_faulty_key_is_reported():
    problems = problems_of(gf.Analysis, id=1, inference={"seed": -1, "level": 2})
    assert [problem.split(" is ")[0] for problem in problems] == [
        "id",
        "inference: level",
        "inference: seed",
    ]


def test_an_unforeseen_error_gets_our_words():
    class Table(Settings):
        key: complex | None = None

        @field_validator("key", mode="before")
        @classmethod
        def _fails(cls, value):
            raise ValueError("something internal")

    assert problems_of(Table, key=1) == (
        "key is 1. Give a value that the manual allows for this key.",
    )


def test_setting_a_key_points_to_replace():
    with pytest.raises(gf.InputError, match=r"\.replace\(seed="):
        gf.Inference().seed = 1


def test_a_numpy_number_stands_for_a_list_of_one():
    assert gf.Estimation(times=np.float64(3)).times == (3.0,)
