"""Groups a column's blanks into blocks that can be updated at once, and finds what reads each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gformula.arrays import NO_ROW, Array, compiled
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.determined import (
    Determined,
    following_from,
    keys_read,
    steps_back,
)
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import Panel, RowSet
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.models.design import Term
from gformula.models.encodings import Encoding


class OwnRows(NamedTuple):
    """Where a block's blanks are the response of one of their own models."""

    model: int
    places: Array
    cells: Array


@dataclass(frozen=True)
class Reader:
    """The rows of one model that read a block's blanks."""

    model: int  # among the chain's likelihoods
    places: Array  # among that model's rows
    cells: Array  # which blank each of them reads
    row_set: RowSet
    terms: tuple[Term, ...]  # those that change
    # In a linear or logistic model that holds the blank just as it is: in which column, by row.
    columns: Array | None


@dataclass(frozen=True)
class BlankBlock:
    """Blanks of one column, no two of which are read by the same row."""

    unknown: Unknown
    rows: Array
    own: list[OwnRows]
    readers: list[Reader]
    determined: list[Determined]
    by_distance: list[RowSet]  # the rows that it reaches, by their distance from the blank
    reached: Array  # all of those rows
    reached_from: Array  # and the blank that reaches each


def make_blocks(
    unknown: Unknown,
    panel: Panel,
    likelihoods: list[Likelihood],
    determined: list[Determined],
    blank: Mapping[str, Array],
) -> Iterator[BlankBlock]:
    own_rows = [own.row_set.rows for own in likelihoods if own.component.unknown is unknown]
    rows = np.sort(np.concatenate([np.empty(0, np.intp), *own_rows]))
    rows = rows[blank[unknown.name][rows]]
    if not len(rows):
        return
    following = following_from(
        unknown, determined, [own for own, flags in blank.items() if flags.any()]
    )
    changed = {name_key(unknown.name), *(own.key for own in following)}
    reading = {}
    for position, own in enumerate(likelihoods):
        terms = tuple(
            t for t in own.design.terms if keys_read(e.node for e in t.encodings) & changed
        )
        conditions = [own.restriction.when, own.restriction.otherwise] if own.restriction else []
        if terms or keys_read(conditions) & changed:
            reading[position] = (
                terms,
                [*conditions, *(e.node for term in terms for e in term.encodings)],
            )
    reach = max((steps_back(node) for _, nodes in reading.values() for node in nodes), default=0)
    ends = _ends(rows, unknown, panel, following, reach, blank)
    colours, terms_of = (
        _colours(rows, ends),
        {position: terms for position, (terms, _) in reading.items()},
    )
    for colour in range(colours.max() + 1):
        chosen = colours == colour
        yield _block(unknown, rows[chosen], ends[chosen], likelihoods, terms_of, following)


def _block(
    unknown: Unknown,
    rows: Array,
    ends: Array,
    likelihoods: list[Likelihood],
    terms_of: dict[int, tuple[Term, ...]],
    following: list[Determined],
) -> BlankBlock:
    panel, lengths = likelihoods[0].row_set.panel, ends - rows + 1
    cells = np.repeat(np.arange(len(rows)), lengths)
    distance = np.arange(len(cells)) - (np.cumsum(lengths) - lengths)[cells]
    reached, own_models, readers = rows[cells] + distance, [], []
    for position, model in enumerate(likelihoods):
        places = model.place_of.take(reached)
        found = places != NO_ROW
        if model.component.unknown is unknown:
            itself = found & (distance == 0)
            own_models.append(OwnRows(position, places[itself], cells[itself]))
            found &= ~itself
        if position in terms_of and found.any():
            columns = _holding_columns(model, terms_of[position], unknown, distance[found])
            if columns is not None:
                holds = columns != NO_ROW
                found[np.flatnonzero(found)[~holds]], columns = False, columns[holds]
            row_set = RowSet(panel, reached[found])
            readers.append(
                Reader(position, places[found], cells[found], row_set, terms_of[position], columns)
            )
    distances = range(lengths.max()) if following else ()
    return BlankBlock(
        unknown=unknown,
        rows=rows,
        own=own_models,
        readers=readers,
        determined=following,
        by_distance=[RowSet(panel, reached[distance == own]) for own in distances],
        reached=reached,
        reached_from=cells,
    )


def _holding_columns(
    model: Likelihood, terms: tuple[Term, ...], unknown: Unknown, distance: Array
) -> Array | None:
    """Where each term is the column or its lag, on its own scale, nothing need be evaluated."""
    if (
        model.restriction
        or unknown.restriction
        or model.component.family not in ("normal", "binary")
    ):
        return None
    by_distance = {}
    for term in terms:
        node, back = term.encodings[0].node, 0
        while node.op == "lag" and node.value != "first" and len(node.args) == 1:
            node, back = node.args[0], back + 1
        plain = len(term.encodings) == 1 and type(term.encodings[0]) is Encoding
        if (
            not plain
            or node.key != unknown.node.key
            or back in by_distance
            or (back and unknown.is_baseline)
        ):
            return None
        by_distance[back] = term.span.start
    if unknown.is_baseline:
        return np.full(len(distance), by_distance[0])
    return np.array([by_distance.get(back, NO_ROW) for back in range(distance.max() + 1)])[distance]


def _ends(
    rows: Array,
    unknown: Unknown,
    panel: Panel,
    following: list[Determined],
    reach: int,
    blank: Mapping[str, Array],
) -> Array:
    """The last row that each blank can affect."""
    lasting = any(not own.restricted and own.key in keys_read(own.inputs) for own in following)
    if unknown.is_baseline or lasting:
        return np.asarray(panel.end[rows])
    reach += sum(max(map(steps_back, own.inputs)) for own in following)
    passes_on = np.zeros(len(panel), dtype=bool)
    for own in following:
        if own.restricted:
            passes_on |= blank[own.restricted.name]
    return _extend(rows, panel.end, passes_on, reach)


@compiled
def _extend(rows: Array, last: Array, passes_on: Array, reach: int) -> Array:
    """A blank that `otherwise` may fill hands a change on, which then reaches further."""
    ends = np.empty(len(rows), np.intp)
    for cell in range(len(rows)):
        row, end = rows[cell] + 1, min(rows[cell] + reach, last[rows[cell]])
        while row <= end:
            if passes_on[row]:
                end = min(row + reach, last[row])
            row += 1
        ends[cell] = end
    return ends


@compiled
def _colours(rows: Array, ends: Array) -> Array:
    """Each blank joins the first block whose earlier blanks' reach has ended."""
    colours, busy_until = np.empty(len(rows), np.intp), np.full(len(rows), -1)
    for cell in range(len(rows)):
        colour = 0
        while busy_until[colour] >= rows[cell]:
            colour += 1
        colours[cell], busy_until[colour] = colour, ends[cell]
    return colours
