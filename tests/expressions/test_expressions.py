import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gformula as gf
from gformula.data.columns import Column
from gformula.expressions.formula import parse_formula
from gformula.expressions.parser import parse
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.transforms import scale_of
from tests.helpers import hiv_analysis

STAGE = Column("stage", "factor", (0.0, 1.0, 2.0), ("mild", "bad", "worse"), True, True)
SCOPE = Scope({"x": Column("x"), "a b": Column("a b"), "stage": STAGE}, frozenset({"x", "stage"}))
NAN = np.nan


def over_time(text, xs, scope=SCOPE):
    node, moment, values = scope.compile(text), None, []
    for x in xs:
        moment = Snapshot(
            1, {"x": np.array([1.0 * x]), "`a b`": np.array([7.0]), "stage": np.ones(1)}, moment
        )
        values.append(moment.array(node)[0])
    return values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2", 9),
        ("x**2", 9),
        ("-x^2", -9),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("10 - x - 2", 5),
        ("12 / x / 2", 2),
        ("x < 5 & x > 4 | x == 3", 1),
        ("x > 1 | x > 5 & x > 6", 1),
        ("!x == 4", 1),
        ("not x > 1 and x > 5", 0),
        ("1 < x < 3", 0),
        ("1 < x <= 3", 1),
        ("x<-1", 0),
        ("(x > 1) + (x > 2)", 2),
        ("max(x, 4, 1) + min(x, 2)", 6),
        ("where(x > 2, abs(-x), exp(0)) * sqrt(4) + log(1)", 6),
        ("`a b` %% 4", 3),
        ("x %in% c(1, 3)", 1),
        ("stage == 'BAD'", 1),
        ("stage in ['mild', 'worse']", 0),
        ("stage < 'worse'", 1),
        ("TRUE + FALSE", 1),
    ],
)
def test_operators_follow_r(text, expected):
    assert over_time(text, [3]) == [expected]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lag(x)", [0, 2, 0, 0, 6]),
        ("lag(x, 2)", [0, 0, 2, 0, 0]),
        ("lag(x + 1, k=1)", [0, 3, 1, 1, 7]),
        ("cumsum(x)", [2, 2, 2, 8, 10]),
        ("cumavg(x)", [2, 1, 2 / 3, 2, 2]),
        ("ever(x > 5)", [0, 0, 0, 1, 1]),
        ("baseline(x)", [2] * 5),
        ("since(x)", [0, 1, 2, 0, 0]),
        ("since(x > 5)", [0, 1, 2, 0, 1]),
        ("lag(cumavg(x))", [0, 2, 1, 2 / 3, 2]),
        ("cumsum(lag(since(x)))", [0, 0, 1, 3, 3]),
        ("lag(stage) == 'mild'", [1, 0, 0, 0, 0]),
    ],
)
def test_history(text, expected):
    assert over_time(text, [2, 0, 0, 6, 2]) == pytest.approx(expected)


def test_lags_can_repeat_the_first_value():
    scope = Scope(SCOPE.columns, SCOPE.varying, frozenset({"x"}))
    assert over_time("lag(sqrt(x), 2)", [4, 9, 16, 1], scope) == [2, 2, 2, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x < 1", NAN),
        ("x < 1 or 1", 1),
        ("x < 1 or 0", NAN),
        ("x and 0", 0),
        ("x and 1", NAN),
        ("where(x, 1, 2)", NAN),
        ("not x", NAN),
    ],
)
def test_a_missing_value_is_never_taken_for_false(text, expected):
    np.testing.assert_equal(over_time(text, [NAN]), [expected])


def test_simulated_histories_match_an_independent_calculation(complete_children):
    derived = {"mean": "lag(cumavg(cd4))", "gap": "since(cd4 < 500)", "dose": "cumsum(art)"}
    analysis = hiv_analysis()
    variables = [*analysis.variables, *(gf.Variable(name=n, value=v) for n, v in derived.items())]
    simulated = analysis.replace(variables=variables).simulate(complete_children)
    people = simulated.groupby(["strategy", "person"], sort=False)
    mean = people["cd4"].transform(lambda x: x.expanding().mean().shift(fill_value=0))
    step = people.cumcount()
    last_low = step.where((simulated["cd4"] < 500) | (step == 0)).ffill()
    expected = pd.DataFrame({"mean": mean, "gap": step - last_low, "dose": people["art"].cumsum()})
    np.testing.assert_allclose(simulated[list(derived)], expected)


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("a * b", ["a", "b", "a:b"]),
        ("a:b + b:a + a", ["a", "a:b"]),
        ("(a + b):c", ["a:c", "b:c"]),
        ("a * b - a:b", ["a", "b"]),
        ("a + a^2 + I(a * b)", ["a", "a ^ 2", "I(a * b)"]),
        ("1", []),
    ],
)
def test_term_algebra(right, terms):
    formula = parse_formula(f"y ~ {right}")
    assert [":".join(node.key for node in term) for term in formula.terms] == terms


