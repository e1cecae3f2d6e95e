"""Warns of what an analysis says and a linear model of neighbouring times cannot know."""

from collections.abc import Iterator, Mapping

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import listing
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import name_key
from gformula.imputation.coding import Coding
from gformula.imputation.cohort.gaps import shares_in_gaps
from gformula.models.encodings import Factor
from gformula.plan.dependencies import read_by
from gformula.plan.plan import Plan
from gformula.prose import joined

ADVICE = 'Set method = "joint" in [imputation], to impute from the analysis\'s own models.'
RARELY_TOGETHER = 0.01  # of the rows
LONG_GAP, OFTEN_IN_LONG_GAPS = 7, 0.1  # times in a row, and a share of the rows


def blind_spots(plan: Plan, cohort: Cohort, codings: Mapping[str, Coding]) -> Iterator[str]:
    incomplete = {column for column in cohort.columns if cohort.blanks(column).any()}
    terms = [term for e in plan.equations for term in e.terms or ()] + (plan.sequential_terms or [])
    ignored = [
        ":".join(factor.label for factor in term)
        for term in terms
        if read_by(plan, [factor.node for factor in term]) & incomplete
        and not _is_linear(term, plan, codings)
    ]
    if ignored:
        yield (
            f"This imputer's models are linear in neighbouring times, so they ignore "
            f"{listing(dict.fromkeys(ignored), 5)}. That can hide most of an effect. {ADVICE}"
        )
    if apart := [
        c.name for c in cohort.varying if c.name in incomplete and _never_together(c.name, cohort)
    ]:
        yield (
            f"The data hardly ever record {joined(apart)} at two times in a row, so this imputer "
            f"cannot learn how one value follows another. {ADVICE}"
        )
    elif sparse := [
        column.name
        for column, shares in zip(cohort.varying, shares_in_gaps(cohort), strict=True)
        if (shares[LONG_GAP:] > OFTEN_IN_LONG_GAPS).any()
    ]:
        yield (
            f"The data often lack {joined(sparse)} at {LONG_GAP} or more times in a row. This "
            f"imputer does not settle in such long gaps, which biases the estimates. {ADVICE}"
        )


def _is_linear(term: tuple[Factor, ...], plan: Plan, codings: Mapping[str, Coding]) -> bool:
    """Whether it is a column or its lag, on the imputer's scale. Each time has its own model."""
    factors = [factor for factor in term if factor.node.names - {plan.timeline.time}]
    if len(factors) != 1:
        return False
    node = factors[0].node.args[0] if factors[0].node.op == "lag" else factors[0].node
    if (coding := codings.get(min(node.names))) is None or len(node.names) > 1:
        return False
    if coding.column.levels:  # it gets an indicator for each
        return not carried_by([node])
    return not factors[0].function and node.key == (
        coding.scale.node.key if coding.scale else name_key(coding.column.name)
    )


def _never_together(column: str, cohort: Cohort) -> bool:
    risk_sets = cohort.risk_sets
    known = risk_sets.split(~np.isnan(cohort.values(column)))
    together = sum(
        np.count_nonzero(known[index] & risk_sets.align(known[index - 1], index - 1, index, False))
        for index in range(1, len(known))
    )
    return len(known) > 1 and bool(together <= RARELY_TOGETHER * sum(risk_sets.sizes[1:]))
