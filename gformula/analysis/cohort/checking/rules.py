"""Tries each rule on the recorded data, and warns where it does what was probably not meant."""

import json
from collections.abc import Iterator

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import name, name_key
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.checks import filled_at_random
from gformula.plan.plan import Equation, Plan
from gformula.plan.rules import Rule, outcomes_of

MANY_OUTSIDE = 0.1


def rule_warnings(plan: Plan, cohort: Cohort) -> Iterator[Message]:
    """Try each rule on the recorded data, and warn where it seems to do what was not meant."""
    if not plan.rules:
        return
    snapshots = plan.snapshots(filled_at_random(cohort))
    equations = {equation.name: equation for equation in plan.variables}
    for rule in plan.rules:
        if not rule.column.levels:
            yield from _extrapolation(plan, rule, cohort.values(rule.column.name), snapshots)
        yield from _repeated_shift(plan, rule, equations[rule.column.name], snapshots)


def _extrapolation(
    plan: Plan, rule: Rule, values: Array, snapshots: list[Snapshot]
) -> Iterator[Message]:
    """Warn where a rule often assigns a dose outside the range of the recorded ones."""
    low, high, outside = np.nanmin(values), np.nanmax(values), 0.0
    for snapshot in snapshots:
        for chance, ruled in outcomes_of([rule], snapshot, plan.timeline.derive):
            assigned = ruled.array(name(rule.column.name))
            outside += np.sum(chance * ((assigned < low) | (assigned > high)))
    if (share := outside / sum(snapshot.size for snapshot in snapshots)) > MANY_OUTSIDE:
        yield message(
            "dose_out_of_range",
            f"On {share:.0%} of rows {rule.title} goes beyond the values that anyone had "
            f"({low:.4g} to {high:.4g}), so its estimates extrapolate. Keep it within them.",
            about=rule.title,
        )


def _repeated_shift(
    plan: Plan, rule: Rule, equation: Equation, snapshots: list[Snapshot]
) -> Iterator[Message]:
    """Warn where a rule shifts the same value again and again.

    A value that is carried forward already holds the last shift.
    """
    when, treatment = equation.when, equation.node
    is_carried = equation.otherwise and equation.name in equation.otherwise.names
    if not (when and is_carried and rule.needs_natural_value):
        return

    def applied(snapshot: Snapshot) -> Snapshot:
        return next(outcomes_of([rule], snapshot, plan.timeline.derive))[1]

    def shifts_twice(snapshot: Snapshot) -> bool:
        once = applied(snapshot)
        again = np.abs(applied(once).array(treatment) - once.array(treatment)) > 1e-9
        return bool((again & (snapshot.array(when) == 0)).any())

    if not any(map(shifts_twice, snapshots[1:])):
        return
    condition = equation.written_when
    if not snapshots[0].array(when).all():
        first = f"{name_key(plan.timeline.time or 'time')} == {show_number(plan.times[0])}"
        condition = first if equation.fixed else f"{first} or ({condition})"
    advice = f"To shift each value once, leave {treatment.key} as it is unless {condition}."
    if len(rule.written) == 1:
        meant = f"where({condition}, {rule.written[0]}, {treatment.key})"
        advice = f"To shift each value once, write {json.dumps(meant, ensure_ascii=False)}"
    yield message(
        "repeated_shift",
        f"Where {equation.name} is carried forward, {rule.title} shifts a value that it has "
        f"already shifted, so the change piles up. {advice}",
    )
