"""Families of strategies, from one whose name and rules hold {placeholders} for numbers."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

PLACEHOLDER = re.compile(r"\{(\w+)\}")
Strategies = Mapping[str, Mapping[str, Any]]
Sweep = Mapping[str, Sequence[float]]


class RuleFamily(NamedTuple):
    """The strategies that one pattern gives, with each combination of the swept numbers."""

    pattern: str  # the name as it was written
    swept: list[str]
    members: dict[str, tuple[float, ...]]  # by name, each one's values


def placeholders(rule: Any) -> list[str]:
    """List the names in braces that a rule, or a list of rules, holds."""
    if isinstance(rule, list | tuple):
        return [name for entry in rule for name in placeholders(entry)]
    return PLACEHOLDER.findall(rule) if isinstance(rule, str) else []


def filled_name(pattern: str, values: Mapping[str, float]) -> str:
    """Put these numbers in the place of their placeholders."""

    def written(found: re.Match[str]) -> str:
        return f"{values[found[1]]:.12g}" if found[1] in values else found[0]

    return PLACEHOLDER.sub(written, pattern)


def _filled_rule(rule: Any, values: Mapping[str, float]) -> Any:
    if isinstance(rule, list | tuple):
        return [_filled_rule(entry, values) for entry in rule]
    if not isinstance(rule, str):
        return rule
    if (whole := PLACEHOLDER.fullmatch(rule.strip())) and whole[1] in values:
        return values[whole[1]]
    for name in (name for name, value in values.items() if value < 0):
        rule = rule.replace(f"{{{name}}}", f"({{{name}}})")  # or -2 would bind looser than ^
    return filled_name(rule, values)


def families(strategies: Strategies, sweep: Sweep) -> list[RuleFamily]:
    """Find the strategies whose names hold a swept number, with the members of each."""
    found = []
    for pattern in strategies:
        if swept := [name for name in dict.fromkeys(placeholders(pattern)) if name in sweep]:
            members = {
                filled_name(pattern, dict(zip(swept, values, strict=True))): values
                for values in product(*(sweep[name] for name in swept))
            }
            found.append(RuleFamily(pattern, swept, members))
    return found


def every_strategy(strategies: Strategies, sweep: Sweep) -> dict[str, dict[str, Any]]:
    """Give all the strategies, with each family's members in the place of its pattern."""
    by_pattern = {family.pattern: family for family in families(strategies, sweep)}
    every = {}
    for pattern, rules in strategies.items():
        family = by_pattern.get(pattern, RuleFamily(pattern, [], {pattern: ()}))
        for name, numbers in family.members.items():
            values = dict(zip(family.swept, numbers, strict=True))
            every[name] = {
                column: _filled_rule(rule, values) if values else rule
                for column, rule in rules.items()
            }
    return every
