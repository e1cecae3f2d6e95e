"""Checks a syntax tree against the columns, and reduces it to what `Snapshot` evaluates."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from gformula.data.columns import Column
from gformula.errors import InputError, listing, suggest
from gformula.expressions.functions import COMPARISONS, FUNCTIONS, INTERNAL, RUNNING
from gformula.expressions.parser import fault, parse
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, call, name, name_key, number, substitute

MAX_LAG = 100
NO_LEVEL = -1  # the code of a label that a column lacks, which equals none of its levels
TERM_FUNCTIONS = ("factor", "cut", "ns", "rcs", "s")
RULE_FUNCTIONS = ("start_when", "bernoulli")
OPERATORS_IN_WORDS = ("and", "or", "not", "in", "negative")
CALLABLE = [
    *(op for op in FUNCTIONS if op.isalnum() and op not in (*OPERATORS_IN_WORDS, *INTERNAL)),
    *("lag", "I", *RUNNING, *TERM_FUNCTIONS, *RULE_FUNCTIONS),
]


@dataclass(frozen=True)
class Scope:
    """The columns that an expression may read."""

    columns: Mapping[str, Column]
    varying: frozenset[str] = frozenset()
    repeat_first: frozenset[str] = frozenset()
    first_lags: Mapping[str, str] = field(default_factory=dict)  # columns that hold a first lag
    has_history: bool = False
    has_earlier_rows: bool = False  # some rows may come before someone's start
    without_history: frozenset[str] = frozenset()  # columns first recorded at time zero

    def compile(self, text: str, target: str | None = None, rule: bool = False) -> Node:
        """Parse an expression, and check it against the columns.

        `target` is the variable that receives the value, whose levels text may then name. In a
        `rule`, start_when() and bernoulli() are allowed.
        """
        return self.resolve(parse(text), text, target, rule)

    def resolve(self, node: Node, text: str, target: str | None = None, rule: bool = False) -> Node:
        """Check a parsed expression against the columns, as `compile` does."""
        resolver = _Resolver(self, text, target if rule else None)
        return resolver.resolve(node, self.columns.get(target or ""))

    def condition(self, text: str) -> Node:
        """Compile an expression that is to be true or false."""
        node = self.compile(text)
        self.require_condition(node, text, (0, len(text)))
        return node

    def require_condition(self, node: Node, text: str, span: tuple[int, int]) -> None:
        """Refuse a factor as a condition, unless it has a level 0.

        One coded 1 and 2 would be true for everyone.
        """
        column = self.column_of(node)
        if column and column.is_factor and (column.is_text or 0 not in column.levels):
            message = f"{column.name} is not 0 or 1, so compare it with a level. {_levels(column)}"
            raise fault(text, span, message)

    def column_of(self, node: Node) -> Column | None:
        """Find the column whose levels this expression's values are, if there is one."""
        if node.op in ("name", "recode"):
            return self.columns.get(str(node.value))
        if node.op in ("lag", "baseline", "min", "max", "where", "I"):
            candidates = {"where": node.args[1:], "lag": node.args[:1]}.get(node.op, node.args)
            found = [self.column_of(arg) for arg in candidates if arg.names]
            if found and all(column is found[0] for column in found):
                return found[0]
        return None

    def lag(self, node: Node, steps: int = 1) -> Node:
        """Return an expression's value `steps` times earlier.

        It is a chain of one-step lags, each of which holds its value before the first time.
        """
        column = self.column_of(node)
        before: float | str = column.levels[0] if column and column.is_category else 0.0
        moving = node.names & self.varying
        if moving and moving <= self.repeat_first:
            before = "first"
        recorded: list[Node] = []
        if moving and moving <= self.first_lags.keys() and not carried_by([node]):
            columns = {name_key(of): name(column) for of, column in self.first_lags.items()}
            recorded.append(substitute(node, lambda part: columns.get(part.key)))
        lagged = node
        for step in range(1, steps + 1):
            label = f"lag({node.key}, {step})" if step > 1 else f"lag({node.key})"
            lagged = Node("lag", (lagged, *recorded), before, label=label)
        return lagged


