"""A strategy's rule for one variable."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from gformula.data.columns import Column, show_number
from gformula.errors import FitError, GformulaError, InputError, listing
from gformula.expressions.functions import COMPARISONS, Value
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot, carried_by
from gformula.expressions.syntax import Node, name, number
from gformula.numerics.arrays import Array
from gformula.plan.needs import is_schedule, rule_entries

ALWAYS_BINARY = {*COMPARISONS, "and", "or", "not", "in", "bernoulli", "ever"}
MOST_COINS = 8


class History:
    """What a rule written in Python is given: `history["lag(cd4)"]` is an array over people.

    Any expression may go in the brackets, and `len(history)` is the number of people.
    """

    def __init__(self, rule: "Rule", snapshot: Snapshot) -> None:
        self._rule, self._moment = rule, snapshot

    def __len__(self) -> int:
        return self._moment.size

    def __getitem__(self, expression: str) -> Array:
        scope = self._rule.scope
        if expression not in scope.columns and expression.isidentifier():
            raise InputError(
                f"it reads '{expression}', which is not loaded. List a time-varying column under "
                "'variables', and a baseline one under 'keep'."
            )
        node = scope.compile(expression)
        if early := node.current & self._rule.later:
            raise InputError(f"it reads {min(early)}, which comes later. Use lag({min(early)}).")
        column = scope.column_of(node)
        values = self._moment.array(node)
        return np.array(column.decode(values) if column else values)


@dataclass(frozen=True)
class Rule:
    """What a strategy does to one variable: expressions by time, or a Python function."""

    title: str
    column: Column
    scope: Scope
    later: frozenset[str]  # the variables that have no value yet when this rule acts
    nodes: tuple[Node, ...] = ()  # one for all times, or one for each
    function: Callable[[History], Any] | None = None
    written: tuple[str, ...] = ()  # the expressions as the user gave them

    @property
    def needs_natural_value(self) -> bool:
        """Whether it may read the value that its variable would have had without it."""
        return bool(self.function) or any(self.column.name in node.current for node in self.nodes)

    def node_at(self, index: int) -> Node:
        return self.nodes[index if len(self.nodes) > 1 else 0]

    def in_force(self, snapshot: Snapshot, time: str | None) -> Node:
        """Give the branch of the rule that the time alone decides on."""
        node = self.node_at(snapshot.index)
        while node.op == "where" and node.args[0].names <= {time}:
            node = node.args[1 if np.all(snapshot.get(node.args[0])) else 2]
        return node

    def coins(self, index: int) -> list[str]:
        """List the random draws that it makes at one time."""
        parts = self.node_at(index).walk() if self.nodes else ()
        return list(dict.fromkeys(part.key for part in parts if part.op == "bernoulli"))

    def evaluate(self, snapshot: Snapshot) -> Value:
        """Give the value that it assigns to each person."""
        if self.function:
            value = self._call(self.function, snapshot)
        else:
            node = self.node_at(snapshot.index)
            value = snapshot.get(node)
            if self.column.kind == "binary" and node.op in ALWAYS_BINARY:
                return value
        self.check(value, snapshot)
        return value

    def check(self, value: Value, snapshot: Snapshot) -> None:
        """Refuse a value that its variable cannot have."""
        levels = self.column.levels
        if not levels and np.isfinite(value).all():
            return
        if levels and not isinstance(value, np.ndarray) and value in levels:
            return
        wrong = ~np.isin(value, levels) if levels else ~np.isfinite(value)
        if (wrong := wrong & ~snapshot.unknowable(value)).any():
            example = show_number(np.extract(wrong, np.broadcast_to(value, wrong.shape))[0])
            allowed = f"one of {listing(map(self.column.label_of, levels))}" if levels else "finite"
            raise InputError(
                f"{self.title} gives {example}, but {self.column.name} must be {allowed}. Keep it "
                "within them with min() and max(), or where()."
            )

    def _call(self, function: Callable[[History], Any], snapshot: Snapshot) -> Array:
        try:
            result = np.asarray(function(History(self, snapshot)))
            if result.dtype.kind in "OUS":
                labels, codes = np.unique(result.astype(str), return_inverse=True)
                known = [self.column.code_of(label) for label in labels]
                if None in known:
                    unknown = labels[known.index(None)]
                    raise InputError(f"it returned '{unknown}', which is no level.")
                result = np.array(known)[codes].reshape(result.shape)
            return np.array(np.broadcast_to(result, snapshot.size), dtype=np.float64)
        except GformulaError as error:
            raise InputError(f"{self.title}: {error}") from error
        except Exception as error:
            raise FitError(
                f"{self.title} raised {type(error).__name__}: {error}. It must return one value, "
                "or an array with one per person"
            ) from error


def compile_rule(
    given: Any, title: str, variable: str, scope: Scope, later: frozenset[str], times: int
) -> Rule:
    """Compile a rule from a value, an expression, a list of them by time, or a function."""
    column = scope.columns[variable]
    if callable(given):
        return Rule(title, column, scope, later, function=given)
    entries = rule_entries(given)
    if is_schedule(given) and len(entries) != times:
        raise InputError(f"it lists {len(entries)} values, and the data have {times} times.")
    nodes = tuple(compile_value(entry, column, scope, rule=True) for entry in entries)
    written = tuple(entry for entry in entries if isinstance(entry, str))
    rule = Rule(title, column, scope, later, nodes, written=written)
    if any(len(rule.coins(index)) > MOST_COINS for index in range(len(nodes))):
        raise InputError(f"a rule may hold {MOST_COINS} random draws. Combine some.")
    return rule


def decided_once(rule: Rule, time: str | None, times: int) -> Rule:
    """Make the rule for a treatment that is fixed at entry act only then, unless it
    speaks of time.
    """
    if len(rule.nodes) != 1 or rule.nodes[0].op == "number":
        return rule
    if time in rule.nodes[0].names or carried_by(rule.nodes):
        return rule
    kept = name(rule.column.name)
    return replace(rule, nodes=(rule.nodes[0], *(kept for _ in range(times - 1))))


def leaves_alone(rule: Rule, snapshot: Snapshot, time: str | None) -> bool:
    """Say whether at this time the rule keeps everyone's natural value, whatever their history."""
    return not rule.function and rule.in_force(snapshot, time).key == name(rule.column.name).key


