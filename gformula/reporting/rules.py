"""Rules and conditions in words, for readers who have never seen an analysis file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from gformula.errors import InputError, count_of
from gformula.expressions.functions import RUNNING
from gformula.expressions.parser import parse
from gformula.expressions.syntax import Node, name_key
from gformula.prose import joined
from gformula.reporting.view import View
from gformula.sweeps import RuleFamily

COMPARED = {
    **{"<": "is below", "<=": "is at most", ">": "is above", ">=": "is at least"},
    **{"==": "is", "!=": "is not"},
}
OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
SIGNS = {
    "<=": "\N{LESS-THAN OR EQUAL TO}",
    ">=": "\N{GREATER-THAN OR EQUAL TO}",
    "==": "=",
    "!=": "\N{NOT EQUAL TO}",
}
ARITHMETIC = {
    **{"+": "plus", "-": "minus", "*": "times", "/": "divided by"},
    **{"%": "modulo", "^": "to the power"},
}
OF_ONE_VALUE = {
    **{"log": "the log of {}", "log2": "the base-2 log of {}", "log10": "the base-10 log of {}"},
    **{"exp": "the exponential of {}", "sqrt": "the square root of {}", "negative": "minus {}"},
    **{"abs": "the absolute value of {}", "floor": "{} rounded down", "I": "{}"},
    **{"cumsum": "the sum so far of {}", "cumavg": "the mean so far of {}"},
    "baseline": "{} at time zero",
    "year": "the year of {}",
}
CONDITIONS = (*COMPARED, "in", "and", "or", "not", "ever", "start_when", "bernoulli")


def condition_in_words(view: View, text: str) -> str:
    return _Wording(view).condition(parse(text))


def subgroup_in_words(view: View, subgroup: str) -> str:
    """Name a subgroup by the user's label, under any of its spellings, or else by its condition."""
    labels = {"".join(key.split()): label for key, label in view.analysis.report.labels.items()}
    negated = re.fullmatch(r"not \((.*)\)", subgroup)
    name, is_level, level = subgroup.partition(" = ")
    try:
        node = parse(name if is_level else negated[1] if negated else subgroup)
    except InputError:
        return view.label(subgroup or "Everyone")
    spellings, words = [subgroup], f"{view.label(name)}: {level}"
    if is_level:
        spellings.append(f"{name} == {level}")
        if name not in view.analysis.report.labels:
            words = subgroup
        elif level in ("0", "1"):
            words = f"{view.label(name)}: {'yes' if level == '1' else 'no'}"
    elif node.op in COMPARED and node.args[0].op == "name" and not node.args[1].args:
        sign = OPPOSITE[node.op] if negated else node.op
        limit = re.split(r"[<>=!]=?", negated[1] if negated else subgroup, maxsplit=1)[1].strip()
        spellings.append(f"{node.args[0].value} {sign} {limit}")
        shown = limit.strip("'\"")
        words = f"{view.label(str(node.args[0].value))} {SIGNS.get(sign, sign)} {shown}"
    else:
        words = condition_in_words(view, subgroup)
    keys = ["".join(text.split()) for text in spellings]
    return next((labels[key] for key in keys if key in labels), words)


def family_in_words(view: View, family: RuleFamily) -> str:
    """Describe a sweep by its first member's rules, and the values that the others take."""
    first, values = next(iter(family.members.items()))
    ranges = []
    for name in family.swept:
        swept = view.analysis.sweep[name]
        numbers = [f"{value:.12g}" for value in swept]
        listed = joined(numbers)
        if len(swept) > 4 and np.allclose(np.diff(swept), swept[1] - swept[0]):
            listed = f"{numbers[0]} to {numbers[-1]} in steps of {abs(swept[1] - swept[0]):.12g}"
        ranges.append(f"{view.label(name)} at {listed}")
    example = joined([f"{value:.12g}" for value in values])
    return (
        f"We compared {len(family.members)} strategies, with {', and '.join(ranges)}. "
        f"At {example}, the strategy was {strategy_in_words(view, first)}."
    )