def _levels(column: Column) -> str:
    """Write a sentence that lists a column's levels."""
    labels = [f"'{label}'" for label in column.labels] or map(column.label_of, column.levels)
    return f"Its levels are {listing(labels)}."


def _with_shared_labels(node: Node, args: Sequence[Node], column: Column) -> Node | None:
    """Rewrite a test against a label that several codes share, so that it lists them all.

    Returns None for any other expression.
    """
    if node.op not in ("==", "!=", "in"):
        return None
    tested, *listed = sorted(args, key=lambda arg: arg.op == "text") if node.op != "in" else args
    spelled_out = []
    for item in listed:
        codes = column.codes_of(str(item.value)) if item.op == "text" else []
        shared = [replace(item, value=column.label_of(code)) for code in codes]
        spelled_out += shared if len(shared) > 1 else [item]
    if len(spelled_out) == len(listed):
        return None
    among = Node("in", (tested, Node("list", tuple(spelled_out))), span=node.span)
    return Node("not", (among,), span=node.span) if node.op == "!=" else among


def bind_arguments(node: Node, text: str, parameters: Sequence[str]) -> dict[str, Node]:
    """Match a call's positional and named arguments. The first parameter is required."""
    usage = f"{node.op}({', '.join(parameters)})"
    bound = dict(zip(parameters, node.args, strict=False))
    for option, value in node.options.items():
        if option not in parameters[1:] or option in bound:
            raise fault(text, node.span, f"'{option}' is not expected here. Write {usage}.")
        bound[option] = value
    if not node.args or len(node.args) > len(parameters):
        raise fault(text, node.span, f"wrong number of arguments. Write {usage}.")
    return bound


def whole_number(node: Node, text: str, least: int, most: int) -> int:
    """Read a whole number within these limits, or refuse the node."""
    if isinstance(node.value, float) and least <= node.value <= most and node.value.is_integer():
        return int(node.value)
    raise fault(text, node.span, f"this must be a whole number from {least} to {most}.")


