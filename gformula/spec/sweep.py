"""Checks [sweep] against the strategies that use it."""

import math

from gformula.errors import InputError, Problems, suggest
from gformula.sweeps import Strategies, Sweep, every_strategy, placeholders

MOST_MEMBERS = 500


def check_sweep(strategies: Strategies, sweep: Sweep) -> None:
    """Refuse placeholders and swept values that do not match, or that make too many strategies."""
    problems, used, expected = Problems(), set[str](), 0
    for pattern, rules in strategies.items():
        in_rules = dict.fromkeys(placeholders(list(rules.values())))
        in_name = [name for name in dict.fromkeys(placeholders(pattern)) if name in sweep]
        used.update(in_rules, in_name)
        for name in (name for name in in_rules if name not in in_name):
            fix = f'Put it in the name too, as in "{pattern} {{{name}}}".'
            if not sweep:
                fix = f"Give its values under [sweep], as {name} = [1, 2]."
            elif name not in sweep:
                fix = suggest(name, sweep)
            problems.add(f"strategy '{pattern}' has {{{name}}} in a rule. {fix}")
        for name in (name for name in in_name if name not in in_rules):
            problems.add(
                f"strategy '{pattern}' has {{{name}}} in its name, but in none of its rules."
            )
        if len(in_name) > 2:
            problems.add(f"strategy '{pattern}' sweeps {len(in_name)} numbers. Use one or two.")
        if (members := math.prod(len(sweep[name]) for name in in_name)) > MOST_MEMBERS:
            problems.add(
                f"strategy '{pattern}' stands for {members:,}, and the limit is {MOST_MEMBERS}. "
                "Take longer steps under [sweep]."
            )
        expected += members
    for name, values in sweep.items():
        if name not in used:
            problems.add(f"no strategy uses {name}. Write {{{name}}} in one's name and its rule.")
        elif len(set(values)) < max(len(values), 2):
            problems.add(f"under [sweep], {name} needs two or more values, each given once.")
    problems.raise_any()
    if len(every_strategy(strategies, sweep)) < expected:
        raise InputError("[sweep] gives two strategies the same name. Rename one.")
