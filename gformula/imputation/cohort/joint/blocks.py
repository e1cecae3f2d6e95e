"""Groups a column's blanks into blocks that can be updated at once, and finds what reads each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gformula.arrays import Array
from gformula.compiled import compiled
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.determined import (
    Determined,
    following_from,
    keys_read,
    steps_back,
)
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import Panel, RowSet
from gformula.imputation.cohort.joint.shared_design import SharedDesign
from gformula.imputation.cohort.joint.system import Component
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.models.design import Term
from gformula.models.encodings import Encoding

NO_COLUMN = -1


@dataclass(frozen=True)
class Influence:
    """What a change to one of a column's blanks touches, in any sample of the cohort."""

    unknown: Unknown
    following: list[Determined]
    terms: list[Term]  # of the shared design
    bends: bool  # whether any of them is more than the column or its lag
    lags: list[int] | None  # of each, where they are only that and nothing else follows from it
    reach: int  # how many rows later they are still read
    columns: dict[int, list[int]]  # by model that reads it, the shared columns that change
    # By plain linear model that reads it only as it is: its column, by distance from the blank.
    held_in: dict[int, dict[int, int]]


class OwnRows(NamedTuple):
    """The blanks of a block that one of their own models explains."""

    model: int
    cells: Array


class Held(NamedTuple):
    """Rows on which some plain linear models hold a blank as it is, in one column."""

    models: list[int]
    column: int
    places: Array  # among the rows that the block reaches


class LogisticReader(NamedTuple):
    model: int
    span: slice  # of the reached rows, outside which it explains none
    signs: Array | None  # of its responses there, unless they have blanks too


class Reader(NamedTuple):
    """Rows on which a model reads a blank in any other way."""

    model: int
    columns: list[int]
    places: Array
    row_set: RowSet


class Combinations(NamedTuple):
    """What a block needs of the design: one sum of columns for each `Held`, then for each
    `LogisticReader`."""

    models: Array  # by combination and model, whether it has a part
    columns: Array  # that holds the blank, or for log odds NO_COLUMN
    spans: Array  # of the reached rows, a start and a stop


@dataclass(frozen=True)
class BlankBlock:
    """Blanks of one column, no two of which are read by the same row."""

    unknown: Unknown
    rows: Array
    ends: Array  # the last row that each can affect
    reached: RowSet  # the rows that they may affect
    cells: Array  # and the blank that reaches each
    own: list[OwnRows]
    held: list[Held]
    logistic: list[LogisticReader]
    others: list[Reader]
    combined: Combinations
    holding: Array | None  # by column and reached row, 1 where it is the blank, if that is all
    lags: list[int]  # and then of each of those columns
    terms: list[Term]
    columns: list[int]  # theirs, in the shared design
    centres: Array
    determined: list[Determined]
    by_distance: list[RowSet]  # the reached rows, where those must be worked out in turn
    blank: Mapping[str, Array]


def influence_of(
    unknown: Unknown,
    components: list[Component],
    design: SharedDesign,
    determined: list[Determined],
    incomplete: list[str],
) -> Influence:
    following = following_from(unknown, determined, incomplete)
    changed = {name_key(unknown.name), *(own.key for own in following)}
    terms = [t for t in design.design.terms if keys_read(e.node for e in t.encodings) & changed]
    lags = {term.span.start: _plain_lag(term, unknown) for term in terms}
    nodes = [encoding.node for term in terms for encoding in term.encodings]
    columns, held_in = {}, {}
    for position, component in enumerate(components):
        read = {t.span.start: t for t in design.terms_of(component.model.design)}
        read = {start: term for start, term in read.items() if start in lags}
        restriction = component.unknown.restriction if component.unknown else None
        conditions = [restriction.when, restriction.otherwise] if restriction else []
        if keys_read(conditions) & changed:
            nodes += conditions
        elif not read:
            continue
        by_distance = {back: start for start in read if (back := lags[start]) is not None}
        if component.response and len(by_distance) == len(read):
            held_in[position] = by_distance
        else:
            columns[position] = [c for t in read.values() for c in range(t.span.start, t.span.stop)]
    for position, component in enumerate(components):
        if component.unknown is unknown and component.response:
            held_in.setdefault(position, {})[0] = design.columns_of(component.response)[1]
    reach = max(map(steps_back, nodes), default=0)
    bends = None in lags.values() and not unknown.restriction
    plain = [back for back in lags.values() if back is not None]
    only_held = len(plain) == len(lags) and not (following or unknown.restriction)
    return Influence(
        unknown, following, terms, bends, plain if only_held else None, reach, columns, held_in
    )


def _plain_lag(term: Term, unknown: Unknown) -> int | None:
    """How far back the term looks, if it is just the column or its lag, on the column's scale."""
    node, back = term.encodings[0].node, 0
    while node.op == "lag" and node.value != "first" and len(node.args) == 1:
        node, back = node.args[0], back + 1
    plain = len(term.encodings) == 1 and type(term.encodings[0]) is Encoding
    is_own = node.key == unknown.node.key and not (back and unknown.is_baseline)
    return back if plain and is_own and not unknown.restriction else None


