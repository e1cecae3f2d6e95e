"""The subgroups that get estimates of their own."""

import numpy as np

from gformula.data.columns import show_number
from gformula.errors import InputError
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Subgroup
from gformula.plan.rules import ALWAYS_BINARY
from gformula.spec.specification import Specification

MOST_SUBGROUPS = 50


def find_subgroups(
    spec: Specification, scope: Scope, first: Snapshot, treatments: frozenset[str]
) -> tuple[Subgroup, ...]:
    affected = {*from_treatment_on(spec), *treatments, *(part.column for part in spec.endings)}
    subgroups = []
    for text in dict.fromkeys(spec.estimation.subgroups):
        node = scope.compile(text)
        if changed := node.names & affected:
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
        for value in distinct[::-1] if node.op in ALWAYS_BINARY else distinct:
            label = f"{text} = {column.label_of(value) if column else show_number(value)}"
            if node.op in ALWAYS_BINARY:
                label = text if value else f"not ({text})"
            subgroups.append(Subgroup(label, node, float(value)))
    return tuple(subgroups)