def strategy_in_words(view: View, strategy: str) -> str:
    """Describe a strategy, in words that complete "the strategy was"."""
    rules = view.analysis.strategies.get(strategy, {}).items()
    words = [_rule(view, name, rule) for name, rule in rules]
    return "; and ".join(words) or "no intervention, so that treatment was as in the cohort"


def _rule(view: View, name: str, rule: object) -> str:
    """Describe what a strategy does to one variable, and when."""
    label, once = view.label(name), len(view.facts.times) == 1
    if isinstance(rule, list):
        runs = [(value, len(list(run))) for value, run in groupby(rule)]
        return ", then ".join(
            f"for {count_of(length, 'interval')}, {_setting(view, name, value, '')}"
            for value, length in runs
        )
    if isinstance(rule, str) and rule.startswith("<"):  # as the manifest records Python objects
        return f"setting {label} by a rule written in Python"
    if once or name not in view.facts.fixed_treatments:
        return _setting(view, name, rule, "" if once else " at every time")
    node = parse(str(rule))
    if not node.names and node.op != "bernoulli":
        return _setting(view, name, rule, " from time zero on")
    over_time = ("lag", "start_when", *RUNNING)
    if view.analysis.time in node.names or any(part.op in over_time for part in node.walk()):
        return _setting(view, name, rule, " at every time")
    return f"{_setting(view, name, rule, '')}, as decided once at time zero"


def _setting(view: View, name: str, rule: object, when: str) -> str:
    """Describe one expression that sets a variable."""
    node = parse(str(rule))
    label, wording = view.label(name), _Wording(view, name)
    if node.op == "number" and view.is_named_binary(name):
        return f"{label}{when}" if node.value else f"no {label}{when.replace('every', 'any')}"
    if node.op == "start_when":
        return wording.starting(node)
    moment = node.op == "where" and view.population.moments.get(node.args[0].key)
    if moment and node.args[2].key == name_key(name):
        first = _setting(view, name, node.args[1].key, "")
        return f"{first} {moment}, and then whatever would naturally follow"
    if node.op == "bernoulli":
        return f"{label} with probability {wording.value(node.args[0])}{when}"
    if node.op in CONDITIONS:
        return f"{label} when, and only when, {wording.condition(node)}"
    if node.op in ("number", "text"):
        return f"setting {label} to {wording.value(node)}{when}"
    return f"setting {label}{when} to {wording.value(node)}"


def _ever_before(node: Node) -> Node | None:
    """Give the condition in lag(ever(condition)), or None for any other expression."""
    is_lag = node.op == "lag" and len(node.args) == 1 and not node.options
    return node.args[0].args[0] if is_lag and node.args[0].op == "ever" else None


