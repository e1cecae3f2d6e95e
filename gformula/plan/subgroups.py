"""The subgroups that get estimates of their own."""

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.disclosure import FEWEST_DESCRIBED, cells_to_withhold, is_small
from gformula.errors import InputError, listing
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.equations import following_treatment
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Plan, Subgroup
from gformula.plan.rules import ALWAYS_BINARY
from gformula.spec.specification import Specification

MOST_SUBGROUPS = 50


def find_subgroups(
    plan: Plan, spec: Specification, cohort: Cohort, messages: list[Message]
) -> tuple[Subgroup, ...]:
    """Divide people by each of the `subgroups` as they start, leaving out too small groups."""
    if not spec.estimation.subgroups:
        if spec.estimation.by_subgroup:
            raise InputError("'by_subgroup' needs some. List them, or remove that key.")
        return ()
    scope, first = plan.scope, plan.first_snapshot(cohort)
    affected = {*from_treatment_on(spec), *following_treatment(plan, spec)}
    affected |= {part.column for part in spec.endings}
    subgroups, shown = [], [np.ones(first.size, dtype=bool)]
    for text in dict.fromkeys(spec.estimation.subgroups):
        node = scope.compile(text)
        treatment = next((name for name in from_treatment_on(spec)[:1] if name in node.names), None)
        if treatment and spec.estimation.by_subgroup:
            raise InputError(
                f"no model of the effect can be fitted among those with one value of {treatment}. "
                "Remove 'by_subgroup', or this subgroup."
            )
        if changed := node.names & affected - {treatment}:
            raise InputError(
                f"{min(changed)} is not settled before treatment. List it before the treatment if "
                "it was known by then; otherwise use a baseline column."
            )
        values = first.array(node)
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) > MOST_SUBGROUPS:
            raise InputError(
                f"{text} has {len(distinct):,} values. Use a condition, as in {text} < "
                f"{np.median(distinct):.3g}."
            )
        column = scope.column_of(node)
        distinct, withheld = distinct[::-1] if node.op in ALWAYS_BINARY else distinct, []
        members = values == distinct[:, None]
        too_few = _too_few(members, shown)
        for value, of_group, is_withheld in zip(distinct, members, too_few, strict=True):
            label = f"{text} = {column.label_of(value) if column else show_number(value)}"
            if node.op in ALWAYS_BINARY:
                label = text if value else f"not ({text})"
            if is_withheld:
                withheld.append(label)
            else:
                subgroups.append(Subgroup(label, node, float(value), text, treatment))
                shown.append(of_group)
        if withheld:
            # Naming a rare value of a number would itself describe whoever has it.
            named = node.op in ALWAYS_BINARY or (column and column.levels)
            which = listing(withheld) if named else f"some values of {text}"
            said = (
                f"There are no estimates for {which}. They would describe fewer than "
                f"{FEWEST_DESCRIBED} people, alone or by subtraction. Choose larger subgroups."
            )
            messages.append(message("estimate_withheld", said))
    return tuple(subgroups)


def _too_few(members: Array, shown: list[Array]) -> Array:
    """Flag a variable's groups that are small, or differ by a few people from one that is shown."""
    differences = [[np.count_nonzero(group != other) for other in shown] for group in members]
    is_close = is_small(np.reshape(differences, (len(members), len(shown))), FEWEST_DESCRIBED)
    return cells_to_withhold(members.sum(axis=1), FEWEST_DESCRIBED, start=is_close.any(axis=1))
