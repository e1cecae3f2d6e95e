"""Groups a column's blanks into blocks that can be updated at once, and finds what reads each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gformula.imputation.cohort.joint.blanket import MarkovBlanket, steps_back
from gformula.imputation.cohort.joint.determined import Determined, keys_read
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import Panel, RowSet
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.models.design import Term
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

NO_COLUMN = -1


class ResponseCells(NamedTuple):
    """The blanks of a block that are the response of one model."""

    model: int
    cells: Array  # among the block's blanks


class LinearReader(NamedTuple):
    """Rows on which one shared column is a blank, and the plain linear models that use it."""

    models: list[int]
    column: int
    places: Array  # among the reached rows


class LogisticReader(NamedTuple):
    """A logistic model whose terms read the blanks."""

    model: int
    span: slice  # of the reached rows, outside which it explains none
    signs: Array | None  # of its responses there; None if they have blanks, and so change


class OtherReader(NamedTuple):
    """Rows on which a model reads a blank in any other way, so that its density is evaluated."""

    model: int
    columns: list[int]  # of the shared design, that change
    places: Array  # among the reached rows
    row_set: RowSet


class Combinations(NamedTuple):
    """The linear combinations of the shared columns that a block needs.

    They are a gradient for each `LinearReader`, then log odds for each `LogisticReader`.
    """

    models: Array  # by combination and model, whether the model contributes
    columns: Array  # with respect to which each gradient is taken; NO_COLUMN for log odds
    spans: Array  # of the reached rows, a start and a stop


@dataclass(frozen=True)
class BlankBlock:
    """Blanks of one column that are updated at once, with everything that reads them.

    No row reads two of them, so they are conditionally independent.
    """

    unknown: Unknown
    rows: Array  # of the blanks
    ends: Array  # the last row that each can affect
    reached: RowSet  # all the rows that they can affect
    cells: Array  # for each reached row, which of the blanks reaches it
    as_response: list[ResponseCells]
    linear: list[LinearReader]
    logistic: list[LogisticReader]
    others: list[OtherReader]
    combinations: Combinations
    terms: list[Term]  # of the shared design, that change with the blanks
    columns: list[int]  # of those terms
    centres: Array  # of those columns
    lags: Array | None  # of those columns, if a new value need only be copied into them
    determined: list[Determined]
    by_distance: list[RowSet]  # the reached rows, in the order in which to update `determined`
    blank: Mapping[str, Array]
    ranges: Array | None = None  # each blank's least and greatest value, where some are known


def make_blocks(
    blanket: MarkovBlanket,
    likelihoods: list[Likelihood],
    groups: list[list[int]],
    blank: Mapping[str, Array],
    ranges: Array | None,
) -> Iterator[BlankBlock]:
    """Divide a column's blanks into blocks.

    `groups` are the plain linear models, by the rows that they explain.
    """
    unknown = blanket.unknown
    models = [model for model in likelihoods if model.component.unknown is unknown]
    explained = np.any([model.explains for model in models], axis=0)
    rows = np.flatnonzero(explained & blank[unknown.name])
    if not len(rows):
        return
    panel = models[0].row_set.panel
    ends = _ends(rows, blanket, panel, blank)
    block_of = _assign_blocks(rows, ends)
    for block in range(block_of.max() + 1):
        chosen = block_of == block
        made = _block(blanket, rows[chosen], ends[chosen], likelihoods, groups)
        yield made if ranges is None else replace(made, ranges=ranges[:, made.rows])


def _block(
    blanket: MarkovBlanket,
    rows: Array,
    ends: Array,
    likelihoods: list[Likelihood],
    groups: list[list[int]],
) -> BlankBlock:
    """Make the block of the blanks on these rows, sorting the models by how they read them."""
    unknown, first, lengths = blanket.unknown, likelihoods[0], ends - rows + 1
    positions = [*(group[0] for group in groups), *blanket.other_columns]
    cells, reached = _reached(rows, lengths, [likelihoods[position] for position in positions])
    panel, distance, logistic, others = first.row_set.panel, reached - rows.take(cells), [], []
    for position, columns in blanket.other_columns.items():
        model = likelihoods[position]
        reads, response = model.explains.take(reached), model.component.unknown
        if response is unknown:  # each update allows separately for the blank as a response
            reads &= distance > 0
        if not reads.any() or not (columns or model.restriction):
            continue
        if model.component.family != "binary" or model.restriction or response is unknown:
            places = np.flatnonzero(reads)
            others.append(OtherReader(position, columns, places, RowSet(panel, reached[places])))
        else:
            span = _span(np.flatnonzero(reads))
            is_known = not (response and model.blank[response.name].any())
            signs = model.signs(model.recorded, reached[span]) if is_known else None
            logistic.append(LogisticReader(position, span, signs))
    changed = [c for term in blanket.terms for c in term.places]
    linear: list[LinearReader] = []
    for group in groups:
        explained = likelihoods[group[0]].explains.take(reached)
        linear += _linear_readers(blanket, group, explained, distance)
    distances = range(lengths.max()) if blanket.following else ()
    return BlankBlock(
        unknown=unknown,
        rows=rows,
        ends=ends,
        reached=RowSet(panel, reached),
        cells=cells,
        as_response=[
            ResponseCells(position, np.flatnonzero(model.explains.take(rows)))
            for position, model in enumerate(likelihoods)
            if model.component.unknown is unknown
        ],
        linear=linear,
        logistic=logistic,
        others=others,
        combinations=_combinations(linear, logistic, len(likelihoods)),
        terms=blanket.terms,
        columns=changed,
        centres=first.design.design.centres[changed],
        # Other readers look at the state, which must then have the candidate values.
        lags=np.array(blanket.lags, np.intp) if blanket.lags and not others else None,
        determined=blanket.following,
        by_distance=[RowSet(panel, reached[distance == steps]) for steps in distances],
        blank=first.blank,
    )


def _combinations(
    linear: list[LinearReader], logistic: list[LogisticReader], models: int
) -> Combinations:
    """List the linear combinations of the shared columns that these readers need."""
    members = [*(reader.models for reader in linear), *([reader.model] for reader in logistic)]
    spans = [*(_span(reader.places) for reader in linear), *(reader.span for reader in logistic)]
    contributes = np.zeros((len(members), models), dtype=bool)
    for flags, positions in zip(contributes, members, strict=True):
        flags[positions] = True
    return Combinations(
        contributes,
        np.array([*(reader.column for reader in linear), *(NO_COLUMN for _ in logistic)], np.intp),
        np.array([(span.start, span.stop) for span in spans], np.intp).reshape(-1, 2),
    )


def _reached(rows: Array, lengths: Array, readers: list[Likelihood]) -> tuple[Array, Array]:
    """List the rows that the blanks reach. Returns each one's blank, and the row itself.

    Rows that the same models explain lie together.
    """
    cells = np.repeat(np.arange(len(rows)), lengths)
    reached = np.arange(len(cells)) + (rows - np.cumsum(lengths) + lengths).take(cells)
    kinds = np.zeros(len(reached), np.uint8)
    for model in readers[:8]:  # as many as have a bit; the order only saves time
        kinds = 2 * kinds + model.explains.take(reached)
    order = np.argsort(kinds, kind="stable")
    return cells.take(order), reached.take(order)


def _span(places: Array) -> slice:
    return slice(places[0], places[-1] + 1)


def _linear_readers(
    blanket: MarkovBlanket, group: list[int], explained: Array, distance: Array
) -> Iterator[LinearReader]:
    """Yield a reader for each shared column in which a group of linear models has the blanks.

    `explained` and `distance` are by reached row.
    """
    models_using: dict[tuple[int, int], list[int]] = {}
    for model in group:
        for lag, column in blanket.linear_columns.get(model, {}).items():
            models_using.setdefault((lag, column), []).append(model)
    for (lag, column), models in models_using.items():
        reads = explained if blanket.unknown.is_baseline else explained & (distance == lag)
        if reads.any():
            yield LinearReader(models, column, np.flatnonzero(reads))


def _ends(rows: Array, blanket: MarkovBlanket, panel: Panel, blank: Mapping[str, Array]) -> Array:
    """Find the last row that each blank can affect."""
    following, reach = blanket.following, blanket.reach
    is_cumulative = any(not c.restricted and c.key in keys_read(c.inputs) for c in following)
    if blanket.unknown.is_baseline or is_cumulative:
        return np.asarray(panel.end[rows])
    reach += sum(max(map(steps_back, column.inputs)) for column in following)
    passes_on = np.zeros(len(panel), dtype=bool)
    for column in following:
        if column.restricted:
            passes_on |= blank[column.restricted.name]
    return _extend(rows, panel.end, passes_on, reach)


@compiled
def _extend(rows: Array, last: Array, passes_on: Array, reach: int) -> Array:
    """Find the last row within each blank's reach.

    A later blank that `otherwise` may fill passes a change on, so the reach starts anew there.
    """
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
def _assign_blocks(rows: Array, ends: Array) -> Array:
    """Put each blank in the first block in which no earlier blank reaches its row."""
    block_of, busy_until = np.empty(len(rows), np.intp), np.full(len(rows), -1)
    for cell in range(len(rows)):
        block = 0
        while busy_until[block] >= rows[cell]:
            block += 1
        block_of[cell], busy_until[block] = block, ends[cell]
    return block_of