@dataclass(frozen=True)
class _Wording:
    """Turns the parts of an expression into words."""

    view: View
    ruled: str = ""  # the variable that the rule sets

    @property
    def past(self) -> "_Wording":
        """The wording for earlier times, where the rule has acted, so no value is natural."""
        return _Wording(self.view)

    def starting(self, node: Node) -> str:
        given = dict(zip(("condition", "grace", "timing"), node.args, strict=False)) | node.options
        start, first = f"starting {self.view.label(self.ruled)}", self.condition(given["condition"])
        if not (grace := int(given["grace"].value or 0) if "grace" in given else 0):
            return f"{start} the first time that {first}, and then continuing it"
        timing = "when it would naturally have started or else in the last of them"
        if "timing" in given and given["timing"].value == "uniform":
            timing = "at a time chosen at random"
        return (
            f"{start} the first time that {first}, or within {count_of(grace, 'interval')} after "
            f"that ({timing}), and then continuing it"
        )

    def condition(self, node: Node) -> str:
        op, args = node.op, node.args
        if op == "==" and args[1].key == "0" and (ever := _ever_before(args[0])):
            if ever.op == "name":
                return f"there was no earlier {self.past.value(ever)}"
            return f"it was never so before that {self.past._clause(ever)}"
        if op in COMPARED:
            return f"{self.value(args[0])} {COMPARED[op]} {self.value(args[1])}"
        if op == "in":
            listed = joined([self.value(arg) for arg in args[1].args], "or")
            return f"{self.value(args[0])} is {listed}"
        if op in ("and", "or"):
            return f" {op} ".join(self._clause(arg, op) for arg in args)
        if op == "not":
            if args[0].op in OPPOSITE:
                return self.condition(replace(args[0], op=OPPOSITE[args[0].op]))
            if args[0].op in CONDITIONS:
                return f"it is not so that {self._clause(args[0])}"
            return f"{self.value(args[0])} is 0"
        if op == "ever":
            return f"{self.past._clause(args[0])} now or at any earlier time"
        if op == "start_when":
            return f"it is due on {self.starting(node)}"
        if op == "bernoulli":
            return f"a random draw with probability {self.value(args[0])} succeeds"
        if op == "lag" and args[0].op in CONDITIONS:
            return f"{self._earlier(node)}, {self.past._clause(args[0])}"
        return f"{self.value(node)} is 1"

    def _clause(self, node: Node, within: str = "") -> str:
        is_simple = node.op in (within, *COMPARED, "name", "bernoulli")
        return self.condition(node) if is_simple else f"({self.condition(node)})"

    def value(self, node: Node) -> str:
        op, args = node.op, node.args
        if op == "name":
            label = self.view.label(str(node.value))
            label = self.view.population.own_names.get(label, label)
            return f"the natural value of {label}" if node.value == self.ruled else label
        if op == "text":
            return f"\N{LEFT DOUBLE QUOTATION MARK}{node.value}\N{RIGHT DOUBLE QUOTATION MARK}"
        if op in ARITHMETIC:
            return f" {ARITHMETIC[op]} ".join(map(self._operand, args))
        if op == "lag":
            return f"{self.past._operand(args[0])} {self._earlier(node)}"
        if op in OF_ONE_VALUE:
            return OF_ONE_VALUE[op].format((self.past if op in RUNNING else self)._operand(args[0]))
        if op in ("min", "max"):
            listed = joined([self._operand(arg) for arg in args])
            return f"the {'least' if op == 'min' else 'greatest'} of {listed}"
        if op == "where":
            yes, no = map(self._operand, args[1:])
            return f"{yes} if {self.condition(args[0])}, and otherwise {no}"
        if op == "since":
            return f"the number of intervals since {self.past._clause(args[0])}"
        return f"whether {self.condition(node)}" if op in CONDITIONS else node.key

    def _operand(self, node: Node) -> str:
        is_simple = node.op in ("name", "number", "text", "lag")
        return self.value(node) if is_simple else f"({self.value(node)})"

    def _earlier(self, lag: Node) -> str:
        steps = lag.args[1] if len(lag.args) > 1 else lag.options.get("k")
        return f"{count_of(int(steps.value or 1) if steps else 1, 'interval')} earlier"


def quoted(view: View, strategy: str) -> str:
    if strategy == "natural course":
        return "the natural course"
    return f"\N{LEFT DOUBLE QUOTATION MARK}{view.label(strategy)}\N{RIGHT DOUBLE QUOTATION MARK}"


def strategies_named(view: View, names: Sequence[str]) -> list[str]:
    """Name these strategies for a sentence. A whole family counts as one."""
    words = {name: quoted(view, name) for name in names}
    for family in view.analysis.families:
        if set(family.members) <= set(names):
            swept = joined([view.label(name) for name in family.swept])
            together = f"one of {len(family.members)} rules that differ in {swept}"
            words |= dict.fromkeys(family.members, together)
    return list(dict.fromkeys(words.values()))
