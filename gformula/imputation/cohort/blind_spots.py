"""Warns where an analysis has what a linear model of neighbouring times cannot follow."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import listing
from gformula.expressions.snapshot import carried_by
from gformula.imputation.coding import Coding, is_linear_in_coding
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.gaps import shares_in_gaps
from gformula.messages import Message, message
from gformula.models.design import label_of
from gformula.models.encodings import Factor
from gformula.plan.dependencies import read_by
from gformula.plan.plan import Plan
from gformula.prose import joined

ADVICE = 'Set method = "joint" in [imputation], to impute from the analysis\'s own models.'
RARELY_TOGETHER = 0.01  # of the rows
OFTEN_IN_LONG_GAPS = 0.1  # of the rows


def blind_spots(
    task: ImputationTask, codings: Mapping[str, Coding], passes: int
) -> Iterator[Message]:
    """Warn of terms that a linear imputer ignores, and of gaps that are too long for it.

    `passes` is how often the imputer goes through the times, which settles longer gaps.
    """
    plan, cohort = task.plan, task.deduced
    long_gap = math.ceil(2 * math.sqrt(max(passes, 10)))
    incomplete = {column for column in cohort.columns if cohort.blanks(column).any()}
    formulas = [(equation.name, equation.terms or []) for equation in plan.equations]
    formulas.append((plan.outcome.name, plan.sequential_terms or []))
    ignored = [
        label_of(term)
        for response, terms in formulas
        for term in terms
        if {response, *read_by(plan, [factor.node for factor in term])} & incomplete
        and not _is_linear(term, plan, codings)
    ]
    if cohort.outcome in incomplete:
        ignored += [
            f"{treatment}:{group.node.operand}"
            for treatment in plan.treatments
            for group in plan.covariate_subgroups
        ]
    if ignored:
        yield message(
            "imputer_ignores_terms",
            f"This imputer's models are linear in neighbouring times, so they ignore "
            f"{listing(dict.fromkeys(ignored), 5)}. That can hide most of an effect. {ADVICE}",
        )
    if apart := [
        column.name
        for column in cohort.varying
        if column.name in incomplete and _never_together(column.name, cohort)
    ]:
        yield message(
            "imputer_long_gaps",
            f"The data hardly ever record {joined(apart)} at two times in a row, so this "
            f"imputer may not learn how one value follows another. {ADVICE}",
        )
    elif sparse := [
        column.name
        for column, shares in zip(cohort.varying, shares_in_gaps(cohort), strict=True)
        if (shares[long_gap:] > OFTEN_IN_LONG_GAPS).any()
    ]:
        yield message(
            "imputer_long_gaps",
            f"The data often lack {joined(sparse)} at {long_gap} or more times in a row. This "
            "imputer may not settle in such long gaps, which would bias the estimates. "
            f"{ADVICE}",
        )


def _is_linear(term: tuple[Factor, ...], plan: Plan, codings: Mapping[str, Coding]) -> bool:
    """Return whether a term is a column or its lag, on the imputer's scale.

    A factor of time alone does not count, as each time has its own model.
    """
    factors = [factor for factor in term if factor.node.names - {plan.timeline.time}]
    if len(factors) != 1:
        return not factors
    node = factors[0].node.args[0] if factors[0].node.op == "lag" else factors[0].node
    return not carried_by([node]) and is_linear_in_coding(factors[0], node, codings)


def _never_together(column: str, cohort: Cohort) -> bool:
    """Return whether the column is hardly ever recorded at two times in a row."""
    risk_sets = cohort.risk_sets
    known = risk_sets.split(~np.isnan(cohort.values(column)))
    together = sum(
        np.count_nonzero(known[index] & risk_sets.align(known[index - 1], index - 1, index, False))
        for index in range(1, len(known))
    )
    return len(known) > 1 and bool(together <= RARELY_TOGETHER * sum(risk_sets.sizes[1:]))
