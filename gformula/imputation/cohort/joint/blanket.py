"""Finds the Markov blanket of a column's blanks: the models, terms and rows that read one."""

from dataclasses import dataclass

from gformula.expressions.syntax import Node, name_key
from gformula.imputation.cohort.joint.determined import Determined, keys_read
from gformula.imputation.cohort.joint.shared_design import SharedDesign
from gformula.imputation.cohort.joint.system import Component
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.models.design import Term
from gformula.models.encodings import Encoding


@dataclass(frozen=True)
class MarkovBlanket:
    """What a change to one of a column's blanks touches, in any sample of the cohort.

    A plain term is just the column or one of its lags, on the scale of the column's model.
    """

    unknown: Unknown
    following: list[Determined]  # the determined values that change with it
    terms: list[Term]  # of the shared design, that change with it
    is_nonlinear: bool  # some term is not plain. Never said of a column with `otherwise`
    lags: list[int] | None  # of each term, if all are plain and no determined value changes
    reach: int  # how many rows later the terms still read it
    # For each plain linear model that has it only as response or in plain terms: by lag, the
    # shared column. These make up the Gaussian part of the full conditional.
    linear_columns: dict[int, dict[int, int]]
    other_columns: dict[int, list[int]]  # for each other model, the shared columns that change


def blanket_of(
    unknown: Unknown,
    components: list[Component],
    design: SharedDesign,
    determined: list[Determined],
    incomplete: list[str],
) -> MarkovBlanket:
    """Find the models, terms and determined values that read a blank of this column."""
    following = _following_from(unknown, determined, incomplete)
    changed = {name_key(unknown.name), *(column.key for column in following)}
    terms = [term for term in design.design.terms if keys_read(term.nodes) & changed]
    lags = {term.span.start: _plain_lag(term, unknown) for term in terms}
    nodes = [node for term in terms for node in term.nodes]
    linear_columns, other_columns = {}, {}
    for position, component in enumerate(components):
        read = {term.span.start: term for term in design.terms_of(component.model.design)}
        read = {start: term for start, term in read.items() if start in lags}
        restriction = component.unknown.restriction if component.unknown else None
        conditions = [restriction.when, restriction.otherwise] if restriction else []
        if keys_read(conditions) & changed:
            nodes += conditions
        elif not read:
            continue
        by_lag = {lag: start for start in read if (lag := lags[start]) is not None}
        if component.response and len(by_lag) == len(read):
            linear_columns[position] = by_lag
        else:
            other_columns[position] = [place for term in read.values() for place in term.places]
    for position, component in enumerate(components):
        if component.unknown is unknown and component.response:
            linear_columns.setdefault(position, {})[0] = design.columns_of(component.response)[1]
    plain_lags = [lag for lag in lags.values() if lag is not None]
    all_plain = len(plain_lags) == len(lags)
    return MarkovBlanket(
        unknown=unknown,
        following=following,
        terms=terms,
        is_nonlinear=not all_plain and not unknown.restriction,
        lags=plain_lags if all_plain and not (following or unknown.restriction) else None,
        reach=max(map(steps_back, nodes), default=0),
        linear_columns=linear_columns,
        other_columns=other_columns,
    )


def _following_from(
    unknown: Unknown, determined: list[Determined], incomplete: list[str]
) -> list[Determined]:
    """List the determined values that may change when one of this column's blanks does."""
    candidates = [c for c in determined if not c.restricted or c.restricted.name in incomplete]
    changed = {name_key(unknown.name)}
    for _ in candidates:
        changed |= {column.key for column in candidates if keys_read(column.inputs) & changed}
    return [column for column in candidates if column.key in changed]


def steps_back(node: Node) -> int:
    """Count how many rows back an expression reads the state."""
    return (node.op == "lag") + max(map(steps_back, node.args), default=0)


def _plain_lag(term: Term, unknown: Unknown) -> int | None:
    """Count how many rows back a plain term looks, or return None for any other term."""
    node, lag = term.encodings[0].node, 0
    while node.op == "lag" and node.value != "first" and len(node.args) == 1:
        node, lag = node.args[0], lag + 1
    is_uncoded = len(term.encodings) == 1 and type(term.encodings[0]) is Encoding
    is_the_column = node.key == unknown.node.key and not (lag and unknown.is_baseline)
    return lag if is_uncoded and is_the_column and not unknown.restriction else None