@dataclass
class _Resolver:
    """Walks one expression, checking each part and reducing it to what `Snapshot` evaluates."""

    scope: Scope
    text: str
    ruled: str | None
    coins: int = 0

    def fault(self, node: Node, message: str) -> InputError:
        return fault(self.text, node.span, message)

    def resolve(self, node: Node, levels_of: Column | None = None) -> Node:
        """Resolve one part, giving any text in it the codes of the column `levels_of`.

        Two columns may code the same label differently.
        """
        resolved = self.checked(node, levels_of)
        column = self.scope.column_of(resolved)
        if not (levels_of and levels_of.labels and column and column.is_text):
            return resolved
        if column is levels_of:
            return resolved
        codes = [levels_of.code_of(label) for label in column.labels]
        targets = (number(NO_LEVEL if code is None else code) for code in codes)
        label = f"{resolved.key} as {levels_of.name}"
        return Node("recode", (resolved, *targets), levels_of.name, label=label)

    def checked(self, node: Node, levels_of: Column | None) -> Node:
        """Resolve one part according to its kind, or refuse it."""
        if node.op == "number":
            return node
        if node.op == "text":
            return self.level(node, levels_of)
        if node.op == "name":
            if node.value not in self.scope.columns:
                hint = suggest(str(node.value), self.scope.columns)
                raise self.fault(node, f"there is no variable '{node.value}'. {hint}")
            return node
        if node.op == "I":
            return self.resolve(bind_arguments(node, self.text, ["x"])["x"], levels_of)
        if node.op == "lag" or node.op in RUNNING:
            return self.history(node)
        if node.op in RULE_FUNCTIONS:
            return self.rule_function(node)
        if node.op in FUNCTIONS and node.op not in INTERNAL:
            return self.function(node, levels_of)
        if node.op in (*TERM_FUNCTIONS, ":"):
            raise self.fault(node, f"'{node.op}' can only form a whole term of a formula.")
        if node.op == "list":
            raise self.fault(node, "a list is not expected here. Write x in [1, 2].")
        raise self.fault(node, f"there is no function '{node.op}'. {suggest(node.op, CALLABLE)}")

    def level(self, node: Node, column: Column | None) -> Node:
        """Turn quoted text into the code of that level of the column, or into a date."""
        if column and column.is_date:
            return self.date(node)
        if column is None or not column.labels:
            raise self.fault(node, "text must be a level of a text column. Remove the quotes.")
        code = column.code_of(str(node.value))
        if code is None and (shared := column.codes_of(str(node.value))):
            options = listing(repr(column.label_of(code)) for code in shared)
            raise self.fault(node, f"several codes have that label. Choose one of {options}.")
        if code is None:
            hint = suggest(str(node.value), column.labels)
            raise self.fault(node, f"{column.name} has no level '{node.value}'. {hint}")
        return replace(number(code), label=f"{column.name}[{column.label_of(code)!r}]")

    def date(self, node: Node) -> Node:
        """Turn a quoted date into days since 1970."""
        try:
            day = datetime.date.fromisoformat(str(node.value))
        except ValueError:
            raise self.fault(node, "write a date as year-month-day: '2015-06-30'.") from None
        return replace(number((day - datetime.date(1970, 1, 1)).days), label=repr(day.isoformat()))

    def require_dates(self, node: Node, resolved: Sequence[Node]) -> None:
        """Refuse to compare a date with a number, or to take the year of what is no date.

        A date is a count of days, which would silently pass for a year or any other number.
        """
        columns = [self.scope.column_of(arg) for arg in resolved]
        dated = [column for column in columns if column and column.is_date]
        if node.op == "year" and not dated:
            raise self.fault(node, "year() needs a column of dates.")
        others = [column for column in columns if column and not column.is_date]
        has_number = any(not arg.names and not arg.label for arg in resolved)
        if dated and node.op in COMPARISONS and (others or has_number):
            raise self.fault(node, _how_to_compare_dates(dated[0].name))

    def function(self, node: Node, levels_of: Column | None) -> Node:
        """Resolve an operator or function of one time, and check the kinds of its arguments."""
        args = node.args
        if node.op == "in":
            listed = args[1].args
            are_values = listed and not any(item.args or item.names for item in listed)
            if args[1].op != "list" or not are_values:
                raise self.fault(node, "'in' needs a list of values, as in x in [1, 2].")
            args = (args[0], *listed)
        count = FUNCTIONS[node.op][1]
        if node.options or (len(args) != count if count else len(args) < 2):
            raise self.fault(node, f"{node.op}() takes {count or 'two or more'} argument(s).")
        values = args[1:] if node.op == "where" else args
        compares = node.op in COMPARISONS or node.op == "in"
        named = next(filter(None, map(self.scope.column_of, values)), None)
        if named and (spelled_out := _with_shared_labels(node, args, named)):
            return self.resolve(spelled_out)
        context = named if compares or (named and named.is_date) else levels_of or named
        conditions = {"where": 1, "and": 2, "or": 2, "not": 1}.get(node.op, 0)
        resolved = tuple(
            self.resolve(arg, context if i >= conditions else None) for i, arg in enumerate(args)
        )
        self.require_dates(node, resolved)
        kinds = {column.is_text for column in map(self.scope.column_of, resolved) if column}
        if compares and len(kinds) > 1:
            raise self.fault(node, "one side holds text and the other numbers. Recode one.")
        for condition in resolved[:conditions]:
            self.scope.require_condition(condition, self.text, node.span)
        if not conditions and node.op not in ("==", "!=", "in"):
            for arg in resolved:
                self.require_numeric(arg, node)
        if compares and named and named.is_text and any(arg.op == "number" for arg in args):
            raise self.fault(
                node, f"{named.name} holds text. Compare it with one of: {listing(named.labels)}."
            )
        if named and named.is_factor and node.op in ("==", "!=", "in"):
            for arg in args:
                if arg.op == "number" and arg.value not in named.levels:
                    raise self.fault(arg, f"{named.name} is never {arg.key}. {_levels(named)}")
        return call(node.op, *resolved)

    def require_numeric(self, operand: Node, node: Node) -> None:
        """Refuse to calculate with text that has no order."""
        column = self.scope.column_of(operand)
        if column and column.is_text and not column.ordered:
            message = (
                f"{column.name} holds text ({listing(column.labels, 4)}) with no order. Compare "
                f"it, as in {column.name} == '{column.labels[0]}', or give its 'levels' in order."
            )
            if re.fullmatch(r"\d{4}-\d\d-\d\d", column.labels[0]):
                message = _how_to_compare_dates(column.name)
            raise self.fault(node, message)

    def history(self, node: Node) -> Node:
        """Resolve a lag, or a running function such as cumsum()."""
        bound = bind_arguments(node, self.text, ["x", "k"] if node.op == "lag" else ["x"])
        inner = self.resolve(bound["x"])
        if any(part.op == "bernoulli" for part in inner.walk()):
            raise self.fault(node, "a random draw has no history. Move bernoulli() outside.")
        if node.op == "lag":
            steps = whole_number(bound.get("k", number(1)), self.text, 1, MAX_LAG)
            if inner.depth + steps > 2 * MAX_LAG:
                raise self.fault(node, f"lags may reach back {MAX_LAG} times in all.")
            return self.scope.lag(inner, steps)
        if node.op in ("ever", "since"):
            self.scope.require_condition(inner, self.text, node.span)
        if node.op != "baseline":
            self.require_numeric(inner, node)
        return call(node.op, inner)

    def rule_function(self, node: Node) -> Node:
        """Resolve bernoulli(), or spell start_when() out in simpler functions."""
        if self.ruled is None:
            raise self.fault(node, f"{node.op}() belongs in a strategy's rule.")
        if node.op == "bernoulli":
            return self.coin(self.resolve(bind_arguments(node, self.text, ["p"])["p"]))
        bound = bind_arguments(node, self.text, ["condition", "grace", "timing"])
        grace = whole_number(bound.get("grace", number(0)), self.text, 0, 10_000)
        timing = bound["timing"].value if "timing" in bound else "natural"
        if timing not in ("natural", "uniform"):
            raise self.fault(bound["timing"], "timing must be 'natural' or 'uniform'.")
        treatment = name(self.ruled)
        started = Node("lag", (treatment,), 0.0, label=f"started({treatment.key})")
        if not grace:
            condition = self.resolve(bound["condition"])
            self.scope.require_condition(condition, self.text, node.span)
            return call("or", condition, started)
        eligible = self.history(replace(node, op="ever", args=node.args[:1], options={}))
        if self.scope.has_earlier_rows:  # no grace begins before time zero
            eligible = call("ever", call("and", eligible.args[0], call("in_follow_up")))
        # Intervals of grace left after this one.
        left = call("max", call("-", number(grace + 1), call("cumsum", eligible)), number(0))
        if timing == "uniform":
            starts = self.coin(call("/", number(1), call("+", left, number(1))))
        else:
            starts = call("or", treatment, call("==", left, number(0)))
        return call("or", call("and", eligible, starts), started)

    def coin(self, probability: Node) -> Node:
        """Make a random draw of 0 or 1 with this probability."""
        # The label keeps two draws with the same probability independent.
        self.coins += 1
        tag = f"{self.ruled}#{self.coins}"
        return Node("bernoulli", (probability,), tag, label=f"bernoulli({probability.key}, {tag})")


def _how_to_compare_dates(column: str) -> str:
    return (
        f"{column} holds dates. Compare it with a date in quotes, such as '2015-06-30', or write "
        f"year({column})."
    )