def make_blocks(
    influence: Influence,
    likelihoods: list[Likelihood],
    groups: list[list[int]],
    blank: Mapping[str, Array],
) -> Iterator[BlankBlock]:
    """`groups` are the plain linear models, by the rows that they explain."""
    unknown = influence.unknown
    own = [model for model in likelihoods if model.component.unknown is unknown]
    rows = np.flatnonzero(np.any([model.explains for model in own], axis=0) & blank[unknown.name])
    if not len(rows):
        return
    panel = own[0].row_set.panel
    ends = _ends(rows, unknown, panel, influence.following, influence.reach, blank)
    colours = _colours(rows, ends)
    for colour in range(colours.max() + 1):
        chosen = colours == colour
        yield _block(influence, rows[chosen], ends[chosen], likelihoods, groups)


def _block(
    influence: Influence,
    rows: Array,
    ends: Array,
    likelihoods: list[Likelihood],
    groups: list[list[int]],
) -> BlankBlock:
    unknown, first, lengths = influence.unknown, likelihoods[0], ends - rows + 1
    readers = [likelihoods[own] for own in (*(group[0] for group in groups), *influence.columns)]
    cells, reached = _reached(rows, lengths, readers)
    panel, distance, logistic, others = first.row_set.panel, reached - rows.take(cells), [], []
    for position, columns in influence.columns.items():
        model = likelihoods[position]
        reads, response = model.explains.take(reached), model.component.unknown
        if response is unknown:
            reads &= distance > 0
        if not reads.any() or not (columns or model.restriction):
            continue
        if model.component.family != "binary" or model.restriction or response is unknown:
            places = np.flatnonzero(reads)
            others.append(Reader(position, columns, places, RowSet(panel, reached[places])))
        else:
            span = _span(np.flatnonzero(reads))
            is_known = not (response and model.blank[response.name].any())
            signs = model.signs(model.recorded, reached[span]) if is_known else None
            logistic.append(LogisticReader(position, span, signs))
    changed = [c for term in influence.terms for c in range(term.span.start, term.span.stop)]
    held = [
        own
        for group in groups
        for own in _held(influence, group, likelihoods[group[0]].explains.take(reached), distance)
    ]
    distances = range(lengths.max()) if influence.following else ()
    holding = None
    if influence.lags and not others:
        holding = ((distance == np.c_[influence.lags]) | unknown.is_baseline).astype(np.float32)
    return BlankBlock(
        unknown=unknown,
        rows=rows,
        ends=ends,
        reached=RowSet(panel, reached),
        cells=cells,
        own=[
            OwnRows(position, np.flatnonzero(model.explains.take(rows)))
            for position, model in enumerate(likelihoods)
            if model.component.unknown is unknown
        ],
        held=held,
        logistic=logistic,
        others=others,
        combined=_combinations(held, logistic, len(likelihoods)),
        holding=holding,
        lags=influence.lags or [],
        terms=influence.terms,
        columns=changed,
        centres=first.design.design.centres[changed],
        determined=influence.following,
        by_distance=[RowSet(panel, reached[distance == own]) for own in distances],
        blank=first.blank,
    )


def _combinations(held: list[Held], logistic: list[LogisticReader], models: int) -> Combinations:
    members = [*(own.models for own in held), *([own.model] for own in logistic)]
    spans = [*(_span(own.places) for own in held), *(own.span for own in logistic)]
    has_part = np.zeros((len(members), models), dtype=bool)
    for flags, own in zip(has_part, members, strict=True):
        flags[own] = True
    return Combinations(
        has_part,
        np.array([*(own.column for own in held), *(NO_COLUMN for _ in logistic)], np.intp),
        np.array([(own.start, own.stop) for own in spans], np.intp).reshape(-1, 2),
    )


def _reached(rows: Array, lengths: Array, readers: list[Likelihood]) -> tuple[Array, Array]:
    """Each reached row's blank, and the row. Rows that the same models explain lie together."""
    cells = np.repeat(np.arange(len(rows)), lengths)
    reached = np.arange(len(cells)) + (rows - np.cumsum(lengths) + lengths).take(cells)
    kinds = np.zeros(len(reached), np.uint8)
    for model in readers[:8]:  # as many as have a bit; the order only saves time
        kinds = 2 * kinds + model.explains.take(reached)
    order = np.argsort(kinds, kind="stable")
    return cells.take(order), reached.take(order)


def _span(places: Array) -> slice:
    return slice(places[0], places[-1] + 1)


def _held(
    influence: Influence, group: list[int], explained: Array, distance: Array
) -> Iterator[Held]:
    models: dict[tuple[int, int], list[int]] = {}
    for model in group:
        for back, column in influence.held_in.get(model, {}).items():
            models.setdefault((back, column), []).append(model)
    for (back, column), holding in models.items():
        holds = explained if influence.unknown.is_baseline else explained & (distance == back)
        if holds.any():
            yield Held(holding, column, np.flatnonzero(holds))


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
