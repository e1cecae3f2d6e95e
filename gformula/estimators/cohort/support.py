"""Who really followed each strategy."""

from collections.abc import Sequence

import numpy as np

from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import name
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.rules import Rule, outcomes_of

SAME = 1e-9  # values that differ by no more than this share


def agreement(
    rule: Rule, snapshot: Snapshot, completed: CompletedCohort, value: Array | None = None
) -> Array:
    """Give the chance that the rule gives each person this value: by default, the one they have."""
    treatment = name(rule.column.name)
    outcomes = outcomes_of([rule], snapshot, completed.plan.timeline.derive)
    value = snapshot.array(treatment) if value is None else value
    total: Value = 0.0
    for chance, ruled in outcomes:
        given = ruled.array(treatment)
        same = np.abs(given - value) <= SAME * np.abs(value)  # np.isclose, several times as fast
        total = total + chance * np.where(snapshot.unknowable(given), np.nan, same)
    return snapshot.spread(total)


def supposing(snapshot: Snapshot, treatment: str, level: float) -> Snapshot:
    """Give the same people as if this level had been everyone's natural value of the treatment."""
    supposed = snapshot.branch()
    supposed.assign(treatment, np.full(snapshot.size, level))
    return supposed


def followers(completed: CompletedCohort, groups: Sequence[Sequence[Rule]]) -> list[list[Array]]:
    """Flag, at each time, who had followed the rules until then, and who still has after each
    group.

    A late entrant has followed them for as long as nothing shows otherwise.
    """
    risk_sets, flags = completed.cohort.risk_sets, []
    following = np.ones(risk_sets.sizes[0], dtype=bool)
    for index, snapshot in enumerate(completed.snapshots):
        flags.append([risk_sets.align(following, max(index - 1, 0), index, blank=True)])
        for rules in groups:
            agrees = [agreement(rule, snapshot, completed) != 0 for rule in rules]
            flags[-1].append(np.logical_and.reduce([flags[-1][-1], *agrees]))
        following = flags[-1][-1]
    return flags