def compile_value(given: Any, column: Column, scope: Scope, rule: bool = False) -> Node:
    """Compile a number or an expression whose value goes to `column`."""
    if isinstance(given, str):
        node = scope.compile(given, column.name, rule)
    elif isinstance(given, Real | np.bool_):
        node = number(float(given))
    else:
        raise InputError(f"it is {given!r}. Give a number, an expression, or a list of them.")
    source = scope.column_of(node)
    if source and source.is_text != column.is_text:
        raise InputError(
            f"one of {source.name} and {column.name} holds text and the other numbers. Spell out "
            "the values with where()."
        )
    if column.is_text and node.op == "number" and not node.label:
        raise InputError(
            f"it is {node.key}, but {column.name} holds text. Name a level in quotes of its own, "
            f"as in \"'{column.labels[0]}'\"."
        )
    return node


def chance(node: Node, probability: Value) -> Value:
    """Give the probability of a `bernoulli`, and refuse one outside 0 to 1."""
    if not np.all((probability >= 0) & (probability <= 1)):
        raise InputError(f"bernoulli({node.args[0].key}) needs a probability between 0 and 1.")
    return probability


def outcomes_of(
    rules: Sequence[Rule], recorded: Snapshot, derive: Callable[[Snapshot], None]
) -> Iterator[tuple[Value, Snapshot]]:
    """Give each way that the rules' coins can fall: its chance, and the snapshot after
    the rules.
    """
    coins = [key for rule in rules for key in rule.coins(recorded.index)]
    for sides in product((1.0, 0.0), repeat=len(coins)):
        snapshot, fallen = recorded.branch(), dict(zip(coins, sides, strict=True))
        chances: dict[str, Value] = {}

        def coin(node: Node, probability: Value) -> Value:
            side = fallen[node.key]  # noqa: B023
            probability = np.where(recorded.unknowable(probability), 0.5, probability)
            chances[node.key] = np.abs(1 - side - chance(node, probability))  # noqa: B023
            return side

        snapshot.coin = coin
        for rule in rules:
            snapshot.assign(rule.column.name, snapshot.spread(rule.evaluate(snapshot)))
            derive(snapshot)
        yield prod(chances.values(), start=1.0), snapshot