@pytest.mark.parametrize(
    "right", ["a - b", "a / b", "(a + b)^2", "a - 1", "0 + a", "2 * a", "a < 3", "-a"]
)
def test_a_formula_with_two_readings_is_refused(right):
    with pytest.raises(gf.InputError, match=r"I\(|intercept"):
        parse_formula(f"y ~ {right}")


@pytest.mark.parametrize(
    "text",
    ["sqrt(x)", "log(x + 1)", "log10(2 * x)", "3 - x / 2", "x^0.25", "-exp(x)", "log2(x - 0.1)"],
)
def test_transformations_are_undone(text):
    scale, values = scale_of(parse(text)), np.array([0.5, 2.0, 7.0])
    np.testing.assert_allclose(scale.inverse(scale.forward(values)), values)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('x')",
        "x.__class__",
        "(lambda: 1)()",
        "[y for y in x]",
        "open('f')",
        "eval('1')",
        "x; x",
        "x[0]",
    ],
)
def test_code_is_refused(text):
    with pytest.raises(gf.InputError):
        SCOPE.compile(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "Write == to compare"),
        ("lagg(x)", "Did you mean 'lag'"),
        ("stage == 'mld'", "Did you mean 'mild'"),
        ("stage == 1", "holds text"),
        ("lag(x, -1)", "whole number from 1"),
        ("x + start_when(x)", "belongs in a strategy"),
        ("(" * 100 + "x" + ")" * 100, "nested more than 60"),
        ("-" * 5000 + "x", "nested more than 60"),
        ("x" + " + x" * 5000, "limit is 10,000"),
        ("lag(lag(lag(x, 100), 100), 100)", "reach back"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_say_what_to_do(text, message):
    with pytest.raises(gf.InputError, match=message):
        SCOPE.compile(text)


def test_an_error_points_at_its_span():
    with pytest.raises(gf.InputError) as error:
        SCOPE.compile("x + sqrt(xx)")
    assert str(error.value).splitlines()[1:] == ["    x + sqrt(xx)", "             ^^"]


PIECES = [
    *[
        "x",
        "stage",
        "'bad'",
        "1",
        "0",
        "2.5",
        "Inf",
        "+",
        "-",
        "*",
        "/",
        "^",
        "<",
        "==",
        "&",
        "|",
        "!",
        "(",
        "(",
        ")",
        ")",
        ",",
        "[",
        "]",
        "in",
        "~",
        ":",
        "=",
        "`",
        "k=",
        "grace=",
    ]
]
PIECES += [
    f"{name}("
    for name in [
        "lag",
        "cumsum",
        "since",
        "ever",
        "baseline",
        "where",
        "max",
        "log",
        "I",
        "c",
        "factor",
        "start_when",
        "bernoulli",
        "list",
    ]
]
LEAVES = st.sampled_from(["x", "stage", "'bad'", "1", "0", "2.5", "[1, 2]"])
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from(["+", "^", "/", "<", "==", "or", "in"]),
            inner,
        )
        | st.builds(
            lambda f, args: f"{f}{', '.join(args)})",
            st.sampled_from(PIECES[-14:]),
            st.lists(inner, max_size=3),
        )
    ),
)


@settings(max_examples=1200)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join) | st.text(max_size=20) | TREES)
def test_any_text_gives_a_value_or_a_clear_error(text):
    for attempt in (
        lambda: over_time(text, [1, 2]),
        lambda: SCOPE.compile(text, "x", rule=True),
        lambda: parse_formula(f"y ~ {text}"),
    ):
        try:
            with np.errstate(all="ignore"):
                assert attempt() is not None
        except gf.InputError as error:
            assert len(str(error)) > 15
